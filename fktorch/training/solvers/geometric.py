"""The update of Martin et al. for linear models, with its geometrically falling rates."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_positive
from fktorch.estimators.least_squares import td_rows
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.processes import parallel
from fktorch.training.solvers.descent import Descent
from fktorch.training.solvers.solver import Schedule
from fktorch.walks.transition import Transition

_CALIBRATION = 2048


class GeometricDescent:
    """The paper's update for linear models: c_k += α_k · mean(TD error × φ_k).

    Args:
        rate: The first α, one number or one for each coefficient. By default they are set from
            the first 2,048 transitions, so that all coefficients settle about equally fast.
        decay: The factor, one or one for each coefficient, by which α falls geometrically over
            the whole run; 1 keeps it constant.
    """

    def __init__(
        self, rate: float | Sequence[float] | None = None, decay: float | Sequence[float] = 0.01
    ) -> None:
        self.rate = None if rate is None else _positive("rate", rate)
        self.decay = _positive("decay", decay)
        if (self.decay > 1).any():
            raise InputError(f"decay must be at most 1, or the rate would grow; it is {decay}")

    def __repr__(self) -> str:
        rate, decay = (None if v is None else v.squeeze().tolist() for v in (self.rate, self.decay))
        return f"GeometricDescent(rate={rate}, decay={decay})"


class PaperDescent(Descent):
    label = "the paper's update"

    def __init__(self, value: Value, scaled: ScaledProblem, rule: GeometricDescent) -> None:
        super().__init__(value, scaled)
        if not self.model.bases:
            raise InputError(f"{self.label} needs a Chebyshev model")
        self._rule = rule

    def configure(self) -> Any:
        self.optimizer = _Optimizer(self.model, self._rule)
        return self.optimizer

    def step(self, batch: Transition, schedule: Schedule) -> Tensor:
        self.optimizer.calibrate(self.model, batch)
        self.optimizer.param_groups[0]["progress"] = schedule.progress
        return self.objective(self.value, batch, balanced=False)


class _Optimizer(torch.optim.Optimizer):
    """Carries out a `GeometricDescent`. Its group's "progress" is the share of the run spent."""

    def __init__(self, model: Any, rule: GeometricDescent) -> None:
        for given in (rule.rate, rule.decay):
            if given is not None and len(given) not in (1, len(model.coefficients)):
                raise InputError(f"give one rate and decay, or {len(model.coefficients)} of each")
        defaults = {
            "rate": rule.rate,
            "decay": rule.decay,
            "progress": 0.0,
            "moments": 0.0,
            "squares": 0.0,
            "seen": 0 if rule.rate is None else _CALIBRATION,
        }
        super().__init__([model.coefficients], defaults)

    def calibrate(self, model: Chebyshev, batch: Transition) -> None:
        """Set the default rates from the transitions so far, until there have been enough.

        Two things bound a stable rate: the stiffness of the mean update, about E[aaᵀ] for
        a = φ − φ′, and the noise of a small batch, about Σₖ αₖ·E[φₖ²] / batch size.
        """
        group = self.param_groups[0]
        if group["seen"] >= _CALIBRATION:
            return
        # Several successors cancel most of a, while the stiffness stays; so look at one.
        one = batch._replace(next_state=batch.next_state[:, :1], weight=batch.survival[:, None])
        features, rows = td_rows(model, one)
        if batch.importance is not None:
            features = features * batch.importance[:, None]
        own = (rows[:, :-1].T @ rows[:, :-1]).cpu(), features.square().sum(0).cpu(), len(rows)
        moments, squares, count = map(sum, zip(*parallel.gather(own), strict=True))
        moments = group["moments"] = group["moments"] + moments
        squares = group["squares"] = group["squares"] + squares
        group["seen"] += count
        size = moments.diagonal().clamp_min(1e-300).sqrt()
        stiffness = torch.linalg.eigvalsh(moments / size / size[:, None])[-1] * size.square()
        # A feature that has been zero so far is taken to be of size 1.
        noise = 2 * len(size) * squares.where(squares > 0, group["seen"]) / count
        group["rate"] = group["seen"] / (stiffness + noise)

    def step(self, closure: Any = None) -> Any:
        loss = None if closure is None else closure()
        group = self.param_groups[0]
        (coefficients,) = group["params"]
        if group["rate"] is not None and coefficients.grad is not None:
            rate = group["rate"] * group["decay"] ** group["progress"]
            coefficients.data.addcmul_(rate.to(coefficients), coefficients.grad, value=-1)
        return loss


def _positive(name: str, given: Any) -> Tensor:
    values = given if isinstance(given, Iterable) else [given]
    return torch.tensor(
        [check_positive(name, value) for value in values], dtype=torch.float64, device="cpu"
    )
