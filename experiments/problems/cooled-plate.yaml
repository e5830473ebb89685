# NAFEMS T4. The temperature at (0.6, 0.2) is 18.254.
domain: {box: {low: [0, 0], high: [0.6, 1]}}
conductivity: 52
boundary:
  - {name: hot, where: y == 0, value: 100}
  - {where: x == 0, flux: 0}
  - {name: air, convection: 750, ambient: 0}
