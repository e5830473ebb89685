"""The numbers that a search varies, and the constants and fields that they stand for."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.tables.profile import Profile
from fktorch.geometry.vectors import format_point
from fktorch.problems.boundary import Boundary
from fktorch.problems.faces import with_faces
from fktorch.problems.fields import Field
from fktorch.problems.inverse.inference import Estimates, Inference, Sought
from fktorch.problems.problem import Problem, with_estimates
from fktorch.problems.sketch import Sketch
from fktorch.problems.written import Shorthand, plain_text

#: The most points of the walls at which a field is held to its value, by dimension.
_ON_WALLS = (16, 320, 800)


class Piece(NamedTuple):
    """Its numbers are logarithms if it is `positive`. A field has its `guess` at their size."""

    sought: Sought
    place: slice
    positive: bool
    guess: Profile | None

    @property
    def is_single(self) -> bool:
        """Whether it is a constant, or a field that only moves up and down as a whole."""
        return self.place.stop == self.place.start + 1


class Layout:
    """Each field has about `size` coefficients. With a `size` of 0, only its level varies."""

    def __init__(self, inference: Inference, positive: Sequence[bool], size: int) -> None:
        self.pieces, self._inference, self.size = list[Piece](), inference, 0
        for sought, own in zip(inference.sought, positive, strict=True):
            guess = inference.guessed(sought, size or 64, own) if sought.kind == "field" else None
            place = slice(self.size, self.size + (guess.size if guess and size else 1))
            self.pieces.append(Piece(sought, place, own, guess))
            self.size = place.stop

    def estimates(self, theta: Tensor) -> dict[str, float | Profile]:
        found: dict[str, float | Profile] = {}
        for piece in self.pieces:
            own, guess = theta[piece.place], piece.guess
            if guess is None:
                found[piece.sought.name] = float(own.exp() if piece.positive else own)
            else:
                shift = guess.spline.coefficients.flatten() if piece.is_single else 0
                found[piece.sought.name] = guess.having(own + shift)
        return found

    def numbers(self, estimates: Estimates) -> Tensor:
        """[P] those nearest to these, and to the guesses of any that are left out."""
        found = self._inference.low.new_zeros(self.size)
        for piece in self.pieces:
            own, guess = estimates.get(piece.sought.name), piece.guess
            if guess is None:
                usable = isinstance(own, float) and (own > 0 or not piece.positive)
                value: Any = own if usable else self._inference.guessed(piece.sought)
                found[piece.place] = math.log(value) if piece.positive else value
            elif not piece.is_single:
                made = (
                    guess.fitted(_in_terms_of(own, piece.positive))
                    if isinstance(own, Profile)
                    else guess
                )
                found[piece.place] = made.spline.coefficients.flatten()
        return found


def _in_terms_of(profile: Profile, positive: bool) -> Callable[[Tensor], Tensor]:
    def values(x: Tensor) -> Tensor:
        found = profile(x)
        return (
            found.clamp_min(1e-6 * found.abs().max() * (not profile.positive)).log()
            if positive
            else found
        )

    return values


def must_be_positive(problem: Problem, sought: Sought) -> bool:
    """Whether a value just below 0 is refused, as a conductivity is, or turns an equation round."""
    inference = problem.inference
    assert inference is not None
    usual = {each.name: inference.guessed(each) for each in inference.sought}
    own = usual[sought.name]
    values = own.spline.coefficients if isinstance(own, Profile) else inference.low.new_tensor(own)
    if values.median() <= 0:
        return False
    below = -1e-4 * values.abs()
    changed = own.having(below) if isinstance(own, Profile) else float(below)
    try:
        with warnings.catch_warnings(action="ignore"):
            other = with_estimates(problem, usual | {sought.name: changed})
    except InputError:
        return True
    if problem.system is None or other.system is None:  # Only a sound equation has a short form.
        return (problem.system is None) != (other.system is None)
    ours, theirs = (_leading_slopes(each) for each in (problem, other))
    return any(bool((ours[key] * theirs[key] < 0).all()) for key in ours.keys() & theirs.keys())


def _leading_slopes(problem: Problem) -> dict[object, Tensor]:
    """Those of the equations in their highest derivatives, in space from the second order on."""
    sketch = Sketch(problem.scaled)
    system, slopes = sketch.system, sketch.slopes(sketch.system.inside, sketch.inside)[1]
    return {
        (row, key): slope
        for (row, key), slope in slopes.items()
        if len(key.axes) == system.orders[key.component] > 1
        or key.time == system.time_orders[key.component] > 0
    }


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
    parts = with_faces(piece.sought.walls, problem.domain, problem.parameters)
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
