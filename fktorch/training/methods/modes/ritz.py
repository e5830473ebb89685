"""The eigenvalues, the errors and the next modes that follow from a trained principal mode."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.local_energy import local_energy
from fktorch.estimators.ritz import Table, ritz, tabulate, wall_table
from fktorch.measures.level import peaked_mean
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.smoothness import is_smooth
from fktorch.randomness import make_generator
from fktorch.samplers.gibbs import Rung, cooled, moved, weighted
from fktorch.training.methods.modes.eigenpair import Eigenpair
from fktorch.training.methods.modes.states import ModeSampler

_NOTE = "from the variance of its local energy, and the gap to the next eigenvalue"
#: The states in a table: for one mode and for errors, for several modes, and above `_MANY_DIM`
#: dimensions, where each costs more.
_STATES, _STATES_FOR_SEVERAL, _FEW_STATES, _MANY_DIM = 2048, 4096, 1024, 24
#: Ritz values lie too high, so only this share of the rise to the last one counts as a gap.
_GAP_SHARE = 0.85
#: Eigenvalues form a cluster within so many times their uncertainties, plus this share of that gap.
_CLUSTER_WIDTH, _CLUSTER_FLOOR = 2, 1e-3
#: Safety factors on the squared residual over the gap, on the standard error of the sampling, and
#: on the residual itself, which alone is used if the operator is not symmetric.
_GAP_SAFETY, _NOISE_SAFETY, _RESIDUAL_SAFETY = 2, 6, 3
#: No error is reported below this share of the eigenvalue plus its gap.
_LEAST_ERROR = 3e-8
#: A mode that rises more than so many times its Ritz value's rise may have slid to a higher one.
#: The excess is added to its error, with this safety factor.
_MOST_RISE, _SLIDE_SAFETY = 1.2, 1.5


class RitzModes:
    """What follows from a sampler's principal mode. It answers in the user's units.

    Attributes:
        symmetric: Whether the operator is, in some density. If not, only the first mode is found.
    """

    def __init__(self, sampler: ModeSampler, seed: int) -> None:
        self.scaled, self.sampler, self.model = sampler.scaled, sampler, sampler.model
        self.symmetric = sampler.reversal.exact
        self._generator, self._rungs = make_generator(seed, "modes"), list[Rung]()
        self._states: dict[int, Tensor] = {}

    def mass(self, count: int = 2048) -> tuple[Tensor, Tensor]:
        """States [N, d], and their weights [N] in ρû²."""
        scaled, energy, generator = self.scaled, self.sampler.energy, self._generator
        self._rungs = self._rungs or cooled(scaled, energy, 1024, generator)[1:]
        # The warm ones cover the tails, in which a polynomial would otherwise swing unseen.
        chosen = [min(self._rungs, key=lambda r: abs(r.beta - beta)) for beta in (0.35, 0.7, 1)]
        drawn: list[Rung] = []
        for _ in range(count // 1024):
            chosen = [moved(scaled, energy, r, min(scaled.dim, 12), generator) for r in chosen]
            drawn += chosen
        return weighted(drawn)

    @torch.no_grad()
    def pairs(self, count: int) -> list[Eigenpair]:
        """Up to so many, each of any size."""
        count, many = count if self.symmetric else 1, self.scaled.dim > _MANY_DIM
        table = self._table(_FEW_STATES if many else _STATES if count == 1 else _STATES_FOR_SEVERAL)
        factors, rises = ritz(table, count)
        beyond = _GAP_SHARE * float(rises[-1])
        table = table if count == 1 else self._table(_STATES)  # Errors need fresh states.
        values, images = table.features @ factors, table.images @ factors
        norms = table.weight @ values.square()
        rates = table.weight @ (values * images) / norms
        squares = (images - rates * values).square() / norms
        misfits = (table.weight @ squares).sqrt()
        # Each sum has the noise of its own terms, and nearby modes' sums mix.
        noises = (table.weight.square() @ (squares * values.square() / norms)).sqrt()
        shifts, doubts = table.walls.shifts(factors / norms.sqrt())
        (doubt, lower), unit = self._doubt(float(rates[0]), beyond), 2 / self.scaled.dt_unit
        uneven = self._uneven_misfit(float(rates[0]))
        levels, found = torch.cat([rates, rates.new_tensor([rates[0] + beyond])]), []
        for number in range(min(count, len(rates))):
            apart = (levels - rates[number]).abs()
            blur = misfits + doubts
            width = _CLUSTER_WIDTH * (blur + blur[number]) + _CLUSTER_FLOOR * beyond
            same = apart[:-1] <= width * bool(number)
            same[0] = not number
            gap = float(apart[torch.cat([~same, same.new_ones(1)])].min())
            misfit = float(misfits[number])
            # The residual bounds the error, and so does its square over the gap.
            error = min(misfit, _GAP_SAFETY * float(misfits[same].square().sum()) / gap)
            noise = _NOISE_SAFETY * float(noises[same].norm())
            error = error + noise if self.symmetric else _RESIDUAL_SAFETY * misfit
            error += float(doubts[number]) + _LEAST_ERROR * (abs(float(rates[number])) + gap)
            # Least squares may have slid to a higher mode than the gradients had found.
            slide = max(0.0, float(rates[number] - rates[0] - _MOST_RISE * rises[number]))
            error += lower + slide * _SLIDE_SAFETY
            model = copy.deepcopy(self.model)
            model.factor = factors[:, number] if number else factors.new_ones(1)
            off = (max(misfit, uneven) + float(doubts[number])) / gap
            usual = off / 10 + 1e-8
            estimate = ErrorEstimate(usual, usual / 10, 2 * off + 1e-7, doubt, _NOTE, by_fit=True)
            value = float(rates[number] + shifts[number]) * unit
            found.append(Eigenpair(complex(value), error * unit, Value(model), estimate))
        return found

    @torch.no_grad()
    def scale(self, pair: Eigenpair, power: int, mean: float) -> Eigenpair:
        """Give û to this power that `mean` over the domain, and add the error of doing so."""
        model: Any = pair.mode.model
        found, error = peaked_mean(self.scaled, lambda x: model(x) ** power, self._drawn(power))
        model.factor = model.factor * (mean / found if power == 1 else (mean / found) ** 0.5)
        error, known = error / (abs(found) * power), pair.estimate
        known = known._replace(value=math.hypot(known.value, error / 3), high=known.high + error)
        return pair._replace(estimate=known)

    @torch.no_grad()
    def rough_eigenvalue(self) -> float:
        """The principal one, as the model stands."""
        state, weight = (values[::4] for values in self.mass(1024))
        energies = local_energy(self.scaled, self.model, state)
        return float(weight @ energies / weight.sum()) * 2 / self.scaled.dt_unit

    def _drawn(self, power: int) -> Tensor:
        """[N, d] states from this power of the principal mode."""

        def energy(state: Tensor) -> Tensor:
            return -power * self.model(state).abs().clamp_min(1e-300).log()

        if power == 2 and self.scaled.statement.drift.is_zero and self._rungs:
            return self._rungs[-1].state
        if power not in self._states:
            self._states[power] = cooled(self.scaled, energy, 512, self._generator)[-1].state
        return self._states[power]

    def _table(self, count: int) -> Table:
        state, weight = self.mass(count)
        walls = wall_table(self.scaled, self.model, state, weight, self.sampler.energy)
        return tabulate(self.scaled, self.model, state, weight, walls)

    def _uneven_misfit(self, rate: float) -> float:
        """That of the local energy in û² itself, by which a solution's error is counted."""
        if self.scaled.statement.drift.is_zero:
            return 0.0
        energies = local_energy(self.scaled, self.model, self._drawn(2))
        return float((energies - rate).square().mean().sqrt())

    def _doubt(self, rate: float, gap: float) -> tuple[str | None, float]:
        """Why the principal mode may be wrong, and how much lower its eigenvalue may then be."""
        sheets = [self.model.sheets[int(number)] for number, _ in self.model.held]

        def depth(state: Tensor) -> Tensor:
            return sum((sheet(self.scaled.frame.to_user(state)) for sheet in sheets), state[:, 0])

        if not is_smooth(depth, self.scaled):
            return "the domain's distance has ridges, which no TD error shows", 0.0
        wells = self.sampler.wells
        wells = wells[self.scaled.domain.distance(wells).argsort()[: len(wells) // 2]][::2]
        low = float(local_energy(self.scaled, self.model, wells).quantile(0.1))
        if low < rate - gap / 2:
            return "the mode fits some of the wells poorly, where a lower one may lie", rate - low
        return None, 0.0
