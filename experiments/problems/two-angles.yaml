# A molecule with two dihedral angles, x and y. u is the chance to reach state B before state A.
domain:
  difference:
    - box: {low: [-pi, -pi], high: [pi, pi]}
    - ball: {center: [-1.5, 2.4], radius: 0.4}
    - ball: {center: [1.5, -0.9], radius: 0.4}
periodic: [x, y]
potential: 3 * cos(2*x) - 2 * sin(x) * cos(y + 0.8) + 0.5 * cos(x - y)
boundary:
  - {name: A, where: x < 0, value: 0}
  - {name: B, value: 1}
