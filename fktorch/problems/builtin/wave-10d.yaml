# A plane wave, faded to 0 on the boundary of the 10-dimensional unit ball.
dim: 10
domain: {ball: {center: 0, radius: 1}}
forcing: -(30 - 10*dot(X, X)) * cos(sum(X)) + 4 * sum(X) * sin(sum(X))
boundary: 0
exact: (1 - dot(X, X)) * cos(sum(X))
