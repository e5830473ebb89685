"""The objective of a `CompressedMLP`: a linear problem's residuals, as shares of the size of u."""

from typing import Any

import torch
from torch import Tensor

from fktorch.equations.conditions import BoundaryCondition, equations_of
from fktorch.equations.equation import Directions, Equation, Jet
from fktorch.estimators.linearised import early_values
from fktorch.models.compressed import CAP, EARLY, CompressedMLP
from fktorch.models.tangents import LayerTangent
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.processes import parallel
from fktorch.randomness import make_generator, uniform
from fktorch.samplers.points import Points
from fktorch.training.solvers.resampled import Resampled

#: Errors are relative to u after this share of the horizon, at the earliest.
_LATER = 0.15


class InShares(Resampled):
    """The relative error at a point is the mean of these along its walks, each weighted by what it
    earns (Doob's transform). So they are least squares' right measure on a `TailSampler`'s states.

    Where a sharp initial value leaves the floor, w has a cliff that no network can follow, and a
    fit by residuals would gain or lose much there unseen. So the first moments are fitted to walks
    instead, and the cliff's foot counts only beside what u is there a little later.
    """

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        assert isinstance(value.model, CompressedMLP)
        self._model, equations = value.model, equations_of(scaled)
        for kind in ("interior", "boundary"):
            equations[kind] = _Relative(equations[kind], value.model)
        equations["early"] = _Targets(value.model)
        super().__init__(value, scaled, equations)
        self.tangent = LayerTangent(value.model)

    def take(self, batch: dict[str, Points], theta: Tensor, step: int) -> None:
        super().take(self._past_the_start(batch) if self._model.root_time else batch, theta, step)
        for kind, rows in self.groups.items() if self._model.root_time else ():
            state = rows.points.state
            own, later = self._size(state, 0.0), self._size(state, _LATER)
            if kind == "early":
                generator = make_generator(step, "targets", parallel.rank(), device=state.device)
                self.equations[kind].aim_at(early_values(self.scaled, state, generator), later)
            else:
                rows.points = rows.points.weighted((own / later).clamp_max(1))
        self._temper(theta)

    def _past_the_start(self, batch: dict[str, Points]) -> dict[str, Points]:
        """With the rows of time 0 spread over the first moments, and the interior ones beyond."""
        time, batch = self.scaled.frame.time, dict(batch)
        inside, walls = (batch[kind] for kind in ("interior", "boundary"))
        inside, first = inside._replace(state=inside.state.clone()), time(walls.state) == 0
        time(inside.state).mul_(1 - EARLY / 2).add_(EARLY / 2)
        early, generator = walls.take(first), make_generator(0, "early", device=first.device)
        time(early.state).copy_(EARLY * uniform(generator, len(early.state)).sqrt())
        batch |= {"interior": inside, "boundary": walls.take(~first), "early": early}
        return {kind: points for kind, points in batch.items() if len(points.state)}

    def _size(self, state: Tensor, delay: float) -> Tensor:
        later = state.clone()
        time = self.scaled.frame.time(later)
        time.copy_(time.hypot(time.new_tensor(delay)))
        return self._model.size(self._model.logarithm(later))


class _OfLayers(Equation):
    """It takes the jet of the layers' output."""

    def __init__(self, model: CompressedMLP) -> None:
        super().__init__()
        self._models = (model,)  # or its weights would pass for coefficients of the equation

    def logarithm(self, jet: Jet) -> Jet:
        (model,) = self._models
        value, first, second = (model.gain * part for part in jet)
        return Jet((value + model.shift).clamp(-CAP, CAP), first, second)


class _Relative(_OfLayers):
    def __init__(self, equation: Any, model: CompressedMLP) -> None:
        super().__init__(model)
        self.equation: Equation = equation

    def directions(self, points: Points) -> Directions:
        return self.equation.directions(points)

    def forward(self, points: Points, jet: Jet) -> Tensor:
        (model,), (w, first, second) = self._models, self.logarithm(jet)
        size, share = model.size(w), model.share(w)
        second = second + share[:, None] * first[:, : second.shape[1]].square()
        own = Jet(size * share, size[:, None] * first, size[:, None] * second)
        residuals = self.equation(points, own) / size
        if not isinstance(self.equation, BoundaryCondition):
            return residuals
        held, data, _ = self.equation.condition(points)
        return torch.where(held[:, None], model.compressed(data)[:, None] - w, residuals)


class _Targets(_OfLayers):
    """u is to be near some noisy values. Below their floors the misfit is linear, and unbiased."""

    def aim_at(self, values: Tensor, sizes: Tensor) -> None:
        self._values, self._floors = values[:, None], 4 * sizes[:, None]

    def forward(self, points: Points, jet: Jet) -> Tensor:
        (model,), w = self._models, self.logarithm(jet).value
        own = model.size(w) * model.share(w)
        return 4 * ((self._values / self._floors).asinh() - (own / self._floors).asinh())
