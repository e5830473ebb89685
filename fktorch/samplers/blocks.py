"""Points at which a system is fitted, in blocks of one size: in polytopes, and on their facets."""

from typing import NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from fktorch.geometry.polyhedra.shards import FAR, WALL
from fktorch.samplers import legendre
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule, facet_rule, inner_rule

#: The most of Gauss's rules between two polytopes, or on the walls of one that face one way.
_MOST_RULES = 3
#: The highest degree to which the mean over a polytope that is no box is exact.
_MOST_EXACT = 8


class Blocks(NamedTuple):
    """B blocks of Q points, in the walkers' coordinates. Spare points weigh nothing."""

    x: Tensor  # [B, Q, d]
    weight: Tensor  # [B, Q]  positive
    exact: Tensor  # [B, Q]  weights, of either sign, that give a mean more closely
    normal: Tensor  # [B, Q, d]
    cells: Tensor  # [B, 1], or on a facet between two, [B, 2]: that which the normal leaves first


def are_boxes(cells: Dissection) -> Tensor:
    """[P] whether each is a box along the axes."""
    low, high = cells.bounds
    return (cells.volume / (high - low).prod(1) - 1).abs() < 1e-9


def blocks_of(cells: Dissection, degree: int) -> dict[str, Blocks]:
    """By kind: "interior", "facets", "walls" and, where a window cuts the domain off, "far"."""
    rule, body = facet_rule(cells, cells.contacts, 2 * degree), cells.body
    beyond = rule.sides[:, 1]
    # The parts of a hollow face reach beyond it, and a curved wall lies off its facets.
    gap = body.scaled.domain.distance(rule.x) if len(rule.x) else rule.weight
    near = 2 * body.step + 8 * body.tolerance
    frame, boundary = body.scaled.frame, body.scaled.statement.boundary
    on_axis = boundary.is_exempt(frame.center + frame.scale * rule.x)
    kinds = {
        "facets": (beyond >= 0) & (gap < near),
        "walls": (beyond == WALL) & (gap.abs() < near) & ~on_axis,
        "far": beyond == FAR,
    }
    found = {"interior": _inside(cells, degree)}
    for kind, rows in kinds.items():
        rows = rows & (rule.weight != 0)
        if rows.any():
            own = Rule._make(column[rows] for column in rule)
            found[kind] = _packed(own, degree, 1 + (kind == "facets"))
    if "walls" in found and body.deviation:
        walls = found["walls"]
        point, normal = body.scaled.domain.project(walls.x.flatten(0, 1))
        # Beside an edge, the nearest wall may be the other one.
        same = (normal.view_as(walls.x) * walls.normal).sum(2, keepdim=True) > 0.9
        found["walls"] = walls._replace(
            x=point.view_as(walls.x).where(same, walls.x),
            normal=normal.view_as(walls.x).where(same, walls.normal),
        )
    return found


def _inside(cells: Dissection, degree: int) -> Blocks:
    dim, boxes, (low, high) = cells.dim, are_boxes(cells), cells.bounds
    count = (degree * 3 // 2 + 2, degree + 2 + 2 * (not boxes.all()), degree + 1)[dim - 1]
    nodes, weights = (torch.from_numpy(v) for v in leggauss(count))
    unit, shares = (torch.cartesian_prod(*[v] * dim).view(-1, dim) for v in (nodes, weights / 2))
    x = low[:, None].lerp(high[:, None], (1 + unit) / 2)
    weight = exact = cells.volume.outer(shares.prod(1))
    if not boxes.all():
        others = inner_rule(cells, min(degree, _MOST_EXACT), len(unit))
        x = x.where(boxes[:, None, None], others[0])
        weight, exact = (weight.where(boxes[:, None], own) for own in others[1:])
    return Blocks(x, weight, exact, 0 * x, torch.arange(len(cells), device="cpu")[:, None])


def _packed(rule: Rule, degree: int, sides: int) -> Blocks:
    """Points in groups by their polytopes and by the way that they face."""
    size = (degree + 1) ** (rule.x.shape[1] - 1)
    ways, most = (1.4 * rule.normal).round().long(), _MOST_RULES * size
    if rule.x.shape[1] == 3:  # The moments of many small blocks would leave a fit no freedom.
        ways, size = torch.cat([rule.normal, -rule.normal], 1).argmax(1, keepdim=True), most
    keys = torch.cat([rule.sides[:, :sides], ways], 1)
    group, order = keys.unique(dim=0, return_inverse=True)[1].sort(stable=True)
    weight, exact = rule.weight[order].abs(), rule.weight[order]
    for own in torch.arange(len(group), device="cpu").split(group.bincount().tolist()):
        if len(own) > most:  # A wall may have far more facets than its polynomial needs points.
            weight[own], exact[own] = _thinned(rule.x[order[own]], exact[own], most, degree + 1)
    order, group, weight, exact = (each[weight != 0] for each in (order, group, weight, exact))
    counts = group.bincount()
    first, size = counts.cumsum(0) - counts, min(size, int(counts.max()))
    blocks = (counts + size - 1) // size
    rank = torch.arange(len(group), device="cpu") - first[group]
    slot = (blocks.cumsum(0) - blocks)[group] * size + rank
    rows = order[first].repeat_interleave(blocks * size).index_put((slot,), order).view(-1, size)
    weight, exact = (
        own.new_zeros(rows.numel()).index_put((slot,), own).view(-1, size)
        for own in (weight, exact)
    )
    return Blocks(rule.x[rows], weight, exact, rule.normal[rows], rule.sides[rows[:, 0], :sides])


def _thinned(x: Tensor, weight: Tensor, count: int, degree: int) -> tuple[Tensor, Tensor]:
    """[N] twice, for up to `count` of these points [N, d] on a surface: even weights, and those
    nearest to them that still integrate polynomials along it. Without the second, force leaks."""
    total = weight.abs().sum()
    marks = (count * weight.abs().cumsum(0) / total + 0.5).floor()
    even = marks.diff(prepend=marks.new_zeros(1)) * total / count
    offsets = x - weight.abs() @ x / total
    along = offsets @ torch.linalg.eigh(offsets.T @ (offsets * weight.abs()[:, None]))[1][:, 1:]
    low, high = along.aminmax(dim=0)
    table = legendre.products((2 * along - low - high) / (high - low).clamp_min(1e-300), degree)
    gram = table.T @ (table * even[:, None])
    gram.diagonal().add_(1e-7 * gram.diagonal().mean())
    return even, even * (1 + table @ torch.linalg.solve(gram, (weight - even) @ table))
