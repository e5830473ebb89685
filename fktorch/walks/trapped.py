"""States for a problem whose drift holds walkers in: in its wells, and on the way out of them."""

import functools

import torch
from torch import Generator, Tensor

from fktorch.problems.grazing import grazed_faces
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step
from fktorch.randomness import integers, make_generator, normal, uniform
from fktorch.walks.paths import PathSampler, is_metastable

#: Walkers of each of these temperatures, as multiples of the true one.
_WARMTHS, _WALKERS = (1.0, 2.0, 4.0), 256
#: Their steps, as so many default ones, and how many are taken before and while states are kept.
_COARSER, _SETTLING, _KEPT = 8, 200, 300
_SHARE = 0.7
#: With inertia, walks last many times `dwell_time`, which goes by speeds that no walker has.
_INERTIA = 8.0
#: The share of the thickness that counts as beside a grazed face.
_LAYER = 0.3


class TrappedSampler(PathSampler):
    """Most of its states are those of walkers that have long survived, some of them warmed.

    Attributes:
        well: [D] a state in the well that holds the most of them.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        super().__init__(scaled, 0.0)
        table, self._exits = _survivors(scaled)
        self._table, self._cold = table.flatten(0, 2), table[:, 0].flatten(0, 1)
        cold = self.cold(1024, make_generator(0, "well"))
        self.well = cold[torch.cdist(cold, cold).quantile(0.2, 1).argmin()]

    def cold(self, count: int, generator: Generator) -> Tensor:
        """[count, d] states at the true temperature."""
        return self._cold[integers(generator, len(self._cold), count)]

    def starts(self, count: int, generator: Generator) -> Tensor:
        state = super().starts(count, generator)
        rows = (uniform(generator, count) < _SHARE).nonzero()[:, 0]
        state[rows] = self._table.to(state)[integers(generator, len(self._table), len(rows))]
        if grazed_faces(self.scaled) and len(exits := self._exits.to(state)):
            # Evenly in the root of the depth, or a model could jump to the wall's value unseen.
            place = exits[integers(generator, len(exits), len(state[::5]))]
            depth = _LAYER * self.scaled.thickness * uniform(generator, len(place), 1) ** 3 + 1e-9
            inner = place.lerp(
                self.well.to(place), depth / (self.well.to(place) - place).norm(dim=1, keepdim=True)
            )
            state[::5] = inner
        return state[uniform(generator, len(state)).argsort()]

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        factor = super().importance(state, on_wall)
        if on_wall or not grazed_faces(self.scaled):
            return factor
        depth = -self.scaled.domain.distance(state) / (_LAYER * self.scaled.thickness)
        return _INERTIA * depth.clamp(0, 1) ** (1 / 3) * (1.0 if factor is None else factor)

    def walls(self, count: int, generator: Generator) -> Tensor:
        """A third lie beside those walkers, and a third where they get out."""
        state, domain = super().walls(count, generator), self.scaled.domain
        near = self._table.to(state)[integers(generator, len(self._table), 4 * len(state))]
        near = near[domain.distance(near).topk(len(state[::3]), sorted=False).indices]
        state[::3] = self.scaled.frame.wrapped(domain.project(near).point)
        exits = self._exits.to(state)
        if len(exits):
            state[1::3] = exits[integers(generator, len(exits), len(state[1::3]))]
        return state[uniform(generator, len(state)).argsort()]


def traps(scaled: ScaledProblem) -> bool:
    """Whether walkers wait long to get out, in too many dimensions for cells to follow them."""
    statement = scaled.statement
    plain = statement.linear and not (statement.normalize or scaled.frame.ranges)
    return plain and scaled.dim > 3 and scaled.support.has_walls and is_metastable(scaled)


@functools.lru_cache(2)
def trapped_sampler(scaled: ScaledProblem) -> TrappedSampler:
    return TrappedSampler(scaled)


def _survivors(scaled: ScaledProblem) -> tuple[Tensor, Tensor]:
    """Their states [steps, warmths, walkers, d], and the places [M, d] where any were absorbed.

    One that is goes on from the state of another (Fleming and Viot, 1979).
    """
    generator, span = make_generator(0, "trapped"), _COARSER * default_step(scaled)
    state = scaled.support.sample(len(_WARMTHS) * _WALKERS, generator)
    size = (span * state.new_tensor(_WARMTHS)).sqrt().repeat_interleave(_WALKERS)[:, None]
    first, kept = torch.arange(len(state), device="cpu") // _WALKERS * _WALKERS, []
    exits = [state[:0]]
    for _ in range(_SETTLING + _KEPT):
        noise = scaled.volatility(state).apply(size * normal(generator, *state.shape))
        moved = scaled.frame.wrapped(state + span * scaled.velocity(state) + noise)
        out = (scaled.domain.distance(moved) >= 0).nonzero()[:, 0]
        if len(out):
            place = scaled.domain.project(moved[out]).point
            exits.append(place[ends := scaled.walls.condition(place).absorbing])
            other = first[out] + integers(generator, _WALKERS, len(out))
            moved[out] = state[other.where(ends, out)]
        state = moved
        kept.append(state)
    return torch.stack(kept[_SETTLING:]).unflatten(1, (len(_WARMTHS), -1)), torch.cat(exits)
