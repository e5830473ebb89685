# hjb.yaml with a nonlinear term ten times as strong, which moves u by 2%.
dim: 100
domain: {space: {}}
forcing: 10 * dot(grad, grad)
time:
  horizon: 1
  initial: log((1 + dot(X, X)) / 2)
region: {point: 0}
