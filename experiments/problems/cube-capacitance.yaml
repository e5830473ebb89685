# The unit cube at a potential of 1. Its flux is its capacitance over the permittivity.
domain:
  difference:
    - space
    - box: {low: [0, 0, 0], high: [1, 1, 1]}
boundary: {name: cube, value: 1}
infinity: 0
