# The paper's Poisson problem: constant forcing on the unit disk.
domain: {ball: {center: [0, 0], radius: 1}}
forcing: 1
boundary: 0
exact: (x**2 + y**2 - 1) / 4
