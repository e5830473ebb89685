# A down-and-out call, struck at 100 with its barrier at 90, for every volatility and rate.
domain: {box: {low: [90], high: [.inf]}}
parameters: {sigma: [0.1, 0.4], r: [0, 0.1]}
diffusion: sigma^2 * x^2 / 2
drift: r * x
absorption: r
boundary: 0
time: {horizon: 1, initial: "max(x - 100, 0)"}
region: {box: {low: [90], high: [130]}}
