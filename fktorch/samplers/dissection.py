"""A problem's body, cut by a tree of planes into polytopes."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.geometry.partition import Partition
from fktorch.geometry.polyhedra.shards import (
    AHEAD,
    BEHIND,
    IDLE,
    Grazed,
    ShardFacets,
    Shards,
    descend,
)
from fktorch.geometry.polyhedra.simplices import longest_edges
from fktorch.problems.body import Body

#: The label of a facet that joins two periodic faces. Only there can a polytope meet itself.
_JOINED = -2
#: The share of the body's volume from which a polytope is large.
_LARGE = 1e-3


class Dissection:
    """P polytopes, each in one solid. Node s of the `partition` is the root of solid s.

    Everything is on the CPU, in w = max(d, 2) of the walkers' coordinates.
    """

    def __init__(self, body: Body, partition: Partition, shards: Shards) -> None:
        self.body, self.partition, self._shards, self.dim = body, partition, shards, body.scaled.dim
        self.facets = shards.facets()

    @classmethod
    def whole(cls, body: Body) -> "Dissection":
        """One polytope for each solid."""
        roots, like = torch.arange(len(body.materials), device="cpu"), body.facets.normal
        blank = like.new_zeros(len(roots), 2, body.scaled.dim + 1)
        tree = Partition(blank[:, 0], roots[:, None].repeat(1, 2), roots, blank[..., 1:])
        return cls(body, tree, Shards.whole(body.facets))

    @classmethod
    def along(cls, body: Body, partition: Partition) -> "Dissection":
        """The polytopes of a given tree."""
        shards, (behind, ahead) = Shards.whole(body.facets), partition.branches.T
        nodes = torch.arange(len(behind), device="cpu")
        due = (nodes < len(body.materials)) & (behind != nodes)
        while due.any():
            shards = shards.cut(_wide(partition.planes), ahead.where(due, -1), body.tolerance)
            shards = shards._replace(shard=behind.where(due, nodes)[shards.shard])
            due = torch.isin(nodes, partition.branches[due]) & (behind != nodes)
        return cls(body, partition, shards._replace(shard=partition.cells[shards.shard]))

    def __len__(self) -> int:
        return len(self.partition)

    def cut(
        self, cells: Tensor, planes: Tensor, spare: Tensor | None = None
    ) -> tuple["Dissection", Tensor]:
        """A copy with these polytopes [n] cut by `planes` [n, d + 1], and each one's parent [P′].

        A cut that would leave one side empty, open or a mere wafer is made along its `spare` plane
        [n, d + 1], or not at all.
        """
        everyone = torch.arange(len(self), device="cpu")
        table = planes.new_zeros(len(self), planes.shape[1]).index_put((cells,), planes)
        fresh = len(self) + torch.arange(len(cells), device="cpu")
        new = torch.full_like(everyone, -1).index_put((cells,), fresh)
        try:
            shards = self._shards.cut(_wide(table), new, self.body.tolerance)
        except Grazed as grazed:
            sound = ~torch.isin(cells, grazed.shards)
        else:
            made = Dissection(self.body, self.partition.split(cells, planes), shards)
            sound = made.volume[cells].minimum(made.volume[fresh]) > 1e-7 * self.volume[cells]
            least_fill = (self.fill[cells] / 4).clamp_max(0.03)
            sound &= made.fill[cells].minimum(made.fill[fresh]) > least_fill
            most_reach = 2 * self._reach[cells].clamp_min(4)
            if spare is not None:  # Better a far corner than a large polytope that stays whole.
                large = self.volume[cells] > _LARGE * self.volume.sum()
                most_reach *= 1 + (large & (spare == planes).all(1))
            sound &= made._reach[cells].maximum(made._reach[fresh]) < most_reach
            if sound.all():
                return made, torch.cat([everyone, cells])
        if spare is None:
            return self.cut(cells[sound], planes[sound])
        kept = sound | (spare != planes).any(1)
        return self.cut(cells[kept], planes.where(sound[:, None], spare)[kept], spare[kept])

    @cached_property
    def _reach(self) -> Tensor:
        """[P] how far each one's furthest corner lies, in its own coordinates."""
        cell = self._shards.shard
        offset = (self._shards.ends[:, 0] - self.center[cell])[:, None, : self.dim]
        return self.gathered((offset @ self.axes[cell]).square().sum((1, 2)), cell, "amax").sqrt()

    @cached_property
    def fill(self) -> Tensor:
        """[P] each one's volume, over that of a box with the same spread."""
        return self.volume / (12 * self.spread).det().sqrt()

    @property
    def too_thin(self) -> bool:
        """Whether much of some solid is in wafers, or is thinner than its facets are exact."""
        volumes, walls = self.solid.bincount(self.volume), self.surface
        wafers = self.solid.bincount(self.volume * (self.fill < 0.05))
        thickness = 2 * volumes / self.solid[walls.shard].bincount(walls.area, len(volumes))
        return bool(((wafers > 0.05 * volumes) | (thickness < 4 * self.body.deviation)).any())

    @cached_property
    def solid(self) -> Tensor:
        """[P] the solid that each lies in."""
        solids = list(range(len(self.partition.branches)))
        for node, (behind, ahead) in enumerate(self.partition.branches.tolist()):
            solids[behind] = solids[ahead] = solids[node]
        return self.partition.leaves.new_tensor(solids)[self.partition.leaves]

    @property
    def volume(self) -> Tensor:
        return self._inertia[0]

    @property
    def center(self) -> Tensor:
        """[P, w] the centroids."""
        return self._inertia[1]

    @property
    def spread(self) -> Tensor:
        """[P, d, d] the covariance of a uniform point in each."""
        return self._inertia[2][:, : self.dim, : self.dim]

    @cached_property
    def axes(self) -> Tensor:
        """[P, d, d] symmetric maps of offsets from the centroids, which take a box to [−1, 1]ᵈ."""
        variances, vectors = torch.linalg.eigh(self.spread.nan_to_num(0, 0, 0))
        variances = variances.maximum(1e-14 * variances[:, -1:])
        return vectors * (3 * variances[:, None]).rsqrt() @ vectors.mT

    def extent(self, way: Tensor) -> tuple[Tensor, Tensor]:
        """[P] the least and the greatest height of each along its direction [P, d]."""
        return self.extents(torch.arange(len(self), device="cpu"), way)

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """[P, d] the corners of the box around each."""
        units = self.volume.new_ones(self.dim).diag()
        ends = zip(*(self.extent(unit.expand(len(self), -1)) for unit in units), strict=True)
        low, high = (torch.stack(each, 1) for each in ends)
        return low, high

    def extents(self, cell: Tensor, way: Tensor) -> tuple[Tensor, Tensor]:
        """[N] the same for any polytopes [N], each along its own direction [N, d]."""
        corners, counts = self._corners
        row = torch.repeat_interleave(counts[cell])
        within = torch.arange(len(row), device="cpu") - (counts[cell].cumsum(0) - counts[cell])[row]
        heights = (corners[(counts.cumsum(0) - counts)[cell][row] + within] * way[row]).sum(1)
        low, high = (
            way.new_zeros(len(cell)).scatter_reduce_(0, row, heights, how, include_self=False)
            for how in ("amin", "amax")
        )
        return low, high

    @cached_property
    def _corners(self) -> tuple[Tensor, Tensor]:
        """[E, d] in the order of the polytopes, and how many [P] each has."""
        edges = self._shards
        counts = edges.shard.bincount(minlength=len(self))
        return edges.ends[edges.shard.argsort(), 0, : self.dim], counts

    def gathered(self, values: Tensor, cell: Tensor, how: str = "sum") -> Tensor:
        """[P, ...] the sum, "amin" or "amax" of `values` [N, ...] in each polytope [N]."""
        blank = values.new_zeros(len(self), *values.shape[1:])
        if how == "sum":
            return blank.index_add_(0, cell, values)
        return blank.scatter_reduce_(0, cell, values, how, include_self=False)

    @cached_property
    def contacts(self) -> ShardFacets:
        """The walls, and once each, the facets between two polytopes, with the other `beyond`."""
        facets, tree = self.facets, self.partition
        solid = self.solid[facets.shard]
        shared = (facets.beyond <= AHEAD) | (facets.beyond > solid)
        frame = self.body.scaled.frame
        if frame.periodic:
            # A facet on a high face is looked for on the low one, and stays there.
            ahead = facets.corners.mean(1) + 8 * self.body.tolerance * facets.normal
            shift = pad(frame.wrapped(ahead[:, : self.dim]), (0, ahead.shape[1] - self.dim)) - ahead
            shift[:, self.dim :] = 0
            joined = shift.any(1) & (facets.beyond >= 0) & (facets.normal.amax(1) > 1 - 1e-9)
            corners = facets.corners + (shift * joined[:, None])[:, None]
            facets = facets._replace(corners=corners, label=facets.label.where(~joined, _JOINED))
            shared |= joined
        roots = solid.where(facets.beyond < 0, facets.beyond)[shared]
        tables = _wide(tree.planes), tree.branches, self.body.tolerance
        inner, leaf = descend(facets.take(shared), roots, *tables)
        inner = inner._replace(beyond=tree.cells[leaf])
        # A cut's facets are taken from the smaller side, so that none lies far from either.
        ranks = self.volume.float().argsort(stable=True).argsort()
        inner = inner.take((inner.label > AHEAD) | (ranks[inner.shard] < ranks[inner.beyond]))
        # The facets of a hollow face cancel where they reach a polytope that it does not touch.
        pair = (inner.shard * len(self) + inner.beyond).unique(return_inverse=True)[1]
        area = inner.area
        net, gross = (pair.bincount(values)[pair] for values in (area, area.abs()))
        real = (net > 1e-9 * gross) & (area.abs() > 1e-11 * gross)
        real &= (inner.shard != inner.beyond) | (inner.label == _JOINED)
        # Where two solids meet on a periodic face, a sliver may be led to the wrong one.
        sliver = area.abs() < 1e-7 * longest_edges(inner.corners)[0] ** (self.dim == 3)
        real &= (inner.label != _JOINED) | ~sliver
        outer = (facets.beyond < 0) & (facets.beyond > AHEAD) & (facets.beyond != IDLE)
        return ShardFacets.joined([inner.take(real), facets.take(outer)])

    @property
    def surface(self) -> ShardFacets:
        """The facets that no cut made."""
        beyond = self.facets.beyond
        return self.facets.take((beyond != AHEAD) & (beyond != BEHIND) & (beyond != IDLE))

    @cached_property
    def _inertia(self) -> tuple[Tensor, Tensor, Tensor]:
        """From the cones between each facet and a point nearby, which keeps the digits."""
        facets, width = self.facets, self.facets.corners.shape[2]
        counts = self.gathered(torch.ones_like(facets.normal[:, :1]), facets.shard).clamp_min(1)
        apex = self.gathered(facets.corners.mean(1), facets.shard) / counts
        corners = facets.corners - apex[facets.shard, None]
        cones, total = facets.area * (corners[:, 0] * facets.normal).sum(1) / width, corners.sum(1)
        squares = corners.mT @ corners + total[:, :, None] * total[:, None]
        volume = self.gathered(cones, facets.shard)
        mean = self.gathered(cones[:, None] * total, facets.shard) / volume[:, None] / (width + 1)
        second = self.gathered(cones[:, None, None] * squares, facets.shard)
        second /= volume[:, None, None] * (width + 1) * (width + 2)
        return volume, apex + mean, second - mean[:, :, None] * mean[:, None]


def _wide(planes: Tensor) -> Tensor:
    """Points on a line as the lines across its strip."""
    return planes if planes.shape[1] > 2 else planes[:, [0, 0, 1]] * planes.new_tensor([1, 0, 1])
