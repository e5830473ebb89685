# Ten coupled quantum oscillators, with a quartic term of strength g, for `fktorch eigen`.
dim: 10
domain: {space: {}}
parameters: {g: 0}
diffusion: 0.5
absorption: (dot(X, X) + sum((X[1:] - X[:-1])^2)) / 2 + g * sum(X^4)
