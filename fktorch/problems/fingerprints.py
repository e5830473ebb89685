"""Note the values of a problem's callables, so that a resumed run can tell if they changed."""

from collections.abc import Iterable

from torch import Tensor

from fktorch.problems.fields import Field, stand_ins
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator

_POINTS = 2048


def remember_callables(scaled: ScaledProblem) -> None:
    """Each is asked only where it applies."""
    problem, boundary = scaled.statement, scaled.statement.boundary
    on_walls = set(boundary.fields())
    _remember(set(problem.fields()) - on_walls, *scaled.support.user(scaled.probes))
    if not _callables(on_walls):
        return
    # Enough to meet a small part.
    state = scaled.walls.sample(max(512, 2**17 // scaled.dim), make_generator(0, "callables"))
    index = boundary.which(*scaled.walls.user(state))
    for number, part in enumerate(boundary.parts):
        left = (index >= number) | (index < 0)
        for key, field in part.fields.items():
            asked = state[left if key == "where" else index == number]
            _remember([field], *scaled.walls.user(asked[:_POINTS]))


def _callables(fields: Iterable[Field]) -> list[Field]:
    return [leaf for field in fields for leaf in field.leaves() if leaf.is_callable]


def _remember(fields: Iterable[Field], x: Tensor, t: Tensor | None) -> None:
    for field in _callables(fields) if len(x) else ():
        field.remember(x, t=t, **stand_ins(x))
