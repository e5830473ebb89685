# Constant forcing on the 50-dimensional unit cube (Nam, Berner and Anandkumar).
dim: 50
domain: {box: {low: 0, high: 1}}
forcing: 100
boundary: dot(X, X)
exact: dot(X, X)
