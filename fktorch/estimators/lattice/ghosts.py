"""The rows of a lattice's ghosts, the nodes beyond its walls and its window.

A ghost beyond a wall and its mirror image meet that wall's condition between them (Tseng and
Ferziger, 2003). One beyond an *open* end, which walkers do not reach, continues u as it goes.
"""

import math

import torch
from scipy import sparse
from torch import Tensor

from fktorch.estimators.lattice.grid import Grid, matrix_of
from fktorch.models.lattice import around

#: Ghosts further from a wall than so many of their own gaps are never read.
_DEEPEST = 3.0
#: A wall is tried at this share of the window from it, and is open if walkers come more slowly
#: than the second share of their usual pace.
_NEAR, _SLOW = 1e-9, 1e-6
#: The most by which the rise of u from node to node is taken to change at an open end, and
#: the highest power that it follows. An end that rises faster would feed its own growth.
_MOST_RATIO, _MOST_POWER = 3.0, 10.0


class Ghosts:
    """Attributes:
    nodes: [G] their numbers.
    changes: Whether the rows or their data depend on time.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid, self._scaled, statement = grid, grid.scaled, grid.scaled.statement
        self.nodes = nodes = (~grid.inside).nonzero()[:, 0]
        self.changes = any("t" in field.reads for field in statement.boundary.fields())
        free = torch.ones_like(nodes, dtype=torch.bool)
        #: For each ghost that follows others along an axis, the step to the first of them.
        step, self._copies = torch.zeros_like(nodes), torch.zeros_like(free)
        #: Which lie where walkers leave for good, and which beyond a window and no wall.
        self._far, self._cut = torch.zeros_like(free), torch.zeros_like(free)
        for axis, stride in enumerate(grid.strides):
            for side, (last, inward) in enumerate(((0, 1), (grid.shape[axis] - 1, -1))):
                rows = (free & (grid.place[nodes, axis] == last)).nonzero()[:, 0]
                if axis in statement.periodic:
                    step[rows], self._copies[rows] = inward * stride * (grid.shape[axis] - 2), True
                else:
                    is_open, far = self._opens(nodes[rows], axis, side)
                    self._far[rows], rows = far & is_open, rows[is_open]
                    step[rows], self._cut[rows] = inward * stride, not self._is_wall(axis, side)
                free[rows] = False
        self._step, self._open = step, (step != 0) & ~self._copies & ~self._far
        line = (nodes[:, None] + step[:, None] * torch.arange(4, device="cpu"))[self._open]
        # In a steady state u bends to whatever an end assumes, so its shape is read well within.
        depth = max(2, grid.shape[0] // (24 if self._scaled.timed else 8))
        self._zone(depth)
        self._probes = line[:, :3] + depth * step[self._open, None]
        self._places = [self._along(own, step[self._open]) for own in (line[:, :3], self._probes)]
        gaps = (grid.x[line[:, :2]] - grid.x[line[:, 1:3]]).norm(dim=2)
        ratios = gaps[:, 0] / gaps[:, 1]
        #: [O, 3] each open ghost's factors on the next two nodes and a term: at first a line.
        self.rule = torch.stack([1 + ratios, -ratios, 0 * ratios], 1)
        # On a slanting line through more dimensions, the constant would change too much to lag.
        prices = [n for n, axis in zip(grid.strides, grid.axes, strict=True) if axis.geometric]
        self._held = torch.isin(step[self._open].abs(), step.new_tensor(prices)) | (grid.dim == 1)
        self._held &= bool(self._scaled.dynamics.controls)
        self._shaped = torch.ones_like(self._held)
        self._mirror(free.nonzero()[:, 0])

    def follow(self, u: Tensor) -> None:
        """Let open ends continue these values [T] as a constant and a power of the distance do."""
        values, (edge, probes) = u[self._probes], self._places
        rises, step = values.diff(), edge[:, 0] - edge[:, 1]
        slopes, most = (
            rises / probes.diff(),
            (math.log(_MOST_RATIO) / step.abs()).clamp_max(_MOST_POWER),
        )
        power = 2 * (slopes[:, 0] / slopes[:, 1]).log() / (probes[:, 0] - probes[:, 2])
        sound = power.isfinite() & (rises.abs().amin(1) > 1e-11 * values[:, 0].abs() + 1e-300)
        power = power.clamp(-most, most)

        def rise(length: Tensor) -> Tensor:
            return ((power * length).expm1() / power).where(power != 0, length)

        ratio = -rise(step) / rise(edge[:, 2] - edge[:, 1])
        rule = torch.stack([1 + ratio, -ratio, 0 * ratio], 1)
        # With the constant held, no factor is negative, so controls cannot feed on a wrong one.
        rest = rises[:, 0] / rise(probes[:, 1] - probes[:, 0]) - power * values[:, 0]
        held = torch.stack([(power * step).exp(), 0 * ratio, rest * rise(step)], 1)
        rule = held.where(self._held[:, None], rule)
        self._shaped = rises.abs().amax(1) > 1e-6 * values[:, 0].abs()
        self.rule = rule.where(sound[:, None], self.rule)

    def steered(self, chosen: Tensor) -> Tensor:
        """Controls [N, m], with those near open ends continued from within.

        What lies beyond such an end is a guess, of which no control may take advantage. Where u is
        still level, leaving would seem to cost nothing, so there they rest.
        """
        rest = self._scaled.dynamics.controls.rest
        for outer, first, second, shares, line in self._zones:
            own = chosen[first].lerp(chosen[second], shares[:, None])
            chosen[outer] = own.where(self._shaped[line, None], rest)
        return self._scaled.dynamics.controls.allowed(chosen)

    def _zone(self, depth: int) -> None:
        """A price's controls stay as they are, and others go on in a line."""
        grid, self._zones = self._grid, []
        number = grid.inside.cumsum(0) - 1
        for axis, stride in enumerate(grid.strides):
            own = self._open & self._cut & (self._step.abs() == stride)
            ghosts, steps = self.nodes[own, None], self._step[own, None]
            outer = ghosts + steps * torch.arange(1, depth + 1, device="cpu")
            first, second = (ghosts + steps * n * (depth + 1) for n in (1, 2))
            first, second = first.expand_as(outer), second.expand_as(outer)
            sound, x = (
                grid.inside[outer] & grid.inside[first] & grid.inside[second],
                grid.x[:, axis],
            )
            shares = (
                (x[outer] - x[first]) / (x[second] - x[first]) * (not grid.axes[axis].geometric)
            )
            line = (self._open.cumsum(0) - 1)[own, None].expand_as(outer)[sound]
            places = (number[n[sound]] for n in (outer, first, second))
            self._zones.append([*places, shares[sound], line])

    def _along(self, nodes: Tensor, step: Tensor) -> Tensor:
        """[O, 3] the logarithm of the distance, more or less, along each one's own axis."""
        found = torch.zeros_like(nodes, dtype=torch.float64)
        for axis, stride, x in zip(
            self._grid.axes, self._grid.strides, self._grid.x.T, strict=True
        ):
            y = x.log() if axis.geometric else ((x - sum(axis.core) / 2) / axis.knee).asinh()
            found = y[nodes].where(step.abs()[:, None] == stride, found)
        return found

    def rows(self, time: float | None) -> tuple[sparse.csr_array, Tensor]:
        """[G, T] and [G]: the matrix times u is the vector."""
        nodes, count = self.nodes, self._index.shape[1]
        index, weight = (
            nodes[:, None].repeat(1, count + 2),
            self._wall.new_zeros(len(nodes), count + 2),
        )
        weight[:, 0], data = 1, self._wall.new_zeros(len(nodes))
        index[:, 1], index[:, 2] = (
            nodes + self._step,
            (nodes + 2 * self._step).where(self._open, nodes),
        )
        weight[self._copies, 1] = -1
        weight[self._open, 1:3], data[self._open] = -self.rule[:, :2], self.rule[:, 2]
        data[self._far] = self._scaled.statement.infinity or 0.0
        if len(self._walled):
            held, value, robin = self._condition(self._wall, time)
            out, within = self._depths
            # The share of the ghost in u on the wall, and the distance over which the flux acts.
            share, length = within / (out + within), (out + within) / self._scaled.frame.scale
            own = share.where(held, 1 + length * robin * share)
            other = (1 - share).where(held, length * robin * (1 - share) - 1)
            index[self._walled, 1 : count + 1] = self._index
            weight[self._walled, 0] = own
            weight[self._walled, 1 : count + 1] = other[:, None] * self._weight
            data[self._walled] = value.where(held, length * value)
        return matrix_of(index, weight, len(self._grid)), data

    def _condition(self, x: Tensor, time: float | None) -> tuple[Tensor, Tensor, Tensor]:
        points = x if time is None else torch.column_stack([x, torch.full_like(x[:, 0], time)])
        return self._scaled.walls.condition(self._scaled.frame.to_state(points))

    def _mirror(self, rows: Tensor) -> None:
        grid, domain = self._grid, self._scaled.statement.domain
        x, place = grid.x[self.nodes[rows]], grid.place[self.nodes[rows]]
        gaps = torch.stack(
            [
                own.diff()[n.clamp_max(len(own) - 2)]
                for own, n in zip(grid.nodes, place.T, strict=True)
            ],
            1,
        )
        wall, normal = domain.project(x) if len(x) else (x, x)
        out = (x - wall).norm(dim=1)
        normal = ((x - wall) / out[:, None]).where(out[:, None] > 1e-6 * gaps.amin(1, True), normal)
        usual = (normal.abs() * gaps).sum(1)
        near = out < _DEEPEST * usual
        self._walled, self._wall, out, usual = rows[near], wall[near], out[near], usual[near]
        self._depths = out, out.maximum(usual / 2)
        images = self._wall - self._depths[1][:, None] * normal[near]
        self._index, self._weight = around(grid.nodes, images, 2)
        # In a thin part an image may lie beyond another wall, among ghosts that nothing reads.
        read = grid.inside.index_fill(0, self.nodes[rows[near]], True)
        read[self.nodes[self._step != 0]] = True
        self._weight = self._weight.clamp_min(0) * read[self._index]
        self._weight /= self._weight.sum(1, keepdim=True).clamp_min(1e-300)

    def _is_wall(self, axis: int, side: int) -> bool:
        domain, end = self._scaled.statement.domain, self._grid.axes[axis].ends[side]
        return math.isclose(float((domain.low, domain.high)[side][axis]), end, rel_tol=1e-12)

    def _opens(self, nodes: Tensor, axis: int, side: int) -> tuple[Tensor, Tensor]:
        """[n] twice, for ghosts at one end: whether that is open, and whether walkers that
        nothing absorbs leave by it for good.
        """
        grid, scaled = self._grid, self._scaled
        dynamics, domain, outward = scaled.dynamics, scaled.statement.domain, 2 * side - 1
        low, high = (torch.stack([own[n] for own in grid.nodes]) for n in (1, -2))
        x, (first, last) = grid.x[nodes].clamp(low, high), grid.axes[axis].ends
        end, depth = (first, last)[side], _NEAR * (last - first)
        walled = self._is_wall(axis, side)
        x[:, axis] = end - outward * depth * walled
        within = domain.distance(x) < 0
        opens, far = within & (not walled), torch.zeros_like(within)
        if not within.any() or (scaled.timed and not walled):
            return opens, far
        # A state at rest would do, but for controls that could take a walker to the wall.
        x, choices = x[within], dynamics.controls.extremes()[:, None]
        inner = x.clone()
        inner[:, axis] = grid.nodes[axis][grid.shape[axis] // 2]
        time = scaled.dt_unit / 2 if scaled.timed else None
        t = None if time is None else torch.full_like(x[:, 0], time)
        here, usual = (
            dynamics.terms(own, t, choices.expand(-1, len(x), -1), u=0 * x[:, 0], grad=0 * x)
            for own in (x, inner)
        )
        shape = len(choices), *x.shape
        drift = outward * here.drift.expand(shape)[..., axis]
        if not walled:
            for jump, rate in zip(dynamics.jumps, here.rates, strict=True):
                rest = dynamics.controls.rest
                draws, weights = dynamics.rule(jump, 16)
                landed = dynamics.landings(jump, draws, x, t, rest.expand(len(x), -1)).x
                drift = drift + outward * rate * (
                    landed[:, axis].view(len(x), -1) @ weights - x[:, axis]
                )
            if grid.axes[axis].geometric:
                drift = drift - outward * here.diagonal.expand(shape)[..., axis] / x[:, axis]
            far[within] = (drift > 0).any(0) & (here.absorption == 0).all(0)
            return opens, far
        spreading, width = here.diagonal.expand(shape)[..., axis], last - first
        pace = (
            usual.diagonal.expand(shape)[..., axis] / width + usual.drift[..., axis].abs()
        ).max()
        wall = x.clone()
        wall[:, axis] = end
        held, _, _ = self._condition(wall, time)
        # Feller's test; and a wall that only reflects does nothing unless noise or drift meets it.
        coming = (spreading / depth + drift).where(held, (spreading / width).maximum(drift))
        opens[within] = (coming.nan_to_num(torch.inf) <= _SLOW * pace).all(0)
        return opens, far
