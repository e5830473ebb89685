# At a price of 36 and a year to expiry it is worth 4.48668.
domain: {box: {low: [0], high: [.inf]}}
parameters: {K: 40, r: 0.06, sigma: 0.2}
diffusion: sigma^2 * x^2 / 2
drift: r * x
absorption: r
boundary: K
time: {horizon: 1, initial: "max(K - x, 0)"}
obstacle: max(K - x, 0)
region: {box: {low: [25], high: [55]}}
