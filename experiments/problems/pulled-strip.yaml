# A steel strip with a hole, in plane stress, in millimetres and megapascals.
domain:
  difference:
    - box: {low: [0, 0], high: [120, 40]}
    - ball: {center: [60, 20], radius: 10}
parameters: {E: 210000, nu: 0.3}
unknowns: {w: vector}
definitions:
  strain: (grad(w) + transpose(grad(w)))/2
  stress: E/(1 - nu^2)*((1 - nu)*strain + nu*trace(strain)*eye)
equations:
  w: div(stress) = 0
boundary:
  - {where: x == 0, name: grip, value: {w: 0}}
  - {where: x == 120, condition: {w: "dot(stress, normal) = [100, 0]"}}
  - {condition: {w: "dot(stress, normal) = 0"}}
