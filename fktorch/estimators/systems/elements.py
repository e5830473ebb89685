"""A system's residuals on polytopes, as in least-squares spectral elements.

The rows are the equations inside, the conditions on the walls, and the jumps between polytopes
(Proot and Gerritsma, 2002; Dutt, Tomar and Kumar, 2002). None of them needs a weak form.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.systems import balance
from fktorch.estimators.systems.basis import CellBasis
from fktorch.estimators.systems.patch import Patch, Side
from fktorch.formulas.symbolic.nodes import HOLDS, NORMAL
from fktorch.problems.knots import BRACKET
from fktorch.problems.sketch import sketch_of, wall_tables
from fktorch.problems.system.relations import Relations, Tables
from fktorch.randomness import make_generator
from fktorch.samplers.blocks import Blocks
from fktorch.samplers.dissection import Dissection


class _Weights(NamedTuple):
    """What rows on facets and walls count for, and the factors on low moments by their degrees.

    Misfits in a mean or a first moment are lost mass, force or torque, and add up over the whole
    domain. Those that swing within a polytope stay there.
    """

    surfaces: float
    inside: tuple[float, ...]
    on_surfaces: tuple[float, ...]


#: In time, waves would grow if polytopes were joined as loosely as suits a steady fit, or if the
#: moments of an equation with ∂/∂t counted more.
STEADY, TIMED = _Weights(0.3, (500, 500, 20), (600, 600, 5)), _Weights(10.0, (30, 30), (10, 10))
#: Small polytopes count as in the energy norm, less this power of their widths, lest the residual
#: at a singular corner decide the fit.
RELIEF = 0.6


class Elements:
    """Coefficients are [P, m, n], after any leading axes; see `CellBasis` and `Patch`.

    Attributes:
        natural: [m] the unknowns' `natural_sizes` over the whole domain, as of `linearise`.
        switches: Whether the parts of the boundary move in time.
    """

    def __init__(self, cells: Dissection, degree: int, blocks: dict[str, Blocks]) -> None:
        self.cells, self.scaled = cells, cells.body.scaled
        self.sketch = sketch_of(self.scaled)
        self.system = system = self.sketch.system
        wheres = (part.fields["where"] for part in self.scaled.statement.boundary.parts[:-1])
        self.switches = any("t" in where.reads for where in wheres)
        self._holds: Tensor | None = None
        self.basis = CellBasis(cells, degree, blocks["interior"])
        self.shape = len(cells), len(system), self.basis.terms()
        relations = {"interior": system.inside, "facets": system.facets, "walls": system.walls}
        if "far" in blocks:
            relations["far"] = Relations(system.far_rows(self.sketch.usual))
        self._weights = weights = TIMED if self.scaled.timed else STEADY
        self.patches = {
            kind: Patch(
                relations[kind],
                self.basis,
                own,
                self._sides(kind, own),
                weights.inside if kind == "interior" else weights.on_surfaces,
            )
            for kind, own in blocks.items()
            if relations[kind].jets
        }
        facets = blocks["facets"].cells if "facets" in self.patches else None
        pairs = blocks["interior"].cells[:0].expand(-1, 2) if facets is None else facets
        self._swapped = pairs[:, 0] > pairs[:, 1]
        keys, self._pair = (pairs.amin(1) * len(cells) + pairs.amax(1)).unique(return_inverse=True)
        self._pairs = torch.stack([keys // len(cells), keys % len(cells)], 1)
        self.rate = 0.0

    def projected(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The coefficients of a function from the user's positions [N, d] to [N, m]."""
        x = self.basis.inside.x
        return self.basis.projected(function(self._user(x).flatten(0, 1)).view(*x.shape[:2], -1))

    @cached_property
    def attention(self) -> Tensor:
        """[P] what a squared error counts for. Far from where the solution is wanted, it fades."""
        if self.scaled.domain.bounded:
            return torch.ones_like(self.cells.volume)
        frame, (low, high) = self.scaled.frame, self.cells.bounds
        wanted = frame.position(self.scaled.support.sample(256, make_generator(0, "attention")))
        first, last = wanted.aminmax(dim=0)
        gap = (first - high).maximum(low - last).clamp_min(0).norm(dim=1)
        return (1 + gap / max(float((last - first).max()), 0.1)) ** -2

    def sizes(self, coefficients: Tensor) -> Tensor:
        """[m] the root mean square of each component's unknown."""
        return balance.by_unknown(self.system, coefficients.square().sum((0, 2)))

    def at(self, times: Tensor | None) -> None:
        for patch in self.patches.values():
            patch.at(times)

    def rows(self, coefficients: Tensor) -> list[Tensor]:
        return [patch.rows(coefficients) for patch in self.patches.values()]

    def times(self, change: Tensor) -> list[Tensor]:
        return [patch.times(change) for patch in self.patches.values()]

    def tested(self, rows: Sequence[Tensor]) -> Tensor:
        """[s, P, m, n] the transposed Jacobian times the rows."""
        total = rows[0].new_zeros(self.shape[0], rows[0].shape[1], *self.shape[1:])
        for patch, own in zip(self.patches.values(), rows, strict=True):
            patch.add_tested(own, self.rate, total)
        return total.transpose(0, 1)

    def linearise(self, coefficients: Tensor, sizes: Tensor, rate: float = 0.0) -> None:
        """At one moment, with ∂/∂t taken as `rate`. It also weighs the rows anew."""
        self.rate, system, waves = rate, self.system, self.basis.waves
        for patch in self.patches.values():
            patch.linearise(coefficients)
        inside, square = self.patches["interior"], (len(system),) * 2
        shares = inside.blocks.weight / inside.blocks.weight.sum(1, keepdim=True)
        means = {key: (s[:, 0].abs() * shares).sum(1) for key, s in inside.slopes[0].items()}
        # The same terms everywhere, so that sizes change from cell to cell only with their widths.
        usual = {
            key: own @ self.cells.volume / self.cells.volume.sum() for key, own in means.items()
        }
        natural = balance.natural_sizes(system, balance.gains(usual, waves, rate, square), sizes)
        widest = waves.new_full((system.dim,), 2 / self.scaled.frame.scale)
        self.natural = balance.natural_sizes(
            system, balance.gains(usual, widest, rate, square), sizes
        )
        power = max(max(system.orders) / 2 - RELIEF, 0) * (not self.scaled.timed)
        importance = (waves.log().mean(1).exp() * self.scaled.frame.scale) ** power
        for patch in self.patches.values():
            cells, shape = patch.blocks.cells, (len(patch.relations), len(system))
            answers = [
                balance.gains(
                    {k: v[:, None, None] for k, v in means.items()} if patch is inside else slopes,
                    waves[cell, None, None],
                    rate,
                    shape,
                )
                @ natural[cell, None, None, :, None]
                for cell, slopes in zip(cells.T, patch.slopes, strict=True)
            ]
            answer = torch.stack(answers).mean(0)[..., 0]
            if patch is inside:  # Where an equation's terms all vanish, it must not count for more.
                answer = answer.maximum(
                    1e-3
                    * balance.gains(usual, waves, rate, square).bmm(natural[..., None]).mT[:, None]
                )
                depth = torch.ones_like(patch.blocks.weight)
            else:
                across = (waves[cells][:, :, None] * patch.blocks.normal[:, None]).norm(dim=3)
                depth = 1 / (across.amax(1) * self.scaled.frame.scale)
            weight = (patch.blocks.weight * depth).sqrt() * importance[cells].amax(1, keepdim=True)
            found = (
                (1 if patch is inside else self._weights.surfaces)
                * weight[:, None, :, None]
                / answer
            )
            patch.weights = found.where(answer > 0, 0).mT.contiguous()

    def reads(self, order: int) -> bool:
        return any(patch.reads(order) for patch in self.patches.values())

    def products(self, order: int | None = None) -> BlockMatrix:
        """The transposed Jacobian times itself, or times its terms in this order of ∂/∂t."""
        cells, size, terms = self.shape
        own = self.natural.new_zeros(cells, size * terms, size * terms)
        patches = [p for p in self.patches.values() if order is None or p.reads(order)]
        pairs = self._pairs[: None if any(len(patch.sides) == 2 for patch in patches) else 0]
        shared = own.new_zeros(len(pairs), 2, *own.shape[1:])
        tests = [self.rate**k for k in range(3)]
        for patch in patches:
            others = order and patch.jacobians([k == order for k in range(3)], size)
            for part, left in patch.jacobians(tests, size):
                right = next(others)[1] if others else left
                for n, side in enumerate(patch.sides):
                    own.index_add_(0, side.cell[part], left[n].mT @ right[n])
                if len(left) == 2:
                    slot, ahead = 2 * self._pair[part] + self._swapped[part], left[0].mT @ right[1]
                    shared.flatten(0, 1).index_add_(0, slot, ahead)
                    back = left[1].mT @ right[0] if others else ahead.mT
                    shared.flatten(0, 1).index_add_(0, slot ^ 1, back)
        return BlockMatrix(pairs, own, shared)

    def misfits(self, rows: Sequence[Tensor]) -> Tensor:
        """[P] each polytope's share of the rows' sum of squares."""
        total = self.cells.volume.new_zeros(len(self.cells))
        for patch, own in zip(self.patches.values(), rows, strict=True):
            for side in patch.sides:
                total.index_add_(0, side.cell, own.square().sum((1, 2, 3)) / len(patch.sides))
        return total

    def _user(self, x: Tensor) -> Tensor:
        frame = self.scaled.frame
        return frame.center + frame.scale * frame.wrapped(x)

    def _sides(self, kind: str, blocks: Blocks) -> list[Side]:
        x, _, _, normal, cells = blocks
        if kind == "walls":
            state = torch.cat([x, x[..., :1]], 2)[..., : self.scaled.frame.moving].flatten(0, 1)
            user = self.scaled.walls.user(state)[0].view_as(x)
            return [Side(cells[:, 0], x, partial(self._on_walls, user, normal))]
        places, step = [x] * cells.shape[1], 20 * BRACKET * normal * self.sketch.jumps
        if kind == "facets":  # One that joins two periodic faces lies on the low one.
            period = self.scaled.frame.position(self.scaled.frame.period)
            places[0] = x + period * ((normal > 0.5) & (x < 1e-7 - period / 2))
        return [
            Side(cell, own, partial(_tables, self._user(own + sign * step), normal))
            for cell, own, sign in zip(cells.T, places, (-1, 1), strict=False)
        ]

    def _on_walls(self, x: Tensor, normal: Tensor, times: Tensor | None) -> Tables:
        if self._holds is None or self.switches:
            moments = times if self.switches and times is not None else x.new_zeros(1)
            shape = len(x), len(moments), *x.shape[1:]
            at, outward = (each[:, None].expand(shape).flatten(0, 2) for each in (x, normal))
            t = moments[:, None].expand(shape[:3]).flatten() if self.scaled.timed else None
            self._holds = wall_tables(self.scaled, at, t, outward)[HOLDS].view(*shape[:3], -1)
        return {HOLDS: self._holds, **_tables(x, normal, times)}


def _tables(x: Tensor, normal: Tensor, times: Tensor | None) -> Tables:
    found = {"X": x[:, None], NORMAL: normal[:, None]}
    return found if times is None else found | {"t": times.view(1, -1, 1, 1)}
