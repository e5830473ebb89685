# Allen-Cahn in 100 dimensions (Han, Jentzen and E): du/dt = laplacian(u) + u - u^3.
dim: 100
domain: {space: {}}
forcing: u**3 - u
time:
  horizon: 0.3
  initial: 1 / (2 + 0.4 * dot(X, X))
region: {point: 0}
