# Hamilton-Jacobi-Bellman in 100 dimensions (Han, Jentzen and E): du/dt = laplacian(u) - |grad u|^2.
dim: 100
domain: {space: {}}
forcing: dot(grad, grad)
time:
  horizon: 1
  initial: log((1 + dot(X, X)) / 2)
region: {point: 0}
