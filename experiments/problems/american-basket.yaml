# An American call on the geometric mean of seven assets. With all at 100 it is worth 10.260.
dim: 7
domain: {box: {low: 0, high: .inf}}
parameters: {K: 100, q: 0.02, sigma: 0.25}
diffusion: sigma^2 * X^2 / 2
correlation: 0.75
drift: -q * X
boundary: 0
time: {horizon: 2, initial: "max(prod(X)^(1/7) - K, 0)"}
obstacle: max(prod(X)^(1/7) - K, 0)
region: {point: 100}
