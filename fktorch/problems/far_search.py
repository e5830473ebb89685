"""Look where even samples of the boundary do not: at its tips, and far along an unbounded one."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal

_FAR = 1e9


def far_walls(scaled: ScaledProblem, known: Tensor) -> Iterator[Tensor]:
    """Batches [n, D] of boundary states, at the times of the `known` ones [N, D]."""
    domain, generator, dim = scaled.domain, make_generator(0, "far walls"), scaled.dim
    spread = (
        known[:1024, :dim] + 3.0**power * normal(generator, len(known[:1024]), dim)
        for power in range(0 if domain.bounded else 12)
    )
    for x in itertools.chain(_along_axes(dim, 2.0), spread):
        # From outside, many points project onto one corner, where a `where` holds to no effect.
        point, outward = domain.project(x)
        aside = 0.3 / dim**0.5 * normal(generator, *x.shape)
        x = point + 0.1 * scaled.thickness * (aside - outward)
        x = x[domain.distance(x) < 0]
        if len(x):
            times = known[torch.arange(len(x), device=x.device) % len(known), dim:]
            yield torch.cat([domain.project(x).point, times], 1)


def has_far_walls(scaled: ScaledProblem) -> bool:
    """Whether the boundary goes on without end, or closes the domain in along some axis."""
    return any(scaled.domain.distance(x).max() > -_FAR / 2 for x in _along_axes(scaled.dim, _FAR))


def _along_axes(dim: int, distance: float) -> Iterator[Tensor]:
    """The 2d points at this `distance` from the middle, in batches [n, d]."""
    for axes in torch.arange(dim, device="cpu").split(256):
        x = distance * one_hot(axes, dim).double()
        yield torch.cat([x, -x])
