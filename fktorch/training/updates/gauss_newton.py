"""Gauss-Newton TD: Levenberg-Marquardt on the squared TD errors of transitions with no noise.

With no noise there is no double-sampling bias, so the errors are differentiated through their
targets too. Steps are bent by geodesic acceleration (Transtrum and Sethna, 2012).
"""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.residuals import Residuals
from fktorch.models.tangents import Tangent
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import is_smooth, starts_sharp
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.training.budget import Budget
from fktorch.training.updates.damped import DampedSystem
from fktorch.training.updates.update import Update
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

_MOST_WEIGHTS = 20_000
#: The share of each cycle in which steps shrink to nothing, which averages the last batches.
_FADE = 0.1
#: The candidates for each interior row, where rows are drawn by their residuals.
CANDIDATES = 4
#: Up to this many ranks divide a step's rows. Further ones add rows.
SHARES = 4

#: Rows of one kind, and the factor [B] on each one's error.
Group = tuple[Residuals, Tensor]


def has_few_inputs(scaled: ScaledProblem) -> bool:
    """Then rows are cheap, and are drawn by residual, as u may have fronts between even ones."""
    return scaled.frame.moving <= 3


def rows_for(scaled: ScaledProblem, weights: int) -> tuple[int, int]:
    """The interior and boundary rows of a step. In many dimensions, most volume is near a wall."""
    few, weights = has_few_inputs(scaled), max(weights, 300)
    # Walkers on an unbounded domain thin out in tails, which take more rows to cover.
    inside = 2 if few else 1.5 if not scaled.domain.bounded else min(1, 10 / scaled.dim)
    walls = 0.6 if scaled.dim <= 6 and scaled.domain.bounded else 0.9
    return int(inside * weights), int(walls * weights) * scaled.support.has_conditions


@dataclass
class _Course:
    """All that the steps so far have learned of the run, beyond the weights."""

    size: int = 0
    damping: float = 0.0
    #: The logarithm of the loss at each step since the model last grew.
    losses: list[float] = field(default_factory=list)
    #: The loss that the last step reached on its own rows.
    fitted: float = 0.0


class GaussNewton(Update):
    """Each step takes fresh rows. When steps stop gaining, the model grows or the run ends."""

    label, lockstep, any_device = "Gauss-Newton", True, True

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        super().__init__(value.double(), scaled)
        self._tangent = self.model.tangent() or Tangent(value.model)
        self._course = _Course(self._tangent.size)
        absorbing = scaled.support.has_walls and not scaled.walls.reflects
        # An option's greeks are wanted right up to its barrier.
        self._spares_walls = scaled.dim <= 3 and absorbing and not starts_sharp(scaled)

    def refusal(self) -> str | None:
        if (count := len(self._tangent.get())) > _MOST_WEIGHTS:
            return (
                f"the model has {count:,} weights, and Gauss-Newton takes up to {_MOST_WEIGHTS:,}; "
                "it does best with a few hundred to two thousand"
            )
        if not (
            self.model.smooth or is_smooth(Value(self.value.model).frozen().cpu(), self.scaled)
        ):
            return (
                "Gauss-Newton needs a model with second derivatives, and this one has kinks; "
                "use an activation such as tanh or SiLU in place of ReLU"
            )
        return None

    def start(self, stepper: Stepper) -> None:
        self.check_noise_free(stepper)

    @torch.no_grad()
    def step(self, batch: Transition, budget: Budget, optimizer: Any) -> None:
        self._steer(budget)
        course, theta = self._course, self._tangent.get()
        # Dropout or batch statistics would swamp the differences between successors.
        self.value.eval()
        groups = self._rows(batch, theta, budget.steps)
        errors_at = partial(self._errors, groups)
        errors, jacobian = errors_at(theta), self._jacobian(groups, theta)
        loss = float(parallel.total(errors @ errors))
        self.loss = loss * self.value.spread**2
        self.check_finite(budget)
        course.losses.append(math.log(loss + 1e-300))
        # A step that only moved a front between its rows was too bold. In many dimensions fresh
        # rows always fit worse, and damping for that would stall the run.
        if has_few_inputs(self.scaled) and 0 < 4 * course.fitted < loss:
            course.damping *= 4
        # Bold first steps would lock in poor features.
        course.damping = course.damping or 2 * loss + 1e-30
        system, share = DampedSystem(jacobian), min(1.0, budget.left_of_cycle / _FADE + 0.02)
        for _ in range(8):  # If none gains, the next batch starts from the larger damping.
            if system.factor(course.damping):
                step = system.solve(errors)
                slope = (errors_at(theta + 0.1 * step) - errors) / 0.1
                bend = system.solve(2 * (slope - jacobian @ step) / 0.1)
                bend = bend if bend.norm() < 1.5 * step.norm() else torch.zeros_like(step)
                # A shorter step must keep to the same curved path, or it leaves the valley.
                trial = theta + share * step + share**2 * bend / 2
                if (fitted := float(parallel.total(errors_at(trial).square().sum()))) < loss:
                    self._tangent.set(trial)
                    if share == 1:  # That a short step gains says nothing for a bolder one.
                        course.damping = max(course.damping / 1.6, 1e-15 * system.scale)
                    course.fitted = fitted
                    return
            course.damping = min(4 * course.damping, 1e6 * system.scale)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._course)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        if "damping" in saved:  # and not the state of another update
            self._course = _Course(**saved)
            self._tangent.resize(self._course.size)

    def _steer(self, budget: Budget) -> None:
        """Once the last third of the steps has hardly beaten the one before, grow or wind up."""
        losses = self._course.losses
        if (third := len(losses) // 3) < 30 or budget.enough:
            return
        ratio = math.exp((median(losses[-third:]) - median(losses[-2 * third : -third])) / 2)
        if (size := self._tangent.larger()) and ratio > 0.8 and budget.progress < 0.7:
            self._tangent.resize(size)
            self._course.size, self._course.losses = size, []
        elif ratio > 0.95 and (third > 100 or median(losses[-third:]) < 2 * math.log(1e-6)):
            budget.enough = math.ceil(budget.steps / (1 - _FADE))

    def _rows(self, batch: Transition, theta: Tensor, step: int) -> list[Group]:
        """The ranks share a step's rows. Each kind counts by its mean square."""
        ranks, groups = parallel.world_size(), []
        counts, by_residual = rows_for(self.scaled, len(theta)), has_few_inputs(self.scaled)
        for kind, wanted, inside in zip((batch.inside, ~batch.inside), counts, (1, 0), strict=True):
            rows = kind.nonzero()[:, 0]
            if not (count := min(len(rows), wanted // min(ranks, SHARES))):
                continue
            rows, factor = rows[: CANDIDATES * count], (count * ranks) ** -0.5 / self.value.spread
            if inside and by_residual and len(rows) >= 2 * count:
                size = self._errors([self._group(batch, rows, factor)], theta).abs()
                density = 0.5 + 0.5 * (size / size.mean()).nan_to_num(1)
                generator = make_generator(step, "rows", parallel.rank(), device=size.device)
                picks = torch.multinomial(density, count, generator=generator)
                groups.append(self._group(batch, rows[picks], factor / density[picks].sqrt()))
            else:
                groups.append(self._group(batch, rows[:count], factor))
        return groups

    def _group(self, batch: Transition, rows: Tensor, factor: Tensor | float) -> Group:
        residuals = Residuals(self.scaled, batch.take(rows), self.value.level)
        scaled, scale = self.scaled, residuals.importance * factor
        if self._spares_walls:
            # Walkers spend little time beside a wall that absorbs them. Counted in full, the
            # residuals there would keep a layer or a corner's singularity from forming.
            depth = -scaled.domain.distance(scaled.frame.position(residuals.step.state))
            near = (depth / (0.1 * scaled.thickness)).clamp(0.01, 1)
            scale = torch.where(residuals.step.inside, scale * near, scale)
        return residuals, scale

    def _values(self, theta: Tensor, rows: Residuals) -> Tensor:
        return self._tangent.values(theta, rows.states) * self.value.spread

    def _errors(self, groups: list[Group], theta: Tensor) -> Tensor:
        return torch.cat([rows.errors(self._values(theta, rows)) * scale for rows, scale in groups])

    def _jacobian(self, groups: list[Group], theta: Tensor) -> Tensor:
        counts = [len(scale) for _, scale in groups]
        jacobian = theta.new_empty(sum(counts), len(theta))
        for (rows, scale), out in zip(groups, jacobian.split(counts), strict=True):
            factors = rows.sensitivities(partial(self._values, theta, rows))
            factors *= scale[:, None] * self.value.spread
            self._tangent.jacobian(theta, rows.states, factors, out)
        return jacobian
