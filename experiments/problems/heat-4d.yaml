# The heat equation in the 4-dimensional unit cube.
dim: 4
domain: {box: {low: 0, high: 1}}
diffusion: 0.25
boundary: &u exp(-t) * sum(sin(2*X))
time: {horizon: 1, initial: sum(sin(2*X))}
exact: *u
