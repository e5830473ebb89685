"""Choose a chart for an unbounded problem, and cut its window out."""

import functools

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.chart import Chart
from fktorch.geometry.csg.domain import Difference, Intersection
from fktorch.geometry.csg.tree import bodies_of
from fktorch.geometry.domain import Domain
from fktorch.geometry.periodic import box_and_holes
from fktorch.geometry.vectors import finite_bounds
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.focus import Focus
from fktorch.problems.problem import Problem, assembled
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.statement import Statement
from fktorch.problems.unbounded import reach
from fktorch.problems.unbounded.terms import in_chart

#: The least distance from a zero of the diffusion that is resolved, beside that of the region.
_NEAREST = 1e-6


def has_chart(problem: Problem) -> bool:
    """A point source, and a body in space with a value at infinity, have exact far fields."""
    exact = problem.point_sources or problem.has_far_field
    return problem.dim <= MOST_DIMENSIONS and not (problem.domain.bounded or exact)


@functools.lru_cache(2)
def cut_out(problem: Problem) -> Problem:
    """The bounded problem, whose scaled one has a `focus`."""
    scaled, chart = problem.scaled, _chart(problem.scaled)
    window, table = (reach.in_time if scaled.timed else reach.steady)(scaled, chart)
    domain: Domain = window
    if problem.normalize:  # The integral is to be that over the user's coordinates.
        window = domain = Box(chart.to_user(window.low), chart.to_user(window.high))
        chart, table = chart._replace(low=window.low, high=window.high), 0 * table
    if _is_plain(problem):  # Axes may be in unrelated units, and each gets the same width.
        if (scaled.timed or "varying-diffusion" in scaled.terms) and not problem.normalize:
            size = window.size()
            chart, domain = chart._replace(unit=size), Box(window.low / size, window.high / size)
            window = domain
    elif problem.periodic or isinstance(problem.domain, Box):
        holes = box_and_holes(problem.domain)[1]
        domain = Difference(window, *holes) if holes else window
    else:
        domain = Intersection(window, problem.domain)
    focus = Focus(scaled.statement, scaled.support, chart, window, table, value_scale(scaled)[1])
    return assembled(in_chart(scaled.statement, chart, domain, focus.beyond), focus)


def _is_plain(problem: Statement) -> bool:
    """Whether it has no shape that stretching would bend."""
    return isinstance(problem.domain, Box) and len(problem.medium.materials) == 1


def _chart(scaled: ScaledProblem) -> Chart:
    statement, frame, domain = scaled.statement, scaled.frame, scaled.statement.domain
    middle, knee = frame.center.clone(), (frame.high - frame.low) / 2
    low, high = middle.clone(), middle.clone()
    if _is_plain(statement):
        for axis in range(scaled.dim):
            found = _vanishing(scaled, axis)
            if found is not None:
                low[axis], high[axis], knee[axis] = found[0], found[0], found[1]
    else:
        shapes = [domain, *(m.domain for m in statement.medium.materials if m.domain is not None)]
        ends = [end for s in shapes for body in bodies_of(s) for end in (body.low, body.high)]
        low, high = finite_bounds(torch.stack([*ends, middle]))
        knee = knee.maximum((high - low) / 2)
        low, high = low - (high - low) / 8, high + (high - low) / 8
    whole = (domain.high - domain.low).isfinite()
    low, high = domain.low.where(whole, low), domain.high.where(whole, high)
    return Chart(low, high, knee, torch.ones_like(knee), domain.low, domain.high)


def _vanishing(scaled: ScaledProblem, axis: int) -> tuple[float, float] | None:
    """Where the diffusion along an axis vanishes, and how near it its root is about in proportion.

    The logarithm of the distance is then the coordinate in which it is even, as that of a price is.
    """
    statement, domain = scaled.statement, scaled.statement.domain
    if statement.diffusion.constant is not None:
        return None
    x, t = scaled.support.user(scaled.support.sample(1, torch.Generator().manual_seed(0)))
    shares = torch.logspace(0, -6, 49, dtype=torch.float64, device="cpu")
    for origin in (0.0, float(domain.low[axis]), float(domain.high[axis])):
        if not 0 < abs(distance := float(x[0, axis]) - origin) < torch.inf:
            continue
        line: Tensor = x.repeat(len(shares), 1)
        line[:, axis] = origin + distance * shares
        inside = domain.distance(line) <= 0
        times = None if t is None else t.expand(int(inside.sum()))
        roots = statement.diffusion(line[inside], times).deviation.expand(-1, scaled.dim)[:, axis]
        roots = roots.expand(int(inside.sum()))
        if inside[1] and roots[-1] < roots[0] * shares[inside][-1] ** 0.3:
            even = shares[inside][(roots < 3 * roots[0] * shares[inside]).cumprod(0).bool()]
            return origin, abs(distance) * max(float(even[-1]), _NEAREST)
    return None
