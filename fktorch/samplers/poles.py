"""Boundary states that crowd where a model's poles come close to the boundary."""

import torch
from torch import Generator, Tensor

from fktorch.geometry.vectors import distances, nearest
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.samplers.uniform import Sampler

#: The share of the states that is spread evenly.
_EVEN = 0.25
#: With 1/2 the fit would be in the L2 norm. Much of its error would then come from so near the
#: corners that the error estimate's walks never go there.
_POWER = 0.3


class PoleSampler(Sampler):
    """Gives each pole an equal share of the boundary states, spread as widely as it is felt.

    Interior states stay as they were: a pole's TD error there is zero.

    Args:
        scaled: A problem that has `singularities`.
        plane: [2, 2] maps states to the poles' coordinates.
        poles: [P, 2] in those coordinates.
        shares: [P] how many poles each stands for.
        interior: The importance of an interior state. That of boundary states is about 1.
    """

    def __init__(
        self, scaled: ScaledProblem, plane: Tensor, poles: Tensor, shares: Tensor, interior: float
    ) -> None:
        super().__init__(scaled, near_walls=0.25)
        assert scaled.singularities is not None
        self._curve, self._interior = scaled.singularities.curve, interior
        # However short the stretch between two breaks in the data, it must have states.
        sites = scaled.singularities
        marks = sites.beside(-sites.angle / 2)[sites.strength >= torch.pi]
        shares = torch.cat([shares.cpu(), torch.ones_like(marks[:, 0])])
        self._plane, self._poles = plane.cpu(), torch.cat([poles.cpu(), marks @ plane.cpu()])
        self._loop, self._start, self._width, middle, span = self._panels()
        self._pull = shares * nearest(self._poles, middle)[0]
        self._even = 0.0
        crowd = self._density(middle)
        self._even = _EVEN / (1 - _EVEN) * (float(crowd @ span) or 1.0) / float(span.sum())
        self._mass = (crowd + self._even) * span

    def walls(self, count: int, generator: Generator) -> Tensor:
        # One state to a stratum: independent draws would leave gaps in which a pole goes unseen.
        place = torch.arange(count, device="cpu") + 0.25 + uniform(generator, count).cpu() / 2
        ends = self._mass.cumsum(0)
        place *= ends[-1] / count
        rows = torch.searchsorted(ends, place).clamp_max(len(ends) - 1)
        share = 1 - (ends[rows] - place) / self._mass[rows]
        state = self._curve.at(self._loop[rows], self._start[rows] + share * self._width[rows])
        # Any run of them must cover the whole boundary, as batches are cut from it.
        order = uniform(generator, count).argsort()
        return state.to(generator.device)[order]

    def importance(self, state: Tensor, on_wall: bool) -> Tensor:
        """On the boundary, a power of the length that each state stands for."""
        if not on_wall:
            return torch.full_like(state[:, 0], self._interior)
        factor = (
            (self._even / _EVEN / self._density(state.cpu() @ self._plane)).pow(_POWER).to(state)
        )
        if not self.scaled.walls.reflects:
            return factor
        # A flux's TD error carries the length of a jump, which shrinks towards a singular point.
        gap = nearest(state, self.scaled.singular_points)[0] / self.scaled.thickness
        boost = gap.clamp(1e-12, 0.4).rsqrt()
        return torch.where(self.scaled.walls.condition(state).absorbing, factor, factor * boost)

    def _density(self, z: Tensor) -> Tensor:
        """[N] a sum of Poisson kernels, one a pole."""
        gaps = (distances(part, self._poles) for part in z.split(512))
        return torch.cat([gap.pow_(-2) @ self._pull for gap in gaps]) + self._even

    def _panels(self) -> list[Tensor]:
        """Stretches, each short beside its distance to any pole, in order along the boundary.

        Returns their loops, starts and lengths, and their middles and lengths in the plane.
        """
        loop, start, width = self._curve.panels(512, 16)
        stretch = float(torch.linalg.matrix_norm(self._plane, 2))
        done = []
        while len(loop):
            middle = self._curve.at(loop, start + width / 2) @ self._plane
            fine = (stretch * width < 0.4 * nearest(middle, self._poles)[0]) | (width < 1e-13)
            done.append([v[fine] for v in (loop, start, width, middle)])
            loop, start, width = loop[~fine], start[~fine], width[~fine] / 2
            loop, start, width = loop.repeat(2), torch.cat([start, start + width]), width.repeat(2)
        loop, start, width, middle = map(torch.cat, zip(*done, strict=True))
        chord = (self._curve.at(loop, start + width) - self._curve.at(loop, start)) @ self._plane
        order = (self._curve.starts[loop] + start).argsort(stable=True)
        span = chord.norm(dim=1).clamp(width, stretch * width)
        return [v[order] for v in (loop, start, width, middle, span)]
