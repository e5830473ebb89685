# Laplace's equation on the 10-dimensional unit cube (Nam, Berner and Anandkumar).
dim: 10
domain: {box: {low: 0, high: 1}}
boundary: dot(X[0::2], X[1::2])
exact: dot(X[0::2], X[1::2])
