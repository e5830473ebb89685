# An aluminium heat sink with 10 W on its base, in moving air. Millimetres, watts and °C.
domain: {file: ../geometry/heat-sink.obj}
conductivity: 0.2
boundary:
  - {name: base, where: z == 0, flux: 10 / 40^2}
  - {name: air, convection: 5e-5, ambient: 25}
