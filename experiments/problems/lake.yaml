# The mean time, in days, to drift to a shore at a diffusivity of 0.1 km² a day.
domain: {file: {path: ../geometry/lakes.geojson, feature: Long Lake}}
diffusion: 0.1
forcing: -1
boundary: 0
