# A ring that is heated from within, more strongly towards +x, with its surface held at 0.
domain: {file: {path: ../geometry/torus.obj}}
forcing: -(4 + x)
boundary: 0
