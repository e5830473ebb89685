# A membrane that is fixed along the outline of a guitar, for `fktorch eigen`.
domain: {file: {path: ../geometry/guitar.svg}}
boundary: 0
