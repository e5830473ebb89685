# A put in Merton's model, whose price jumps by a lognormal factor once a year on average.
domain: {box: {low: [0], high: [.inf]}}
region: {box: {low: [60], high: [140]}}
diffusion: (0.15*x)^2 / 2
drift: (0.05 - (exp(-0.2 + 0.1^2/2) - 1))*x
absorption: 0.05
jumps: {rate: 1, draw: {J: normal}, to: x*exp(-0.2 + 0.1*J)}
boundary: 100*exp(-0.05*t)
time: {horizon: 0.5, initial: "max(100 - x, 0)"}
