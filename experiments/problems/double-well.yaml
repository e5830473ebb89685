# The chance to reach the right well of V = (x^2 - 1)^2 before the left, at beta = 3.
domain: {box: {low: [-1], high: [1]}}
drift: -3 * 4 * x * (x**2 - 1)
boundary: x > 0
