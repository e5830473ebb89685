# A confined aquifer between two rivers, with rain and two wells. In metres and seconds.
domain: {box: {low: [0, 0], high: [2000, 1200]}}
unknowns: {K: field}
conductivity: 20*K
source: 5e-9
point_sources: [{at: [600, 400], strength: -6e-3}, {at: [1400, 850], strength: -4e-3}]
boundary: [{name: west, where: x == 0, value: 52}, {name: east, where: x == 2000, value: 45}, {flux: 0}]
data: aquifer-heads.csv
exact: {K: 1e-4*exp(1.2*exp(-((y - 300 - 0.3*x)/250)^2) - 0.6*sin(x/450))}
