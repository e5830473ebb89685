# Viscous Burgers, in which a sine steepens into a shock. The Cole-Hopf transform gives u.
domain: {box: {low: [-1], high: [1]}}
diffusion: 0.01 / pi
forcing: u * grad[0]
boundary: 0
time: {horizon: 1, initial: -sin(pi*x)}
