"""Draw values on a grid as one panel of a figure."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from fktorch.io.results.view import Grid, View

#: Past this ratio of its sides a panel is stretched, or nothing in it could be seen.
_EXTREME = 8
_WALL = "0.15"


class Cut(NamedTuple):
    """A grid and, in its shape, the view's distance and the fields, which are NaN outside."""

    grid: Grid
    distance: np.ndarray
    fields: list[np.ndarray]
    #: Above ½ where u touches an obstacle.
    contact: np.ndarray | None = None


def levels_for(arrays: list[np.ndarray], centred: bool, least: float = 0.0) -> np.ndarray:
    """Round contour levels that span the arrays; `centred` ones have a band around zero.

    They span at least the share `least` of the values' size.
    """
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    if centred:
        # A few grid points right on a jump must not wash out the rest; `draw_map` clips them.
        bulk = np.quantile(np.abs(values), 0.998) if len(values) else 0.0
        size = bulk if size > 30 * bulk > 0 else size
        return np.linspace(-1, 1, 22) * (1.001 * size if size > 1e-250 else 1e-16)
    lacking = max(0.0, least * size - (high - low)) / 2
    low, high = low - lacking, high + lacking
    if high - low <= 1e-11 * size or size <= 1e-250:
        # A constant sits in the middle of a band, where its rounding errors draw no contours.
        return low + np.linspace(-1, 1, 22) * (1e-3 * size if size > 1e-250 else 1)
    # A fit overshoots a round value a little, which widens the end band rather than adding one.
    slack, rounding = 0.01 * (high - low), 1e-9 * (high - low)
    levels = np.array(MaxNLocator(20).tick_values(low + slack, high - slack))
    levels[[0, -1]] = min(levels[0], low - rounding), max(levels[-1], high + rounding)
    return levels


def true_shape(view: View, cut: Cut) -> float | None:
    """A map's height over its width; None for a panel that is stretched to fill its room."""
    if len(cut.grid.axes) != 2 or max(cut.grid.axes) >= view.dim:
        return None
    width, height = (float(ticks[-1] - ticks[0]) for ticks in cut.grid.ticks)
    return height / width if 1 / _EXTREME <= height / width <= _EXTREME else None


def draw_map(
    axes: Axes, view: View, cut: Cut, values: np.ndarray, levels: np.ndarray, colours: str
) -> QuadContourSet:
    """Filled contours of `values` on a 2-D grid, cut off at the boundary, which is drawn."""
    x, y = (ticks.numpy() for ticks in cut.grid.ticks)
    values = values.clip(levels[0], levels[-1])
    filled = axes.contourf(x, y, np.ma.masked_invalid(_bled(values)).T, levels, cmap=colours)
    if cut.contact is not None and (touching := np.nan_to_num(_bled(cut.contact)).T).max() > 0.5:
        axes.contourf(x, y, touching, [0.5, 2], colors="white", alpha=0.3, hatches=["//"])
        axes.contour(x, y, touching, [0.5], colors="tab:red", linewidths=1.1)
    outline = view.domain.outline() if view.dim == 2 and view.domain.bounded else None
    if outline is not None:
        loops = [Path(line.numpy(), closed=True) for line in outline.polylines()]
        path = Path.make_compound_path(*loops)
        # As an artist, since add_patch would measure each of what may be 100,000 edges.
        wall = PathPatch(path, fill=False, edgecolor=_WALL, linewidth=0.9, transform=axes.transData)
        axes.add_artist(wall)
        filled.set_clip_path(wall)
    elif cut.distance.max() > 0:
        outside = [0, 2 * cut.distance.max()]
        axes.contourf(x, y, cut.distance.T, outside, colors="white")
        if cut.distance.min() < 0:
            axes.contour(x, y, cut.distance.T, [0], colors=_WALL, linewidths=0.9)
    for shape in view.materials if view.dim == len(cut.grid.axes) or view.dim == 3 else ():
        gap = cut.grid.map(lambda p, shape=shape: shape.distance(p[:, : view.dim])).numpy()  # type: ignore[misc]
        if gap.min() < 0 < gap.max():
            gap = np.ma.masked_where(cut.distance > 0, gap)
            axes.contour(x, y, gap.T, [0], colors="white", linewidths=0.7, linestyles="dashed")
    if view.point is not None:
        place = cut.grid.base[list(cut.grid.axes)].tolist()
        axes.plot(*place, "o", color="white", markeredgecolor="black", clip_on=False, zorder=5)
    width, height = x[-1] - x[0], y[-1] - y[0]
    pad = 0.02 * (outline is not None)
    axes.set_xlim(x[0] - pad * width, x[-1] + pad * width)
    axes.set_ylim(y[0] - pad * height, y[-1] + pad * height)
    if true_shape(view, cut) is not None:
        axes.set_aspect("equal")
    axes.set(xlabel=view.name(cut.grid.axes[0]), ylabel=view.name(cut.grid.axes[1]))
    axes.locator_params(nbins=4)
    return filled


def draw_curves(
    axes: Axes, view: View, cut: Cut, values: np.ndarray, centred: bool, least: float = 0.0
) -> None:
    """`values` against x: one curve, or one for each of the grid's times."""
    x = cut.grid.ticks[0].numpy()
    if values.ndim == 1:
        axes.plot(x, values, color="tab:red" if centred else "tab:blue")
        if cut.contact is not None:
            band: Any = {"color": "tab:red", "alpha": 0.15, "transform": axes.get_xaxis_transform()}
            axes.fill_between(x, 0, 1, where=cut.contact > 0.5, linewidth=0, **band)
    else:
        for time, curve in zip(cut.grid.ticks[1].tolist(), values.T, strict=True):
            axes.plot(x, curve, label=f"t = {time:.4g}")
        axes.legend(fontsize="small")
    if view.point is not None:
        axes.axvline(float(view.point), color=_WALL, linestyle=":", linewidth=1)
    levels = levels_for([values], centred, least)
    pad = 0.04 * (levels[-1] - levels[0])
    axes.set(xlabel="x", xlim=(x[0], x[-1]), ylim=(levels[0] - pad, levels[-1] + pad))
    axes.locator_params(nbins=5)
    axes.grid(color="0.9")


def _bled(values: np.ndarray) -> np.ndarray:
    """`values` carried two nodes past the boundary, so that the colour reaches all of it.

    The model itself is not asked there, since outside the domain it may be wild.
    """
    for _ in range(2):
        padded = np.pad(values, 1, constant_values=np.nan)
        around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3))[np.isnan(values)]
        count = np.isfinite(around).sum((1, 2))
        values = values.copy()
        values[np.isnan(values)] = np.nansum(around, (1, 2)) / np.where(count, count, np.nan)
    return values
