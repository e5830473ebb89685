"""The accuracy benchmark's table and figure, from the records of its runs."""

import io
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter
from PIL import Image

from experiments.benchmarks.scoring import POINT_VALUES

Record = dict[str, Any]

LABELS = {
    "fktorch": "fktorch",
    "fktorch-mlp": "fktorch, `mlp`",
    "deepxde": "DeepXDE",
    "fastlsq": "FastLSQ",
    "fem-uniform": "scikit-fem, uniform",
    "fem-graded": "scikit-fem, graded",
}
_STYLES = {
    "fktorch": {"color": "#0072b2", "marker": "o", "zorder": 3},
    "fktorch-mlp": {"color": "#56b4e9", "marker": "D"},
    "deepxde": {"color": "#d55e00", "marker": "."},
    "fastlsq": {"color": "#cc79a7", "marker": "v"},
    "fem-uniform": {"color": "#009e73", "marker": "s", "linestyle": "--", "fillstyle": "none"},
    "fem-graded": {"color": "#009e73", "marker": "^"},
}
_CONSTANT = {"color": "grey", "linestyle": ":"}
_COLUMNS = (
    "Problem",
    "Best constant",
    "Solver",
    "Runs",
    "Error",
    "÷ DeepXDE",
    "CPU s",
    "Training s",
    "Estimate s",
    "Estimated error",
    "Estimated ÷ true",
    "Notes",
)


def table(records: list[Record], seconds: float) -> str:
    """Markdown: the medians over seeds of the runs that were given `seconds`."""
    rows = [_COLUMNS, ("---",) * len(_COLUMNS)]
    full = [record for record in records if record["budget"] == seconds]
    for problem, group in _grouped(full, "problem").items():
        solvers = _grouped(group, "solver")
        peer = _median(solvers.get("deepxde", []), "error")
        first = (f"`{problem}`", _cell(group[0]["best_constant"], ".2g"))
        for solver, runs in solvers.items():
            error = _median(runs, "error")
            # An estimate of the L2 error says nothing of the error at a point.
            ratios = [
                run["estimated_error"] / run["curve"][-1]["error"]
                for run in runs
                if run.get("estimated_error") is not None and problem not in POINT_VALUES
            ]
            rows.append(
                (
                    *first,
                    LABELS[solver],
                    str(len(runs)),
                    _cell(error, ".1e"),
                    _cell(error / peer if peer and solver != "deepxde" else None, ".2g"),
                    *(
                        _cell(_median(runs, key), ".2f")
                        for key in ("cpu_seconds", "seconds", "estimate_seconds")
                    ),
                    _cell(_median(runs, "estimated_error"), ".1e"),
                    _cell(np.median(ratios) if ratios else None, ".2g"),
                    "; ".join(_notes(runs)),
                )
            )
            first = ("", "")
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def draw(records: list[Record], path: Path) -> None:
    """A panel a problem: error against CPU seconds at seed 0, with the other seeds' results."""
    problems = _grouped(records, "problem")
    columns = min(4, len(problems) + 1)
    rows = math.ceil((len(problems) + 1) / columns)
    figure = Figure(figsize=(3 * columns, 2.7 * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (problem, group) in zip(panels, problems.items(), strict=False):
        for solver, runs in _grouped(group, "solver").items():
            line = [point for run in runs if run["seed"] == 0 for point in run["curve"]]
            others = [run["curve"][-1] for run in runs if run["seed"]]
            for points, style in ((line, {}), (others, {"linestyle": "none", "alpha": 0.5})):
                pairs = [(point["cpu_seconds"], point["error"]) for point in points]
                axes.loglog(*np.reshape(pairs, (-1, 2)).T, markersize=5, **_STYLES[solver] | style)
        if group[0]["best_constant"]:
            axes.axhline(group[0]["best_constant"], **_CONSTANT)
        measure = "largest point error" if problem in POINT_VALUES else "relative L2 error"
        axes.set(title=problem, xlabel="CPU seconds", ylabel=measure)
        low, high = axes.get_xlim()
        axes.set_xlim(min(low, 0.8), max(high, 12))
        axes.xaxis.set_minor_formatter(NullFormatter())
        low, high = axes.get_ylim()
        axes.set_ylim(10 ** math.floor(math.log10(low)), high)
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
    for axes in panels[len(problems) :]:
        axes.set_axis_off()
    handles = [
        Line2D([], [], label=LABELS[solver].replace("`", ""), **_STYLES[solver])
        for solver in _grouped(records, "solver")
    ]
    handles.append(Line2D([], [], label="best constant", **_CONSTANT))
    panels[-1].legend(handles=handles, loc="center", frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    Image.open(buffer).convert("RGB").quantize(255).save(path, optimize=True)


def _notes(runs: list[Record]) -> Iterable[str]:
    if "model" in runs[0]:
        yield " or ".join(_grouped(runs, "model"))
    if runs[0].get("recipe_of"):
        yield f"recipe of `{runs[0]['recipe_of']}`"
    if (unknowns := _median(runs, "unknowns")) is not None:
        yield f"{unknowns:,.0f} unknowns"
    if (inner := _median(runs, "inner_mean")) is not None:
        yield f"mean on the inner sphere {inner:.2g}"
    if runs[0]["problem"] in POINT_VALUES:
        yield "error at points"
    if any(run.get("wall_seconds", 0) > 1.1 * run["curve"][-1]["cpu_seconds"] for run in runs):
        yield "machine was busy"


def _grouped(records: list[Record], key: str) -> dict[str, list[Record]]:
    groups: dict[str, list[Record]] = {}
    for record in records:
        groups.setdefault(record[key], []).append(record)
    return groups


def _median(runs: list[Record], key: str) -> float | None:
    """Of a figure in the runs' records or their last scores; NaN if any is NaN."""
    values = [(run | run["curve"][-1]).get(key) for run in runs]
    return None if not values or None in values else float(np.median(values))


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form).replace("e-0", "e-")
