# The potential around two electrodes, at +1 and -1, in a grounded six-sided case.
domain:
  polygon:
    vertices: [[-4, 0], [-2.5, -2.5], [2.5, -2.5], [4, 0], [2.5, 2.5], [-2.5, 2.5]]
    holes:
      - [[-2.2, -1], [-0.5, 0], [-2.2, 1]]
      - [[0.8, -1.2], [1.6, -1.2], [1.6, 1.2], [0.8, 1.2]]
boundary:
  - {where: abs(x) > 2.3 or abs(y) > 2, value: 0}
  - {value: -sign(x)}
