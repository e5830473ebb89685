# Torsion of an L-shaped bar. Finite elements give 0.13105 at (-0.5, -0.5) and 0.10236 at (-0.5, 0.5).
domain:
  difference:
    - box: {low: [-1, -1], high: [1, 1]}
    - box: {low: [0, 0], high: [1, 1]}
forcing: -1
boundary: 0
