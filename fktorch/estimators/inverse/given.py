"""What a problem gives of a field: its values on the walls, or its `exact` formula."""

from torch import Tensor

from fktorch.errors import InputError
from fktorch.estimators.inverse.layout import Piece
from fktorch.geometry.vectors import format_point
from fktorch.problems.boundary import Boundary
from fktorch.problems.faces import with_faces
from fktorch.problems.fields import Field
from fktorch.problems.problem import Problem
from fktorch.problems.written import Shorthand, plain_text

#: The most points of the walls at which a field is held to its value, by dimension.
_ON_WALLS = (16, 320, 800)


def as_field(problem: Problem, label: str, given: object) -> Field:
    """A function of the position, which may use the problem's definitions."""
    setting, names = problem.setting._replace(timed=False), problem.names
    words = problem.system.words if problem.system else Shorthand(setting, *names.values()).words
    return Field(label, plain_text(words, label, given), problem.dim, setting.variables)


def wall_values(problem: Problem, piece: Piece) -> tuple[Tensor, Tensor] | None:
    """Positions [W, d] where a field is given, and what its spline is to be there."""
    scaled, name = problem.scaled, piece.sought.name
    if not piece.sought.walls:
        return None
    parts = with_faces(piece.sought.walls, problem.domain, problem.setting.variables)
    label = f"boundary: value: {name}"
    plain = [
        {k: v if callable(v) else as_field(problem, label, v).describe() for k, v in part.items()}
        for part in parts
    ]
    boundary = Boundary(plain, problem.dim, problem.setting._replace(timed=False).variables)
    inside, x = scaled.support.user(scaled.probes)[0], scaled.walls.user(scaled.walls.probes)[0]
    held, values, _ = boundary.map(lambda f: f.calibrated(1e-6, inside, None))(x, None, True)
    x, values = (each[held][: _ON_WALLS[problem.dim - 1]] for each in (x, values))
    if not len(x):
        raise InputError(f"{label}: its part applies nowhere")
    if piece.positive and values.min() <= 0:
        place = format_point(x[values.argmin()])
        raise InputError(f"{label}: it must be positive, but is {values.min():g} at {place}")
    return x, values.log() if piece.positive else values
