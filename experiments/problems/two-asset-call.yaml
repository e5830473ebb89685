# A call on the larger of two assets: strike 100, r = 0.05, volatility 0.3, correlation 0.5.
# The diffusion vanishes where a price is 0, so those walls need no condition.
domain: {box: {low: [0, 0], high: [.inf, .inf]}}
diffusion: 0.3**2 / 2 * X**2
correlation: 0.5
drift: 0.05 * X
absorption: 0.05
time:
  horizon: 1
  initial: max(max(X) - 100, 0)
region: {point: [100, 100]}
