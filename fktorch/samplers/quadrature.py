"""States with weights, which integrate polynomials exactly over polytopes and their facets."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Generator, Tensor

from fktorch.geometry.polyhedra.shards import AHEAD, ShardFacets
from fktorch.geometry.polyhedra.simplices import gauss_rule, longest_edges
from fktorch.processes.threads import threaded
from fktorch.randomness import make_generator, uniform
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.monomials import monomials, total_degree

#: Nodes for each moment. With fewer, their weights swing, and magnify whatever is no polynomial.
_SURPLUS = 2.4
#: The least eigenvalue of the correlations of a polytope's monomials.
_INDEPENDENT = 1e-10
#: States in a block of work, so that its table of monomials stays in the cache.
_BLOCK = 8192


class Rule(NamedTuple):
    """N quadrature points, whose weighted sum is an integral over volume or over area."""

    x: Tensor  # [N, d]
    weight: Tensor  # [N]
    normal: Tensor  # [N, d]  of the facet; inside, a step to where the data are read, mostly 0
    sides: Tensor  # [N, 2]  the polytope that the normal leaves, and what it enters


def rules_for(cells: Dissection, degree: int) -> tuple[Rule, Rule]:
    """In the polytopes and on their facets, exact for products of polynomials of this degree."""
    return volume_rule(cells, 2 * degree), facet_rule(cells, cells.contacts, 2 * degree)


def facet_rule(cells: Dissection, facets: ShardFacets, degree: int) -> Rule:
    """Gauss's points on each of these facets, in the order of their two sides."""
    parts = list(_facet_points(cells, facets, degree))
    if not parts:
        nowhere = facets.normal[:, : cells.dim]
        return Rule(nowhere, facets.area, nowhere, facets.shard[:, None].repeat(1, 2))
    x, weight = (torch.cat([part[n].flatten(0, 1) for part in parts]) for n in (1, 2))
    facet = torch.cat([rows.repeat_interleave(w.shape[1]) for rows, _, w in parts])
    order = (facets.shard * (len(cells) + 8) + facets.beyond)[facet].argsort(stable=True)
    facet, sides = facet[order], torch.stack([facets.shard, facets.beyond], 1)
    return Rule(
        x[order, : cells.dim], weight[order], facets.normal[facet, : cells.dim], sides[facet]
    )


def box_rule(cells: Dissection, degree: int) -> Rule | None:
    """Gauss's points, which are far fewer, if every polytope is a box along the axes."""
    dim, normal = cells.dim, cells.facets.normal
    if normal.abs().amax(1).min() < 1 - 1e-12 or (cells.fill - 1).abs().max() > 1e-7:
        return None
    nodes, weights = (torch.from_numpy(v) for v in leggauss(degree // 2 + 1))
    unit, shares = (torch.cartesian_prod(*[v] * dim).view(-1, dim) for v in (nodes, weights / 2))
    half = (3 * cells.spread.diagonal(dim1=1, dim2=2)).sqrt()
    x = (cells.center[:, None, :dim] + half[:, None] * unit).flatten(0, 1)
    sides = torch.arange(len(cells), device="cpu").repeat_interleave(len(unit))
    return Rule(
        x, cells.volume.outer(shares.prod(1)).flatten(), 0 * x, sides[:, None].expand(-1, 2)
    )


def volume_rule(cells: Dissection, degree: int, seed: int = 0) -> Rule:
    """As many states in each polytope, with the weights nearest to even that give its moments.

    A hollow polytope's own nodes may be too ill placed for that. It then gets nodes all over its
    bounds, each with a `normal` that leads to the nearest of its own, where the data can be read.
    """
    moments, dim = _moments(cells, degree), cells.dim
    count = math.ceil(_SURPLUS * moments.shape[1]) + 16 * (dim < 3)
    x, weights = _nodes(cells, count, make_generator(seed, "nodes", degree))
    inward = torch.zeros_like(x)

    def fit(block: Tensor, exact: int) -> Tensor:
        """Those of the polytopes [n] that could not be fitted."""
        local = (x[block] - cells.center[block, None, :dim]) @ cells.axes[block]
        sizes = (math.comb(dim + n, n) for n in (exact, degree // 2))
        fitted, sound = _fitted(monomials(local, degree), weights[block], moments[block], *sizes)
        weights[block[sound]] = fitted[sound]
        return block[~sound]

    everyone, size = torch.arange(len(cells), device="cpu"), max(1, _BLOCK // count)
    failed = torch.cat(list(threaded(lambda block: fit(block, degree), everyone.split(size))))
    for block in failed.split(size) if len(failed) else ():
        block = fit(block, degree - 2)
        if len(block):
            own, x[block] = x[block], _over_bounds(cells, block, count)
            nearest = torch.cdist(x[block], own).argmin(2, keepdim=True).expand_as(own)
            inward[block] = own.gather(1, nearest) - x[block]
            # A wafer, which holds next to nothing, may be left with these even weights.
            weights[block] = cells.volume[block, None] / count
            fit(block, degree)
    sides = everyone.repeat_interleave(count)[:, None].expand(-1, 2)
    return Rule(x.flatten(0, 1), weights.flatten(), inward.flatten(0, 1), sides)


def inner_rule(cells: Dissection, degree: int, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """So many states [P, count, d] within each polytope, with positive weights [P, count].

    Also the weights nearest to those that are exact to this degree, where the states allow any.
    """
    x, even = _nodes(cells, count, make_generator(0, "inner nodes", degree))
    table = monomials((x - cells.center[:, None, : cells.dim]) @ cells.axes, degree)
    fitted, sound = _fitted(table, even, _moments(cells, degree), table.shape[2], 1)
    return x, even, fitted.where(sound[:, None], even)


def _over_bounds(cells: Dissection, rows: Tensor, count: int) -> Tensor:
    """[n, count, d] spread as Chebyshev's nodes are, over each one's box in its own coordinates."""
    axes = cells.axes[rows]
    ends = cells.extents(rows.repeat_interleave(cells.dim), axes.flatten(0, 1))
    low, high = (end.view(-1, 1, cells.dim) for end in ends)
    engine = torch.quasirandom.SobolEngine(cells.dim, scramble=True, seed=0)
    shares = (1 - (torch.pi * engine.draw(count, dtype=torch.float64)).cos()) / 2
    return low.lerp(high, shares) @ axes.inverse()


def _fitted(
    table: Tensor, even: Tensor, moments: Tensor, exact: int, terms: int
) -> tuple[Tensor, Tensor]:
    """Weights [B, N] near `even` that give the first `exact` of the `moments` [B, m].

    Also [B] which are sound: they swing little, and keep the first `terms` monomials independent.
    """
    used, weights = table[..., :exact], even
    gram = used.mT @ (used * even[..., None])
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
    factor, failed = torch.linalg.cholesky_ex(gram)
    for _ in range(2):
        lack = moments[:, :exact] - (weights[:, None] @ used)[:, 0]
        change = even * (used @ torch.cholesky_solve(lack[..., None], factor))[..., 0]
        weights = weights + change
    gram = table[..., :terms].mT @ (table[..., :terms] * weights[..., None])
    gram.diagonal(dim1=1, dim2=2).mul_(1 - _INDEPENDENT)
    sound = (failed == 0) & (torch.linalg.cholesky_ex(gram).info == 0)
    sound &= change.abs().sum(1) < 1e-3 * moments[:, 0]
    return weights, sound & (weights.abs().sum(1) < 100 * moments[:, 0])


def _facet_points(
    cells: Dissection, facets: ShardFacets, degree: int
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Blocks of facets [S], with points [S, Q, w] and weights [S, Q]. Small facets need few."""
    width, area = facets.corners.shape[2], facets.area
    corners, full = facets.corners[..., : cells.dim], (degree + width) // 2
    other = facets.beyond.where(facets.beyond >= 0, facets.shard)
    size = torch.maximum(
        *(longest_edges(corners @ cells.axes[c])[0] for c in (facets.shard, other))
    )
    steps = size.new_tensor([1e-9, 0.1, 0.5, 1.2] if width == 3 else [1e-9, 0.004, 0.04, 0.2])
    orders = torch.bucketize(size, steps) + 1
    # The parts of a hollow face cancel only under a rule that is exact.
    hollow = cells.gathered((area < 0).double(), facets.shard) > 0
    made = (facets.label <= AHEAD) & hollow[facets.shard]
    made |= (cells.fill < 0.4)[facets.shard] & (len(cells) > 64)
    orders = orders.where((orders <= len(steps)) & ~made, full).clamp_max(full)
    for order in orders.unique().tolist():
        shares, weights = gauss_rule(width, order)
        for rows in (orders == order).nonzero()[:, 0].split(_BLOCK // len(weights)):
            yield rows, shares @ facets.corners[rows], area[rows, None] * weights


def _moments(cells: Dissection, degree: int) -> Tensor:
    """[P, m] the integrals of local monomials: by Euler's theorem, those over the facets."""
    facets, dim = cells.facets, cells.dim
    degrees = cells.center.new_tensor([sum(index) for index in total_degree(dim, degree)])
    total = degrees.new_zeros(len(cells), len(degrees))

    def over(block: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        rows, x, weights = block
        cell = facets.shard[rows]
        offset = (x - cells.center[cell, None])[..., :dim]
        height = (offset[:, 0] * facets.normal[rows, :dim]).sum(1, keepdim=True)
        table = monomials(offset @ cells.axes[cell], degree).movedim(-1, 0)
        return cell, table.mul_(weights * height).sum(2).T

    blocks = _facet_points(cells, facets._replace(beyond=facets.shard), degree)
    for cell, sums in threaded(over, blocks):
        total.index_add_(0, cell, sums)
    return total / (dim + degrees)


def _nodes(cells: Dissection, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Points [P, count, d] in the cones from each centroid to its facets, and even weights."""
    facets = cells.facets.take(cells.facets.shard.argsort(stable=True))
    width, dim = facets.corners.shape[2], cells.dim
    height = ((facets.corners[:, 0] - cells.center[facets.shard]) * facets.normal)[:, :dim].sum(1)
    cones = facets.area * height
    # A small part far from the centroid can hold most of a high moment, and needs nodes too.
    offsets = (facets.corners.mean(1) - cells.center[facets.shard])[:, None, :dim]
    reach = (offsets @ cells.axes[facets.shard]).square().sum((1, 2)).clamp_min(2)
    even, far = (cones.clamp_min(0) * reach**power for power in (0, 3))
    even, far = (part / cells.gathered(part, facets.shard)[facets.shard] for part in (even, far))
    chance = 0.7 * even + 0.3 * far
    engine = torch.quasirandom.SobolEngine(3, scramble=True, seed=generator.initial_seed() % 2**31)
    draws = (engine.draw(count, dtype=torch.float64) + uniform(generator, len(cells), 1, 3)) % 1
    turn = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    chosen = torch.searchsorted(
        chance.cumsum(0), torch.arange(len(cells), device="cpu")[:, None] + turn
    )
    corners = facets.corners[chosen][..., :dim]
    foot = corners[:, :, 0].lerp(corners[:, :, 1], draws[..., :1])
    if width == 3:
        foot = corners[:, :, 2].lerp(foot, draws[..., 1:2].sqrt())
    # More of them lie near the facets, as Gauss's points do.
    share = 0.9999 * draws[..., 2:] ** (1 / (1.4 * dim))
    x = cells.center[:, None, :dim].lerp(foot, share)
    weights = share[..., 0].clamp_min(0.2) ** (-0.4 * dim) * (even / chance)[chosen]
    # Cones may cross a hollow, and facets may lie beyond a curved wall. Data have no value there.
    doubtful = cells.gathered(cones.clamp_max(0), facets.shard) < -1e-6 * cells.volume
    doubtful[cells.surface.shard] |= cells.body.deviation > 0
    rows = doubtful.nonzero()[:, 0]
    if len(rows):
        x[rows] = _brought_in(cells, rows, x[rows], foot[rows], generator)
    return x, weights * (cells.volume / weights.sum(1))[:, None]


def _brought_in(
    cells: Dissection, rows: Tensor, x: Tensor, foot: Tensor, generator: Generator
) -> Tensor:
    """Those of `x` [n, count, d] that are outside move to their `foot`, or to a node inside."""
    astray = torch.ones_like(x[..., 0], dtype=torch.bool)
    for attempt in range(14):
        cell, node = astray.nonzero().T
        astray[cell, node] = cells.body.solid_at(x[cell, node]) != cells.solid[rows[cell]]
        if not astray.any():
            break
        if attempt == 6:
            inside = (~astray + 1e-9).double()
            others = torch.multinomial(inside, x.shape[1], replacement=True, generator=generator)
            foot = x.gather(1, others[..., None].expand_as(x))
        x[astray] = x[astray].lerp(foot[astray], 0.5 if attempt < 13 else 1.0)
    return x
