"""Star steps: follow a ray to the edge of a ball or to a wall that reflects, with no time step."""

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, check_positive, warn
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import directions, uniform
from fktorch.samplers.uniform import Sampler
from fktorch.walks.directions import draw_directions
from fktorch.walks.star_survey import wall_condition
from fktorch.walks.star_walls import Star, StarWalls, star_walls
from fktorch.walks.stepper import ControlStep, Stepper
from fktorch.walks.transition import Transition

#: As shares of the least radius: within the first a wall absorbs, and the second is on the wall.
_SHELL, _TOUCHING = 0.2, 1e-5
#: Walkers and facets are paired in batches of about this many, which fit a processor's cache.
_PAIRS = 2**17


@dataclass(frozen=True)
class Stars(Stepper):
    """Walk on stars, for Monte Carlo on steady problems with a constant scalar diffusion.

    A star is what a walker sees of a ball that flux walls may cut (Sawhney, Miller, Gkioulekas and
    Crane, 2023). With the ball's Green's function G and Poisson kernel P, a uniform ray gives

        u(x) = E[ u(end) + G/P · (flux − robin·u)(end) + ∫ G · source ],

    where G/P, the ray's local time, is 0 unless it ends on a wall. The radius keeps that bounded,
    and the weight 1 − robin·G/P positive (Miller, Sawhney, Crane and Gkioulekas, 2024). No ray
    would meet a flat wall from a point on it, so a walker that lands there hops back inside.

    Args:
        epsilon: The length of that hop and the least radius, relative to the domain's thickness
            or its small features. A walk ends within a fifth of it from a `value` wall.
    """

    terms = ("flux",)
    meets_sources = True
    dt = 0.0

    _: KW_ONLY
    epsilon: float = 1e-4

    def __post_init__(self) -> None:
        vars(self).update(self.settings())
        if not 1e-6 <= check_positive("epsilon", self.epsilon) <= 0.1:
            raise InputError(f"epsilon must be between 1e-6 and 0.1, not {self.epsilon}")

    def refusal(self, scaled: ScaledProblem) -> str | None:
        reason = super().refusal(scaled)
        if reason:
            return reason
        if scaled.walls.feeds:
            return "Stars cannot do a negative robin; use Euler steps"
        walls = star_walls(scaled)
        return f"{walls}; use Euler steps" if isinstance(walls, str) else None

    def label(self) -> str:
        return "stars"

    def sampler(self, scaled: ScaledProblem) -> Sampler:
        raise InputError(
            "Stars are for Monte Carlo estimates, and cannot train; leave the stepper to its "
            "default, or use Euler steps"
        )

    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        walls, parts = _walls(scaled), []
        for part in state.double().split(max(1024, _PAIRS // walls.nearby.width)):
            way = directions(generator, len(part), scaled.dim)
            parts.append(self._rays(scaled, part, way[:, None], generator)[0][0])
        if len(parts) == 1:
            return parts[0]
        return Transition(
            *(torch.cat(field) for field in zip(*(p[:6] for p in parts), strict=True))
        )

    def control_step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator
    ) -> ControlStep:
        """Measure the TD error on a symmetric set of rays, and walk along the first.

        Walls break the symmetry, so the control's slope would leave noise. But a linear function
        has no mean TD error, so that of the control's tangent plane is taken off, by differences.
        """
        rule = "cross-polytope" if scaled.dim <= 3 else "antithetic"
        ways, _ = draw_directions(rule, 0, len(state), scaled.dim, generator, state.dtype)
        rays, shift, star = self._rays(scaled, state, ways, generator, with_shift=True)
        spacing = (star.pairs.least(star.gap).minimum(star.radius) / 2).clamp_min(1e-300)[:, None]
        axes = spacing[..., None] * state.new_ones(scaled.dim).diag()
        slope = shift / (2 * spacing)
        ends = [*(ray.next_state for ray in rays), state[:, None] - axes, state[:, None] + axes]
        check = rays[0]._replace(
            next_state=torch.cat(ends, 1),
            weight=torch.cat([*(ray.weight / len(rays) for ray in rays), slope, -slope], 1),
            reward=torch.stack([ray.reward for ray in rays]).mean(0),
        )
        return ControlStep(rays[0], [(slice(None), 1.0, check)])

    def _rays(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        ways: Tensor,
        generator: Generator,
        with_shift: bool = False,
    ) -> tuple[list[Transition], Tensor, Star]:
        """A transition along each of `ways` [B, K, d], their mean shift [B, d], and the stars.

        A ray's shift is the TD error of each coordinate, as a solution with its own flux.
        """
        walls = _walls(scaled)
        least = self.epsilon * walls.detail
        # A coordinate has a flux through insulated walls too.
        star = walls.star(scaled, state, all_earn=with_shift)
        star.radius.clamp_min_(least)
        ended, value, stuck = _on_walls(scaled, star, state, least)
        # A star of no size earns nothing, and its rays meet nothing.
        star.radius[ended], star.radius[stuck] = 0, 0
        rays, shift = [], torch.zeros_like(state) if with_shift else state[:0]
        for way in ways.unbind(1):
            far, rows, facet = walls.cast(star, way.T.contiguous())
            rows, facet = rows[moving := star.radius[rows] > 0], facet[moving]
            end, survival = torch.addcmul(state, far[:, None], way), torch.ones_like(far)
            green = _green(far[rows], star.radius[rows], scaled.dim)
            elapsed, reward = _sources(scaled, state, way, far, rows, green, generator)
            if with_shift:
                shift += (end - state) / ways.shape[1]
            if len(rows):
                point = end[rows]
                normal = walls.facets.normal(facet, point)
                local = green / (normal * way[rows]).sum(1).clamp_min(1e-12)
                if with_shift:
                    shift[rows] += local[:, None] * normal / ways.shape[1]
                absorbing, flux, robin = wall_condition(scaled, point)
                if absorbing.any():
                    _warn_of_missed(far[rows][absorbing], star.radius[rows][absorbing], least)
                hop = walls.room(point, -normal, least)
                # On the wall, u = (u(after the hop) + hop·flux) / (1 + hop·robin).
                kept = (1 - robin * local) / (1 + robin * hop)
                reward.index_add_(0, rows, flux * (local + kept * hop).masked_fill_(absorbing, 1))
                survival[rows] = kept.masked_fill_(absorbing, 0)
                end[rows] = point.addcmul_(normal, hop[:, None], value=-1)
            if len(stuck):
                # In a corner the normal may lead outside, so it tries a tiny step in any direction.
                tried = state[stuck] + way[stuck] * (_SHELL * least / 4)
                inside = scaled.domain.distance(tried) < -2 * _TOUCHING * least
                end[stuck[inside]] = tried[inside]
            reward[ended], survival[ended] = value, 0
            weight = survival[:, None]
            rays.append(Transition(state, end[:, None], weight, reward, survival, elapsed))
        return rays, shift, star


def _walls(scaled: ScaledProblem) -> StarWalls:
    walls = star_walls(scaled)
    if isinstance(walls, str):
        raise InputError(walls)
    return walls


def _on_walls(
    scaled: ScaledProblem, star: Star, state: Tensor, least: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows that a wall absorbs, and their values; and the rows that lie right on a wall."""
    close = star.gap < _SHELL * least
    rows, facet = star.pairs.where(close)
    if not len(rows):
        return rows, state.new_zeros(0), rows
    absorbing, value, _ = wall_condition(scaled, _walls(scaled).facets.foot(facet, state[rows]))
    touching = star.gap[close] < _TOUCHING * least
    absorbing &= touching | (star.height[close] > 0)  # not through a thin wall
    return rows[absorbing], value[absorbing], rows[touching & ~absorbing]


def _green(far: Tensor, radius: Tensor, dim: int) -> Tensor:
    """A ball's Green's function at `far` from its centre, times the area of the sphere there."""
    share = (far / radius).clamp_min(1e-300)
    return -far * share.log() if dim == 2 else far * (1 - share ** (dim - 2)) / (dim - 2)


def _sources(
    scaled: ScaledProblem,
    state: Tensor,
    way: Tensor,
    far: Tensor,
    rows: Tensor,
    green: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """The clock time [B] that each ray stands for, and the forcing's reward [B] along it.

    Along a ray that a wall cuts short, as in `rows`, G is the Green's function of the ball that
    ends there, plus a constant. One point is drawn from that mixture.
    """
    own = far.square()
    total = own.index_add(0, rows, 2 * far[rows] * green)
    elapsed = total / (scaled.dim * scaled.ellipsoid[1])
    if scaled.statement.forcing.constant is not None:
        return elapsed, elapsed * scaled.reward_rate(state)
    # As one uniform number picks the part, what is left of it serves to place the point.
    pick, other = uniform(generator, 2, len(state))
    share = (pick * total / own.clamp_min(1e-300)).clamp_max(1).sqrt() * other ** (1 / scaled.dim)
    return elapsed, elapsed * scaled.reward_rate(state + (share * far)[:, None] * way)


def _warn_of_missed(far: Tensor, radius: Tensor, least: float) -> None:
    """If rays of these lengths [Q] found an absorbing wall deep within their stars."""
    if (far < 0.8 * radius - 10 * least).any():
        warn(
            "walks met a `value` patch that the search of the walls had missed, so the estimate "
            "is biased; compare with Euler steps"
        )
