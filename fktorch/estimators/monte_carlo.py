"""Monte Carlo on the Feynman-Kac formula: the baseline against which training is validated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count, warn
from fktorch.estimators.decisions.monte_carlo import dual_bound, estimate_decisions
from fktorch.estimators.gradient import gradient_stencil
from fktorch.estimators.point_walks import PointWalks
from fktorch.estimators.systems.monte_carlo import estimate_system
from fktorch.estimators.walking import MAX_STEPS
from fktorch.models.identified import Identified
from fktorch.models.solution import Solution
from fktorch.problems.extent import as_points, contains, warn_outside
from fktorch.problems.normalize import check_has_solution
from fktorch.problems.parameters import middles, within
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.walks.stepper import Stepper, coarsened


@dataclass(frozen=True)
class Estimate:
    """Monte Carlo results for N points, each a float64 tensor [N]; NaN outside the domain.

    For coupled diffusions they are [N, m], with a column for each unknown.

    Attributes:
        mean: The estimate of u.
        stderr: Its standard error, which leaves out the bias of a time step.
        truncated: How many walks met the step limit. They count with what they had earned.
        stepper: The stepper, with its defaults filled in. For a family it is one member's, with
            a time step if any has one.
        steps: Walker steps taken for `mean`, over all points.
        bias: With Euler steps, the estimate at twice the step less `mean`. For a rule of first
            order that is the bias of `mean`. It is 0 with stars, which have no time step.
        bias_stderr: Its standard error.
        gradient: [N, d] the estimate of ∇u, if it was asked for.
        gradient_stderr: Its standard errors.
        side: −1 if `mean` is a lower bound on u, and 1 if it is an upper one. It is 0 if nothing
            is decided, or if decisions pull both ways.
        dual: Where walkers may stop, the bound from the other side than `mean`.
        dual_stderr: Its standard error.
        linearised: Whether the equation was linearised at the control, which leaves out the
            square of the control's error.
        note: With callables, what size of feature in them could have been missed.
    """

    mean: Tensor
    stderr: Tensor
    truncated: Tensor
    stepper: Stepper
    steps: int
    bias: Tensor | None = None
    bias_stderr: Tensor | None = None
    gradient: Tensor | None = None
    gradient_stderr: Tensor | None = None
    linearised: bool = False
    note: str | None = None
    dual: Tensor | None = None
    dual_stderr: Tensor | None = None
    side: int = 0

    def __repr__(self) -> str:
        pairs = zip(
            self.mean.flatten()[:6].tolist(), self.stderr.flatten()[:6].tolist(), strict=True
        )
        shown = ", ".join(f"{mean:.6g} ± {stderr:.1e}" for mean, stderr in pairs)
        more = f", … at {len(self.mean)} points" if len(self.mean) > 6 else ""
        return f"<Estimate {shown}{more}, by {self.stepper.label()}>"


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
    gradient: bool = False,
) -> Estimate:
    """Estimate u at `points` [N, D] from `walks` walks each, on the device of `points`.

    A point is a position, then any time, and then a value for each parameter that has a range.

    Args:
        stepper: By default spheres or stars where they apply, since they have no time step.
        control: A solution whose TD errors the walks add up instead of their rewards. The better
            it is, the smaller the variance; a bad one adds no bias. A forcing that depends on u
            or grad needs one, at which it is linearised. So does an obstacle: walks stop where the
            control touches it, which gives a lower bound on u. So do controls and dates that
            decide: walks follow its policy, which bounds u from one side.
        max_steps: Cut a walk off after this many steps, with a warning.
        check_bias: With Euler steps, walk again at twice the step to fill in `bias`.
        progress: Show progress on standard error and, before a long wait, how long it will be.
        distributed: Share the walks among the ranks of torch.distributed, which all must call.
        gradient: Also estimate ∇u, by walks from up to five points along each axis.
    """
    walks, max_steps = check_count("walks", walks, 2), check_count("max_steps", max_steps)
    shape = check_is_problem(problem).dim, problem.horizon is not None, problem.ranges
    points = as_points(points, *shape).detach()
    if problem.inference is not None:
        if not isinstance(control, Identified):
            raise InputError(
                "walks need values for the unknowns that are found from data; train the problem, "
                "and give the result as the control"
            )
        problem = control.stated(problem)[0]
    control = control.solved if isinstance(control, Identified) else control
    if problem.normalize:
        raise InputError(
            "with normalize, walks never end, so Monte Carlo has no estimate; "
            "use `fktorch train` or fk.solve"
        )
    if problem.ranges:
        options: Any = {"stepper": stepper, "control": control, "max_steps": max_steps}
        options |= {"check_bias": check_bias, "distributed": distributed, "gradient": gradient}
        one = partial(monte_carlo, walks=walks, progress=progress, **options)
        return _by_members(problem, points, check_count("seed", seed, 0), one)
    if problem.system is not None:
        if gradient:
            raise InputError(
                "walks do not give the gradient of coupled diffusions; train them instead"
            )
        return Estimate(
            **estimate_system(problem, points, walks, stepper, control, seed, max_steps, check_bias)
        )
    scaled = problem.scaled_around(points)
    check_has_solution(scaled)
    if problem.decisions:
        if gradient:
            raise InputError(
                f"walks do not give a gradient with {problem.decisions.named}; train it"
            )
        given = stepper, control, seed, max_steps, check_bias
        return Estimate(**estimate_decisions(scaled, points, walks, *given))
    rank, ranks = (parallel.rank(), parallel.world_size()) if distributed else (0, 1)
    walker = PointWalks(scaled, stepper, control, max_steps, seed, rank, ranks)
    if ranks > 1:
        asked = {"points": points.cpu().nan_to_num(), "walks": walks, "gradient": gradient}
        asked |= {"stepper": walker.stepper.settings(), "check_bias": check_bias}
        parallel.check_agreement(problem.describe() | asked)
    inside = contains(problem.domain, scaled.frame, points)
    warn_outside(inside, scaled.frame)
    state = scaled.frame.to_state(points[inside])
    walker.prepare(state, walks)
    coarse = coarsened(walker.stepper, scaled) if check_bias else None

    def spread(values: Tensor, outside: float = torch.nan) -> Tensor:
        return values.new_full((len(points), *values.shape[1:]), outside).index_put(
            (inside,), values
        )

    walker.progress = progress
    (gap, variance, cut), steps = walker(state, walks, "walks")
    mean = walker.control_at(state) + gap
    found: dict[str, Any] = {"linearised": problem.nonlinear, "note": scaled.survey.blind_spot()}
    found["side"] = -(problem.obstacle is not None)
    if found["side"] and scaled.timed and control and not problem.nonlinear:
        dt = stepper.dt if stepper else None
        dual = dual_bound(scaled, control, state, dt, walks, seed, max_steps)
        found |= {"dual": spread(dual[0]), "dual_stderr": spread(dual[1])}
    if coarse is not None:
        (other, noise, _), _ = walker(state, walks, "bias", coarse)
        found |= {"bias": spread(other - gap), "bias_stderr": spread((variance + noise).sqrt())}
    elif check_bias and walker.stepper.dt == 0:
        found |= {name: spread(torch.zeros_like(gap)) for name in ("bias", "bias_stderr")}
    if gradient:
        nodes, weights = gradient_stencil(scaled, state, walks)
        # In many dimensions the 5d nodes share as many walks as those of three would take.
        each = max(2, walks * 3 // max(3, scaled.dim))
        table = nodes.new_zeros(3, *weights.shape)
        table[:, weights != 0], _ = walker(nodes[weights != 0], each, "gradient")
        slope = (weights * table[0]).sum(2) + walker.control_slope(state)
        noise, cut = (weights.square() * table[1]).sum(2).sqrt(), cut + table[2].sum((1, 2))
        found["gradient"] = spread(slope / scaled.frame.scale)
        found["gradient_stderr"] = spread(noise / scaled.frame.scale)
    estimate = Estimate(
        spread(mean), spread(variance.sqrt()), spread(cut, 0), walker.stepper, steps, **found
    )
    if problem.nonlinear and (gap.abs() > 0.02 * walker.size).any():
        warn(
            "the control is over 2% off, so the equation linearised at it is a poor guide; "
            "train it for longer"
        )
    if cut.any():
        warn(
            f"{int(cut.sum())} walks from {int(cut.count_nonzero())} points were cut off at the "
            f"limit of {max_steps} steps, which biases those estimates; raise the limit or dt"
        )
    return estimate


def _by_members(
    problem: Problem, points: Tensor, seed: int, estimate: Callable[..., Estimate]
) -> Estimate:
    """Points with the same parameters make one problem, which takes its own stepper."""
    width, ranges = points.shape[1] - len(problem.ranges), problem.ranges
    valid = torch.ones_like(points[:, 0], dtype=torch.bool)
    for column, (name, ends) in enumerate(ranges.items(), width):
        valid &= (held := within(points[:, column], ends))
        count = int((~held).sum())
        if count:
            span = f"{name}'s range, {ends[0]:g} to {ends[1]:g}"
            warn(f"{count} of {len(points)} points lie outside {span}, and get nan")
    members, group = points[valid, width:].unique(dim=0, return_inverse=True)
    parts, rows = [], []
    for number, values in enumerate(members.tolist() or [list(middles(ranges).values())]):
        rows.append(valid.nonzero()[:, 0][group == number])
        member = problem.at(**dict(zip(ranges, values, strict=True)))
        parts.append(estimate(member, points[rows[-1], :width], seed=seed + 2**32 * number))
    return _joined(parts, rows, len(points))


def _joined(parts: list[Estimate], rows: list[Tensor], count: int) -> Estimate:
    """One for `count` points, from those for the points in each of `rows`.

    Members can differ in their terms. Where some need a time step, it is that stepper's bias that
    must be told.
    """
    lead = next((part for part in parts if part.stepper.dt), parts[0])
    joined: dict[str, Any] = {"steps": sum(part.steps for part in parts)}
    for name in vars(lead):
        found = [(getattr(part, name), where) for part, where in zip(parts, rows, strict=True)]
        found = [(own, where) for own, where in found if isinstance(own, Tensor)]
        if found:
            like, blank = found[0][0], 0 if name == "truncated" else torch.nan
            joined[name] = like.new_full((count, *like.shape[1:]), blank)
            for own, where in found:
                joined[name][where] = own
    return replace(lead, **joined)
