# A drift 100 times the diffusion presses u into a layer at x = 1.
domain: {box: {low: [0, 0], high: [1, 1]}}
diffusion: 0.01
drift: [-1, 0]
boundary: &u sin(pi*y) * (exp((50 - sqrt(2500 + pi^2))*(x - 1)) - exp((50 + sqrt(2500 + pi^2))*(x - 1)))
exact: *u
