"""Choose the members of a family one by one, along the parameters that still change u most."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.norms import rms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.members import MOST_DEGREE, Members, leja, stretched, unstretched
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import is_wide, spelled
from fktorch.problems.problem import Problem
from fktorch.training.methods.members.data import data_misses

Degrees = tuple[int, ...]
#: The keys of a boundary part that multiply u.
_FACTORS = ("robin", "convection")
#: There may be so many checks, and one more for each datum.
_AUDITS = 1
#: No check is made for a miss below the first, or within the second of another check.
_ROUNDING, _NEAR = 1e-7, 0.02
#: Data that the polynomial misses by so many times its error do what no member has seen.
UNSEEN = 100.0
_NOTE = "from the members' own errors, and from what the others had missed of each"


class Member(NamedTuple):
    """One problem of the family, as far as it is solved."""

    #: Its parameters, as the variables of the polynomial.
    z: list[float]
    #: The number of its node along each parameter; None for one off the grid, which checks it.
    degrees: Degrees | None
    value: Value
    frame: Frame
    estimate: ErrorEstimate
    #: [N, m] its values at the grid's `states`. A system's unknowns each have a unit of their own.
    values: Tensor


class SparseGrid:
    """The dimension-adaptive sparse grid of Gerstner and Griebel (2003).

    A member's surplus is what the interpolant had missed of it. Those of the members that have no
    successors yet stand for the error that is left.

    Attributes:
        size: The root mean square of u over the family.
    """

    def __init__(self, problem: Problem, states: Tensor, members: list[Member]) -> None:
        self.problem, self.frame, self._states = problem, problem.scaled.frame, states
        self._poles = [_pole(problem, name) for name in problem.ranges]
        self._solved = {m.degrees: m for m in members if m.degrees is not None}
        self._checks = [m for m in members if m.degrees is None]
        parts = [m.value for m in self._solved.values()], [m.frame for m in self._solved.values()]
        self.model = Members(self.frame, *parts, list(self._solved), self._poles)
        self._columns = torch.stack([m.values for m in self._solved.values()], 2)
        # The coefficients of Newton's form, times its terms at their own nodes.
        surpluses = self._columns @ self.model.inverse.T / self.model.inverse.diagonal()
        self._surplus = dict(zip(self._solved, map(rms, surpluses.unbind(2)), strict=True))
        self._surplus[next(iter(self._solved))] = math.inf
        self.size = rms(self._interpolated(states)) or 1.0

    def next(self) -> Degrees | None:
        """The member to solve next; None if none promises more than the members' own error."""
        promises = {d: self._promise(d) for d in self._open()}
        best = max(promises, key=lambda degrees: (promises[degrees], -sum(degrees)), default=None)
        # Surpluses as small as the members' errors may be are noise, and would never fall.
        floor = max(*self.own_errors(), 1e-9) * self.size
        missed = max(self._misses()) * self.size
        # Where the checks are missed by far more than any surplus promises, no direction is known.
        if best and missed > 30 * max(promises[best], floor):
            return min(promises, key=lambda degrees: sum(degrees) + max(degrees))
        return best if best and promises[best] > floor else None

    def audit(self, margin: float = 3.0) -> list[float] | None:
        """A check where the polynomial misses some datum most, if by `margin` times its error."""
        return next((z for _, z in self._unchecked(margin)), None)

    def estimate(self) -> ErrorEstimate:
        """Until a check has been made there, data that the members have not seen count in full."""
        found = self._by_members
        for misses, _ in self._unchecked(UNSEEN):
            error, high = max(found.value, rms(misses)), max(found.high, float(misses.max()))
            each = found.each and [error] * len(found.each)
            found = found._replace(value=error, high=high, each=each)
        return found

    def _unchecked(self, margin: float) -> Iterator[tuple[Tensor, list[float]]]:
        """The misses [K] of each datum whose worst place has no check, with that place.

        Each is asked apart, since a datum that hardly moves u must not hide one that does.
        """
        table, states = self._data_misses
        if len(self._checks) > _AUDITS + len(table):
            return
        floor = max(margin * self._by_members.high, _ROUNDING)
        for misses in sorted(table, key=lambda own: -float(own.max())):
            worst = zip(states[misses.argmax()], self._poles, strict=True)
            z = [float(stretched(*pair)) for pair in worst]
            if misses.max() >= floor and all(math.dist(z, o.z) >= _NEAR for o in self._checks):
                yield misses, z

    @functools.cached_property
    def _data_misses(self) -> tuple[Tensor, Tensor]:
        return data_misses(self.problem.scaled, self.model, self._nodes())

    @functools.cached_property
    def _by_members(self) -> ErrorEstimate:
        """From the members' own errors, the last ones' surpluses, and the misses of the checks."""
        (own, most), count = self.own_errors(), len(self._poles)
        ends = {lower for degrees in self._open() for lower in _lower(degrees)}
        # An end that has a successor along the same axis is no end of that axis.
        ends = {d for d in ends if not any(d in _lower(o) for o in self._solved)} or ends
        ends |= {d for d in self._solved if max(d) == MOST_DEGREE}
        left = math.hypot(*(self._tail(degrees) for degrees in ends)) / self.size
        misses = self._misses()
        concerns = (
            f"the member at {spelled(named(self.problem, member.z))} is in doubt, as {text}"
            for member in self._solved.values()
            if (text := _doubt(member.estimate))
        )
        doubt = next(concerns, None)
        if any(
            tuple(2 * (n == axis) for n in range(count)) not in self._solved
            for axis in range(count)
        ):
            doubt = "there was no time for three members along each parameter"
            left = min(left, 1.0)
        error = math.hypot(own, max(left / 4, math.hypot(*misses) / len(misses) ** 0.5 / 2))
        high = most + max(left, 2 * max(misses))
        each = [error] * len(self.problem.system.unknowns) if self.problem.system else None
        return ErrorEstimate(error, error / 10, high, doubt, _NOTE, by_fit=True, each=each)

    def own_errors(self) -> tuple[float, float]:
        """The members' own errors, usual and at most, as shares of the family's size."""
        rows = []
        for member in self._solved.values():
            share = rms(member.values) / self.size
            rows.append(
                [min(member.estimate.value, 1) * share, min(member.estimate.high, 3) * share]
            )
        usual, most = self._states.new_tensor(rows).T
        return rms(usual), 1.5 * rms(most)

    def _misses(self) -> list[float]:
        """The interpolant's relative error at each of the checks."""
        return [self._miss(check.z, check.values) / self.size for check in self._checks] or [0.0]

    def _nodes(self) -> Tensor:
        """[M, P] the members' parameters, as states."""
        rows = ([*map(unstretched, node(d), self._poles)] for d in self._solved)
        return self._states.new_tensor(list(rows))

    def _open(self) -> list[Degrees]:
        """The members that could come next."""
        raised = dict.fromkeys(
            (*d[:axis], d[axis] + 1, *d[axis + 1 :]) for d in self._solved for axis in range(len(d))
        )
        new = (d for d in raised if d not in self._solved and max(d) <= MOST_DEGREE)
        return [d for d in new if all(lower in self._solved for lower in _lower(d))]

    def _promise(self, degrees: Degrees) -> float:
        """What its surplus may be. Both ends of each range are solved in any case."""
        if sum(degrees) == max(degrees) <= 2:
            return math.inf
        if sum(degrees) == 2:  # u may depend on a product of two alone.
            return max(min(self._surplus[d] for d in _lower(degrees)), 1e-3 * self.size)
        return min(self._tail(lower) for lower in _lower(degrees))

    def _tail(self, degrees: Degrees) -> float:
        """Its surplus or, as that of a third node is 0 where u is odd, what the others suggest."""
        found, surplus = self._surplus[degrees], self._surplus
        for axis in (axis for axis, degree in enumerate(degrees) if degree == 2):
            first, third = (tuple(n * (a == axis) for a in range(len(degrees))) for n in (1, 3))
            ratio = surplus[third] / (surplus[first] or math.inf) if third in surplus else 0.03
            before = surplus[(*degrees[:axis], 1, *degrees[axis + 1 :])]
            found = max(found, min(ratio, 1) * before)
        return found

    def _miss(self, z: list[float], values: Tensor) -> float:
        states = self._states.clone()
        self.frame.parameters(states).copy_(states.new_tensor([*map(unstretched, z, self._poles)]))
        return rms(values - self._interpolated(states))

    def _interpolated(self, states: Tensor) -> Tensor:
        return (self.model.weights(states)[:, None] * self._columns).sum(2)


def named(problem: Problem, z: list[float]) -> dict[str, float]:
    """The values of the parameters at these variables of the polynomial."""
    found = {}
    for (name, (low, high)), own in zip(problem.ranges.items(), z, strict=True):
        state = unstretched(own, _pole(problem, name))
        found[name] = min(max(low + (high - low) * (state + 1) / 2, low), high)
    return found


def first_check(count: int) -> list[float]:
    """Surpluses can be small by chance, so one member off the grid checks them."""
    return [0.87 * (-1) ** axis * (1 - 0.3 * (axis * 0.618 % 1)) for axis in range(count)]


def _multiplies(problem: Problem, name: str) -> bool:
    """Whether the parameter stands in a coefficient of the equation or of a wall's condition."""
    system = problem.system
    if system:
        slopes = (*system.inside.entries.values(), *system.walls.entries.values())
        return any(name in slope.reads for slope in slopes)
    medium, keys = problem.medium, ["conductivity", "capacity"]
    fields = [problem.diffusion.field]
    if not _is_brief(problem):
        keys, fields = [*keys, "absorption"], [*fields, problem.drift]
    fields += [
        part.fields[k] for part in problem.boundary.parts for k in _FACTORS if k in part.fields
    ]
    return any(name in reads for reads in [*map(medium.reads, keys), *(f.reads for f in fields)])


@functools.lru_cache(2)
def _is_brief(problem: Problem) -> bool:
    """Whether the horizon leaves drift and absorption so little time that u has no pole in them."""
    scaled = problem.scaled
    moved = scaled.velocity(scaled.probes) / scaled.frame.position(scaled.frame.reach)
    rates = moved, scaled.discount(scaled.probes)
    return scaled.timed and all(float(rate.abs().max()) < 2 for rate in rates)


def _pole(problem: Problem, name: str) -> float | None:
    """u has poles at negative values of a coefficient, which a logarithm moves far away."""
    low, high = problem.ranges[name]
    if not (is_wide((low, high)) or low == 0) or not _multiplies(problem, name):
        return None
    shift = 0.004 * high if low < 1e-6 * high else 0.0
    return -(2 * shift + low + high) / (high - low)


def _doubt(estimate: ErrorEstimate) -> str | None:
    return estimate.doubt or (None if math.isfinite(estimate.value) else "it has no estimate")


def node(degrees: Degrees) -> list[float]:
    return [leja()[n] for n in degrees]


def _lower(degrees: Degrees) -> list[Degrees]:
    """Its backward neighbours: those with one degree less along one axis."""
    return [(*degrees[:a], n - 1, *degrees[a + 1 :]) for a, n in enumerate(degrees) if n]
