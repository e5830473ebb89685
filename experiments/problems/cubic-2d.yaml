# A manufactured problem with a varying diffusion, a swirling drift and a cubic reaction.
domain: {box: {low: [0, 0], high: [1, 1]}}
diffusion: 1 + x*y
drift: [5*y, -5*x]
forcing: >
  u^3 - (exp(x)*sin(3*y + 1))^3
  + exp(x) * ((5*y - 8*(1 + x*y))*sin(3*y + 1) - 15*x*cos(3*y + 1))
boundary: &u exp(x) * sin(3*y + 1)
exact: *u
