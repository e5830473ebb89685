"""Mark a solid's named parts of the boundary, and where u is greatest, on its picture."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from fktorch.io.results.plot_labels import Labels, deepest
from fktorch.io.results.plot_surface import VIEWS, WallMesh, walls_of
from fktorch.io.results.view import View
from fktorch.problems.extent import sample_region
from fktorch.randomness import make_generator

#: They stand out against the colours of u.
_COLOURS = ("red", "darkorange", "magenta", "saddlebrown", "deeppink", "black")
#: The points of a label, its most letters, and its height as a share of the picture's width.
_POINTS, _LETTERS, _HEIGHT = 8.5, 20, 0.04
#: Parts are read at every so many pixels, and the greatest u is sought at so many points.
_STRIDE, _SAMPLES = 2, 8192
#: A part is in sight if this share of it is.
_IN_SIGHT = 0.1
#: A value in sight stands for a hidden maximum that is higher by this share of u's range.
_AS_HIGH = 2e-3


class Surface(NamedTuple):
    """One view of the walls, with the `values` [F, 3] of u at their corners."""

    axes: Axes
    walls: WallMesh
    values: np.ndarray


def sides_of(view: View) -> dict[str, WallMesh]:
    """The walls from above and, if that hides a named part, from the side that shows the most."""
    first, *others = VIEWS
    usual = walls_of(view.domain, view.region, first)
    if usual is None:
        return {}
    sides = {first: usual}
    hidden = [x for x in _named(view).values() if usual.placed(x)[1].mean() < _IN_SIGHT]
    if hidden:
        found = {name: own for name in others if (own := walls_of(view.domain, view.region, name))}
        seen = {
            name: sum(own.placed(x)[1].mean() ** 0.5 for x in hidden) for name, own in found.items()
        }
        if any(seen.values()):
            best = max(seen, key=seen.__getitem__)
            sides[best] = found[best]
    return sides


def draw_marks(view: View, surfaces: list[Surface]) -> None:
    shapes = [surface.walls.triangle.shape for surface in surfaces]
    labels = [
        Labels(surface.axes, np.array([[0, 0], shape[::-1]]), _HEIGHT * max(shape), _POINTS)
        for surface, shape in zip(surfaces, shapes, strict=True)
    ]

    def point_at(x: Tensor, name: str, colour: str, marker: str) -> None:
        """In the first view that shows the point [3], or else through the first."""
        places = [surface.walls.placed(x[None]) for surface in surfaces]
        side = int(np.argmax([seen[0] for _, seen in places]))
        (at,), (seen,) = places[side]
        surfaces[side].axes.plot(*at, marker, color="white", mec=colour, markersize=11)
        labels[side].add(name if seen else f"{name} (hidden)", at, 0, colour)

    x = _hottest(view, surfaces)
    if x is not None:
        point_at(x, "max", "red", "*")
    named = _named(view)
    if not named:
        return
    parts = view.solution.stated()[0].scaled.statement.boundary.parts
    patches = [_parts_seen(view, surface.walls) for surface in surfaces]
    places = [deepest(patch) for patch in patches]
    for turn, (number, x) in enumerate(named.items()):
        colour, name = _COLOURS[turn % len(_COLOURS)], str(parts[number].name)[:_LETTERS]
        for surface, patch, own in zip(surfaces, patches, places, strict=True):
            if number in own and "where" in parts[number].fields:  # The rest needs no border.
                ticks = (_STRIDE * np.arange(-1, size + 1) for size in patch.shape[::-1])
                inside = np.pad(patch == number, 1)
                surface.axes.contour(*ticks, inside, [0.5], colors=colour, linewidths=1.3)
        rooms = [own[number][1] if number in own else 0 for own in places]
        if max(rooms) > 1:
            side = int(np.argmax(rooms))
            labels[side].add(name, _STRIDE * places[side][number][0], 0, colour)
        else:
            point_at(x[(x - x.mean(0)).norm(dim=1).argmin()], name, colour, "")


def _named(view: View) -> dict[int, Tensor]:
    """For each named part that has any, points [N, 3] on it."""
    given = view.solution.problem.get("boundary") or ()
    if not any(part.get("name") for part in given):
        return {}
    walls = view.solution.stated()[0].scaled.walls
    x = walls.user(walls.probes)[0]
    shown = view.distance(x) <= view.margin
    numbers = (number for number, part in enumerate(walls.boundary.parts) if part.name)
    return {n: own for n in numbers if len(own := x[shown & (walls.parts == n)])}


def _hottest(view: View, surfaces: list[Surface]) -> Tensor | None:
    """[3], or None if u is constant."""
    shape, generator = view.region or view.domain, make_generator(0, "hottest")
    x = sample_region(shape, view.domain, _SAMPLES // 4, generator)
    if view.domain.bounded:
        x = torch.cat([x, view.domain.sample_boundary(_SAMPLES, generator)])
    values = [view.value(view.at(part, view.time)) for part in x.split(4096)]
    x = torch.cat([x, *(surface.walls.corners.flatten(0, 1) for surface in surfaces)])
    u = torch.cat([*values, *(torch.from_numpy(surface.values).flatten() for surface in surfaces)])
    x, u = x[u.isfinite()], u[u.isfinite()]
    if not len(u) or not (spread := u.max() - u.min()) > 1e-9 * u.abs().max():
        return None
    seen = np.any([surface.walls.placed(x)[1] for surface in surfaces], 0)
    return x[(u + _AS_HIGH * spread * torch.from_numpy(seen)).argmax()]


def _parts_seen(view: View, walls: WallMesh) -> np.ndarray:
    """The part of the boundary at every few pixels, or −1."""
    scaled = view.solution.stated()[0].scaled
    triangle, shares = (each[::_STRIDE, ::_STRIDE] for each in (walls.triangle, walls.shares))
    solid, patch = triangle >= 0, np.full(triangle.shape, -1)
    # Within each triangle, so that a pixel on an edge belongs to one side.
    weights = torch.from_numpy(0.99 * shares[solid] + 0.01 / 3)
    x = view.domain.project((weights[..., None] * walls.corners[triangle[solid]]).sum(1)).point
    state = scaled.frame.to_state(view.at(x, view.time))
    patch[solid] = scaled.statement.boundary.which(*scaled.walls.user(state)).numpy()
    return patch
