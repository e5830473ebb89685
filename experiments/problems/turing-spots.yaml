# Schnakenberg's activator u and substrate v. A small bump grows into a pattern of spots.
domain: {box: {low: [0, 0], high: [1, 1]}}
periodic: [x, y]
parameters: {a: 0.1305, b: 0.7695, rate: 100}
definitions:
  reaction: u^2*v
equations:
  u: dt(u) = 0.05*laplace(u) + rate*(a - u + reaction)
  v: dt(v) = laplace(v) + rate*(b - reaction)
time:
  horizon: 1
  initial:
    u: a + b + 0.001*exp(-100*((x - 0.5)^2 + (y - 0.5)^2))
    v: b/(a + b)^2
