"""The numbers that a search varies, and the constants and fields that they stand for."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from fktorch.formulas.tables.profile import Profile
from fktorch.problems.inverse.inference import Estimates, Inference, Sought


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
