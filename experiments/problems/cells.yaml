# Three merged cells take up a nutrient whose concentration is 1 on their surface.
domain:
  sdf:
    formula: >
      -log(exp(-4 * norm(X - [1.2, 0, 0])) + exp(-4 * norm(X - [-0.8, 1, 0]))
      + exp(-4 * norm(X - [-0.8, -1, 0]))) / 4 - 1.1
    low: [-3, -3, -3]
    high: [3, 3, 3]
absorption: 6
boundary: 1
