"""Pictures of a system: a panel for each unknown, with streamlines, a deformed shape or a phase."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fktorch.io.results.plot_panels import Cut, draw_curves, draw_map, levels_for, true_shape
from fktorch.io.results.view import View
from fktorch.models.system_solution import SystemSolution
from fktorch.problems.system.unknowns import Unknown

#: Inches: the width of a square panel, and what its labels and colour bar add across and down.
_SIDE, _ACROSS, _DOWN = 3.2, 1.6, 0.9
#: A deformed shape's largest displacement, as a share of the longest side.
_DEFORMED = 0.1
#: A phase means little where the modulus is below this share of its largest.
_FAINT = 1e-3

Panel = Callable[[Axes], None]


class _Shown(NamedTuple):
    label: str
    values: np.ndarray
    colours: str = "viridis"
    #: [..., 2] the components in the plane, of a vector.
    arrows: np.ndarray | None = None


def draw_system(
    figure: Figure, view: View, cuts: list[tuple[Cut, str]], curves: Cut | None
) -> None:
    """Each of `cuts` comes with its title. `curves` are along a line, at one time or several."""
    solution = view.solution
    assert isinstance(solution, SystemSolution)
    rows = [
        row for unknown in solution.unknowns for row in _rows(view, solution, unknown, cuts, curves)
    ]
    shape = max([_shape(view, cut) for cut, _ in cuts] or [0.8])
    if len(rows[0]) == 1:  # Then the unknowns lie side by side, unless each is wide.
        across = 1 if shape < 0.45 else 2 if len(rows) == 4 else min(3, len(rows))
        rows = [[row[0] for row in rows[n : n + across]] for n in range(0, len(rows), across)]
    wide = _SIDE * min(max(shape**-0.6, 0.6), 2.4) * min(1, 3 / len(rows[0])) ** 0.5
    tall = max(wide * shape, 1.0) + _DOWN
    figure.set_size_inches(max(len(rows[0]) * (wide + _ACROSS), 6.5), len(rows) * tall + 0.6)
    figure.set_layout_engine("constrained")
    places = figure.add_gridspec(len(rows), len(rows[0]))
    for down, row in enumerate(rows):
        for across, panel in enumerate(row):
            panel(figure.add_subplot(places[down, across]))


def _rows(
    view: View,
    solution: SystemSolution,
    unknown: Unknown,
    cuts: list[tuple[Cut, str]],
    curves: Cut | None,
) -> list[list[Panel]]:
    """One for each thing that is shown of it: a map on each cut, and then any curves."""
    first = unknown.components.start - solution.place.start
    place, rows = slice(first, first + len(unknown.components)), list[list[Panel]]()
    maps = [_shown(unknown, _columns(cut)[..., place], cut) for cut, _ in cuts]
    lines = _shown(unknown, _columns(curves)[..., place], curves) if curves else []
    for number in range(len((maps or [lines])[0])):
        own = [each[number] for each in maps]
        solid = own and own[0].arrows is not None and _is_displacement(solution, unknown)
        draw = _deformed if solid else _map
        rows.append(
            [
                partial(draw, view, *cut, one, _levels(own))
                for cut, one in zip(cuts, own, strict=True)
            ]
        )
        if curves:
            rows[-1].append(partial(_curves, view, curves, lines[number]))
    return rows


def _shape(view: View, cut: Cut) -> float:
    """A panel's height over its width. A long body is stretched, but not to a square."""
    width, height = (float(ticks[-1] - ticks[0]) for ticks in cut.grid.ticks)
    return min(max(height / width, 0.2), 2.5) if view.dim > 1 else 1.0


def _columns(cut: Cut) -> np.ndarray:
    return cut.fields[0].reshape(*cut.distance.shape, -1)


def _shown(unknown: Unknown, values: np.ndarray, cut: Cut) -> list[_Shown]:
    name, size = unknown.name, np.linalg.norm(values, axis=-1)
    if values.shape[-1] == 1:
        return [_Shown(name, values[..., 0])]
    if unknown.kind == "vector":
        return [_Shown(f"|{name}|", size, "viridis", values[..., list(cut.grid.axes)])]
    faint = ~(size > _FAINT * np.nanmax(size, initial=0))
    phase = np.where(faint, np.nan, np.arctan2(values[..., 1], values[..., 0]))
    return [_Shown(f"|{name}|", size), _Shown(f"phase of {name}", phase, "twilight")]


def _levels(shown: list[_Shown]) -> np.ndarray:
    """A pressure may be infinite at a corner, and would leave one colour for all the rest."""
    values = np.concatenate([each.values[np.isfinite(each.values)] for each in shown])
    if len(values):
        low, high = np.quantile(values, [0.004, 0.996])
        if min(values.max() - high, low - values.min()) > high - low > 0:
            values = values.clip(low, high)
    return levels_for([values], centred=False)


def _is_displacement(solution: SystemSolution, unknown: Unknown) -> bool:
    """Whether its equations are those of a solid: linear in it, with ∇∇·w, and no pressure."""
    system = solution.stated()[0].system
    if system is None or 1 in system.time_orders[unknown.place] or 1 in system.orders:
        return False
    row = system.inside.rows[unknown.components[0]]
    return any(key.component in unknown.components[1:] and len(key.axes) == 2 for key in row.jets)


def _map(view: View, cut: Cut, title: str, shown: _Shown, levels: np.ndarray, axes: Axes) -> None:
    x, y = (ticks.numpy() for ticks in cut.grid.ticks)
    if shown.colours == "twilight":  # Contours would crowd where a phase wraps round.
        draw_map(axes, view, cut, 0 * cut.distance, np.array([-1.0, 1.0]), "Greys").remove()
        filled = axes.pcolormesh(
            x, y, shown.values.T, cmap=shown.colours, vmin=-np.pi, vmax=np.pi, zorder=0
        )
    else:
        filled = draw_map(axes, view, cut, shown.values, levels, shown.colours)  # type: ignore[assignment]
    if shown.arrows is not None and np.nanmax(np.abs(shown.arrows), initial=0) > 1e-9 * levels[-1]:
        across, up = (np.ma.masked_invalid(shown.arrows[..., n].T) for n in (0, 1))
        ratio = min(max(true_shape(view, cut) or 1, 0.3), 3) ** 0.5
        limits = axes.get_xlim(), axes.get_ylim()
        axes.streamplot(
            x, y, across, up, (1 / ratio, ratio), color="white", linewidth=0.6, arrowsize=0.7
        )
        axes.set(xlim=limits[0], ylim=limits[1])
    _finish(axes, filled, shown.label, title)


def _deformed(
    view: View, cut: Cut, title: str, shown: _Shown, levels: np.ndarray, axes: Axes
) -> None:
    """Over the outline at rest."""
    assert shown.arrows is not None
    blank = draw_map(axes, view, cut, 0 * cut.distance, np.array([-1.0, 1.0]), "Greys")
    blank.remove()
    rest = torch.stack(torch.meshgrid(*cut.grid.ticks, indexing="ij"), -1).numpy()
    factor = _DEFORMED * np.ptp(rest, axis=(0, 1)).max() / (levels[-1] or 1)
    factor = 1.0 if factor < 3 else float(f"{factor:.1g}")
    moved = rest + factor * np.nan_to_num(shown.arrows)
    values = np.ma.masked_invalid(shown.values.clip(levels[0], levels[-1]))
    filled = axes.contourf(*moved.transpose(2, 0, 1), values, levels, alpha=0.9, zorder=3)
    points = np.concatenate([rest, moved]).reshape(-1, 2)
    pad = 0.02 * np.ptp(points, axis=0).max()
    low, high = points.min(0) - pad, points.max(0) + pad
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    scale = "deformed" + (f" {factor:g} times as much" if factor != 1 else "")
    _finish(axes, filled, shown.label, ", ".join(filter(None, [title, scale])))


def _curves(view: View, cut: Cut, shown: _Shown, axes: Axes) -> None:
    draw_curves(axes, view, cut, shown.values, centred=False)
    axes.set_ylabel(shown.label)


def _finish(axes: Axes, filled: Any, label: str, title: str) -> None:
    axes.set_title(title, fontsize="medium")
    bar = axes.figure.colorbar(
        filled, ax=axes, label=label, ticks=MaxNLocator(5), shrink=0.9, aspect=14
    )
    bar.ax.ticklabel_format(axis="y", scilimits=(-3, 4))
    bar.ax.yaxis.set_offset_position("left")
