"""Find data that lie in the walkers' tails, and the pushes that send walkers to them.

What counts at a point is where its walkers go, times what they earn there. Pilot walks are drawn
from that product, and a mixture of Gaussians in their noise is fitted to them.
"""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fktorch.walks.pilot import UNEVEN, Paths, Pilot, suspects
from fktorch.walks.tilts import Mixture, cosines

#: The cosines in a push, and the most pushes that single chains offer.
_WAVES, _SINGLES = 4, 24
#: The share of the walks that are left as they are.
_PLAIN = 0.2
#: The Metropolis steps that a chain takes to forget its scout, and those that are then averaged.
_BURNING, _AVERAGED = 48, 32
#: A single chain's noise stands out from so many deviations on.
_CLEAR = 2.5
#: The most numbers in the noise of one batch of pilot walks.
_NUMBERS = 2**21


class Tails(NamedTuple):
    """For each of P groups of starts."""

    #: [P] whether what walks earn is so uneven that plain ones would miss much of it.
    found: Tensor
    #: [P] what most walks earn, and about the mean distance of all from that.
    usual: Tensor
    excess: Tensor
    duration: Tensor  # [P]
    pushes: Tensor  # [P, K, m, d]
    shares: Tensor  # [P, K]
    #: [P] the share of the chains whose places even pushed walks hardly reach.
    missed: Tensor

    def mixture(self, controlled: bool) -> Mixture:
        """For walks that add up rewards or, if `controlled`, a model's errors."""
        shares, order = self.shares.sort(dim=1, descending=True, stable=True)
        count = int((shares > 0).sum(1).max())
        groups = torch.arange(len(order), device=order.device)[:, None]
        pushes, usual = self.pushes[groups, order[:, :count]], self.usual * (not controlled)
        return Mixture(pushes, shares[:, :count], self.duration, usual)


def find_tails(pilot: Pilot, start: Tensor) -> Tails:
    """From the states [P, M, D], each of which sends one scout at each inflation."""
    size = max(1, _NUMBERS // (start.shape[1] * pilot.steps * pilot.scaled.dim))
    parts = [_in_batch(pilot, part) for part in start.split(size)]
    return Tails._make(map(torch.cat, zip(*parts, strict=True)))


def _in_batch(pilot: Pilot, start: Tensor) -> Tails:
    scouts, count = pilot.scouts(start), len(start)
    usual = scouts[0].earned.median(1).values
    rows, pushes = suspects(scouts, usual), 8 + _SINGLES
    tails = Tails(
        torch.zeros_like(rows),
        usual,
        torch.zeros_like(usual),
        pilot.duration(start[:, 0]).clone(),
        start.new_zeros(count, pushes, _WAVES, pilot.scaled.dim),
        one_hot(rows.long() * 0, pushes).to(start),
        torch.zeros_like(usual),
    )
    if rows.any():
        own = _fitted(pilot, [each.take(rows) for each in scouts], usual[rows])
        for whole, part in zip(tails, own, strict=True):
            whole[rows.nonzero()[own.found, 0]] = part[own.found]
    return tails


def _fitted(pilot: Pilot, scouts: list[Paths], usual: Tensor) -> Tails:
    start, steps = scouts[0].start, pilot.steps
    shares = (torch.arange(steps).to(start) + 0.5) / steps
    basis = cosines(shares, _WAVES).T / steps**0.5
    chains, mean = pilot.chains(scouts, usual, max(8, start.shape[1] // 4)), start.new_zeros(())
    for chains in islice(pilot.mixed(chains, usual), _BURNING, _BURNING + _AVERAGED):  # noqa: B020
        mean = mean + (basis @ chains.noise).flatten(2) / _AVERAGED
    pushes = _candidates(mean)
    shares = _with_plain(torch.ones_like(pushes[..., 0]))
    groups = torch.arange(len(start), device=start.device)[:, None]
    # Rounds of the cross-entropy method (Rubinstein, 1999) give each push its due.
    for last in (False, False, True):
        drawn = torch.multinomial(shares, start.shape[1], True, generator=pilot.generator)
        noise = pilot.noise(start) + basis.T @ pushes[groups, drawn].unflatten(2, (_WAVES, -1))
        gap = (pilot.paths(start, noise).earned - usual[:, None]).abs()
        place = (basis @ noise).flatten(2)
        weight, owners = _weighed(place, pushes, shares)
        excess = (weight * gap).mean(1)
        if last:
            break
        mass = ((weight * gap / excess[:, None]).nan_to_num(0)[..., None] * owners).mT
        total = mass.sum(2, keepdim=True)
        effective = (total.square() / mass.square().sum(2, keepdim=True)).nan_to_num(0)
        centre = (mass @ place / total).nan_to_num(0, 0, 0)
        pushes = pushes.lerp(centre, effective / (effective + 2 * pushes.shape[2]))
        pushes[:, 0] = 0
        shares = _with_plain(total[..., 0] + 1e-9)
    uneven = (weight * (gap / excess[:, None]).square()).mean(1) > UNEVEN
    reached = _weighed((basis @ chains.noise).flatten(2), pushes, shares)[0]
    height = (chains.earned - usual[:, None]).abs() / excess[:, None]
    # A chain may also have stayed at a place that is too far out to count.
    chance = (-(mean * (mean.abs() > _CLEAR)).square().sum(2) / 2).exp()
    missed = ((reached * height > 1e3) & (chance * height > 1e-2)).to(start)
    found, pushes = uneven | (excess == 0), pushes.unflatten(2, (_WAVES, -1))
    return Tails(found, usual, excess, pilot.duration(start[:, 0]), pushes, shares, missed.mean(1))


def _weighed(place: Tensor, pushes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Of noises with the coefficients [P, M, F]: their weights [P, M], and owners [P, M, K]."""
    odds = place @ pushes.mT + (shares.log() - pushes.square().sum(2) / 2)[:, None]
    return (-odds.logsumexp(2)).exp(), odds.softmax(2)


def _with_plain(mass: Tensor) -> Tensor:
    """[P, K] shares, of which the first is that of no push. Faint ones are raised or dropped."""
    mass = mass[:, 1:] / mass[:, 1:].sum(1, keepdim=True)
    mass = mass.sqrt() * (mass > 1e-3)
    pushed = (1 - _PLAIN) * mass / mass.sum(1, keepdim=True)
    return torch.cat([torch.full_like(mass[:, :1], _PLAIN), pushed], 1)


def _candidates(place: Tensor) -> Tensor:
    """[P, K, F] from the chains' [P, C, F]: no push, the means of 1, 2 and 4 clusters, and some
    single chains. What is within a mean's own noise is dropped, as it would only scatter weights.
    """
    found = [torch.zeros_like(place[:, :1])]
    for count in (1, 2, 4):
        centres = _far_apart(place, count)
        for _ in range(4):
            members = one_hot(torch.cdist(place, centres).argmin(2), count).mT.to(place)
            sizes = members.sum(2, keepdim=True).clamp_min(1)
            centres = members @ place / sizes
        found.append(centres * (centres.abs() * sizes.sqrt() > 2))
    return torch.cat([*found, _far_apart(place * (place.abs() > _CLEAR), _SINGLES)], 1)


def _far_apart(place: Tensor, count: int) -> Tensor:
    """[P, count, F] of them, each the furthest from those before."""
    groups, chosen = torch.arange(len(place), device=place.device), place[:, :1]
    for _ in range(count - 1):
        furthest = torch.cdist(place, chosen).amin(2).argmax(1)
        chosen = torch.cat([chosen, place[groups, furthest][:, None]], 1)
    return chosen
