domain:
  difference:
    - box: {low: [0, 0], high: [2, 1]}
    - ball: {center: [0.6, 0.5], radius: 0.25}
conductivity: 1
source: 10
boundary:
  - {name: pipe, where: 0.1 < x < 1 and 0.1 < y < 0.9, value: 20}
  - {name: air, convection: 2, ambient: 20}
