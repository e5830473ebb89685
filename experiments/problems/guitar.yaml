# The sag of a membrane under even pressure, fixed along the outline of a guitar.
domain: {file: {path: ../geometry/guitar.svg}}
forcing: -1
boundary: 0
