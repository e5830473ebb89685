# A welding torch runs along a thin plate. The units are mm, s, W and °C.
domain: {box: {low: [0, 0], high: [100, 40]}}
conductivity: 0.03
capacity: 0.004
source: 150 / (pi * 1.5^2) * exp(-((x - 10 - 8*t)^2 + (y - 20)^2) / 1.5^2)
boundary: {flux: 0}
time: {horizon: 10, initial: 20}
