# A slab freezes from a cold wall, and gives up its latent heat over one degree. SI units.
domain: {box: {low: [0], high: [0.1]}}
conductivity: 2
capacity: 2e6 + where(-1 < u < 0, 2e8, 0)
boundary:
  - {name: cold, where: x == 0, value: -15}
  - {flux: 0}
time: {horizon: 14400, initial: 5}
