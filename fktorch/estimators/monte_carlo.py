"""Monte Carlo on the Feynman-Kac formula: the baseline against which training is validated."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress
from torch import Generator, Tensor, nn

from fktorch.errors import AccuracyWarning, InputError, check_count
from fktorch.estimators.walking import MAX_STEPS, Tally, run_walks
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.extent import as_points, contains, warn_outside
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.walks.defaults import for_walks
from fktorch.walks.stepper import Stepper, coarsened

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Estimate:
    """Monte Carlo results for N points, each a float64 tensor [N]; NaN outside the domain.

    Attributes:
        mean: The estimate of u.
        stderr: Its standard error, which leaves out the bias of a time step.
        truncated: How many walks met the step limit. They count with what they had earned.
        stepper: The stepper, with its defaults filled in.
        steps: Walker steps taken for `mean`, over all points.
        bias: With Euler steps, the estimate at twice the step less `mean`. For a rule of first
            order that is the bias of `mean`.
        bias_stderr: Its standard error.
    """

    mean: Tensor
    stderr: Tensor
    truncated: Tensor
    stepper: Stepper
    steps: int
    bias: Tensor | None = None
    bias_stderr: Tensor | None = None


def monte_carlo(
    problem: Problem,
    points: Any,
    walks: int = 10_000,
    *,
    stepper: Stepper | None = None,
    control: Solution | None = None,
    seed: int = 0,
    max_steps: int = MAX_STEPS,
    check_bias: bool = True,
    progress: bool = False,
    distributed: bool = False,
) -> Estimate:
    """Estimate u at `points` [N, D] from `walks` walks each, on the device of `points`.

    Args:
        stepper: By default spheres where the equation allows, since they have no time step.
        control: A solution whose TD errors the walks add up instead of their rewards. The better
            it is, the smaller the variance; a bad one adds no bias.
        max_steps: Cut a walk off after this many steps, with a warning.
        check_bias: With Euler steps, walk again at twice the step to fill in `bias`.
        progress: Show a progress bar on standard error.
        distributed: Share the walks among the ranks of torch.distributed, which all must call.
    """
    if check_is_problem(problem).nonlinear:
        raise InputError(
            "Monte Carlo cannot do a forcing that depends on u or grad; "
            "use `fktorch train` or fk.solve, which learn it by TD"
        )
    walks, max_steps = check_count("walks", walks, 2), check_count("max_steps", max_steps)
    points = as_points(points, problem.dim, problem.horizon is not None).detach()
    scaled = problem.scaled_around(points)
    stepper = for_walks(scaled, stepper, control is not None)
    rank, ranks = (parallel.rank(), parallel.world_size()) if distributed else (0, 1)
    if ranks > 1:
        asked = {"points": points.cpu().nan_to_num(), "walks": walks, "stepper": stepper.settings()}
        parallel.check_agreement(problem.describe() | asked | {"check_bias": check_bias})
    inside = contains(problem.domain, scaled.frame, points)
    warn_outside(inside, scaled.frame)
    state = scaled.frame.to_state(points[inside])
    base, walking = _known_values(scaled, state)
    value = None if control is None else _in_frame(control, scaled.frame)
    if value is not None and walking.any():
        with torch.no_grad():
            base[walking] = torch.cat([value(part) for part in state[walking].split(8192)])
    # With a control that is all but exact, rounding is left, and more walks do not remove it.
    floor = 0.0 if value is None else _ROUNDING * sum(map(abs, value_scale(scaled)))
    share = (walks + ranks - 1 - rank) // ranks
    coarse = coarsened(stepper, scaled) if check_bias else None

    def run(
        rule: Stepper, generator: Generator, advance: Callable[[int], None]
    ) -> tuple[Tensor, int]:
        """[3, N] mean, variance of the mean, and walks cut off."""
        tally, steps = run_walks(
            scaled,
            rule,
            state[walking],
            share,
            generator,
            control=value,
            max_steps=max_steps,
            progress=advance,
        )
        if ranks > 1:
            tallies, counts = zip(*parallel.gather((tally, steps)), strict=True)
            tally, steps = functools.reduce(Tally.merged, tallies), sum(counts)
        if not tally.mean.isfinite().all():
            cause = "the control, or a negative absorption, is too large"
            if not (problem.domain.bounded or scaled.timed):
                cause = "walkers escape to infinity; bound the domain far away, with a value there"
            raise InputError(f"the walks overflowed: {cause}")
        table = base.new_zeros(3, len(base))
        table[:, walking] = torch.stack([tally.mean, tally.variance_of_mean + floor**2, tally.cut])
        table[0] += base
        whole = base.new_tensor([torch.nan, torch.nan, 0])[:, None].repeat(1, len(points))
        whole[:, inside] = table
        return whole, steps

    with Progress(
        console=Console(stderr=True), transient=True, disable=not progress or rank > 0
    ) as bar:
        task = bar.add_task(
            "Walking", total=int(walking.sum()) * share * (1 if coarse is None else 2)
        )
        advance = functools.partial(bar.advance, task)
        (mean, variance, cut), steps = run(
            stepper, make_generator(seed, "walks", rank, device=points.device), advance
        )
        estimate = Estimate(mean, variance.sqrt(), cut, stepper, steps)
        if coarse is not None:
            (other, spread, _), _ = run(
                coarse, make_generator(seed, "bias", rank, device=points.device), advance
            )
            estimate = replace(estimate, bias=other - mean, bias_stderr=(variance + spread).sqrt())
    if cut.any():
        warnings.warn(
            f"{int(cut.sum())} walks from {int(cut.count_nonzero())} points were cut off at the "
            f"limit of {max_steps} steps, which biases those estimates; raise the limit or dt",
            AccuracyWarning,
            stacklevel=2,
        )
    return estimate


def _known_values(scaled: ScaledProblem, state: Tensor) -> tuple[Tensor, Tensor]:
    """u [N] where a boundary or initial value gives it, and which states [N] still need walks."""
    values, dim = state.new_zeros(len(state)), scaled.dim
    walking = torch.ones_like(values, dtype=torch.bool)
    depth = -scaled.domain.distance(state[:, :dim])
    rows = (depth <= 2 * scaled.support.rounding).nonzero()[:, 0]
    if len(rows):
        state[rows, :dim] = scaled.domain.project(state[rows, :dim]).point
        absorbing, data, _ = scaled.walls.condition(state[rows])
        values[rows], walking[rows] = data * absorbing, ~absorbing
    if scaled.timed and len(rows := (scaled.frame.time(state) <= 0).nonzero()[:, 0]):
        values[rows], walking[rows] = scaled.initial(state[rows]), False
    return values, walking


class _Reframed(nn.Module):
    def __init__(self, solution: Solution, frame: Frame) -> None:
        super().__init__()
        self.solution, self.frame = solution, frame

    def forward(self, state: Tensor) -> Tensor:
        return self.solution.value(self.solution.frame.to_state(self.frame.to_user(state)))


def _in_frame(control: Solution, frame: Frame) -> Value:
    """The control as a function of this problem's states."""
    if not isinstance(control, Solution):
        raise InputError("control must be a solution, as fk.solve and fk.load return")
    if control.frame.columns != frame.columns:
        raise InputError(
            "the control has another dimension than the problem, or differs in having time"
        )
    same = torch.equal(control.frame.origin, frame.origin) and torch.equal(
        control.frame.unit, frame.unit
    )
    return control.value if same else Value(_Reframed(control, frame))
