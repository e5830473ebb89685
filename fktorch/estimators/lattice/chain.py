"""The rates at which a lattice's walkers move, and the controls that make the most of them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from fktorch.estimators.decisions.optimum import Gain, check_finite, improved
from fktorch.estimators.lattice.ghosts import Ghosts
from fktorch.estimators.lattice.grid import Grid, matrix_of
from fktorch.models.lattice import around
from fktorch.problems.decisions.jumps import Jump
from fktorch.problems.dynamics import Terms

#: A choice must gain more than this share of u times its rates, which is rounding.
_ROUNDING = 4e-16
#: Within this share, bounded controls take the most noise. A node with none would be a wall, which
#: policy iteration moves by only one node at a time.
_TIE = 1e-12
#: u is flat if it changes by less than this share of itself across the lattice.
_FLAT = 0.05
#: The most landings that are found at once, and the most of a jump that a control steers.
_BLOCK, _STEERED = 2**19, 24


class Generator(NamedTuple):
    """∂u/∂t = `local` @ u + Σ rate·(landing @ u) + `source`, at the inner nodes."""

    #: [k, N] the factor on each of the grid's differences.
    factors: np.ndarray
    jumps: list[tuple[np.ndarray, sparse.csr_array]]
    source: np.ndarray


class Chain:
    """Differences are central where that leaves no rate negative, and else partly upwind.

    Args:
        draws: About so many stand for the law of a jump.

    Attributes:
        constant: Whether its generator is always the same.
        work: In nominal seconds.
    """

    def __init__(self, grid: Grid, ghosts: Ghosts, draws: int) -> None:
        self.grid, self._ghosts, self.dynamics = grid, ghosts, grid.scaled.dynamics
        self.x, self.controls, self.work = grid.x[grid.inner], self.dynamics.controls, 0.0
        statement, decisions = grid.scaled.statement, self.dynamics.decisions
        fields = [*statement.medium.fields(), *(f for jump in decisions.jumps for f in jump[:2])]
        timed = any("t" in field.reads for field in fields)
        timed |= bool(decisions.jumps) and ghosts.changes
        self.nonlinear = bool(self.dynamics.terms_of["forcing"].reads & {"u", "grad"})
        self.constant = not (self.controls or timed or self.nonlinear)
        self._rules = [
            self.dynamics.rule(jump, min(draws, _STEERED) if decisions.steers(jump.to) else draws)
            for jump in decisions.jumps
        ]
        self._kept: dict[int, tuple[Any, sparse.csr_array, Tensor]] = {}
        self._generator: Generator | None = None
        self._limiters: tuple[Tensor, Tensor] | None = None

    def lag(self, u: Tensor) -> None:
        """With controls, the second order of upwind differences is taken from these values [T]."""
        self._limiters = self.grid.limiters(self._differences(u)) if self.controls else None

    def generator(self, u: Tensor, time: float | None, chosen: Tensor) -> Generator:
        """For these controls [N, m]. A forcing is linearised at the values [T]."""
        if self.constant and self._generator is not None:
            return self._generator
        t, known = self._times(time), self._solution(self._differences(u)) if self.nonlinear else {}
        terms = self.dynamics.terms(self.x, t, chosen, **known)
        terms = self._linearised(terms, t, chosen, known) if known else terms
        source, jumps, leaving = -terms.forcing, [], terms.absorption
        for number, rate in enumerate(terms.rates):
            matrix, beyond = self._landings(number, time, chosen)
            source, leaving = source + rate * beyond, leaving + rate
            jumps.append((rate.expand(len(self.x)).numpy(), matrix))
        factors = torch.stack(torch.broadcast_tensors(-leaving, *self._factors(terms)))
        if self._limiters is not None:
            source = source + (factors * self._limiters[1]).sum(0)
            factors = factors * self._limiters[0]
        self.work += 2e-4 + 1e-8 * factors.numel()
        self._generator = Generator(factors.numpy(), jumps, source.expand(len(self.x)).numpy())
        return self._generator

    def improved(self, u: Tensor, time: float | None, chosen: Tensor, scan: bool) -> Tensor:
        """[N, m] controls that do better against the values [T]."""
        bounded = bool((self.controls.high - self.controls.low).isfinite().all())
        rounding = -_TIE if bounded else _ROUNDING
        found = improved(self._gain(u, time, chosen, rounding), self.controls, chosen, scan)
        return self._ghosts.steered(found)

    def check(
        self, u: Tensor, time: float | None, chosen: Tensor, wanted: Tensor, flat: bool
    ) -> None:
        """Refuse an infinite optimum at the `wanted` nodes; unless `flat`, only on a slope."""
        if self.controls.low.isfinite().all() and self.controls.high.isfinite().all():
            return
        counted = torch.isin(self.grid.inner, wanted)
        if not flat:
            own = self._solution(self._differences(u))
            rise = (own["grad"].abs() * self.grid.gaps[0]).sum(1) * self.grid.shape[0]
            sloped = counted & (rise > _FLAT * own["u"].abs())
            counted = sloped if 2 * sloped.sum() > counted.sum() else counted & False
        check_finite(self._gain(u, time, chosen, 0.0), self.controls, chosen, self.x, counted)

    def _gain(self, u: Tensor, time: float | None, chosen: Tensor, rounding: float) -> Gain:
        t, differences = self._times(time), self._differences(u)
        known, own = self._solution(differences) if self.nonlinear else {}, differences[0]
        if self._limiters is not None:
            differences = self._limiters[1].addcmul(self._limiters[0], differences)
        steered = [self.dynamics.decisions.steers(jump.to) for jump in self.dynamics.jumps]
        futures = {}
        for number in (number for number, moves in enumerate(steered) if not moves):
            matrix, beyond = self._landings(number, time, chosen)
            futures[number] = torch.from_numpy(matrix @ u.numpy()) + beyond
        noise = rounding * own.abs() * 4 / self.grid.gaps.prod(0).T

        def gain(tries: Tensor) -> Tensor:
            terms = self.dynamics.terms(self.x, t, tries, **known)
            total = -terms.forcing - terms.absorption * own
            for factor, difference in zip(self._factors(terms), differences[1:], strict=True):
                total = torch.addcmul(total, factor, difference)
            for number, rate in enumerate(terms.rates):
                future = self._future(number, u, t, tries) if steered[number] else futures[number]
                total = total + rate * (future - own)
            self.work += 2e-4 + 5e-9 * tries.shape[:2].numel() * len(differences)
            return self.controls.sign * total - (terms.diagonal * noise.T).sum(-1)

        return gain

    def _factors(self, terms: Terms) -> list[Tensor]:
        """Those of the differences after the first."""
        found, (below, above) = [], self.grid.gaps
        for axis in range(self.grid.dim):
            spreading = terms.diagonal[..., min(axis, terms.diagonal.shape[-1] - 1)]
            drift = terms.drift[..., axis]
            central = drift.maximum(-2 * spreading / below[:, axis]).minimum(
                2 * spreading / above[:, axis]
            )
            upwind = drift - central
            found += [spreading, central, upwind.clamp_max(0), upwind.clamp_min(0)]
        for one, other in self.grid.pairs:
            assert terms.matrix is not None
            mixed = terms.matrix[..., one, other] + terms.matrix[..., other, one]
            found += [mixed.clamp_min(0), mixed.clamp_max(0)]
        return found

    def _times(self, time: float | None) -> Tensor | None:
        return None if time is None else torch.full_like(self.x[:, 0], time)

    def _differences(self, u: Tensor) -> Tensor:
        return torch.from_numpy(self.grid.differences @ u.numpy()).view(-1, len(self.x))

    def _solution(self, differences: Tensor) -> dict[str, Tensor]:
        return {"u": differences[0], "grad": differences[2 : 1 + 4 * self.grid.dim : 4].T}

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _linearised(
        self, terms: Terms, t: Tensor | None, chosen: Tensor, known: dict[str, Tensor]
    ) -> Terms:
        u, grad = (own.clone().requires_grad_() for own in known.values())
        x, controls = self.x.clone().requires_grad_(), self.controls.split(chosen)
        forcing = self.dynamics.terms_of["forcing"](x, check=False, t=t, u=u, grad=grad, **controls)
        slopes = torch.autograd.grad(forcing.sum(), (u, grad), materialize_grads=True)
        by_u, by_grad = (own.nan_to_num(0, 0, 0) for own in slopes)
        rest = forcing.detach() - by_u * known["u"] - (by_grad * known["grad"]).sum(1)
        return terms._replace(
            drift=terms.drift - by_grad, absorption=terms.absorption + by_u, forcing=rest
        )

    def _spread(
        self, jump: Jump, number: int, x: Tensor, t: Tensor | None, chosen: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """[n, K·2ᵈ] nodes and their weights, and [n] what is earned beyond the walls."""
        draws, shares = self._rules[number]
        place, ended, value = self.dynamics.landings(jump, draws, x, t, chosen)
        index, weight = around(self.grid.nodes, place, 2)
        weight = weight * (shares.repeat(len(x)) * ~ended)[:, None]
        self.work += 3e-4 + 3e-8 * index.numel()
        return index.view(len(x), -1), weight.view(len(x), -1), value.view(len(x), -1) @ shares

    def _future(self, number: int, u: Tensor, t: Tensor | None, tries: Tensor) -> Tensor:
        """[C, N] the mean of u after a jump that the controls steer."""
        found = []
        for chosen in tries:
            index, weight, beyond = self._spread(
                self.dynamics.jumps[number], number, self.x, t, chosen
            )
            found.append((u[index] * weight).sum(1) + beyond)
        return torch.stack(found)

    def _landings(
        self, number: int, time: float | None, chosen: Tensor
    ) -> tuple[sparse.csr_array, Tensor]:
        """The mean of u after a jump is the matrix [N, T] times u, plus the vector [N]."""
        jump, t = self.dynamics.jumps[number], self._times(time)
        steered, kept = self.dynamics.decisions.steers(jump.to), self._kept.get(number)
        if kept is not None and not steered:
            moves = "t" in jump.to.reads or (self._ghosts.changes and kept[0][1])
            if not moves or kept[0][0] == time:
                return kept[1:]
        parts, size = [], max(1, _BLOCK // len(self._rules[number][1]))
        for rows in torch.arange(len(self.x), device="cpu").split(size):
            index, weight, beyond = self._spread(
                jump, number, self.x[rows], None if t is None else t[rows], chosen[rows]
            )
            parts.append((matrix_of(index, weight, len(self.grid)), beyond))
        matrix = sparse.vstack([own for own, _ in parts], "csr")
        leaves = bool((matrix.sum(1) < 1 - 1e-9).any())
        self._kept[number] = (time, leaves), matrix, torch.cat([own for _, own in parts])
        return self._kept[number][1:]
