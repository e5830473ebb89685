# The mean time to leave the unit disk by an arc of half-angle pi/8, at diffusivity 1.
domain: {ball: {center: [0, 0], radius: 1}}
forcing: -1
boundary:
  - where: abs(atan2(y, x)) < pi / 8
    value: 0
  - flux: 0
