# x is the price and y its variance, which reaches 0 if 2·kappa·theta is below xi².
domain: {box: {low: [0, 0], high: [.inf, .inf]}}
parameters: {kappa: 1.5768, theta: 0.0398, xi: 0.5751, rho: -0.5711, r: 0}
diffusion: [y * x^2 / 2, xi^2 * y / 2]
correlation: rho
drift: [r * x, kappa * (theta - y)]
absorption: r
boundary:
  - {where: x == 0, value: 0}
  - {flux: 0}
time: {horizon: 1, initial: "max(x - 100, 0)"}
region: {point: [100, 0.0175]}
