"""States for steps that do not move a walker: those that real walkers visit."""

import copy
import functools
import math

import torch
from torch import Generator, Tensor

from fktorch.geometry.thin_walls import ThinWalls
from fktorch.problems.parameters import is_wide
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_step, local_lengths
from fktorch.randomness import integers, make_generator, uniform
from fktorch.samplers.landmarks import landmarks_of
from fktorch.samplers.uniform import Sampler
from fktorch.walks.euler import Euler

#: Coarse Euler steps in a path, and the most states that are kept of each.
_STEPS, _EACH = 16, 6
#: With time, the share of the boundary rows that hold the initial value.
_INITIAL = 0.4
#: The share of the thickness at which the diffusion beside a wall is read.
_FICHERA = 1e-6


class PathSampler(Sampler):
    """A model's error is the mean of its residual along a walk, so the walks say where that counts.

    On an unbounded domain all states come from paths, and above three dimensions half of them. In
    fewer, uniform states cover the same ground.
    """

    def __init__(self, scaled: ScaledProblem, near_walls: float) -> None:
        super().__init__(scaled, near_walls)
        self._share = 0.5 * (scaled.dim > 3) if scaled.domain.bounded else 1.0
        open_ended = scaled.timed and not scaled.domain.bounded
        # A steady walk on an unbounded domain must get as far as the frame reaches.
        self._steps = self._path_steps() if scaled.timed or scaled.domain.bounded else 8 * _STEPS
        step = 1 / self._steps if open_ended else min(1.0, 16 * default_step(scaled))
        self._stepper = Euler(step * scaled.dt_unit, hit="corrected")
        self._meets_walls = scaled.support.has_walls

    def starts(self, count: int, generator: Generator) -> Tensor:
        walked = round(self._share * count)
        parts = [super().starts(count - walked, generator)] if walked < count else []
        parts += [self._visited(walked, generator)] if walked else []
        state = self.scaled.frame.wrapped(torch.cat(parts))
        return self._spread(_shuffled(self._drawn_in(self._crowded(state), generator), generator))

    def walls(self, count: int, generator: Generator) -> Tensor:
        """Those with time 0 stand for the initial value."""
        scaled, frame, parts = self.scaled, self.scaled.frame, []
        early = round(_INITIAL * count) if self._meets_walls else count
        early = early * scaled.timed
        if early:
            bounded = scaled.domain.bounded
            parts.append(
                super().starts(early, generator) if bounded else self._ends(early, generator)
            )
            parts[0] = self._crowded(parts[0])
            frame.time(parts[0]).zero_()
        if scaled.domain.bounded and self._meets_walls:
            parts.append(self._crowded(super().walls(count - early, generator), on_wall=True))
        elif self._meets_walls:
            state = self._visited(4 * (count - early), generator)
            state = state[scaled.domain.distance(frame.position(state)).topk(count - early).indices]
            parts.append(frame.moved(state, scaled.domain.project(frame.position(state)).point))
        return self._spread(_shuffled(torch.cat(parts), generator)) if parts else scaled.probes[:0]

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        """Near a peak, a residual acts for only the square of the length over which u changes."""
        if on_wall:
            return self._reached(state)
        marks = landmarks_of(self.scaled)
        if marks is None or not marks.peaks:
            return None
        lengths = marks.lengths(self.scaled.frame.position(state))
        return (2 * lengths / self.scaled.thickness).square().clamp_max(1)

    def _reached(self, state: Tensor) -> Tensor | None:
        """A wall's condition holds only where walkers can reach it (Fichera, 1956).

        With no diffusion across it, the drift decides that. A value is also kept where
        nothing moves across, as the equation along the wall should agree with it.
        """
        scaled, frame = self.scaled, self.scaled.frame
        if not scaled.support.has_walls:
            return None
        normal = scaled.domain.project(frame.position(state)).normal
        idle = scaled.is_idle(state, normal).expand(len(state)).clone()
        if scaled.timed:
            idle &= frame.time(state) > 0
        if not idle.any():
            return None
        at, outward = state[idle], normal[idle]
        speed, held = (scaled.velocity(at) * outward).sum(1), scaled.walls.condition(at).absorbing
        depth = _FICHERA * scaled.thickness
        inside = frame.moved(at, frame.position(at) - depth * outward)
        # By Feller's test, a variance that grows quickly with the depth outweighs an inward drift.
        growth = scaled.volatility(inside).along(outward) / depth
        reached = torch.where(held, speed + growth / 2 > -1e-9, speed > 1e-9)
        return (~idle).masked_scatter(idle, reached).to(state)

    def _path_steps(self) -> int:
        return _STEPS

    def _spread(self, state: Tensor) -> Tensor:
        """Crowd every other state's parameters towards the ends of their ranges."""
        frame = self.scaled.frame
        for values, (low, high) in zip(
            frame.parameters(state).T, frame.ranges.values(), strict=True
        ):
            values[::2] = (torch.pi / 2 * values[::2]).sin()
            if is_wide((low, high)):  # and spread some evenly in the logarithm
                grown = low * (high / low) ** ((values[::3] + 1) / 2)
                values[::3] = (2 * grown - low - high) / (high - low)
        return state

    def _crowded(self, state: Tensor, on_wall: bool = False) -> Tensor:
        """Move every third state towards the bounds, as Chebyshev's nodes lie, if it may go there.

        That is where layers are, and where a polynomial would swing between even samples.
        """
        scaled, frame = self.scaled, self.scaled.frame
        if scaled.dim > 3 or not scaled.domain.bounded:
            return state
        middle, reach = frame.middle.to(state), frame.reach.to(state)
        moved = middle + reach * (torch.pi / 2 * (state[::3] - middle) / reach).sin()
        moved = moved.where(frame.period.to(state) == 0, state[::3])
        distance = scaled.domain.distance(frame.position(moved))
        allowed = distance == 0 if on_wall else distance < 0
        state[::3] = torch.where(allowed[:, None], moved, state[::3])
        return state

    def _drawn_in(self, state: Tensor, generator: Generator) -> Tensor:
        """Move some states towards the landmarks, and more if the data peak there."""
        marks = landmarks_of(self.scaled)
        if marks is None:
            return state
        x = self.scaled.frame.position(state)[:: 3 if marks.peaks else 10]
        moved = marks.around(x, generator)
        x.copy_(moved.where(self.scaled.domain.distance(moved)[:, None] < 0, x))
        return state

    def _visited(self, count: int, generator: Generator) -> Tensor:
        """[count, D] states from all along some paths."""
        state, seen = self.scaled.support.sample_starts(count // _EACH + 64, generator), []
        for _ in range(self._steps):
            seen.append(state)
            move = self._stepper.step(self.scaled, state, generator)
            state = move.next_state[uniform(generator, len(state)) < move.survival, 0]
            if not len(state):
                break
        state = torch.cat(seen)
        state = state[integers(generator, len(state), count)]
        if self.scaled.timed and self._share == 1:
            time = self.scaled.frame.time(state)  # moved off the paths' grid of times
            time.sub_(uniform(generator, count) * time.clamp_max(1 / self._steps))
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
        fresh = self.scaled.support.sample_reach(count, generator)
        return torch.where(met, fresh, self.scaled.frame.wrapped(state))


class EarlySampler(PathSampler):
    """For a u that starts with a kink or a jump, and so has its finest details at first."""

    def __init__(self, scaled: ScaledProblem, near_walls: float) -> None:
        super().__init__(scaled, near_walls)
        if self._meets_walls and not scaled.domain.bounded:
            self._meets_walls = _walls_matter(scaled)

    def starts(self, count: int, generator: Generator) -> Tensor:
        state = super().starts(count, generator)
        self.scaled.frame.time(state)[::3].square_()
        self.scaled.frame.time(state).clamp_min_(1e-5)
        return state

    def importance(self, state: Tensor, on_wall: bool) -> Tensor | None:
        """The residual grows without bound towards time 0, but has ever less time to act."""
        factor = super().importance(state, on_wall)
        if on_wall:
            return factor
        return 1.5 * self.scaled.frame.time(state) ** 0.25 * (1.0 if factor is None else factor)

    def _path_steps(self) -> int:
        return _STEPS if self.scaled.dim <= 3 else _EACH  # or they would take a third of the time


@functools.lru_cache(8)
def is_metastable(scaled: ScaledProblem) -> bool:
    """Whether a strong drift holds many walkers for far longer than it would take to cross."""
    state, lengths = scaled.probes[:128], local_lengths(scaled)
    speed = (scaled.velocity(state) / lengths).norm(dim=-1).square().mean().sqrt()
    spreading = (scaled.volatility(state).deviation / lengths).square().mean()
    if scaled.timed or scaled.statement.nonlinear or speed < 3 * spreading:
        return False
    # The pilot must be quick, so on a shape with costly walls it is coarse, and blind to details.
    factor, most = (8, 500) if scaled.domain.convex else (12, 160)
    step, generator = factor * default_step(scaled), make_generator(0, "pilot")
    scaled = copy.copy(scaled)
    scaled.junctions, scaled.thin_walls = state[:0], ThinWalls(math.inf, state[:0], 0.0)
    stepper = Euler(step * scaled.dt_unit)
    for _ in range(min(most, math.ceil(20 / float(speed) / step))):
        move = stepper.step(scaled, state, generator)
        state = move.next_state[uniform(generator, len(state)) < move.survival, 0]
        if len(state) < 8:
            return False
    return True


def _walls_matter(scaled: ScaledProblem) -> bool:
    """Whether walkers feel any wall's condition. A price never gets to 0."""
    state = scaled.walls.probes[:2048]
    outward = scaled.domain.project(scaled.frame.position(state)).normal
    drifts = (scaled.velocity(state) * outward).sum(1) > 1e-9
    absorbs = scaled.roots is not None and scaled.roots.absorbing.any()
    return bool(absorbs or (drifts | ~scaled.is_idle(state, outward)).any())


def _shuffled(state: Tensor, generator: Generator) -> Tensor:
    """Any run of them must stand for all, as batches are cut from it."""
    return state[uniform(generator, len(state)).argsort()]
