# The chance to reach basin B, at (0.623, 0.028), before basin A, at (-0.558, 1.442), for
# dX = -grad V dt + sqrt(2 kT) dW in the Müller-Brown potential V. The key `potential` is V / kT.
parameters: {kT: 20}
domain:
  difference:
    - box: {low: [-1.5, -0.3], high: [1.1, 2]}
    - ball: {center: [-0.558, 1.442], radius: 0.1}
    - ball: {center: [0.623, 0.028], radius: 0.1}
diffusion: kT
potential: >
  (- 200 * exp(-(x-1)^2 - 10*y^2)
  - 100 * exp(-x^2 - 10*(y-0.5)^2)
  - 170 * exp(-6.5*(x+0.5)^2 + 11*(x+0.5)*(y-1.5) - 6.5*(y-1.5)^2)
  + 15 * exp(0.7*(x+1)^2 + 0.6*(x+1)*(y-1) + 0.7*(y-1)^2)) / kT
boundary:
  - {where: "norm(X - [-0.558, 1.442]) < 0.11", value: 0}
  - {where: "norm(X - [0.623, 0.028]) < 0.11", value: 1}
  - {flux: 0}
