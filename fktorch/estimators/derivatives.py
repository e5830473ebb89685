"""`derivative`: a solution's derivatives in position, time and parameters, and their errors.

The residual is the error's own second derivative, and its first lies between that and the error
itself (the inequality of Landau and Kolmogorov). Nothing measures the error's change with a
parameter, unless the model has members, so that is taken to have a few waves across the range.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.obstacle import Obstacle
from fktorch.errors import InputError, warn
from fktorch.estimators.residuals import jet_of
from fktorch.geometry.vectors import distances
from fktorch.models.model import declared
from fktorch.models.solution import Solution, check_is_solution
from fktorch.models.system_solution import SystemSolution
from fktorch.models.value import Value
from fktorch.problems.extent import flattened
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import check_names, is_wide, middles
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import local_lengths
from fktorch.randomness import make_generator, normal
from fktorch.samplers.points import interior_points

#: The least wave number of the error, over a length across which u changes.
_WAVES = 5.0
#: An error above this share of a derivative, or of its usual size, is warned of.
_DOUBTFUL = 0.1
_NEIGHBOURS, _CHUNK = 3, 2048


class Derivative(NamedTuple):
    """Float64 tensors [...]. `error` is absolute, and tells the size of the error and no more."""

    value: Tensor
    error: Tensor


def derivative(solution: Solution, points: Any, *names: str) -> Derivative:
    """The derivative of u at `points` in one or two of x1…xd, t and the ranged parameters.

    It warns where the error may be over a tenth of the derivative.
    """
    points, batch = flattened(points)
    found = derivatives(solution, points, [names])[0]
    return Derivative(*(each.unflatten(0, batch) for each in found)) if batch else found


def derivatives(
    solution: Solution, points: Any, wanted: Sequence[Sequence[str]]
) -> list[Derivative]:
    """Several at the same points, which share the work of judging them."""
    solution = check_is_solution(solution).on_cpu()
    frame = solution.frame
    orders = [columns_of(solution, names) for names in wanted]
    if isinstance(solution, SystemSolution):
        return [_of_system(solution, points, columns) for columns in orders]
    inside = solution(points).isfinite()
    state = frame.to_state(solution.as_points(points).detach()[inside])
    problem, whole = solution.stated()
    sampled = problem.scaled.frame.to_user(problem.scaled.support.sample(512, make_generator(0)))
    usual, answer = frame.to_state(sampled).to(state), solution.answer
    with torch.no_grad():
        size = solution.summary.get("size") or float(answer(usual).square().mean().sqrt())
    doubts = _Doubts(solution, problem.scaled if whole else None, size, state)
    found, coarser = [], declared(solution.model).coarser()
    for columns in orders:
        unit, label = float(frame.unit[columns].prod()), column_label(frame, columns)
        values, errors = _differentiated(answer, state, columns), doubts.error(columns)
        if coarser is not None and max(columns) >= frame.moving:
            # What the last members changed stands for what the next ones would.
            other = _differentiated(Value(coarser, answer.level, answer.spread), state, columns)
            errors = errors + (values - other).abs()
        typical = float(_differentiated(answer, usual, columns).abs().nanquantile(0.75))
        least = max(typical / 2, 1e-2 * size / float(frame.reach[columns].prod()))
        count = int((~(errors <= _DOUBTFUL * values.abs().clamp_min(least))).sum())
        if count:
            cause = "its error there may be over a tenth of it, as happens beside a corner, a kink "
            cause += "or the edge of a contact region, or with a poor solution"
            if math.isnan(doubts.usual):
                cause = "the solution has no error estimate that holds"
            warn(f"{label} cannot be trusted at {count} of {len(inside)} points: {cause}")
        blank = state.new_full((len(inside),), torch.nan)
        found.append(
            Derivative(*(blank.masked_scatter(inside, v / unit) for v in (values, errors)))
        )
    return found


def _of_system(solution: SystemSolution, points: Any, columns: list[int]) -> Derivative:
    """[N, m] twice. The errors are the same derivative of what the solution may be off by."""
    frame, values = solution.frame, solution(points)
    inside = values.view(len(values), -1)[:, 0].isfinite()
    state, unit = (
        frame.to_state(solution.as_points(points).detach()[inside]),
        frame.unit[columns].prod(),
    )
    found = []
    for read in (solution.value, solution.errors().rivals()[0].value):
        each = (
            lambda s, c=c, read=read: read(s).view(len(s), -1)[:, c]
            for u in solution.unknowns
            for c in u.components
        )
        own = torch.stack([_differentiated(one, state, columns) / unit for one in each], 1)
        found.append(own.new_full((len(values), own.shape[1]), torch.nan).index_put((inside,), own))
    gaps = (found[1] - found[0]).abs()
    return Derivative(found[0].view_as(values), (2 * gaps + gaps.nanmean(0)).view_as(values))


def columns_of(solution: Solution, names: Sequence[str]) -> list[int]:
    """The columns of a point that one or two names stand for."""
    frame, fixed = solution.frame, solution.problem.get("parameters") or {}
    if not 1 <= len(names) <= 2:
        raise InputError(
            f"a derivative takes one or two names, such as x1 or x1,t, not {len(names)}"
        )
    letters = "xyz"[: frame.dim] if frame.dim <= 3 else ""
    known = {letter: column for column, letter in enumerate(letters)}
    known |= {name: column for column, name in enumerate(frame.columns)}
    for name in (name for name in names if name not in known):
        if name in fixed:
            raise InputError(
                f"{name} has one value here; for a derivative in it, train over a range"
            )
        if str(name).lower() in map(str.lower, frame.ranges):
            check_names([name], frame.ranges)
        listed = (
            frame.columns[: min(frame.dim, 3)]
            + (["…"] if frame.dim > 3 else [])
            + frame.columns[frame.dim :]
        )
        raise InputError(f"there is no derivative in {name!r:.50}; use {', '.join(listed)}")
    return [known[name] for name in names]


def column_label(frame: Frame, columns: Sequence[int], name: str = "u") -> str:
    """Such as du_dx1 or d2u_dx1_dt."""
    return "_d".join(["d2"[: len(columns)] + name, *(frame.columns[c] for c in columns)])


def _differentiated(value: Callable[[Tensor], Tensor], state: Tensor, columns: list[int]) -> Tensor:
    """[N] in the units of the states."""
    parts = [state.new_zeros(0)]
    with torch.inference_mode(False), torch.enable_grad():
        for part in state.split(_CHUNK // 4) if len(state) else ():
            part = part.clone().requires_grad_()
            result = value(part)
            for column in columns:
                if not result.requires_grad:
                    result = torch.zeros_like(result)
                    break
                options: Any = {"create_graph": True, "materialize_grads": True}
                result = torch.autograd.grad(result.sum(), part, **options)[0][:, column]
            parts.append(result.detach())
    return torch.cat(parts)


class _Doubts:
    """What is known of the error around N states. Without its problem, only its usual size is."""

    def __init__(
        self, solution: Solution, scaled: ScaledProblem | None, size: float, state: Tensor
    ) -> None:
        summary, frame, self._frame = solution.summary, solution.frame, solution.frame
        error = None if "estimate_doubt" in summary else summary.get("estimated_error")
        self.usual = math.nan if error is None else size * max(error, 1e-13)
        lengths = frame.reach.to(state).repeat(len(state), 1)
        for column, (low, high) in enumerate(frame.ranges.values(), frame.moving):
            if is_wide((low, high)):
                here = frame.to_user(state)[:, column] * math.log(high / low) / 2
                lengths[:, column] = here / frame.unit[column]
        self._misfit, self._depth = torch.zeros_like(state[:, 0]), torch.ones_like(state[:, 0])
        self._waves = _WAVES / lengths
        if scaled is None or scaled.statement.conducts_nonlinearly or scaled.statement.decisions:
            return
        if not len(state):
            return
        self._waves[:, : frame.dim] = _WAVES / local_lengths(scaled).to(state)
        # Features and cells that are graded towards a corner follow u only so far into it.
        member, model = solution.stated()[0].at(**middles(frame.ranges)), declared(solution.model)
        graded = not model.bases or any(basis.harmonic for basis in model.bases)
        self._corners = member.scaled.singular_points[: None if graded else 0].to(state)
        variance = scaled.volatility(scaled.probes).deviation.square().mean(0)
        self._least_spreading = 1e-2 * variance.to(state)
        with torch.no_grad():
            for rows in torch.arange(len(state), device=state.device).split(
                _CHUNK // frame.dim + 1
            ):
                self._inspect(scaled, solution.value, state[rows], rows)

    def error(self, columns: list[int]) -> Tensor:
        """[N] of the derivative in these columns of the states."""
        across = sum(column < self._frame.dim for column in columns)
        others = [column for column in columns if column >= self._frame.dim]
        at_wall = self._misfit / self._depth**across * self._waves[:, others].prod(1)
        return self.usual * self._waves[:, columns].prod(1) + at_wall

    def _inspect(self, scaled: ScaledProblem, value: Value, state: Tensor, rows: Tensor) -> None:
        frame, generator = scaled.frame, make_generator(0, "neighbours", device=state.device)
        x, lengths = frame.position(state), local_lengths(scaled).to(state)
        # At the point itself the residual may pass through 0, or straddle two of a model's cells.
        near = state.repeat(_NEIGHBOURS, 1)
        moved = frame.position(near) + 0.01 * lengths * normal(generator, len(near), frame.dim)
        near = frame.moved(near, moved).where(scaled.domain.distance(moved)[:, None] < 0, near)
        if scaled.timed:
            frame.time(near).clamp_min_(1e-4)
        residual = _residual(scaled, value, near).view(_NEIGHBOURS, -1).median(0).values
        rate = 1.5 * residual / self.usual
        spreading = scaled.volatility(state).deviation.square().expand_as(x) / 2
        spreading = spreading.maximum(self._least_spreading)
        waves = self._waves[rows]
        waves[:, : frame.dim] = frame.position(waves).maximum(
            (rate[:, None] / spreading).sqrt().nan_to_num(0, 0)
        )
        if scaled.timed:
            waves[:, frame.dim] = frame.time(waves).maximum(rate)
        self._waves[rows] = waves
        if not scaled.support.has_walls:
            return
        # A wall's misfit leaves no residual, and fades over its distance.
        foot, outward = scaled.domain.project(x)
        wall = frame.moved(state, foot)
        held, data, _ = scaled.walls.condition(wall)
        held = held & ~scaled.is_idle(wall, outward)
        held &= (foot - x).norm(dim=1) < 0.2 * lengths.min()
        misfit, floor = held * (value(wall) - data).abs(), float(lengths.min()) / 30
        depth = scaled.domain.distance(x).abs().clamp_min(floor)
        if len(self._corners):
            gap = distances(x, self._corners).amin(1)
            misfit, depth = misfit + self.usual * (gap < floor), depth.minimum(gap + 1e-9)
        self._misfit[rows], self._depth[rows] = misfit, depth


def _residual(scaled: ScaledProblem, value: Value, state: Tensor) -> Tensor:
    """[N] its size. Where u touches an obstacle, it should be the obstacle's own."""
    equation, points = FeynmanKac(scaled), interior_points(scaled, state)
    # Longer steps than training's, or the rounding of a fit whose terms cancel would count.
    points = points._replace(lengths=15 * points.lengths)
    rate = equation.rate(points, jet_of(value, equation, points))
    if scaled.statement.obstacle is not None:
        own = equation.rate(points, Obstacle(equation).pay(points).jet)
        rate = rate.abs().minimum((rate - own).abs())
    return rate[:, 0].abs()
