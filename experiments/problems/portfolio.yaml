# Spend the share c of wealth x each year, and hold the share a of it in a stock that may crash.
domain: {box: {low: [0], high: [.inf]}}
region: {box: {low: [0.5], high: [2]}}
maximize: {a: [0, 1], c: [0, .inf]}
diffusion: (0.2*a*x)^2 / 2
drift: (0.03 + 0.07*a - c)*x
jumps: {rate: 0.1, to: x*(1 - 0.25*a)}
absorption: 0.04
forcing: 1/(c*x)
boundary: 0
time: {horizon: 10, initial: -1/x}
