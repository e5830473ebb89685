# A Gaussian bump on a harmonic ripple in the 20-dimensional unit ball; g shows only the ripple.
dim: 20
domain: {ball: {center: 0, radius: 1}}
forcing: (16*dot(X, X) - 80) * exp(2 - 2*dot(X, X))
boundary: exp(2*x1) * sin(2*x2)
exact: exp(2 - 2*dot(X, X)) - 1 + exp(2*x1) * sin(2*x2)
