"""Where polytopes are cut: along flat walls and the data's features, and then where errors lie."""

import math

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.faces.finding import has_triangles
from fktorch.geometry.polyhedra.shards import WALL, mixed
from fktorch.geometry.vectors import length, nearest
from fktorch.problems.creases import creases
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.peeling import around_small_shapes

#: A flat wall with this share of a polytope's cross-section is worth a cut along it.
_LARGE = 0.03
_TRIED = 96
#: A polytope that fills less of its box is a thin curved layer, too bent for one polynomial.
_HOLLOW = 0.2
#: The share of an average polytope's volume below which one is a crumb.
_CRUMB = 0.3
#: Each cut is expected to leave this share of a polytope's squared error.
_GAIN = 0.12
#: A little over the variance of a component of the normal on a quarter of a circle.
_QUARTER = 0.13


def first_cuts(cells: Dissection, least: int, most: int, holes: bool = False) -> Dissection:
    """At least so many polytopes, none of which spans a fin, a gap, a bend or a small source.

    With `holes`, none surrounds a hole either.
    """
    cells = (
        cells if cells.body.core is None or cells.body.region else _peeled(cells, cells.body.core)
    )
    cells = around_small_shapes(cells, 2 * most)
    while len(cells) < most:
        rows, planes = _along_features(cells, 0.01, ~_are_crumbs(cells, most))
        if not len(rows) or len(made := cells.cut(rows, planes)[0]) == len(cells):
            break
        cells = made
    cells = _opened(cells, most // 2) if holes else cells
    for _ in range(72):
        widths, due = torch.linalg.eigvalsh(cells.spread)[:, -1], _on_spots(cells)
        due |= _near_sources(cells, None) | _outgrown(cells)
        due |= (cells.fill < _HOLLOW) & (widths > 1e-5) & ~_are_crumbs(cells, most)
        due |= (widths > 0.4 * widths.max()) & (len(cells) < least)
        rows = due.nonzero()[:, 0]
        if not len(rows) or len(cells) > 2 * most:
            break
        made = bisected(cells, rows)
        if len(made) == len(cells):
            break
        cells = made
    return cells


def _are_crumbs(cells: Dissection, most: int) -> Tensor:
    """[P] whether each is too small a part of a mesh to be cut before any error is known.

    Every facet of a fillet or a bore is a flat wall, and every cut along one leaves a hollow cusp,
    so those would use up all the polytopes.
    """
    small = most * cells.volume < _CRUMB * cells.solid.bincount(cells.volume)[cells.solid]
    statement = cells.body.scaled.statement
    return small & (has_triangles(statement.domain) and statement.domain.bounded)


def _opened(cells: Dissection, most: int) -> Dissection:
    """Cut through each hole until no polytope reaches far round it.

    A solution may be singular within a hole, where a polynomial that surrounds it cannot follow.
    """
    body, dim = cells.body, cells.dim
    while body.deviation and len(cells) < most:
        walls = cells.surface.take((cells.surface.beyond == WALL) & (cells.surface.area > 0))
        x, normal = body.scaled.domain.project(walls.corners.mean(1)[:, :dim])
        # Along the tangent of a hollow wall, a step either way leads into the domain.
        steps = 0.01 * (x.new_ones(dim).diag() - normal[:, None] * normal[..., None])
        ends = torch.stack([x[:, None] + sign * steps for sign in (1, -1)])
        hollow = (body.scaled.domain.distance(ends.view(-1, dim)) < -1e-6).view(ends.shape[:3])
        area = (walls.area * hollow.all(0).any(1))[:, None]
        total = cells.gathered(area, walls.shard).clamp_min(1e-300)
        middle, mean, square = (
            cells.gathered(area * each, walls.shard) / total
            for each in (walls.corners.mean(1)[:, :dim], normal, normal**2)
        )
        turn, axis = (square - mean**2).max(1, keepdim=True)
        planes = torch.cat([x.new_ones(dim).diag()[axis[:, 0]], middle.gather(1, axis)], 1)
        rows = (turn[:, 0] > _QUARTER).nonzero()[:, 0]
        if not len(rows) or len(made := cells.cut(rows, planes[rows])[0]) == len(cells):
            break
        cells = made
    return cells


def refined(
    cells: Dissection, errors: Tensor, slopes: Tensor, count: int
) -> tuple[Dissection, Tensor]:
    """About `count` polytopes, or fewer if few have an error, and the parent [P′] of each.

    Args:
        errors: [P] each one's share of the squared error.
        slopes: [P, d, d] the mean of ∇e·∇eᵀ for its error e, which says across what to cut.
    """
    gains = errors[:, None] * _GAIN ** torch.arange(cells.dim, device="cpu")
    order = gains.flatten().argsort(descending=True)
    added = (2 ** torch.arange(cells.dim, device="cpu")).repeat(len(cells))[order].cumsum(0)
    useful = gains.flatten()[order].cumsum(0) < 0.99 * gains.sum()
    chosen = order[: max(1, int(((added <= count - len(cells)) & useful).sum()))]
    return halved(cells, (chosen // cells.dim).bincount(minlength=len(cells)), slopes)


def halved(cells: Dissection, turns: Tensor, slopes: Tensor) -> tuple[Dissection, Tensor]:
    """The same, with each polytope halved so many times [P]."""
    parents = torch.arange(len(cells), device="cpu")
    if not turns.any():
        return cells, parents
    ways = directions(cells)
    variances = _variances(cells, ways)
    scores = variances * ((ways @ slopes) * ways).sum(2).clamp_min(1e-300)
    # Ever thinner slices are no use against an error that comes from elsewhere.
    scores *= (variances / variances.amax(1, keepdim=True) * 3e3).clamp_max(1)
    for turn in range(int(turns.max())):
        way = ways[torch.arange(len(ways), device="cpu"), scores.argmax(1)]
        rows = (turns[parents] > turn).nonzero()[:, 0]
        cells, sources = _halved(cells, rows, way[parents[rows]])
        parents = parents[sources]
        scores = scores * _GAIN ** (ways @ way[..., None])[..., 0].square()
    return cells, parents


def bisected(cells: Dissection, rows: Tensor) -> Dissection:
    """These polytopes [n] cut across their longest axes."""
    ways = directions(cells)[rows, : cells.dim]
    longest = ((ways @ cells.spread[rows]) * ways).sum(2).argmax(1)
    return _halved(cells, rows, ways[torch.arange(len(rows), device="cpu"), longest])[0]


def graded(cells: Dissection) -> Dissection:
    """Ever smaller polytopes around the point sources, whose peaks two rules would both miss."""
    for _ in range(8 * cells.dim):
        rows = _near_sources(cells, 2e-3).nonzero()[:, 0]
        if not len(rows) or len(cells) > 3000:
            break
        cells = bisected(cells, rows)
    return cells


def _near_sources(cells: Dissection, least: float | None) -> Tensor:
    """[P] whether each is by a point source and over `least` in size, or else over its depth."""
    scaled, size = cells.body.scaled, torch.linalg.eigvalsh(cells.spread)[:, -1].sqrt()
    at = cells.body.scaled.pole_places
    if not len(at) or cells.dim == 1:
        return size < 0
    gap, source = nearest(cells.center[:, : cells.dim], at)
    return (gap < 2.5 * size) & (size > (least or -scaled.domain.distance(at)[source]))


def _outgrown(cells: Dissection) -> Tensor:
    """[P] whether a power of x changes so much across each that Newton's method could be lost."""
    scaled, (low, high) = cells.body.scaled, cells.bounds
    if scaled.focus is None or scaled.timed or "grad" not in scaled.statement.forcing.reads:
        return low[:, 0] > high[:, 0]
    chart = scaled.focus.chart
    return ((high - low) * scaled.frame.scale > 1.5 * chart.knee / chart.unit).any(1)


def _peeled(cells: Dissection, core: Box) -> Dissection:
    """Cut off shells of boxes around the `core`, each three times as large as the next."""
    middle, half = (core.low + core.high) / 2, (core.high - core.low) / 2
    levels = int(math.log(float(cells.body.window.high.max() / half.max()) / 1.5, 3))
    roots = torch.arange(len(cells), device="cpu")
    for level in range(levels, -1, -1):
        reach = half + half.max() * (3**level - 1)
        for way in torch.cat([half.new_ones(cells.dim).diag(), -half.new_ones(cells.dim).diag()]):
            plane = torch.cat([way, (way @ middle + way.abs() @ reach)[None]])
            rows = cells.partition(middle.expand(len(roots), -1), roots)
            cells = cells.cut(rows, plane.expand(len(rows), -1))[0]
    return cells


def _halved(cells: Dissection, rows: Tensor, way: Tensor) -> tuple[Dissection, Tensor]:
    """Cut these [n] across `way` [n, d]: along a feature, or else through their centroids."""
    table = cells.center.new_zeros(len(cells), cells.dim + 1)
    table[rows] = torch.cat([way, (way * cells.center[rows, : cells.dim]).sum(1, keepdim=True)], 1)
    low, high = cells.extent(table[:, :-1])
    central = table.clone()
    table[:, -1] = _at_borders(cells, table, low, high)
    featured, planes = _along_features(cells, 0.2, table.any(1))
    alike = (planes[:, :-1] * table[featured, :-1]).sum(1).abs() > 0.999
    table[featured[alike]] = planes[alike]
    rows = rows[(high - low)[rows] > 400 * cells.body.tolerance]
    return cells.cut(rows, table[rows], central[rows])


def _variances(cells: Dissection, ways: Tensor) -> Tensor:
    """[P, K] those of position along the directions [P, K, d]."""
    return ((ways @ cells.spread) * ways).sum(2)


def _flats(cells: Dissection, walls_only: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Facets that share a polytope and a plane: that polytope [G], plane [G, d + 1] and area."""
    facets = cells.surface if walls_only else cells.facets
    facets = facets.take(facets.normal[:, : cells.dim].any(1))
    normal, area = facets.normal[:, : cells.dim], facets.area
    planes = torch.cat(
        [normal, (normal * facets.corners[:, 0, : cells.dim]).sum(1, keepdim=True)], 1
    )
    keys = facets.shard
    for column in (planes * 2**15 + 0.3).floor().long().T:
        keys = mixed(keys) + column
    group = keys.unique(return_inverse=True)[1]
    rows = _best(group, area)
    return facets.shard[rows], planes[rows], group.bincount(area)[group[rows]]


def _best(group: Tensor, scores: Tensor) -> Tensor:
    """The row of the highest score in each group [N] that has any, in the order of the groups."""
    order = scores.argsort(stable=True)
    order = order[group[order].argsort(stable=True)]
    return order[group[order].diff(append=group.new_tensor([-1])) != 0]


def directions(cells: Dissection) -> Tensor:
    """[P, d + 1, d] axes that follow each one's largest faces, and the mean normal of its walls."""
    cell, planes, area = _flats(cells, walls_only=False)
    normal, ways = planes[:, :-1], []
    for _ in range(cells.dim):
        # Cuts along the same axes as before meet those of the neighbours.
        scores = area * length(normal) ** 4 * (1 + (normal.abs().amax(1) > 1 - 1e-9))
        rows = _best(cell, scores)
        way = normal.new_zeros(len(cells), cells.dim).index_put((cell[rows],), normal[rows])
        ways.append(way / length(way).clamp_min(1e-300)[:, None])
        normal = normal - (normal * ways[-1][cell]).sum(1, keepdim=True) * ways[-1][cell]
    walls = cells.surface
    mean = cells.gathered(walls.normal[:, : cells.dim] * walls.area[:, None], walls.shard)
    even = length(mean) > 0.9 * cells.gathered(walls.area, walls.shard)
    even &= (torch.stack(ways, 1) @ mean[..., None]).abs().amax((1, 2)) < 0.94 * length(mean)
    return torch.stack([*ways, (mean / length(mean)[:, None]).where(even[:, None], 0)], 1)


def _along_features(cells: Dissection, margin: float, among: Tensor) -> tuple[Tensor, Tensor]:
    """Those [n] `among` [P] that a flat wall or a jump in the data crosses, and its plane."""
    scaled, dim = cells.body.scaled, cells.dim
    cell, planes, area = _flats(cells, walls_only=True)
    normal = planes[:, :-1]
    half = (3 * ((normal[:, None] @ cells.spread[cell])[:, 0] * normal).sum(1)).sqrt()
    scores = area * 2 * half / cells.volume[cell]
    large = scores > (_LARGE if scaled.domain.bounded else 1e-5)
    # A smooth wall's facets are small beside the shape that they belong to.
    large &= area > (0.003 if dim == 3 else 0.02) * cells.gathered(area, cell, "amax")[cell]
    large &= (scores > _LARGE) | (cell.bincount()[cell] < 60)
    # A thin curved layer has a tiny cross-section, but each facet is a tiny part of its walls.
    large &= area > 0.002 * cells.gathered(area, cell)[cell] * scaled.domain.bounded
    # Each costs a pass over its polytope's corners, so only the largest are tried.
    rows = large.nonzero()[:, 0][scores[large].argsort(descending=True, stable=True)]
    rows = rows[cell[rows].argsort(stable=True)]
    rank = torch.arange(len(rows), device="cpu") - torch.searchsorted(cell[rows], cell[rows])
    rows = rows[rank < _TRIED]
    found = [(cell[rows], planes[rows], scores[rows])]
    everyone = torch.arange(len(cells), device="cpu")
    for axis, places in enumerate(creases(scaled)):
        if dim == 1:  # On a line, u has a kink at each point source.
            places = torch.cat([places, cells.body.scaled.pole_places[:, 0]])
        unit = planes.new_ones(dim).diag()[axis].expand(len(cells), -1)
        for place in places[:64].tolist():
            found.append(
                (everyone, torch.cat([unit, 0 * unit[:, :1] + place], 1), 0 * cells.volume + 1)
            )
    cell, planes, scores = map(torch.cat, zip(*found, strict=True))
    cell, planes, scores = cell[among[cell]], planes[among[cell]], scores[among[cell]]
    low, high = cells.extents(cell, planes[:, :-1])
    depth = torch.minimum(planes[:, -1] - low, high - planes[:, -1])
    through = depth > (margin * (high - low)).clamp_min(100 * cells.body.tolerance)
    cell, planes, scores = cell[through], planes[through], (scores * depth / (high - low))[through]
    rows = _best(cell, scores)
    return cell[rows], planes[rows]


def _at_borders(cells: Dissection, planes: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """[P] the planes' offsets, moved to where a part of the boundary ends if that is near."""
    walls, offsets = cells.surface, planes[:, -1].clone()
    walls = walls.take(walls.area > 1e-9 * cells.gathered(walls.area, walls.shard)[walls.shard])
    kinds = walls.label.where(walls.beyond == WALL, -2 - walls.beyond.abs())
    keys, group = (walls.shard * 4096 + kinds + 2048).unique(return_inverse=True)
    heights = (walls.corners[..., : cells.dim] * planes[walls.shard, None, :-1]).sum(2)
    blank, cell = heights.new_zeros(len(keys)), keys // 4096
    ends = [
        blank.scatter_reduce(0, group, getattr(heights, how)(1), how, include_self=False)
        for how in ("amin", "amax")
    ]
    # A curved wall that merely turns back does not end there, and a cut would leave a cusp.
    level = (walls.normal[:, : cells.dim] * planes[walls.shard, :-1]).sum(1).abs()
    level = (level > 0.98) & (level < 1 - 1e-9)
    turning = [
        group.bincount((level & (heights == end[group, None]).any(1)).double()) for end in ends
    ]
    several = (cell.bincount()[cell] > 1).repeat(2) & (torch.cat(turning) == 0)
    cell, places = cell.repeat(2)[several], torch.cat(ends)[several]
    nearness = torch.minimum(places - low[cell], high[cell] - places) / (high - low)[cell]
    rows = _best(cell, nearness.nan_to_num(0))
    rows = rows[nearness[rows] > 0.15]
    return offsets.index_put((cell[rows],), places[rows])


def _on_spots(cells: Dissection) -> Tensor:
    """[P] whether each reaches one of the survey's spots, and is larger."""
    due, dim = torch.zeros_like(cells.volume, dtype=torch.bool), cells.dim
    spots = cells.body.scaled.survey.places
    if not spots:
        return due
    low, high = cells.bounds
    for spot in spots:
        first, last, narrow = spot.low[:dim], spot.high[:dim], spot.narrow[:dim]
        reaches = ((low < last + 1e-6) & (high > first - 1e-6)).all(1)
        if narrow.sum() >= dim - spot.datum.on_wall:
            due |= reaches & ((high - low).amax(1) > (last - first)[narrow].max())
    return due
