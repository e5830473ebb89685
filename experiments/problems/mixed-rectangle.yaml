# The bottom side is held at 0 on its left half and insulated on its right: u = √r·cos(θ/2).
domain: {box: {low: [-1, 0], high: [1, 1]}}
boundary:
  - {where: y == 0 and x > 0, flux: 0}
  - {where: y == 0, value: 0}
  - {value: (x**2 + y**2)**0.25 * cos(atan2(y, x) / 2)}
exact: (x**2 + y**2)**0.25 * cos(atan2(y, x) / 2)
