"""Learn a level set's shape from samples, and refuse one that walks would get wrong."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError
from fktorch.geometry.cover import Cover
from fktorch.geometry.sdf.level_set import DistanceBound, LevelSet
from fktorch.geometry.vectors import format_point, length, nearest
from fktorch.randomness import directions, integers, make_generator, uniform

MAX_DIM = 100
_MAX_LEVELS = 200
#: The slope at the boundary over the steepest there, and the share of it that may be flatter.
_FLATNESS = ((1 / 30, 0.5), (1e-3, 0.05), (1e-4, 0.002))


class Survey:
    """What sampling shows of the set φ < 0.

    Attributes:
        low, high: [d] bounds, tightened where `bound` rules the rest out.
        bound: turns values of φ into lower bounds on the distance.
        surface: points spread evenly over the boundary.
    """

    def __init__(self, level: LevelSet) -> None:
        self._level, self._dim = level, len(level.low)
        self.low, self.high = level.low, level.high
        generator = make_generator(0, "sdf")
        self._cover: Cover | None = None
        self._pool, self._log_volume, seen = self._find_inside(generator)
        self._check_enclosed(generator)
        level.narrow(self._pool.amin(0), self._pool.amax(0), self._pool[:512])
        reach = float(length(self._pool - self._pool.mean(0)).mean())
        edge = self._crossings(self._propose, reach / 4, self._log_volume, 2048, generator).points
        self._fit(torch.cat([seen, self._pool]), edge, generator)
        # The cover finds parts that the first points missed, and the second fit includes them.
        self._tighten(generator)
        self.surface = self._find_surface(generator)
        near = self.low + (self.high - self.low) * uniform(generator, *self._pool.shape)
        self._fit(torch.cat([seen, near, self._pool]), self.surface.points, generator)
        self.low, self.high = level.low, level.high
        self._tighten(generator)
        self._check_enclosed(generator)
        self._check_seams()

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, d] uniform interior points."""
        return (self._cover.sample if self._cover else self._propose)(count, generator)

    def _distance(self, x: Tensor) -> Tensor:
        return self.bound(self._level(x))

    def _propose(self, count: int, generator: Generator) -> Tensor:
        pool = self._pool.to(generator.device)
        return self._wander(pool[integers(generator, len(pool), count)], pool, 0.0, generator)

    def _wander(self, x: Tensor, crowd: Tensor, top: float, generator: Generator) -> Tensor:
        """Metropolis moves, which keep points uniform on φ < top."""
        for _ in range(6):
            moved = _stray(x, crowd, generator)
            within = self._level.clamp(moved)
            accepted = (self._level(within) < top) & (within == moved).all(1)
            x = torch.where(accepted[:, None], moved, x)
        return x

    def _find_inside(self, generator: Generator) -> tuple[Tensor, float, Tensor]:
        """Uniform interior points, the log of the volume, and points from all levels of φ.

        The level is lowered in stages, so that a tiny share of the bounds is still found.
        """
        size, count = self.high - self.low, min(2**13, 2**18 // self._dim)
        x = self.low + size * uniform(generator, 16 * count, self._dim)
        seen, log_volume, previous = [x], float(size.log().sum()), math.inf
        for _ in range(_MAX_LEVELS):
            value = self._level(x)
            top = max(float(value.kthvalue(count // 4).values), 0.0)
            kept = x[value < top]
            if len(kept) < 8 or top > (1 - 1e-6) * previous:
                break
            log_volume, previous = log_volume + math.log(len(kept) / len(x)), top
            x = self._wander(kept[integers(generator, len(kept), count)], kept, top, generator)
            if top == 0:
                return x, log_volume, torch.cat(seen)
            seen.append(x[: count // 8])
        raise InputError(
            f"the domain is empty, or too small to find: the sdf's least value seen is "
            f"{value.min():.3g}; it must be negative inside, within low and high"
        )

    def _tighten(self, generator: Generator) -> None:
        cover = Cover(self._distance, self.low, self.high)
        low, high = cover.bounds()
        tries = 4 * len(self._pool)
        inside = cover.propose(tries, generator)
        if len(inside) > tries / 50:
            self._cover, self._pool = cover, cover.sample(len(self._pool), generator)
            self._log_volume = cover.log_volume + math.log(len(inside) / tries)
        self.low, self.high = self._level.clamp(low), self._level.clamp(high)

    def _find_surface(self, generator: Generator) -> "Surface":
        depth = -float(self._distance(self._pool).mean())
        if self._dim > 3 or not self._cover:
            step, count = depth * math.sqrt(self._dim) / 8, min(2**13, 2**16 // self._dim)
            return self._crossings(self.sample, step, self._log_volume, count, generator)
        step = depth / 30

        def in_band(x: Tensor) -> Tensor:
            return (self._distance(x) + step / 2).abs() - step / 2

        band = Cover(in_band, self.low, self.high, 2**15)
        return self._crossings(band.propose, step, band.log_volume, 2**14, generator)

    def _crossings(
        self,
        propose: Callable[[int, Generator], Tensor],
        step: float,
        log_volume: float,
        count: int,
        generator: Generator,
    ) -> "Surface":
        """Where short steps in random directions leave the domain, which is uniform by area."""
        starts: list[Tensor] = []
        ends, batch = [], 2**17 // self._dim
        while sum(map(len, starts)) < count and len(starts) < 64:
            x = propose(batch, generator)
            ahead = x + step * directions(generator, len(x), self._dim)
            within = self._level.clamp(ahead)
            left = (self._level(within) >= 0) | (within != ahead).any(1)
            starts.append(x[left])
            ends.append(ahead[left])
        inside = torch.cat(starts)
        if not len(inside):
            raise InputError(
                "no boundary of the sdf was found; give a function closer to a distance"
            )
        # A step crosses a unit of area from a volume of `step` times the mean positive cosine.
        log_gammas = math.lgamma(self._dim / 2) - math.lgamma((self._dim + 1) / 2)
        cosine = log_gammas - math.log(4 * math.pi) / 2
        log_area = log_volume + math.log(len(inside) / (batch * len(starts) * step)) - cosine
        return Surface(self._level.bisect(inside[:count], torch.cat(ends)[:count]), log_area, step)

    def _fit(self, x: Tensor, boundary: Tensor, generator: Generator) -> None:
        value, gradient = self._level.gradient(boundary)
        slope = length(gradient)
        jumps = (value.abs() > 1e4 * self._level.tolerance * slope) | (slope == 0)
        # Just inside, φ must be what its slope foretells; a cube of a distance, say, is not.
        step = self._level.step
        behind = boundary - step * gradient / slope.clamp_min(1e-300)[:, None]
        foretold = -self._level(self._level.clamp(behind)) / (step * slope)
        bent = ~((foretold > 0.5) & (foretold < 2))
        if jumps.double().mean() > 0.002 or bent.double().mean() > 0.02:
            raise InputError(
                f"the sdf jumps or is flat where it changes sign, as at "
                f"{format_point(boundary[jumps | bent][0])}; "
                "it must pass through 0 with a slope, like a distance"
            )
        steepest = self._steepest(boundary, slope, generator)
        for ratio, share in _FLATNESS:
            if (slope < ratio * steepest).double().mean() > share:
                raise InputError(
                    f"the sdf's slope on the boundary runs from {slope.min():.3g}, at "
                    f"{format_point(boundary[slope.argmin()])}, to {steepest:.3g}: "
                    "too uneven to bound the distance; "
                    "scale its terms alike, or combine separate domains"
                )
        value, gradient = self._level.gradient(x)
        self.bound = DistanceBound(value, length(gradient).clamp_max(1e150), steepest)
        x = self._pool[:1024]
        unsafe = -self._distance(x) > 1.001 * nearest(x, boundary[:2048])[0] + self._level.step
        if unsafe.any():
            raise InputError(
                f"the sdf jumps, or is very steep, between {format_point(x[unsafe][0])} and the "
                "boundary; give a continuous function"
            )

    def _steepest(self, boundary: Tensor, slope: Tensor, generator: Generator) -> float:
        """Climb along the boundary: in many dimensions, no random point is near the steepest."""
        best = slope.argsort(descending=True, stable=True)[:256]
        x, slope = boundary[best], slope[best]
        for _ in range(4 + 2 * self._dim):
            moved, gradient, found = self._level.newton(self._level.clamp(_stray(x, x, generator)))
            x, slope = torch.cat([x, moved[found]]), torch.cat([slope, length(gradient)[found]])
            best = slope.argsort(descending=True, stable=True)[:256]
            x, slope = x[best], slope[best]
        return float(slope[0])

    def _check_enclosed(self, generator: Generator) -> None:
        """Search the faces of the given bounds for a point inside."""
        level, x = self._level, self._pool.repeat(2, 1)
        face = integers(generator, 2 * self._dim, len(x))[:, None]
        axis, side = face % self._dim, torch.cat([level.low, level.high])[face]
        x = x.scatter(1, axis, side)
        value = level(x)
        for _ in range(12):
            moved = level.clamp(_stray(x, self._pool, generator)).scatter(1, axis, side)
            value, lower = torch.stack([value, level(moved)]).min(0)
            x = torch.where(lower[:, None] == 1, moved, x)
        lowest = x[value.argmin()]
        value, gradient = level.gradient(lowest[None])
        if value < -level.tolerance * length(gradient):
            raise InputError(
                f"the domain reaches past low and high: the sdf is negative at "
                f"{format_point(lowest)}; widen them, or close the shape in the formula with max"
            )

    def _check_seams(self) -> None:
        """Look for zeros that are no boundary, as the minimum of two touching shapes has."""
        level, x = self._level, self._pool[:4096]
        zero, gradient = level.newton(x)[0], level.gradient(x)[1]
        across = 1e3 * level.tolerance * gradient / length(gradient).clamp_min(1e-300)[:, None]
        seam = self._distance(zero) > -2 * level.tolerance
        for side in (across, -across):
            seam &= self._distance(level.clamp(zero + side)) < -10 * level.tolerance
        if seam.sum() > 2:
            raise InputError(
                f"the sdf is 0 with the domain on both sides, as at {format_point(zero[seam][0])}, "
                "which would be a false wall; let the shapes overlap, or join them with a union"
            )


class Surface(NamedTuple):
    """Boundary points [K, d], the log of the area, and the length down to which they are even."""

    points: Tensor
    log_area: float
    step: float


def _stray(x: Tensor, crowd: Tensor, generator: Generator) -> Tensor:
    """A symmetric move at many scales, shaped like the `crowd` [K, d]."""
    one, other = (crowd[integers(generator, len(crowd), len(x))] for _ in range(2))
    scale = 2 / math.sqrt(x.shape[1]) * 20 ** -uniform(generator, len(x), 1)
    return torch.addcmul(x, scale, one - other)
