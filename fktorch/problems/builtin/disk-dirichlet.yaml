# The paper's Dirichlet problem: 1 on the upper half of the unit circle, 0 on the lower.
domain: {ball: {center: [0, 0], radius: 1}}
boundary: y > 0
exact: 1/2 + atan2(2*y, 1 - x**2 - y**2) / pi
