"""How any term answers a change in a field, from how it answers a few polynomials.

A term at a point depends on the field and on its lowest derivatives there, and on nothing else.
So a constant, and the monomials up to that order, show its answer to every coefficient.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.formulas.tables.profile import Profile
from fktorch.formulas.tables.table import Taken

#: The share of a field's size by which it is moved. Its square is lost, and rounding is magnified.
_STEP = 1e-5


class Probe(NamedTuple):
    profile: Profile
    taken: Taken
    #: [P] the coefficients of a small multiple of the monomial in those axes.
    change: Tensor

    def applied(self) -> AbstractContextManager[None]:
        return self.profile.moved(self.change)


class Answers(NamedTuple):
    """Those of a term at N points to one field. The K coefficients at `places` reach each point."""

    places: Tensor  # [N, K]  among those of all the fields
    weights: Tensor  # [N, K, A]  their functions' A derivatives there
    slopes: Tensor  # [N, A, k]  of the term's k entries, in those derivatives of the field


class Probing:
    """Attributes:
    size: The number of all the fields' coefficients.
    """

    def __init__(self, profiles: Sequence[Profile], order: int) -> None:
        self._profiles, self.size = profiles, sum(each.size for each in profiles)
        axes = range(len(profiles[0].spline.low))
        self._taken = [t for n in range(order + 1) for t in combinations_with_replacement(axes, n)]
        self.probes = [_probe(each, taken) for each in profiles for taken in self._taken]

    def changes(self, read: Callable[[], Tensor]) -> Tensor:
        """[probes, ...] by how much each changes what is read."""
        usual, found = read(), []
        for probe in self.probes:
            with probe.applied():
                found.append(read() - usual)
        return torch.stack(found)

    def at(self, x: Tensor) -> Callable[[Tensor], Iterator[Answers]]:
        """For positions [N, d]: from the probes' changes [probes, N, k] to each field's answers."""
        count, first, known = len(self._taken), 0, []
        for number, profile in enumerate(self._profiles):
            spline, own = profile.spline, self.probes[number * count : (number + 1) * count]
            bases = [spline.basis(x.clamp(spline.low, spline.high), t) for t in self._taken]
            places, weights = bases[0][0], torch.stack([basis[1] for basis in bases], 2)
            # [N, probes, A] each monomial's derivatives, which make a triangular matrix.
            mixed = torch.stack([probe.change[places] for probe in own], 1) @ weights
            known.append((places + first, weights, mixed.tril()))
            first += profile.size

        def answers(changes: Tensor) -> Iterator[Answers]:
            for (places, weights, mixed), own in zip(known, changes.split(count), strict=True):
                right = own.transpose(0, 1).nan_to_num(0, 0, 0)
                slopes = torch.linalg.solve_triangular(mixed, right, upper=False)
                yield Answers(places, weights, slopes)

        return answers

    def dense(self, answers: Iterator[Answers]) -> Tensor:
        """[N, size, k] the change in a term for each coefficient."""
        found = None
        for places, weights, slopes in answers:
            if found is None:
                found = slopes.new_zeros(len(places), self.size, slopes.shape[2])
            found.scatter_(1, places[..., None].expand(-1, -1, slopes.shape[2]), weights @ slopes)
        assert found is not None
        return found


def _probe(profile: Profile, taken: Taken) -> Probe:
    spline = profile.spline
    size = 1.0 if profile.positive else float(spline.coefficients.abs().max()) or 1.0

    def monomial(x: Tensor) -> Tensor:
        return ((x - spline.low) / (spline.high - spline.low) - 0.5)[:, list(taken)].prod(1)

    return Probe(
        profile, taken, _STEP * size * profile.fitted(monomial).spline.coefficients.flatten()
    )
