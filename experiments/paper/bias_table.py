"""The bias of every rule at one point, against an independent program's."""

import itertools
import math
from pathlib import Path

import fktorch as fk
from experiments.paper import disk
from experiments.paper.claims import Claim, Measured, above, markdown, near

COLUMNS = [
    ("Dirichlet", "naive"),
    ("Dirichlet", "corrected"),
    ("Poisson", "naive"),
    ("Poisson", "corrected"),
    ("Poisson", "exact"),
]
#: From a scalar program that shares no code with fktorch, with 2²⁵ walks a cell.
REFERENCE = {
    (0.1, "naive"): (-0.0621, -0.0567, -0.1193, -0.0959, -0.0873),
    (0.1, "bubble-wrap"): (-0.0173, -0.0132, -0.0374, -0.0214, -0.0112),
    (0.1, "max-sampling"): (-0.0046, 0.0020, -0.0291, -0.0093, 0.0003),
    (0.01, "naive"): (-0.0200, -0.0196, -0.0312, -0.0291, -0.0283),
    (0.01, "bubble-wrap"): (-0.0001, 0.0002, -0.0012, -0.0001, 0.0007),
    (0.01, "max-sampling"): (-0.0003, 0.0001, -0.0025, -0.0008, 0.0000),
}
REFERENCE_STDERR = math.hypot(6e-5, 1e-4 / math.sqrt(12))  # its sampling and its rounding

Cell = tuple[float, str, str, str]  # Δτ, exit, problem, hit


def measure(walks: dict[float, int]) -> dict[Cell, Measured]:
    """Every cell at the steps in `walks`, each from walks of its own."""
    cells = {}
    for seed, ((dt, exit), (name, hit)) in enumerate(itertools.product(REFERENCE, COLUMNS)):
        if dt in walks:
            stepper = fk.Euler(dt, exit=exit, hit=hit, source="left")
            cells[dt, exit, name, hit] = disk.bias(name, stepper, walks[dt], seed)
    return cells


def misfit(cell: Cell, measured: Measured) -> float:
    """How many standard errors a cell is from the reference."""
    gap = measured - Measured(REFERENCE[cell[:2]][COLUMNS.index(cell[2:])], REFERENCE_STDERR)
    return abs(gap.value) / gap.stderr


def run(out: Path, quick: bool) -> list[Claim]:
    cells = measure({0.1: 2**16, 0.01: 2**14} if quick else {0.1: 2**20, 0.01: 2**18})
    header = ["Δτ", "Exit", *(f"{name}, {hit}" for name, hit in COLUMNS)]
    rows = [
        [f"{dt:g}", exit, *(" ± ".join(cells[dt, exit, *c].rounded()) for c in COLUMNS)]
        for dt, exit in REFERENCE
    ]
    (out / "bias-table.md").write_text(markdown(header, rows), encoding="utf-8")

    worst = max(misfit(*item) for item in cells.items())
    naive, corrected, exact = (cells[0.1, "max-sampling", "Poisson", hit] for hit in disk.HITS)
    return [
        Claim(
            "cells",
            f"(Ours) All {len(cells)} cells of the bias table match an independent program",
            "largest gap in standard errors < 4",
            Measured(worst, 1.0),
            worst < 4,
        ),
        above(
            "corrected f",
            "The corrected forcing estimate reduces the bias",
            "Poisson, max-sampling, Δτ = 0.1: size of naive bias less corrected",
            abs(naive) - abs(corrected),
            0,
        ),
        near(
            "exact time",
            "(Ours) The exact exit time removes nearly all that is left",
            "Poisson, max-sampling, Δτ = 0.1: bias",
            exact,
            0,
            slack=0.001,
        ),
    ]
