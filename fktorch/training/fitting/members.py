"""Choose the members of a family one by one, along the parameters that still change u most."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.errors import InputError, TrainingError
from fktorch.models.members import MOST_DEGREE, Members, leja, stretched, unstretched
from fktorch.models.model import Accuracy
from fktorch.models.solution import Solution
from fktorch.problems.parameters import is_wide, spelled
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.training.fitting.member_data import data_misses

Degrees = tuple[int, ...]
#: The keys of a boundary part that multiply u.
_FACTORS = ("robin", "convection")
_MOST_AUDITS = 3


class MemberSearch:
    """The dimension-adaptive sparse grid of Gerstner and Griebel (2003).

    A member's surplus is what the interpolant had missed of it. Those of the members that have no
    successors yet stand for the error that is left.

    Attributes:
        size: The root mean square of u over the family.
    """

    def __init__(self, problem: Problem, solve: Callable[[Problem], Solution]) -> None:
        self.problem, self._solve, self.frame = problem, solve, problem.scaled.frame
        self._poles = [_pole(problem, name) for name in problem.ranges]
        support = problem.scaled.support
        self._states = support.sample(2048, make_generator(0, "members"))
        self._solved: dict[Degrees, Solution] = {}
        self._columns: list[Tensor] = []
        self._surplus: dict[Degrees, float] = {}
        self.add((0,) * len(self._poles))
        # Surpluses can be small by chance, so one member off the grid checks them.
        axes = range(len(self._poles))
        z = [0.87 * (-1) ** axis * (1 - 0.3 * (axis * 0.618 % 1)) for axis in axes]
        self._checks = [(z, self._member(z)[1])]

    def __len__(self) -> int:
        return len(self._solved)

    def add(self, degrees: Degrees) -> None:
        solution, values = self._member(z := _node(degrees))
        self._surplus[degrees] = self._miss(z, values) if self else math.inf
        self._solved[degrees] = solution
        self._columns.append(values)
        self.size = _rms(self._interpolated(self._states)) or 1.0

    def next(self) -> Degrees | None:
        """The member to solve next; None if none promises more than the members' own error."""
        promises = {d: self._promise(d) for d in self._open()}
        best = max(promises, key=lambda degrees: (promises[degrees], -sum(degrees)), default=None)
        floor, missed = max(self._own()[0], 1e-9) * self.size, max(self._misses()) * self.size
        # Where the checks are missed by far more than any surplus promises, no direction is known.
        if best and missed > 30 * max(promises[best], floor):
            return min(promises, key=lambda degrees: sum(degrees) + max(degrees))
        return best if best and promises[best] > floor else None

    def audit(self) -> bool:
        """Add a check where the polynomial follows the problem's data worst, if that is news."""
        if len(self._checks) > _MOST_AUDITS:
            return False
        misses, states = data_misses(self.problem.scaled, self.model(), self._nodes())
        if misses.max() < max(3 * self.estimate().most, 1e-7):
            return False
        worst = zip(states[misses.argmax()], self._poles, strict=True)
        z = [float(stretched(*pair)) for pair in worst]
        if any(math.dist(z, other) < 0.02 for other, _ in self._checks):
            return False
        self._checks.append((z, self._member(z)[1]))
        return True

    def estimate(self) -> Accuracy:
        """From the members' own errors, the last ones' surpluses, and the misses of the checks."""
        (own, most), count = self._own(), len(self._poles)
        ends = {lower for degrees in self._open() for lower in _lower(degrees)}
        # An end that has a successor along the same axis is no end of that axis.
        ends = {d for d in ends if not any(d in _lower(o) for o in self._solved)} or ends
        ends |= {d for d in self._solved if max(d) == MOST_DEGREE}
        left = math.hypot(*(self._tail(degrees) for degrees in ends)) / self.size
        misses = self._misses()
        concerns = (
            f"the member at {spelled(self._named(_node(d)))} is in doubt, as {text}"
            for d, solution in self._solved.items()
            if (text := _doubt(solution))
        )
        doubt = next(concerns, None)
        if any(
            tuple(2 * (n == axis) for n in range(count)) not in self._solved
            for axis in range(count)
        ):
            doubt = "there was no time for three members along each parameter"
            left = min(left, 1.0)
        error = math.hypot(own, max(left / 4, math.hypot(*misses) / len(misses) ** 0.5 / 2))
        return Accuracy(error, most + max(left, 2 * max(misses)), doubt)

    def model(self, accuracy: Accuracy | None = None) -> Members:
        solutions = self._solved.values()
        parts = [s.value for s in solutions], [s.frame for s in solutions], list(self._solved)
        return Members(self.frame, *parts, self._poles, accuracy)

    def _misses(self) -> list[float]:
        """The interpolant's relative error at each of the checks."""
        return [self._miss(*check) / self.size for check in self._checks]

    def _nodes(self) -> Tensor:
        """[M, P] the members' parameters, as states."""
        rows = ([*map(unstretched, _node(d), self._poles)] for d in self._solved)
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

    def _own(self) -> tuple[float, float]:
        """The members' own errors, as shares of the family's size."""
        rows = []
        for solution, values in zip(self._solved.values(), self._columns, strict=True):
            summary, share = solution.summary, _rms(values) / self.size
            high = summary.get("estimated_error_interval", [0, 0])[1]
            rows.append([(summary["estimated_error"] or 0) * share, high * share])
        usual, most = self._states.new_tensor(rows).T
        return _rms(usual), 1.5 * _rms(most)

    def _named(self, z: list[float]) -> dict[str, float]:
        pairs = zip(self.frame.ranges.items(), map(unstretched, z, self._poles), strict=True)
        return {
            name: min(max(low + (high - low) * (state + 1) / 2, low), high)
            for (name, (low, high)), state in pairs
        }

    def _member(self, z: list[float]) -> tuple[Solution, Tensor]:
        """Its solution, and [N] its values at the sampled places."""
        try:
            solution = self._solve(self.problem.at(**self._named(z)))
        except (InputError, TrainingError) as error:
            raise type(error)(f"at {spelled(self._named(z))}: {error}") from None
        points = self.frame.to_user(self._states)[:, : self.frame.moving]
        with torch.no_grad():
            return solution, solution.value(solution.frame.to_state(points))

    def _miss(self, z: list[float], values: Tensor) -> float:
        states = self._states.clone()
        self.frame.parameters(states).copy_(states.new_tensor([*map(unstretched, z, self._poles)]))
        return _rms(values - self._interpolated(states))

    def _interpolated(self, states: Tensor) -> Tensor:
        return (self.model().weights(states) * torch.stack(self._columns, 1)).sum(1)


def expected_members(problem: Problem) -> int:
    """About how many a few digits take. u is linear in most data, but not in a coefficient."""
    factors = sum(_multiplies(problem, name) for name in problem.ranges)
    return 2 + 3 * (len(problem.ranges) - factors) + factors * (2 + 3 * len(problem.ranges)) + 2


def _multiplies(problem: Problem, name: str) -> bool:
    """Whether the parameter stands in a coefficient of the equation or of a wall's condition."""
    medium, keys = problem.medium, ("conductivity", "capacity", "absorption")
    fields = [problem.diffusion.field, problem.drift]
    fields += [
        part.fields[k] for part in problem.boundary.parts for k in _FACTORS if k in part.fields
    ]
    return any(name in reads for reads in [*map(medium.reads, keys), *(f.reads for f in fields)])


def _pole(problem: Problem, name: str) -> float | None:
    """u has poles at negative values of a coefficient, which a logarithm moves far away."""
    low, high = problem.ranges[name]
    if not _multiplies(problem, name) or not (is_wide((low, high)) or low == 0):
        return None
    shift = 0.004 * high if low < 1e-6 * high else 0.0
    return -(2 * shift + low + high) / (high - low)


def _doubt(solution: Solution) -> str | None:
    if doubt := solution.summary.get("estimate_doubt"):
        return doubt
    return "it has no estimate" if solution.summary["estimated_error"] is None else None


def _node(degrees: Degrees) -> list[float]:
    return [leja()[n] for n in degrees]


def _lower(degrees: Degrees) -> list[Degrees]:
    """Its backward neighbours: those with one degree less along one axis."""
    return [(*degrees[:a], n - 1, *degrees[a + 1 :]) for a, n in enumerate(degrees) if n]


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())
