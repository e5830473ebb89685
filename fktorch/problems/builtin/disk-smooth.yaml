# A smooth solution on the unit disk that is no polynomial.
domain: {ball: {center: [0, 0], radius: 1}}
forcing: -8 * exp(x) * sin(3*y + 1)
boundary: exp(x) * sin(3*y + 1)
exact: exp(x) * sin(3*y + 1)
