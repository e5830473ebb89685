"""Where a solution is wanted and defined: query points, and the reach of unbounded problems."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, warn
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import format_point
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import within
from fktorch.problems.statement import Statement
from fktorch.randomness import integers, make_generator, uniform

#: Walkers on an unbounded domain are taken to stay within this many standard deviations.
DEVIATIONS = 3.0
#: Points written with seven digits, or in float32, count as on the boundary.
_TYPED_ROUNDING = 2e-7


def as_points(given: Any, dim: int, timed: bool, parameters: Collection[str] = ()) -> Tensor:
    """A list, array or tensor of points, or one point, as float64 [N, D]."""
    width = dim + timed + len(parameters)
    points = _as_tensor(given)
    if points.ndim < 2 and (width == 1 or points.numel() in (0, width)):
        points = points.reshape(-1, width)
    if points.ndim != 2 or points.shape[1] != width:
        others = ", ".join((["t"] if timed else []) + list(parameters))
        columns = f"{dim} coordinates" + (f" and then {others}" if others else "")
        raise InputError(
            f"points must have shape [N, {width}] ({columns}), not {list(points.shape)}"
        )
    return (points.cpu() if points.is_mps else points).double()


def flattened(given: Any) -> tuple[Tensor, torch.Size | None]:
    """Points [..., D] as [N, D], and their shape without D if that had several dimensions."""
    points = _as_tensor(given)
    return (points.flatten(0, -2), points.shape[:-1]) if points.ndim > 2 else (points, None)


def _as_tensor(given: Any) -> Tensor:
    try:
        return given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, np.float64))
    except (TypeError, ValueError):
        raise InputError("points must be numbers, with as many in each row") from None


def margin(domain: Domain, frame: Frame) -> float:
    """How far outside the domain, in the user's units, a point still counts as on its boundary."""
    shortest = float((frame.high - frame.low).min()) / 2
    return max(_TYPED_ROUNDING * shortest, 2 * rounding(domain, frame) * frame.scale)


def rounding(domain: Domain, frame: Frame) -> float:
    """The relative error of a boundary point's coordinates; large offsets cost digits."""
    return domain.rounding + 2e-15 * float(frame.center.abs().max()) / frame.scale


def snapped(domain: Domain, frame: Frame, x: Tensor) -> Tensor:
    """Positions [N, d], with each coordinate that is a bound or a short decimal made exactly so.

    Scaling a wall at y = 0 and back can leave −1e-17, for which `y >= 0` and atan2 go wrong.
    """
    tolerance = 2e-15 * (frame.scale + float(frame.center.abs().max()))
    decimal = x.round(decimals=7 - math.floor(math.log10(frame.scale)))
    for exact in (decimal, domain.low.to(x), domain.high.to(x)):
        x = torch.where((x - exact).abs() <= tolerance, exact, x)
    return x + 0.0  # not −0


def contains(domain: Domain, frame: Frame, points: Tensor) -> Tensor:
    """[N] whether each of the user's points [N, D] is in the domain, its time and its ranges."""
    if not math.isfinite(points.detach().sum()) and not (finite := points.isfinite().all(1)).all():
        return finite.masked_scatter(finite, contains(domain, frame, points[finite]))
    points = frame.wrapped_points(points.detach())
    valid = domain.distance(frame.position(points)) <= margin(domain, frame) + domain.sag
    if frame.horizon is not None:
        valid &= (frame.time(points) / frame.horizon - 0.5).abs() <= 0.5 + _TYPED_ROUNDING
    for values, ends in zip(frame.parameters(points).T, frame.ranges.values(), strict=True):
        valid &= within(values, ends)
    return valid


def warn_outside(inside: Tensor, frame: Frame) -> None:
    """One warning that counts the points that get NaN."""
    count = int((~inside).sum())
    if count:
        span = "" if frame.horizon is None else f" or the times 0 to {frame.horizon:g}"
        for name, (low, high) in frame.ranges.items():
            span += f" or {name}'s range, {low:g} to {high:g}"
        warn(f"{count} of {len(inside)} points lie outside the domain{span}, and get nan")


def sample_region(
    region: Domain | Tensor, domain: Domain, count: int, generator: Generator
) -> Tensor:
    """[count, d] points of a region (a domain, or points [M, d]) that lie in the domain."""
    if isinstance(region, Tensor):
        return region.to(generator.device)[integers(generator, len(region), count)]
    found = []
    for _ in range(200):
        x = region.sample(max(count, 64), generator)
        found.append(x[domain.distance(x) < 0])
        if sum(map(len, found)) >= count:
            return torch.cat(found)[:count]
    raise InputError("region lies outside the domain, or nearly all of it does")


def find_frame(problem: Statement, region: Domain | Tensor | None) -> Frame:
    """The domain's bounds or, where it has none, as far as walkers get from the region."""
    domain, others = problem.domain, (problem.horizon, problem.ranges, problem.periodic)
    if region is None or domain.bounded:
        return Frame(domain.low, domain.high, *others)
    x = sample_region(region, domain, 257, make_generator(0, "frame"))
    depth = -domain.distance(x)
    if depth.min() < -_TYPED_ROUNDING * x.abs().max():
        raise InputError(
            f"region: the point {format_point(x[depth.argmin()])} is outside the domain"
        )
    low, high = (
        (region.amin(0), region.amax(0))
        if isinstance(region, Tensor)
        else (region.low, region.high)
    )
    t = (
        None
        if problem.horizon is None
        else torch.linspace(0, problem.horizon, len(x), dtype=x.dtype, device="cpu")
    )
    if problem.ranges:
        first, last = x.new_tensor(list(problem.ranges.values())).T
        values = first.lerp(last, uniform(make_generator(0, "ranges"), len(x), len(first)))
        t = values if t is None else torch.cat([t[:, None], values], 1)
    variance = problem.diffusion(x, t).deviation.square().mean(0).expand(problem.dim)
    if problem.decisions:
        variance = variance + problem.decisions.spreading(x, t)
    if problem.horizon is not None:
        duration = 2 * problem.horizon
    else:
        # A steady walk lasts until it is absorbed, or until it finds a wall.
        deepest = float(depth.max().nan_to_num(posinf=np.inf if problem.infinity is None else 0))
        length = max(deepest, float((high - low).max()) / 2) or 1.0
        rate, spreading = (
            float(problem.absorption(x, t=t).mean()),
            max(float(variance.max()), 1e-300),
        )
        lifetime = 2 / rate if rate > 0 else np.inf
        terms = (problem.forcing, problem.diffusion.field, problem.drift, problem.absorption)
        if all(term.constant is not None for term in terms):
            # Nothing varies on the scale of a point's depth, however near a wall it lies.
            floor = min(_thinnest(domain), (spreading * lifetime) ** 0.5)
            length = max(length, floor if floor < np.inf else 0.0)
        duration = min(length**2 / spreading, lifetime)
        if (problem.absorption.constant is None or problem.normalize) and not np.isfinite(duration):
            duration = (float((high - low).max()) / 6 or 1.0) ** 2 / spreading
        if not np.isfinite(duration):
            raise InputError(
                "the problem is ill-posed: with no boundary, no absorption and no time, "
                "nothing fixes the solution"
            )
    shift = problem.drift(x, t=t).mean(0) * duration / 2 * (problem.normalize is None)
    spread = DEVIATIONS * (variance * duration).sqrt()
    low, high = low - spread + shift.clamp_max(0), high + spread + shift.clamp_min(0)
    still = (high <= low) * (1e-3 * high.abs()).clamp_min(1e-3)  # axes along which nothing moves
    still[list(problem.periodic)] = torch.inf
    return Frame((low - still).maximum(domain.low), (high + still).minimum(domain.high), *others)


def _thinnest(domain: Domain) -> float:
    """The least thickness of the shapes that a domain is made of."""
    return (
        min(map(_thinnest, domain.parts)) if isinstance(domain, Combination) else domain.thickness
    )
