"""Where to cut the cells of a piecewise model: first by the data and the walls, then by a fit."""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from fktorch.geometry.partition import Partition
from fktorch.geometry.thin_walls import wall_thickness
from fktorch.models.pieces import Pieces
from fktorch.problems.detail import describe_spot
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import layer_thickness
from fktorch.samplers.cells import CellSites, Sites, joined

#: Off the middle, so that a cut is unlikely to lie in a wall.
_MIDDLE = 0.4931
_SMALLEST = 1e-7
#: The survey's time knots in a cell, which hold about half a period of a wave.
_KNOTS = 14


class Cutter:
    """Refines a partition, and remembers the `parents` [C] of its cells.

    It starts from the whole domain or from the given tree, and follows the problem's details as
    far as `most` cells allow.
    """

    def __init__(self, scaled: ScaledProblem, most: int, tree: dict[str, Tensor] | None) -> None:
        self.scaled, self.most, frame = scaled, most, scaled.frame
        self.partition = Partition.whole(frame.middle - frame.reach, frame.middle + frame.reach)
        if tree is not None:
            self.partition = Partition(**{name: table.clone() for name, table in tree.items()})
        self.parents = torch.arange(len(self.partition), device="cpu")
        self._known = self._sites(self.parents)
        self._follow_problem(self.parents)

    def choose(self, model: Pieces, misfits: Tensor, most: int) -> Tensor:
        """[C, D] the cells with the largest `misfits`, along the axes where `model` is rough.

        `misfits` [k, C] are by several measures, which count alike.
        """
        count, width, axes = (
            len(self.partition),
            len(self.scaled.frame.reach),
            self._rough_axes(model),
        )
        shares = misfits * axes.any(1)
        shares, order = (shares / shares.sum(1, True)).nan_to_num(0).mean(0).sort(descending=True)
        # Most of the misfit (Dörfler, 1996), and some of the next, or rounds would be too many.
        wanted = (shares.cumsum(0) - shares < 0.8) | (shares > 0.05 * shares[0])
        wanted[: count // 2 ** (width + 1)] = True
        wanted &= (shares > 0) & ((2 ** axes[order].sum(1) - 1).cumsum(0) <= most - count)
        axes[order[~wanted]] = False
        return axes

    def cut(self, axes: Tensor, most: int) -> None:
        """Halve the cells along these axes [C, D], after any details that had no room before."""
        cramped, self.most = len(self.partition) >= self.most, most
        self.parents = torch.arange(len(self.partition), device="cpu")
        if cramped:
            self._follow_problem(self.parents)
        if len(self.partition) >= most:
            return
        axes = axes & (self.parents.bincount() == 1)[:, None]
        for axis in range(axes.shape[1]):
            cells = axes[self.parents, axis].nonzero()[:, 0]
            self._split(cells, self._across(cells, torch.full_like(cells, axis)))
        self._follow_problem(axes.any(1)[self.parents].nonzero()[:, 0])

    def _rough_axes(self, model: Pieces) -> Tensor:
        """[C, D] the axes along which each cell's terms of the top two degrees are large."""
        half = self.partition.reach
        indices = half.new_tensor(model.indices)
        top = indices.sum(1) >= model.degree - 1
        shares = (indices[top] / indices[top].sum(1, keepdim=True)) ** 2
        squares = model.coefficients.detach()[:, : len(top)][:, top].square()
        # Multipoles blur the terms' meaning.
        rough = half if model.poles is not None else (squares @ shares).sqrt() + 1e-300
        axes = (rough >= 0.3 * rough.amax(1, keepdim=True)) & (half > _SMALLEST)
        # Beside a slanting wall, a polynomial's terms say little, and thin cells hold slivers.
        normal = self._known.normal
        cut = self._known.cell[normal.any(1) & (normal.abs().amax(1) < 0.999)].unique()
        space = self.scaled.frame.position(half)
        longest = space >= 0.6 * space.amax(1, keepdim=True)
        axes[cut, : self.scaled.dim] = (longest & axes[:, : self.scaled.dim].any(1, True))[cut]
        return axes

    def _follow_problem(self, cells: Tensor) -> None:
        """Cut these cells, and their parts, until none of the rules asks for more."""
        while len(cells):
            planes = torch.zeros_like(self.partition.planes[:1]).repeat(len(cells), 1)
            for rule in (self._at_breaks, self._at_thin_walls, self._by_data, self._at_layers):
                rows = (~planes.any(1)).nonzero()[:, 0]
                if len(rows):
                    planes[rows] = rule(cells[rows])
            rows = planes.any(1).nonzero()[: max(0, self.most - len(self.partition)), 0]
            cells = self._split(cells[rows], planes[rows])

    def _split(self, cells: Tensor, planes: Tensor) -> Tensor:
        """Returns the parts. A cut that would leave nothing on one side is not made."""
        slot = torch.full((len(self.partition),), -1, device="cpu")
        slot[cells] = torch.arange(len(cells), device="cpu")
        sites = self._known.take(slot[self._known.cell] >= 0)
        plane = planes[slot[sites.cell]]
        ahead = (sites.state * plane[:, :-1]).sum(1) > plane[:, -1]
        sides = (2 * slot[sites.cell] + ahead).bincount(minlength=2 * len(cells))
        rows = sides.view(-1, 2).all(1)
        cells, count = cells[rows], len(self.partition)
        if not len(cells):
            return cells
        self.partition = self.partition.split(cells, planes[rows])
        self.parents = torch.cat([self.parents, self.parents[cells]])
        parts = torch.cat([cells, torch.arange(count, len(self.partition), device="cpu")])
        changed = torch.isin(self._known.cell, cells)
        old = self._known.take(changed)
        sites = joined(old._replace(cell=self.partition(old.state)), self._sites(parts))
        self._tighten(parts, sites)
        self._known = joined(self._known.take(~changed), sites)
        return parts

    def _sites(self, cells: Tensor) -> Sites:
        width = len(self.scaled.frame.reach)
        across = (8 if width < 3 else 3) * (1 + (self.scaled.thinnest_wall < math.inf))
        sites = CellSites(self.scaled, self.partition, 4 * 2**width, across, cells)
        # Seams show how far a cell reaches. Each is moved just into its own.
        inward = 1e-4 * sites.seams.normal * self.partition.reach[sites.seams.cell]
        seams = sites.seams._replace(state=sites.seams.state - inward, normal=0 * inward)
        return joined(sites.inside, sites.walls, seams)

    def _tighten(self, cells: Tensor, sites: Sites) -> None:
        """Shrink the boxes that are largely outside the domain, with room for what was not seen."""
        boxes, index = self.partition.boxes, sites.cell[:, None].expand_as(sites.state)
        low, high = (
            boxes[:, end].scatter_reduce(0, index, sites.state, how, include_self=False)[cells]
            for end, how in enumerate(("amin", "amax"))
        )
        room, half = (
            0.25 * (high - low) + 0.04 * self.partition.reach[cells],
            self.partition.reach[cells],
        )
        # A tip that the samples missed would be left with no rows, so a small gain is not worth it.
        for end, bound, sign in ((0, low - room, 1), (1, high + room, -1)):
            gain = sign * (bound - boxes[cells, end])
            boxes[cells, end] = bound.where(gain > 0.3 * half, boxes[cells, end])

    def _across(self, cells: Tensor, axis: Tensor, share: Tensor | float = _MIDDLE) -> Tensor:
        """[n, D + 1] planes across an axis [n] of each cell, this far along it."""
        low, high = self.partition.boxes[cells, :, axis].unbind(1)
        normal = one_hot(axis, len(self.scaled.frame.reach)).to(low)
        return torch.cat([normal, (low + share * (high - low))[:, None]], 1)

    def _at_breaks(self, cells: Tensor) -> Tensor:
        """Where the data jump across a plane, within the cell."""
        planes, survey = 0 * self._across(cells, 0 * cells), self.scaled.survey
        for axis, breaks in enumerate(survey.breaks):
            if not len(breaks):
                continue
            unit = (breaks - self.partition.middle[:, axis, None]) / self.partition.reach[
                :, axis, None
            ]
            gap, nearest = unit.abs().min(1)
            sites = self._known.take(torch.isin(self._known.cell, cells[gap[cells] < 1 - 1e-6]))
            sites.state[:, axis] = breaks[nearest[sites.cell]]
            rows = torch.isin(cells, sites.cell[survey.jumps_across(sites.state, axis)])
            planes[rows] = 0
            planes[rows, axis], planes[rows, -1] = 1, breaks[nearest[cells[rows]]]
        return planes

    def _by_data(self, cells: Tensor) -> Tensor:
        """Cells must grow gradually away from each spot, and hold few of the time knots."""
        boxes, half, survey = (
            self.partition.boxes[cells],
            self.partition.reach[cells],
            self.scaled.survey,
        )
        excess = torch.zeros_like(half)
        for spot in survey.places:
            size = ((spot.high - spot.low) / 2).clamp_min(_SMALLEST)
            gaps = (boxes[:, 0] - spot.center).maximum(spot.center - boxes[:, 1]).clamp_min(0)
            graded = spot.narrow.clone()
            if spot.datum.on_wall:  # Its effect fades as fast away from the wall as along it.
                thin = self.scaled.frame.position(size) < size[spot.narrow].min()
                graded[: len(thin)] |= thin
                size[: len(thin)][thin] = size[spot.narrow].min()
            if spot.datum.initial:
                spreading = self.scaled.volatility(spot.center[None]).deviation.max() ** 2
                graded[-1], size[-1] = True, (size[spot.narrow].min() ** 2 / spreading).clamp_max(1)
            away = (3 * (gaps / size)[:, graded].amax(1, keepdim=True) - 2).clamp_min(0.75)
            excess = excess.maximum(half / (size * away) * graded)
        if self.scaled.timed:
            ends = torch.searchsorted(survey.time_knots, boxes[:, :, -1].contiguous())
            even = 64 * half[:, -1]  # those that are there whatever the data do
            excess[:, -1] = excess[:, -1].maximum((ends.diff()[:, 0] - even) / _KNOTS)
        worst, axis = (excess * (half > _SMALLEST)).max(1)
        return self._across(cells, axis) * (worst > 1)[:, None]

    def _at_layers(self, cells: Tensor) -> Tensor:
        """Towards a flat wall, down to the thickness of the layer beside it.

        A fit would not show where a layer is missing: it spreads the misfit over the whole domain.
        """
        scaled, planes = self.scaled, 0 * self._across(cells, 0 * cells)
        facing = scaled.frame.position(self._known.normal).abs().amax(1) > 1 - 1e-9
        walls = self._known.take(facing & torch.isin(self._known.cell, cells))
        if not len(walls.state):
            return planes
        normal, axis = scaled.frame.position(walls.normal), walls.normal.abs().argmax(1)
        layer = layer_thickness(scaled, walls.state, normal)
        unit = (walls.state - self.partition.middle[walls.cell]) / self.partition.reach[walls.cell]
        side = (unit * walls.normal).sum(1)
        thin = (
            (layer > _SMALLEST)
            & (self.partition.reach[walls.cell, axis] > 6 * layer)
            & (side > 0.7)
        )
        absorbing, data, _ = scaled.walls.condition(walls.state)
        # A flux makes a layer worth the name only if a drift holds it against the wall.
        thin &= absorbing | ((data != 0) & ((scaled.velocity(walls.state) * normal).sum(1) < 0))
        for row in thin.nonzero()[:, 0].tolist():
            cell, way = walls.cell[row, None], float(walls.normal[row].sum())
            share = 0.5 + way * (float(side[row]) / 2 - 0.22)
            planes[cells == cell] = self._across(cell, axis[row, None], share)
        return planes

    def _at_thin_walls(self, cells: Tensor) -> Tensor:
        """Along the middle of a thin wall, or across the cell until a plane fits in the wall."""
        scaled, planes = self.scaled, 0 * self._across(cells, 0 * cells)
        if scaled.thinnest_wall > scaled.thickness:
            return planes
        frame, space = scaled.frame, scaled.frame.position(self.partition.reach)
        walls = self._known.take(torch.isin(self._known.cell, cells))
        walls = walls.take(frame.position(walls.normal).any(1))
        if not len(walls.state):
            return planes
        x, normal = frame.position(walls.state), frame.position(walls.normal)
        limit = 0.5 / (normal / space[walls.cell]).norm(dim=1)
        thickness = wall_thickness(scaled.domain, x, normal, limit).nan_to_num(0, 0)[:, None]
        beyond = frame.moved(walls.state, x + thickness * normal)
        shared = (thickness[:, 0] > 0) & (self.partition(beyond) == walls.cell)
        for cell in walls.cell[shared].unique():
            rows = shared & (walls.cell == cell)
            way = torch.linalg.eigh(normal[rows].T @ normal[rows])[1][:, -1]
            way = way * way[way.abs().argmax()].sign()
            way = way.round() + 0.0 if way.abs().max() > 1 - 1e-12 else way
            sides = torch.stack([x[rows] @ way, frame.position(beyond[rows]) @ way])
            low, high = sides.amin(0).max(), sides.amax(0).min()
            # With room to spare, since the samples do not reach to the ends of a curved wall.
            if high - low > 0.6 * thickness[rows].min():
                plane = pad(way, (0, 1 + scaled.timed))
                plane[-1] = (low + high) / 2
            else:
                plane = self._across(cell[None], space[cell].argmax()[None])[0]
            planes[cells == cell] = plane
        return planes


def unresolved(scaled: ScaledProblem, partition: Partition) -> str | None:
    """A detail of the data that its cell is too large to show, in words."""
    for spot in scaled.survey.spots:
        reach = partition.reach[partition(spot.center[None])[0]]
        if (reach > 2 * (spot.high - spot.low))[spot.narrow].any():
            return f"{describe_spot(scaled, spot)}, which the model is too coarse for"
    state = scaled.walls.probes[:4096]
    cell = partition(state)
    beyond = ((state - partition.middle[cell]) / partition.reach[cell]).abs().amax(1) > 1.5
    if beyond.double().mean() > 0.002:
        return "the domain has thin tips that the model's pieces do not reach"
    return scaled.survey.crowded
