# Pricing with default risk on 100 assets (Han, Jentzen and E, 2018), whose value is 57.300.
dim: 100
domain: {space: {}}
diffusion: 0.02*X^2
drift: 0.02*X
forcing: (0.02 + (0.2 - 0.009*(min(max(u, 50), 70) - 50))/3) * u
time: {horizon: 1, initial: min(X)}
region: {point: 100}
