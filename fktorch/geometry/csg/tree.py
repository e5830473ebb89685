"""A combination of domains as a tree of set operations."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.vectors import finite_bounds

T = TypeVar("T")


class Combination(Domain):
    """A union, intersection or difference (its `kind`) of `parts`."""

    kind: str
    parts: tuple[Domain, ...]

    def leaves(self, opens: Callable[["Combination"], bool]) -> list[Domain]:
        """The distinct parts, with those combinations that `opens` picks replaced by theirs."""
        found: dict[Domain, None] = {}
        for part in self.parts:
            nested = part.leaves(opens) if isinstance(part, Combination) and opens(part) else [part]
            found.update(dict.fromkeys(nested))
        return list(found)

    def fold(
        self,
        leaves: dict[Domain, tuple[T, T]],
        any_of: Callable[[list[T]], T],
        all_of: Callable[[list[T]], T],
    ) -> tuple[T, T]:
        """The inside and the outside, from those of the leaves, in any form that sets may take."""
        sides = [
            part.fold(leaves, any_of, all_of)
            if isinstance(part, Combination) and part not in leaves
            else leaves[part]
            for part in self.parts
        ]
        if self.kind == "difference":
            sides[1:] = [(outside, inside) for inside, outside in sides[1:]]
        insides, outsides = [side[0] for side in sides], [side[1] for side in sides]
        if self.kind == "union":
            return any_of(insides), all_of(outsides)
        return all_of(insides), any_of(outsides)

    def loose_bounds(self) -> tuple[Tensor, Tensor]:
        """Corners [d] that the parts' bounds alone give."""
        parts = self.parts[:1] if self.kind == "difference" else self.parts
        low, high = torch.stack([p.low for p in parts]), torch.stack([p.high for p in parts])
        if self.kind == "union":
            return low.amin(0), high.amax(0)
        if (low.amax(0) >= high.amin(0)).any():
            raise self.empty()
        return low.amax(0), high.amin(0)

    def empty(self) -> InputError:
        covered = self.kind == "difference"
        cause = "the later parts cover the first" if covered else "the parts share no volume"
        return InputError(f"the domain is empty: in the {self.kind}, {cause}")


def outer_and_holes(domain: Domain) -> tuple[Domain, list[Domain]]:
    """What a difference starts with, and each shape that it takes away; none for another domain."""
    holes: list[Domain] = []
    while isinstance(domain, Combination) and domain.kind == "difference":
        holes = [*domain.parts[1:], *holes]
        domain = domain.parts[0]
    return domain, [piece for hole in holes for piece in _pieces(hole)]


def _pieces(domain: Domain) -> list[Domain]:
    if isinstance(domain, Combination) and domain.kind == "union":
        return [piece for part in domain.parts for piece in _pieces(part)]
    return [domain]


def bodies_of(domain: Domain) -> list[Domain]:
    """The shapes that an unbounded combination is made of. Any other domain is its own one."""
    if domain.bounded or not isinstance(domain, Combination):
        return [domain]
    return domain.leaves(lambda part: not part.bounded)


def window(low: Tensor, high: Tensor, leaves: list[Domain]) -> Box:
    """A box with room around the bounds [d] or, where those are infinite, around every feature."""
    marks = torch.stack([low, high, *(end for leaf in leaves for end in (leaf.low, leaf.high))])
    first, last = finite_bounds(marks)
    first, last = low.where(low.isfinite(), first), high.where(high.isfinite(), last)
    span = float((last - first).max()) or float(first.abs().max()) or 1.0
    room = ((high - low) / 16).nan_to_num(posinf=span)
    return Box(first - room, last + room)


def clipped(box: Box, frame: Box) -> Box | None:
    """What the two boxes share, if anything."""
    low, high = box.low.maximum(frame.low), box.high.minimum(frame.high)
    return Box(low, high) if (low < high).all() else None
