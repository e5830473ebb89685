# A call on the best of five assets, which may be exercised every four months for three years.
dim: 5
domain: space
region: {point: 100}
diffusion: (0.2*X)^2 / 2
drift: (0.05 - 0.1)*X
absorption: 0.05
time: {horizon: 3, initial: "max(max(X) - 100, 0)"}
dates: {every: 1/3, u: "max(u, max(X) - 100)"}
