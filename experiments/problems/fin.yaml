# A steel fin, 50 mm by 5 mm, on a wall at 100 °C in air at 20 °C.
domain: {box: {low: [0, 0], high: [0.05, 0.005]}}
parameters: {h: [5, 500]}
conductivity: 20
boundary:
  - {name: base, where: x == 0, value: 100}
  - {name: air, convection: h, ambient: 20}
