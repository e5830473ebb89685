"""`calibrate`: the parameters at which a trained family best fits measured values."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from fktorch.errors import InputError, counted, warn
from fktorch.estimators.inverse.misfit import (
    is_significant,
    misfit_message,
    pull,
    unexplained,
    vague_message,
    widening,
)
from fktorch.geometry.vectors import format_point
from fktorch.models.concerns import concern
from fktorch.models.model import declared
from fktorch.models.solution import Solution, check_is_solution
from fktorch.problems.extent import as_points
from fktorch.problems.parameters import check_names, out_of_range, spelled

#: A standard error of this share of half a range says little more than the range itself does.
_VAGUE = 0.4
#: A change in u across half a range that is below this many times the model's error is unseen.
_UNSEEN = 5.0
#: A model may understate its error by this factor. One that is within the second is not to blame.
_UNDERSTATED, _RESOLVED = 10.0, 1e-4
#: The fits that are made from different starts, and the step of their differences.
_STARTS, _STEP = 5, 1e-5


class Calibrated(NamedTuple):
    """A parameter's best value. Its 95% interval reaches 1.96 `stderr` to each side."""

    value: float
    stderr: float


class Minima(NamedTuple):
    """Where S starts ended, the best first."""

    places: Tensor  # [S, P]
    squares: Tensor  # [S]
    jacobian: Tensor  # [N, P] at the best


@torch.no_grad()
def calibrate(
    solution: Solution,
    points: Any,
    values: Any,
    stderr: Any = None,
    *,
    known: Mapping[str, Any] | None = None,
) -> dict[str, Calibrated]:
    """Fit a family's ranged parameters to measured values of u, by least squares.

    The standard errors count the noise and the model's own error. It warns if the data cannot tell
    parameters apart, if the best fit is on the edge of a range, and if it fits poorly.

    Args:
        points: [N, d] positions, and then t if there is time.
        values: [N] what was measured there.
        stderr: The noise of each value, or of all. By default the fit's scatter tells it.
        known: For ranged parameters that are not to be fitted, one value or one for each point.
    """
    solution = check_is_solution(solution).on_cpu()
    if len(solution.columns) > 1:
        raise InputError(
            "calibrate takes readings of one real scalar; in Python, pick it as solution[NAME]"
        )
    frame, known = solution.frame, dict(known or {})
    names = _unknowns(solution, known)
    places = as_points(points, frame.dim, frame.horizon is not None).detach().cpu()
    count, free = len(places), [frame.columns.index(name) for name in names]
    measured = _column("values", values, count, scalar=False)
    noise = None if stderr is None else _column("stderr", stderr, count)
    if noise is not None and noise.min() <= 0:
        raise InputError(
            f"stderr must be positive, but is {noise.min():g} in row {noise.argmin() + 1}"
        )
    if count < len(names) + (noise is None):
        raise InputError(
            f"{counted(count, 'value')} cannot give {counted(len(names), 'parameter')}"
            + (" and the noise; give more, or their stderr" if count == len(names) else "")
        )
    rows = torch.cat([places, frame.origin[frame.moving :].expand(count, -1)], 1)
    for name, given in known.items():
        rows[:, frame.columns.index(name)] = column = _column(name, given, count)
        for end in column.aminmax():
            message = out_of_range(frame.ranges, {name: float(end)})
            if message:
                raise InputError(message)
    inside = solution.contains(rows)
    if not inside.all():
        row = int(inside.int().argmin())
        raise InputError(
            f"row {row + 1}, at {format_point(places[row])}, lies outside the domain or its "
            "times; correct or remove it"
        )

    size = solution.summary.get("size") or float(measured.square().mean().sqrt())
    relative = solution.summary.get("estimated_error")
    if relative is None:
        warn("the solution has no error estimate, so stderr leaves out the model's own error")
    error = size * max(relative or 0.0, 1e-10)
    # No value can count for more than the model's accuracy allows.
    weights = torch.ones_like(measured) if noise is None else 1 / noise.clamp_min(error / 10)
    predict = _predictor(solution, frame.to_state(rows), free)
    minima = _minimise(lambda z: (predict(z) - measured) * weights, len(names), count)
    rows[:, free] = frame.origin[free] + frame.unit[free] * minima.places[0]
    solution(rows)  # for its warning of points outside the region
    ranges = [frame.ranges[name] for name in names]
    best = {
        n: min(max(v, low), high)
        for n, v, (low, high) in zip(names, rows[0, free].tolist(), ranges, strict=True)
    }

    variance = _noise_variance(minima, weights * error, estimated=noise is None)
    spread, vague = _standard_errors(minima.jacobian, variance, weights * error)
    # A model that is in doubt may be far further off than it says, and its errors have a pattern.
    residuals, errors = measured - predict(minima.places[:1])[0], torch.full_like(measured, error)
    misfit = unexplained(rows, measured, residuals, noise, errors, len(names))
    poor = (
        relative is None
        or concern(solution.summary)
        or residuals.square().mean().sqrt() < _UNDERSTATED * error
    )
    if misfit:
        warn(_blamed_on_model(solution, misfit) if poor else misfit_message(misfit))
    # With the noise alone: that which was stated, or what the model's error cannot account for.
    alone = 1.0 if noise is not None else max(variance - (3 * error) ** 2, 0.0)
    least = weights * min(error, _RESOLVED * size)
    if vague and not _standard_errors(minima.jacobian, alone, least)[1]:
        listed = " and ".join(names[number] for number in vague)
        warn(_blamed_on_model(solution, f"it cannot determine {listed}"))
    elif vague:
        warn(vague_message([names[number] for number in vague]))
    elif (other := _rival(minima, variance, weights * error, spread)) is not None:
        there = (frame.origin[free] + frame.unit[free] * other).tolist()
        place = spelled(dict(zip(names, there, strict=True)))
        warn(f"the data fit about as well at {place}, which stderr does not show")
    for name, z, (low, high) in zip(names, minima.places[0].tolist(), ranges, strict=True):
        if abs(z) > 1 - 1e-9 and names.index(name) not in vague:
            warn(
                f"the best fit lies on the edge of {name}'s range, {low:g} to {high:g}, so its "
                "true value may lie beyond, and no stderr holds; train over a wider range"
            )
    stated = (spread * frame.unit[free]).tolist()
    return {name: Calibrated(best[name], each) for name, each in zip(names, stated, strict=True)}


def _unknowns(solution: Solution, known: Mapping[str, Any]) -> list[str]:
    ranges = solution.frame.ranges
    if not ranges:
        raise InputError(
            "the solution has no parameter with a range, so there is nothing to calibrate; "
            "train it with one, as in `parameters: {k: [1, 5]}`"
        )
    fixed = [name for name in known if name in solution.problem["parameters"].keys() - ranges]
    if fixed:
        raise InputError(f"{fixed[0]} had one value in training; leave it out of `known`")
    check_names(known, ranges)
    names = [name for name in ranges if name not in known]
    if not names:
        raise InputError(
            f"{', '.join(ranges)}: all are given with the data, so there is nothing to calibrate; "
            "leave out the columns of those that are to be found"
        )
    return names


def _column(name: str, given: Any, count: int, scalar: bool = True) -> Tensor:
    """[count] finite numbers."""
    try:
        given = given.detach().cpu() if isinstance(given, Tensor) else given
        column = torch.from_numpy(np.asarray(given, np.float64).copy()).squeeze()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    column = column.expand(count) if not column.ndim and (scalar or count == 1) else column
    if column.shape != (count,):
        raise InputError(f"{name} has the shape {list(column.shape)}, but there are {count} points")
    finite = column.isfinite()
    if not finite.all():
        raise InputError(f"{name} must be finite, but is not in row {finite.int().argmin() + 1}")
    return column


def _predictor(solution: Solution, state: Tensor, free: list[int]) -> Callable[[Tensor], Tensor]:
    """From K choices [K, P] of the `free` columns of the states [N, D] to u [K, N]."""
    state, answer = state.to(next(solution.parameters(), state).device), solution.answer
    quick = declared(solution.model).at_places(state) if answer is solution.value else None

    def predict(z: Tensor) -> Tensor:
        states = state.repeat(len(z), 1, 1)
        states[..., free] = z[:, None].to(state)
        if quick is not None:
            return (quick(states) * answer.spread + answer.level).cpu()
        return (
            torch.cat([answer(part) for part in states.flatten(0, 1).split(8192)])
            .view(len(z), -1)
            .cpu()
        )

    return lambda z: torch.cat([predict(part) for part in z.split(2**16 // len(state) + 1)])


def _minimise(residuals: Callable[[Tensor], Tensor], unknowns: int, rows: int) -> Minima:
    """Least squares within [−1, 1], from the best few of many tries that are not neighbours.

    `residuals` maps [K, P] to [K, N], for N `rows`.
    """

    def jacobian(z: np.ndarray) -> Tensor:
        """By differences within the bounds, which take one call of the model."""
        above, below = ((z + step * np.eye(unknowns)).clip(-1, 1) for step in (_STEP, -_STEP))
        up, down = residuals(torch.from_numpy(np.r_[above, below])).chunk(2)
        return (up - down).T / torch.from_numpy((above - below).sum(1))

    count, fits = max(16, min(64 * unknowns, 2**16 // rows)), list[Any]()
    tries = 2 * SobolEngine(unknowns).draw(count, dtype=torch.float64) - 1
    misses, order = residuals(tries).norm(dim=1).sort()
    # SciPy's test of the gradient is absolute, so the units of u are taken out.
    tries, unit = tries[order], float(misses[-1]) or 1.0
    while len(tries) and len(fits) < _STARTS:
        fit = scipy.optimize.least_squares(
            lambda z: residuals(torch.from_numpy(z[None]))[0].numpy() / unit,
            tries[0].numpy(),
            lambda z: jacobian(z).numpy() / unit,
            bounds=(-1, 1),
            method="dogbox",
            gtol=1e-15,
        )
        fits.append(fit.x)
        tries = tries[(tries - tries[0]).abs().amax(1) > 0.4]
    places = torch.from_numpy(np.stack(fits))
    squares, order = residuals(places).square().sum(1).sort(stable=True)
    return Minima(places[order], squares, jacobian(fits[order[0]]))


def _noise_variance(minima: Minima, errors: Tensor, estimated: bool) -> float:
    """That of the weighted values. `errors` [N] are the model's, weighted likewise."""
    squares, spare = minima.squares[0], len(errors) - minima.places.shape[1]
    if estimated:
        return float(squares) / spare * widening(spare) ** 2
    excess = (squares - 9 * errors.square().sum()).clamp_min(0)
    return (
        float(squares) / spare
        if spare and is_significant(excess, squares.new_tensor(spare))
        else 1.0
    )


def _standard_errors(jacobian: Tensor, variance: float, errors: Tensor) -> tuple[Tensor, list[int]]:
    """[P] in halves of the ranges, and the parameters that the data leave vague."""
    _, singular, ways = torch.linalg.svd(jacobian, full_matrices=False)
    along = math.sqrt(variance + pull(errors) ** 2) / singular.clamp_min(1e-300)
    spread = (ways * along[:, None]).norm(dim=0)
    unseen = singular < _UNSEEN * errors.norm()
    spread[(ways[unseen].abs() > 0.03).any(0)] = math.inf
    vague = (ways[unseen | (along > _VAGUE)].abs() > 0.15).any(0) | spread.isinf()
    return spread, vague.nonzero()[:, 0].tolist()


def _rival(minima: Minima, variance: float, errors: Tensor, spread: Tensor) -> Tensor | None:
    """[P] another minimum that fits about as well, if there is one."""
    close = minima.squares < minima.squares[0] + 4 * variance + 4 * errors.square().sum()
    far = ((minima.places - minima.places[0]).abs() > 4 * spread + 1e-4).any(1)
    return next(iter(minima.places[close & far]), None)


def _blamed_on_model(solution: Solution, outcome: str) -> str:
    error = solution.summary.get("estimated_error")
    known = "unknown" if error is None else f"about {error:.1e}"
    return (
        f"the trained model is too poor for these data, as its error is {known}, so {outcome}; "
        "train it for longer or over narrower ranges, or give the readings to `train` as `data`"
    )
