# A call on the mean of three assets, void once any of them falls to 80: strike 100, r = 0.05,
# volatilities 0.2, 0.25 and 0.3, correlation 0.5, one year.
dim: 3
domain: {box: {low: 80, high: .inf}}
diffusion: ([0.2, 0.25, 0.3] * X)**2 / 2
correlation: 0.5
drift: 0.05 * X
absorption: 0.05
boundary: 0
time:
  horizon: 1
  initial: max(mean(X) - 100, 0)
region: {box: {low: 80, high: 120}}
