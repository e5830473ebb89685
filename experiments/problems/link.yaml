# Heat in a link between two pins: the large one is at 100 °C, the small one at 20 °C, and the
# rest of the edge is insulated.
domain:
  difference:
    - union:
        - ball: {center: [0, 0], radius: 20}
        - box: {low: [0, -8], high: [50, 8]}
        - ball: {center: [50, 0], radius: 13}
    - ball: {center: [0, 0], radius: 11}
    - ball: {center: [50, 0], radius: 6}
boundary:
  - {where: "norm(X) < 12", value: 100}
  - {where: "norm(X - [50, 0]) < 7", value: 20}
  - {flux: 0}
