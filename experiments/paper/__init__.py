"""The figures and claims of Martin, Zhang, Costacurta, Nica and Stinchcombe; see docs/paper.md.

Each script has `run(out, quick)`, which writes its figure into `out` and returns its claims.
"""

SCRIPTS = (
    "bias_table",
    "bias_maps",
    "bubble_radius",
    "root_finding",
    "theta",
    "first_passage",
    "td_learning",
    "td_samples",
)
