# NAFEMS T4: a 0.6 m by 1 m plate, held at 100 °C below, insulated on the left, cooled elsewhere.
domain: {box: {low: [0, 0], high: [0.6, 1]}}
conductivity: 52
boundary:
  - {name: hot, where: y == 0, value: 100}
  - {where: x == 0, flux: 0}
  - {name: air, convection: 750, ambient: 0}
