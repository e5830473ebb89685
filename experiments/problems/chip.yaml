# A silicon die that dissipates 20 W, set into a ceramic on a cold plate. Millimetres, watts and °C.
domain: {box: {low: [0, 0, 0], high: [20, 20, 3]}}
conductivity: 0.015
materials:
  - domain: {box: {low: [5, 7, 2], high: [13, 13, 3]}}
    conductivity: 0.15
    source: 20 / (8 * 6 * 1)
boundary:
  - {name: plate, where: z == 0, value: 40}
  - {name: air, convection: 2e-5, ambient: 40}
