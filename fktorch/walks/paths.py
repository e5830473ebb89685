"""States for steps that do not move a walker: those that real walkers visit."""

import copy
import functools
import math

import torch
from torch import Generator, Tensor

from fktorch.geometry.thin_walls import ThinWalls
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step, local_lengths
from fktorch.randomness import integers, make_generator, uniform
from fktorch.samplers.uniform import Sampler
from fktorch.walks.euler import Euler

#: Coarse Euler steps in a path, and the most states that are kept of each.
_STEPS, _EACH = 16, 6
#: With time, the share of the boundary rows that hold the initial value.
_INITIAL = 0.4


class PathSampler(Sampler):
    """A model's error is the mean of its residual along a walk, so the walks say where that counts.

    On an unbounded domain all states come from paths, and above three dimensions half of them. In
    fewer, uniform states cover the same ground.
    """

    def __init__(self, scaled: ScaledProblem, near_walls: float) -> None:
        super().__init__(scaled, near_walls)
        self._share = 0.5 * (scaled.dim > 3) if scaled.domain.bounded else 1.0
        open_ended = scaled.timed and not scaled.domain.bounded
        step = 1 / _STEPS if open_ended else min(1.0, 16 * default_step(scaled))
        self._stepper = Euler(step * scaled.dt_unit, hit="corrected")
        # A steady walk on an unbounded domain must get as far as the frame reaches.
        self._steps = _STEPS if scaled.timed or scaled.domain.bounded else 8 * _STEPS

    def starts(self, count: int, generator: Generator) -> Tensor:
        walked = round(self._share * count)
        parts = [super().starts(count - walked, generator)] if walked < count else []
        parts += [self._visited(walked, generator)] if walked else []
        return _shuffled(self._crowded(torch.cat(parts)), generator)

    def walls(self, count: int, generator: Generator) -> Tensor:
        """Those with time 0 stand for the initial value."""
        scaled, frame, parts = self.scaled, self.scaled.frame, []
        early = round(_INITIAL * count) if scaled.support.has_walls else count
        if early := early * scaled.timed:
            bounded = scaled.domain.bounded
            parts.append(
                super().starts(early, generator) if bounded else self._ends(early, generator)
            )
            parts[0] = self._crowded(parts[0])
            frame.time(parts[0]).zero_()
        if scaled.domain.bounded:
            parts.append(self._crowded(super().walls(count - early, generator), on_wall=True))
        elif scaled.support.has_walls:
            state = self._visited(4 * (count - early), generator)
            state = state[scaled.domain.distance(frame.position(state)).topk(count - early).indices]
            parts.append(frame.moved(state, scaled.domain.project(frame.position(state)).point))
        return _shuffled(torch.cat(parts), generator) if parts else scaled.probes[:0]

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        """A flux is no condition where nothing diffuses across the wall; the equation holds."""
        scaled = self.scaled
        if not on_wall or not scaled.walls.reflects:
            return None
        normal = scaled.domain.project(scaled.frame.position(state)).normal
        idle = scaled.is_idle(state, normal)
        if scaled.timed:
            idle &= scaled.frame.time(state) > 0
        idle[idle.clone()] = ~scaled.walls.condition(state[idle]).absorbing
        return (~idle).to(state)

    def _crowded(self, state: Tensor, on_wall: bool = False) -> Tensor:
        """Move every third state towards the bounds, as Chebyshev's nodes lie, if it may go there.

        That is where layers are, and where a polynomial would swing between even samples.
        """
        scaled, frame = self.scaled, self.scaled.frame
        if scaled.dim > 3 or not scaled.domain.bounded:
            return state
        middle, reach = frame.middle.to(state), frame.reach.to(state)
        moved = middle + reach * (torch.pi / 2 * (state[::3] - middle) / reach).sin()
        distance = scaled.domain.distance(frame.position(moved))
        allowed = distance == 0 if on_wall else distance < 0
        state[::3] = torch.where(allowed[:, None], moved, state[::3])
        return state

    def _visited(self, count: int, generator: Generator) -> Tensor:
        """[count, D] states from all along some paths."""
        state, seen = self.scaled.support.sample_starts(count // _EACH + 64, generator), []
        for _ in range(self._steps):
            seen.append(state)
            move = self._stepper.step(self.scaled, state, generator)
            if not len(state := move.next_state[uniform(generator, len(state)) < move.survival, 0]):
                break
        state = torch.cat(seen)
        state = state[integers(generator, len(state), count)]
        if self.scaled.timed and self._share == 1:
            time = self.scaled.frame.time(state)  # moved off the paths' grid of times
            time.sub_(uniform(generator, count) * time.clamp_max(1 / _STEPS))
        return state

    def _ends(self, count: int, generator: Generator) -> Tensor:
        """[count, D] where paths are when their time or their domain ends."""
        state = self.scaled.support.sample_starts(count, generator)
        rows = torch.arange(count, device=state.device)
        while len(rows):
            move = self._stepper.step(self.scaled, state[rows], generator)
            state[rows] = move.next_state[:, 0]
            rows = rows[move.survival > 0]
        # Those that met a wall start afresh, since that is no place for the initial value.
        met = self.scaled.frame.time(state)[:, None] > 0
        return torch.where(met, self.scaled.support.sample_reach(count, generator), state)


@functools.lru_cache(8)
def is_metastable(scaled: ScaledProblem) -> bool:
    """Whether a strong drift holds many walkers for far longer than it would take to cross."""
    state, lengths = scaled.probes[:128], local_lengths(scaled)
    speed = (scaled.velocity(state) / lengths).norm(dim=-1).square().mean().sqrt()
    spreading = (scaled.volatility(state).deviation / lengths).square().mean()
    if scaled.timed or scaled.equation.nonlinear or speed < 3 * spreading:
        return False
    # The pilot must be quick, so on a shape with costly walls it is coarse, and blind to details.
    factor, most = (8, 500) if scaled.domain.convex else (12, 160)
    step, generator = factor * default_step(scaled), make_generator(0, "pilot")
    scaled = copy.copy(scaled)
    scaled.junctions, scaled.thin_walls = state[:0], ThinWalls(math.inf, state[:0], 0.0)
    stepper = Euler(step * scaled.dt_unit)
    for _ in range(min(most, math.ceil(20 / float(speed) / step))):
        move = stepper.step(scaled, state, generator)
        if len(state := move.next_state[uniform(generator, len(state)) < move.survival, 0]) < 8:
            return False
    return True


def _shuffled(state: Tensor, generator: Generator) -> Tensor:
    """Any run of them must stand for all, as batches are cut from it."""
    return state[uniform(generator, len(state)).argsort()]
