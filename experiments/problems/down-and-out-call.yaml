# Strike 100, barrier 95 with a rebate of 3, r = 0.08, q = 0.04, volatility 0.25, half a year.
domain: {box: {low: [95], high: [.inf]}}
diffusion: 0.25**2 / 2 * x**2
drift: (0.08 - 0.04) * x
absorption: 0.08
boundary: 3
time:
  horizon: 0.5
  initial: max(x - 100, 0)
region: {point: [100]}
