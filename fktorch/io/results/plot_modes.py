"""A picture of several modes, side by side."""

import math
import os
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from fktorch.io.results.plot import cut_through, planes_of, save_figure
from fktorch.io.results.plot_panels import Cut, draw_curves, draw_map, true_shape
from fktorch.io.results.view import View
from fktorch.models.solution import Solution

_MOST_PANELS = 16


def save_modes(modes: Sequence[Solution], path: str | os.PathLike) -> None:
    """Write the first few as a PNG file: red where each is positive, and blue where negative."""
    save_figure(draw_modes(modes), path)


def draw_modes(modes: Sequence[Solution]) -> Figure:
    views = [View(mode) for mode in modes[:_MOST_PANELS]]
    cuts = [_best_cut(view) for view in views]
    columns = len(views) if len(views) <= 4 else 3 + (len(views) > 9 or len(views) in (7, 8))
    rows, shape = math.ceil(len(views) / columns), true_shape(views[0], cuts[0]) or 0.7
    size = 3.3 * columns + 0.4, (2.5 * min(max(shape, 0.3), 1.4) + 1) * rows
    # "constrained" misjudges the margins of panels of a fixed shape, and clips their titles.
    figure = Figure(size, dpi=90, facecolor="white", layout="compressed")
    for number, (view, cut) in enumerate(zip(views, cuts, strict=True), 1):
        axes, values = figure.add_subplot(rows, columns, number), cut.fields[0]
        if view.dim == 1:
            draw_curves(axes, view, cut, values, centred=False)
        else:
            levels = np.linspace(-1, 1, 22) * (1.001 * _peak(cut) or 1)
            draw_map(axes, view, cut, values, levels, "RdBu_r")
        summary = view.solution.summary
        eigenvalue = _spelled(summary["eigenvalue"], summary["eigenvalue_error"])
        title = f"λ{summary['index']} = {eigenvalue}"
        axes.set_title("\n".join(filter(None, [title, view.place(cut.grid)])), fontsize="medium")
    return figure


def _best_cut(view: View) -> Cut:
    """In three dimensions or more, a slice may lie in a plane on which the mode is 0."""
    planes = planes_of(view)
    if view.dim > 3:
        planes = [(axis, (axis + 1) % view.dim) for axis in range(0, min(view.dim, 12), 2)]
    cuts = [cut_through(view, axes, None) for axes in planes]
    return next(cut for cut in cuts if _peak(cut) >= 0.8 * max(map(_peak, cuts)))


def _peak(cut: Cut) -> float:
    return float(np.abs(np.nan_to_num(cut.fields[0])).max())


def _spelled(value: float, error: float) -> str:
    """With the digits that are sure, up to nine. The error shown covers their rounding."""
    error = max(error, 1e-8 * abs(value))
    places = min(-math.floor(math.log10(error or 1e-300)), 300)
    return f"{round(value, places) + 0.0:.9g} ± {error:.0e}"
