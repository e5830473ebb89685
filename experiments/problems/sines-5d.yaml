# The 5-dimensional Poisson problem of FastLSQ's own benchmark.
dim: 5
domain: {box: {low: 0, high: 1}}
forcing: -pi^2/4 * sum(sin(pi*X/2))
boundary: &u sum(sin(pi*X/2))
exact: *u
