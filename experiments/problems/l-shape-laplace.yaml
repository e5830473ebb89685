# Laplace on an L-shape. The published value at (0.99, 0.99) is 1.0267919261.
domain:
  polygon: {vertices: [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
boundary: x**2
