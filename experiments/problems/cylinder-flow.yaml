# Steady flow past a cylinder in a channel at Re = 20, in metres and seconds (Schäfer and Turek, 1996).
domain:
  difference:
    - box: {low: [0, 0], high: [2.2, 0.41]}
    - ball: {center: [0.2, 0.2], radius: 0.05}
parameters: {nu: 0.001}
unknowns: {v: vector}
definitions:
  stress: nu*grad(v) - p*eye
equations:
  v: dot(grad(v), v) = div(stress)
  p: div(v) = 0
boundary:
  - {where: x == 0, value: {v: [1.2*y*(0.41 - y)/0.41^2, 0]}}
  - {where: x == 2.2, condition: {v: "dot(stress, normal) = 0"}}
  - {where: y == 0 or y == 0.41, value: {v: 0}}
  - {name: cylinder, value: {v: 0}}
