"""Where a mode in many dimensions lies: a first guess, and states that follow it as it trains."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.estimators.least_squares import ridge_solve
from fktorch.estimators.local_energy import local_energy
from fktorch.geometry.box import Box
from fktorch.geometry.periodic import box_and_holes
from fktorch.geometry.sheets import sheets_of
from fktorch.models.mode import Mode
from fktorch.problems.reversal import Reversal
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import integers, make_generator, normal
from fktorch.samplers.gibbs import Rung, cooled, moved
from fktorch.samplers.uniform import Sampler

_STATES = 1024


class ModeSampler(Sampler):
    """Most states follow ρ·û², as it is and warmed. The rest lie in all the wells of the
    operator, so that a well which the model has missed shows in its TD errors.

    Attributes:
        model: A first guess, and then the model that is being trained.
        wells: [M, d] those last states.
    """

    def __init__(self, scaled: ScaledProblem, seed: int) -> None:
        super().__init__(scaled)
        self.reversal, self._draws, self._rungs = Reversal(scaled), 0, list[Rung]()
        rungs = cooled(
            scaled, self.height, _STATES, make_generator(seed, "wells"), self._is_cold, math.inf
        )
        self.wells, self._beta = rungs[-1].state, rungs[-1].beta
        self._rim = min(rungs, key=lambda rung: abs(rung.beta - self._beta / 4)).state
        self._usual = float(rungs[-1].energy.quantile(0.9))
        self.model, self._room = self._guess(rungs, seed), math.inf

    def height(self, state: Tensor) -> Tensor:
        """[N] about the potential of the Schrödinger operator that this one is similar to."""
        scaled = self.scaled
        pull = scaled.velocity(state) / scaled.volatility(state).deviation
        return (scaled.discount(state) + pull.square().sum(1) / 2).expand(len(state)).clone()

    @torch.no_grad()
    def energy(self, state: Tensor) -> Tensor:
        """[N] −log ρû²."""
        own, walls = self.model.logarithm(state), self.model.walls(state).abs().clamp_min(1e-300)
        # Far out, ρ may grow faster than the model's Gaussian tail falls.
        density = self.reversal.log_density(state).minimum(self._room - 1.2 * own)
        return -2 * (own + walls.log()) - density

    def starts(self, count: int, generator: Generator) -> Tensor:
        self._curb()
        # The model changes ever more slowly, and cooling afresh costs tens of its steps.
        if self._draws in (0, 12) or self._draws % 96 == 48:
            rungs = cooled(self.scaled, self.energy, _STATES, generator)
            warm = min(rungs[1:], key=lambda rung: abs(rung.beta - 0.5))
            self._rungs = [rungs[-1], warm._replace(beta=0.5)]
        self._draws += 1
        fresh = (rung._replace(energy=self.energy(rung.state)) for rung in self._rungs)
        self._rungs = [moved(self.scaled, self.energy, rung, 1, generator) for rung in fresh]
        table = torch.cat(
            [
                *(rung.state for rung in self._rungs),
                *(s[: _STATES // 4] for s in (self.wells, self._rim)),
            ]
        )
        return table[integers(generator, len(table), count)]

    @torch.no_grad()
    def _curb(self) -> None:
        """Draw in the model's limit along each axis on which it swells far outside the wells."""
        model, dim = self.model, self.scaled.dim
        if not model.stiffness.any():
            return
        tight = self.reversal.log_density(self.wells) + 1.2 * model.logarithm(self.wells)
        self._room = float(tight.quantile(0.99)) + 2
        shares = model.extent.new_tensor([-2.2, -1.8, -1.5, -1.2, 1.2, 1.5, 1.8, 2.2])
        start, axes = self.wells[:4, None, None], model.extent.new_ones(dim).diag() > 0
        far = (model.middle + shares[:, None] * model.extent).where(axes[:, None], start)
        inside = self.scaled.domain.distance(far.flatten(0, 2)).view(far.shape[:3]) < 0
        for _ in range(4):
            sizes = (
                model.logarithm(far.flatten(0, 2)).view_as(inside)
                - model.logarithm(self.wells[:4])[:, None, None]
            )
            swollen = ((sizes > -1) & inside).any(2).any(0) & (model.stiffness > 0)
            if not swollen.any():
                return
            model.limit[swollen] = (0.85 * model.limit).maximum(0.9 * model.extent)[swollen]

    def walls(self, count: int, generator: Generator) -> Tensor:
        domain, x = self.scaled.domain, torch.cat([rung.state for rung in self._rungs])
        if not self.scaled.walls.reflects:
            return super().walls(count, generator)
        state = self.scaled.frame.wrapped(domain.project(x).point)
        depth = domain.distance(x).masked_fill(self.scaled.walls.condition(state).absorbing, -2)
        near = depth.topk(len(x) // 3).indices
        return state[near[integers(generator, len(near), count)]]

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        """A far wall counts little, and so does the local energy where it divides by nearly 0."""
        size = ((self._rungs[0].energy.quantile(0.9) - self.energy(state)) / 2).exp().clamp_max(1)
        if on_wall:
            return size
        near = 1 / (1 + 0.5 * self._beta * (self.height(state) - self._usual).clamp_min(0))
        # No fit follows the thin layer on a wall in the tail, and its misfit would swamp all else.
        near = near * size / (size + self.model.layers(state) + 1e-300)
        depth = -self.scaled.domain.distance(state) / (0.2 * self.model.deviation.min())
        return near * depth.clamp_max(1) if self.model.held else near

    def state_dict(self) -> dict[str, Any]:
        return {
            "draws": self._draws,
            "rungs": [list(rung) for rung in self._rungs],
            "room": self._room,
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._draws, self._room = saved["draws"], saved["room"]
        self._rungs = [Rung(*rung) for rung in saved["rungs"]]

    def _is_cold(self, rung: Rung) -> bool:
        """A harmonic well's ground state is its Gibbs measure at its zero-point energy."""
        spreading = self.scaled.volatility(rung.state[:256]).deviation.square().mean(0) / 2
        zero_point = float((spreading / (2 * rung.state.var(0))).mean())
        # Several wells are each narrower than all together, as their slopes show.
        x, noise = rung.state * (1 - 1e-4), normal(make_generator(0, "slopes"), *rung.state.shape)
        slopes = ((self.height(x + 1e-6 * spreading.sqrt() * noise) - self.height(x)) / 1e-6) ** 2
        steepness = float(slopes.clamp_max(slopes.quantile(0.99)).mean()) / self.scaled.dim
        zero_point = max(zero_point, rung.beta**2 * steepness / 2)
        return rung.beta * zero_point >= 1 or not rung.energy.std() > 1e-3 * zero_point

    def _guess(self, rungs: list[Rung], seed: int) -> Mode:
        """A Gaussian over the wells."""
        scaled, frame, wells = self.scaled, self.scaled.frame, self.wells
        middle, deviation = wells.mean(0), wells.std(0)
        # Whatever symmetry sampling noise alone would break is kept.
        middle = middle.where(middle.abs() > 0.2 * deviation, 0)
        if deviation.max() < 1.25 * deviation.min():
            deviation = deviation.mean().repeat(scaled.dim)
        stiffness = (deviation**-2 - 1.3 / rungs[0].state.var(0)).clamp_min(0) / 2
        stiffness *= frame.period == 0
        warm = min(rungs, key=lambda rung: abs(rung.beta - rungs[-1].beta / 8)).state
        extent = (warm - middle).abs().quantile(0.995, 0)
        filled = (stiffness == 0) & (frame.period == 0) & isinstance(scaled.statement.domain, Box)
        held = _held_sheets(scaled, middle, stiffness)
        model = Mode(frame, scaled.statement.domain, held, filled.tolist(), seed=seed)
        # A drift towards the wells holds walkers in by itself, and one away from them steepens û.
        inward = -(
            scaled.velocity(wells) / scaled.volatility(wells).deviation ** 2 * (wells - middle)
        )
        steep = (stiffness - inward.mean(0) / deviation**2).clamp_min(0) / 2 * (stiffness > 0)
        model.standardise(
            middle, deviation, extent, steep * (not scaled.statement.absorption.is_zero)
        )
        model.network.output.data *= 0.01
        if not scaled.statement.drift.is_zero:
            self._steepen(model, torch.cat([wells, self._rim, warm]), stiffness)
        elif frame.periodic:
            self._ripple(model, rungs[-1].beta, warm)
        model.coefficients.data[0] -= model.logarithm(wells).median().detach()
        return model

    @torch.no_grad()
    def _ripple(self, model: Mode, beta: float, x: Tensor) -> None:
        """No Gaussian repeats, so along a period the guess follows the height itself."""
        x = x.where(self.scaled.frame.period > 0, self.wells[0])
        x = x[self.scaled.domain.distance(x) < 0]
        wanted = -beta * self.height(x) / 3
        model.coefficients.copy_(_fitted(model.terms(x), wanted))

    @torch.no_grad()
    def _steepen(self, model: Mode, x: Tensor, stiffness: Tensor) -> None:
        """It is √ρ·û that the wells hold, and no Gaussian need be steep enough for that.

        The best is kept of that guess, of 1/ρ, which a stationary density is, and of a constant.
        """
        terms, density, found = model.terms(x), self.reversal.log_density(x), []
        held = -((x - model.middle).square() @ stiffness + density) / 2
        for wanted in (held, -density, 0 * density):
            fitted = _fitted(terms, wanted - model.gaussian(x))
            model.coefficients.copy_(fitted)
            energies = local_energy(self.scaled, model, self.wells[:256])
            found.append((float((energies - energies.median()).abs().mean()), fitted))
        model.coefficients.copy_(min(found, key=lambda pair: pair[0])[1])


def _fitted(terms: Tensor, wanted: Tensor) -> Tensor:
    """The coefficients, but for a constant. They are damped, to stay calm away from the states."""
    damping = 0.03 * terms.new_ones(terms.shape[1]).diag()
    wanted = torch.cat([wanted - wanted.median(), 0 * damping[0]])
    return ridge_solve(torch.cat([terms - terms.mean(0) * (terms.std(0) > 0), damping]), wanted)


def _held_sheets(scaled: ScaledProblem, middle: Tensor, stiffness: Tensor) -> list[list[float]]:
    """See `Mode`. A wall far out in the tail of a Gaussian is felt only in a thin layer."""
    frame, domain, state = scaled.frame, scaled.statement.domain, scaled.walls.probes
    if not len(state):
        return []
    if frame.periodic and box_and_holes(domain)[1]:
        raise InputError("above three dimensions, modes need a periodic box with no holes")
    x, holds = scaled.walls.user(state)[0], scaled.walls.condition(state).absorbing
    found, normal = [], scaled.domain.project(state).normal
    for number, sheet in enumerate(sheets_of(domain, frame.low, frame.high)):
        on = sheet(x).abs() < 1e-6 * frame.scale
        if holds[on].any() and not holds[on].all():
            raise InputError(
                "above three dimensions, modes need each face or sphere to have `value` "
                "everywhere or nowhere"
            )
        if holds[on].any():
            away = ((state[on] - middle) * normal[on]).sum(1).clamp_min(0)
            fading = float((away * (normal[on].square() @ stiffness)).min()) / frame.scale
            found.append([number, fading])
    return found
