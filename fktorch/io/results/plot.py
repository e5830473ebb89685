"""Pictures of a solution and, where the exact one is known, of its error."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image
from torch import Tensor

from fktorch.errors import InputError
from fktorch.io.results.plot_findings import pictured
from fktorch.io.results.plot_history import draw_history
from fktorch.io.results.plot_marks import Surface, draw_marks, sides_of
from fktorch.io.results.plot_panels import Cut, draw_curves, draw_map, levels_for, true_shape
from fktorch.io.results.plot_surface import WallMesh, draw_surface
from fktorch.io.results.plot_system import draw_system
from fktorch.io.results.view import Grid, View
from fktorch.models.identified import Identified
from fktorch.models.solution import Solution
from fktorch.models.system_solution import SystemSolution
from fktorch.problems.fields import Field
from fktorch.problems.parameters import spelled
from fktorch.storage.files import replacing

#: Of u, its error and a control.
_COLOURS = "viridis", "RdBu_r", "cividis"
#: Inches: a panel's side, the room left of it and below it, a colour bar's room, and the title's.
_SIDE, _LEFT, _BELOW, _BAR, _TITLE = 3.0, 0.95, 0.85, 1.25, 0.75
#: Inches: the shortest colour bar that has room for its labels.
_SHORTEST = 0.9
#: Inches: the least height of curves against time.
_CURVES = 2.2
#: Inches: the width of a 3-D domain's walls.
_WALLS = 4.2
_MOST_TIMES, _MOST_CONTROLS = 8, 3


class _Shown(Figure):
    """A notebook shows a plain figure only once pyplot has set it up for that."""

    def _repr_png_(self) -> bytes:
        Image.fromarray(_pixels(self)).save(buffer := io.BytesIO(), "PNG")
        return buffer.getvalue()


def save_plot(
    solution: Solution,
    path: str | os.PathLike,
    exact: Field | None = None,
    time: float | Sequence[float] | None = None,
) -> None:
    """Write the picture as a PNG file, atomically. `exact` defaults to the problem's formula."""
    check_png(path)
    save_figure(draw(solution, exact, time), path)


def check_png(path: str | os.PathLike) -> None:
    if Path(path).suffix.lower() != ".png":
        raise InputError(f"{path}: a picture is written as PNG; end its name with .png")


def save_figure(figure: Figure, path: str | os.PathLike) -> None:
    # A palette makes the file a third of the size, and contours have few colours.
    image = Image.fromarray(_pixels(figure)).quantize(255, Image.Quantize.MAXCOVERAGE)
    with replacing(path) as partial:
        image.save(partial, "PNG")


def picture(solution: Solution, exact: Field | None = None) -> np.ndarray:
    """The picture as uint8 pixels [H, W, 3]."""
    return _pixels(draw(solution, exact))


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes, which needs no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def draw(
    solution: Solution, exact: Field | None = None, time: float | Sequence[float] | None = None
) -> Figure:
    """The figure: curves in 1-D, a map in 2-D, and above that three slices and any 3-D walls.

    With several times, there is one curve, map or slice for each. Curves against time come last.
    """
    solution = solution.on_cpu()
    if isinstance(solution, Identified):
        solution = pictured(solution)
    views = [View(solution, each) for each in solution.checked_times(time)]
    if len(views) > _MOST_TIMES:
        raise InputError(f"a picture shows up to {_MOST_TIMES} times; export a series for more")
    view, exact = views[0], exact or solution.formula("exact")
    several = len(views) > 1 and view.dim > 1
    if several:
        cuts = [cut_through(each, (0, 1), exact) for each in views]
    else:
        cuts = [cut_through(view, axes, exact) for axes in planes_of(view)]
    if isinstance(solution, SystemSolution):
        return _of_system(views, cuts, time is not None)
    panels = [(cut, False) for cut in cuts if len(cut.grid.axes) == 2]
    if view.dim == 1 and view.time is not None:
        times = (
            [view.reached * n / 4 for n in range(5)] if time is None else [v.time for v in views]
        )
        panels.append((_profiles(view, times, exact), True))
    elif view.dim == 1:
        panels.append((cuts[0], True))
    labels = [
        solution.columns[0],
        *([f"{solution.columns[0]} − exact"] if exact is not None else []),
    ]
    labels += solution.controls.columns[:_MOST_CONTROLS]
    kinds = len(labels)
    shows_walls = view.dim == 3 and view.point is None and not several
    walls = sides_of(view) if shows_walls else {}
    on_walls = [_on_walls(view, own, exact) for own in walls.values()]
    # One panel has its error beside it; several have theirs below.
    rows, groups = (1, kinds) if len(panels) == 1 else (kinds, 1)
    side = _SIDE * (1.25 if len(panels) == 1 else min(1, 4 / len(panels)) ** 0.5)
    tall = max(_SHORTEST, side * max(min(true_shape(view, cut) or 1, 1) for cut in cuts))
    tall, room = (side, _WALLS * len(walls)) if walls else (tall, 0.0)
    history = 0.0 if view.time is None else _LEFT + _SIDE + 0.3
    tall = max(tall, _CURVES) if history else tall
    group_width = (
        room + len(panels) * (_LEFT + side) + (_BAR if len(cuts[0].grid.axes) == 2 else 0.3)
    )
    width, height = max(groups * group_width + history, 6), _TITLE + rows * (tall + _BELOW)
    figure = _Shown((width, height), dpi=90, facecolor="white")

    def box(left: float, row: int, across: float) -> tuple[float, float, float, float]:
        bottom = (rows - 1 - row) * (tall + _BELOW) + 0.6
        return left / width, bottom / height, across / width, tall / height

    for kind in range(kinds):
        row, left = (0, kind * group_width) if groups > 1 else (kind, 0.0)
        shown = [*(own[kind] for own in on_walls), *(cut.fields[kind] for cut in cuts)]
        error = kind == 1 and exact is not None
        least = 0.11 * (kind > 0 and not error)  # A constant control must not show its rounding.
        levels = levels_for(_without_peaks(view, shown), error, least)
        colours = _COLOURS[1 if error else 2 * bool(kind)]
        left += room
        for number, (cut, curves) in enumerate(panels, 1):
            axes = figure.add_axes(box(left + _LEFT, row, side))
            left += _LEFT + side
            if curves:
                draw_curves(axes, view, cut, cut.fields[kind], error, least)
                axes.set_ylabel(labels[kind])
                continue
            filled = draw_map(axes, view, cut, cut.fields[kind], levels, colours)
            axes.set_title(_place(view, cut, several), fontsize="medium")
            if number == len(cuts):
                bar = figure.add_axes(box(left + 0.15, row, 0.15))
                bins = 6 if tall > 1.6 else 4
                ticks = MaxNLocator(bins, steps=[1, 2, 5, 10], symmetric=error)
                figure.colorbar(filled, bar, label=labels[kind], ticks=ticks)
                bar.ticklabel_format(axis="y", scilimits=(-3, 4))
                bar.yaxis.set_offset_position("left")
                left += _BAR - 0.3
        surfaces = []
        for number, (name, own) in enumerate(walls.items()):
            left, bottom, across, up = box(0.2 + number * _WALLS, row, _WALLS - 0.2)
            axes = figure.add_axes((left, bottom - 0.4 / height, across, up + 0.4 / height))
            title = f"surface, {name}" if number else "surface"
            draw_surface(axes, own, on_walls[number][kind], levels, colours, title)
            surfaces.append(Surface(axes, own, on_walls[number][kind]))
        if surfaces and not kind:
            draw_marks(view, surfaces)
    if history:
        draw_history(figure.add_axes(box(groups * group_width + _LEFT, 0, _SIDE)), view)
    if any(cut.contact is not None and (cut.contact > 0.5).any() for cut in cuts):
        figure.text(0.01, 0.01, "Shaded: u touches the obstacle", fontsize="small")
    figure.suptitle(_title(view, several), y=1 - 0.12 / height, parse_math=False, usetex=False)
    return figure


def _of_system(views: list[View], cuts: list[Cut], chosen: bool) -> Figure:
    view, figure, curves = views[0], _Shown(dpi=90, facecolor="white"), None
    several = len(views) > 1 and view.dim > 1
    if view.dim == 1:
        times = (
            [v.time for v in views] if chosen else [(view.reached or 0) * n / 4 for n in range(5)]
        )
        curves = cuts[0] if view.time is None else _profiles(view, times, None)
    maps = [(cut, _place(view, cut, several)) for cut in cuts if len(cut.grid.axes) == 2]
    draw_system(figure, view, maps, curves)
    figure.suptitle(_title(view, several), parse_math=False, usetex=False)
    return figure


def _place(view: View, cut: Cut, several: bool) -> str:
    when = f"t = {cut.grid.base[view.dim]:.6g}" if several else ""
    return ", ".join(filter(None, [when, view.place(cut.grid)]))


def _on_walls(view: View, walls: WallMesh, exact: Field | None) -> list[np.ndarray]:
    """[F, 3] u just within each triangle's corners, any known error, and the controls."""
    x = walls.corners.lerp(walls.corners.mean(1, keepdim=True), 0.01).flatten(0, 1)
    points = view.at(x, view.time)
    fields = [torch.cat([view.value(part) for part in points.split(4096)])]
    if exact is not None:
        fields.append(fields[0] - _exact_at(view, exact, points))
    if view.solution.controls:
        fields += torch.cat([view.policy(part) for part in points.split(4096)]).T[:_MOST_CONTROLS]
    return [field.reshape(-1, 3).numpy() for field in fields]


def _exact_at(view: View, exact: Field, points: Tensor) -> Tensor:
    x, t = view.solution.frame.split(points)
    return exact(x, t=t, check=False).detach()


def _without_peaks(view: View, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """u is infinite at a point source, and would leave one colour for all the rest."""
    if not view.solution.problem.get("point_sources") or view.dim == 1:
        return arrays
    values = np.concatenate([array.ravel() for array in arrays])
    return [values.clip(*np.nanquantile(values, [0.005, 0.995]))]


def planes_of(view: View) -> list[tuple[int, ...]]:
    """The axes of each grid; time is the axis after those of space."""
    if view.dim == 1:
        return [(0,) if view.horizon is None else (0, 1)]
    if view.dim == 2:
        return [(0, 1)]
    return [(0, 1), (0, 2), (view.dim - 2, view.dim - 1)]


def cut_through(view: View, axes: tuple[int, ...], exact: Field | None) -> Cut:
    base = view.base(axes)
    count = 801 if len(axes) == 1 else 161 if view.dim <= 2 else 81 if view.dim <= 30 else 41
    # A thin shell or a small body needs a finer grid, on which few nodes cost a value.
    for finer in (1, 2, 5):
        grid = view.grid(axes, [finer * (count - 1) + 1] * len(axes), base)
        distance = grid.map(view.distance)
        if (distance <= 0).sum() > 0.2 * count ** len(axes):
            break
    return _cut(view, grid, distance, exact)


def _profiles(view: View, times: list[Any], exact: Field | None) -> Cut:
    """Along a line, at each of these times."""
    line = view.grid((0,), [801], view.base((0,)))
    grid = Grid((0, 1), (line.ticks[0], line.base.new_tensor(times)), line.base)
    return _cut(view, grid, grid.map(view.distance), exact)


def _cut(view: View, grid: Grid, distance: Tensor, exact: Field | None) -> Cut:
    fields = [grid.map(view.value, distance <= 0)]
    if exact is not None:
        fields.append(fields[0] - grid.map(lambda x: _exact_at(view, exact, x), distance <= 0))
    if view.solution.controls:
        fields += grid.map(view.policy, distance <= 0).movedim(-1, 0)[:_MOST_CONTROLS]
    arrays = [field.where(field.isfinite(), np.nan).numpy() for field in fields]
    contact = view.contact(grid, distance <= 0)
    return Cut(grid, distance.numpy(), arrays, None if contact is None else contact.numpy())


def _title(view: View, several: bool) -> str:
    given = str(view.solution.problem.get("name") or "Solution")
    name = "".join(letter if letter.isprintable() else " " for letter in given[:40])
    name += "…" if len(given) > 40 else ""
    if view.time is not None and view.dim > 1 and not several:
        name += f" at t = {view.time:g}"
    parameters = view.solution.problem.get("parameters") or {}
    shown = spelled(parameters | view.values)
    if shown:
        name += f" ({shown[:40]}{'…' if len(shown) > 40 else ''})"
    summary, facts = view.solution.summary, []
    estimate = summary.get("estimated_error")
    if estimate is not None:
        low, high = summary.get("estimated_error_interval") or (estimate, estimate)
        whose = "the solver's" if view.solution.problem.get("found") else "estimated"
        facts.append(f"{whose} error {estimate:.1e}" if low else f"{whose} error ≤ {high:.1e}")
    if summary.get("error") is not None:
        facts.append(f"true error {summary['error']:.1e}")
    if not facts:
        return f"{name}\nno error estimate"
    return f"{name}\n{', '.join(facts)} ({'relative L2' if view.point is None else 'at the mark'})"
