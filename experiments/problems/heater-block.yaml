# A steel block with a 50 W heater in one bore and water in the other. In mm, W and °C.
domain: {file: ../geometry/heater-block.step}
tables: {k: steel.csv}
conductivity: k(u) / 1000
boundary:
  - {name: heater, face: 11, flux: 50 / (2*pi*4*20)}
  - {name: water, near: [44, 15, 10], convection: 5e-3, ambient: 20}
  - {flux: 0}
