"""Monte Carlo for coupled diffusions, at the user's points or as a baseline."""

from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, warn
from fktorch.estimators.systems.switching import Function, Switching
from fktorch.estimators.systems.walks import at_points
from fktorch.models.solution import Solution
from fktorch.problems import regimes
from fktorch.problems.extent import contains, warn_outside
from fktorch.problems.problem import Problem
from fktorch.problems.sketch import system_of
from fktorch.randomness import make_generator
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper


def estimate_system(
    problem: Problem,
    points: Tensor,
    walks: int,
    stepper: Stepper | None,
    control: Solution | None,
    seed: int,
    max_steps: int,
    check_bias: bool,
) -> dict[str, Any]:
    """The fields of an `Estimate`, each [N, m]."""
    regimes.regimes_of(problem)  # which refuses equations that have no walks
    if stepper is not None and stepper != Euler(stepper.dt):
        raise InputError("coupled diffusions take Euler steps with the default rules; give only dt")
    scaled, size = problem.scaled, len(system_of(problem.scaled))
    inside = contains(problem.domain, scaled.frame, points)
    warn_outside(inside, scaled.frame)
    guide, starts = (
        None if control is None else _as_function(control, problem),
        points[inside].cpu(),
    )
    walker = Switching(problem, stepper.dt if stepper else None, guide)

    def spread(values: Tensor, outside: float = torch.nan) -> Tensor:
        return (
            values.new_full((len(points), size), outside)
            .index_put((inside.cpu(),), values)
            .to(points)
        )

    (gap, variance, cut), steps = at_points(
        walker, starts, size, walks, make_generator(seed, "walks"), max_steps
    )
    found = {
        "mean": spread(gap + (guide(starts) if guide else 0)),
        "stderr": spread(variance.sqrt()),
    }
    if check_bias:
        coarse = Switching(problem, 2 * walker.dt, guide)
        (other, noise, _), _ = at_points(
            coarse, starts, size, walks, make_generator(seed, "bias"), max_steps
        )
        found |= {"bias": spread(other - gap), "bias_stderr": spread((variance + noise).sqrt())}
    linearised = not regimes.regimes_of(problem).coupling.linear
    if (
        linearised
        and guide
        and (gap.abs() - 3 * variance.sqrt() > 0.02 * guide(starts).abs().amax(0)).any()
    ):
        warn(
            "the control is over 2% off, so the equations linearised at it are a poor guide; "
            "train it for longer"
        )
    if cut.any():
        warn(
            f"{int(cut.sum())} walks were cut off at the limit of {max_steps} steps, which "
            "biases the estimates; raise the limit or dt"
        )
    return found | {
        "truncated": spread(cut, 0),
        "stepper": walker.steppers[0],
        "steps": steps,
        "linearised": linearised,
    }


def baseline(problem: Problem, generator: Generator) -> tuple[Tensor, Tensor, Tensor] | None:
    """A few states [N, D], with means and variances [N, m], if plain walks end soon."""
    if (
        problem.ranges
        or regimes.refusal(problem)
        or not regimes.regimes_of(problem).coupling.linear
    ):
        return None
    scaled, size = problem.scaled, len(system_of(problem.scaled))
    states = scaled.support.sample(16, generator)
    walks = max(8, 2048 // size // max(scaled.dim, 8))
    (mean, variance, cut), _ = at_points(
        Switching(problem), scaled.frame.to_user(states), size, walks, generator, 250
    )
    return None if cut.mean() > 0.02 * walks else (states, mean, variance)


def _as_function(control: Solution, problem: Problem) -> Function:
    fixed: Any = {
        name: problem.parameters[name]
        for name in control.frame.ranges
        if name in problem.parameters
    }
    control = control.on_cpu().at(**fixed)
    if (
        control.columns != system_of(problem.scaled).columns
        or control.frame.columns != problem.scaled.frame.columns
    ):
        raise InputError(
            f"the control gives {', '.join(control.columns)} at "
            f"({', '.join(control.frame.columns)}), which are not this problem's"
        )
    return lambda points: (
        control.value(control.frame.to_state(points)).view(len(points), -1).detach()
    )
