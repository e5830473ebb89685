# The chance to leave a 10-dimensional shell by its outer sphere (Nam, Berner and Anandkumar).
dim: 10
domain: {shell: {center: 0, inner: 1, outer: 2}}
boundary:
  - {where: norm(X) < 1.5, value: 0}
  - {value: 1}
exact: (1 - norm(X)**-8) / (1 - 2**-8)
