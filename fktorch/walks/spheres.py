"""Sphere steps: jump to the surface of the largest ball inside, with no time step at all."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, check_choice, check_count, check_positive
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import body_length
from fktorch.randomness import uniform
from fktorch.shapes import rows_where
from fktorch.walks.directions import SUCCESSORS, draw_directions
from fktorch.walks.escape import escape_refusal, with_escape
from fktorch.walks.poles import with_free_poles
from fktorch.walks.sources import small_sources, source_reward, within
from fktorch.walks.stepper import ControlStep, Stepper, walker_dtype
from fktorch.walks.transition import Transition
from fktorch.walks.wall_steps import wall_transition

#: A walk across the domain's thickness has its TD error measured about this many times.
_CHECKS = 8


@dataclass(frozen=True)
class Spheres(Stepper):
    """Walk on spheres (Muller, 1956), for steady problems with a constant diffusion alone.

    Args:
        successors: "single", "antithetic", "cross-polytope", or "high-order" in 1 to 3 dimensions;
            by default what suits the use.
        order: The high-order rule averages polynomials of lower degree with no noise.
        epsilon: A walker this close to the boundary, relative to the domain's thickness, is on it.
        radius: The share of the distance to the boundary that a step covers.
    """

    successor_rules = SUCCESSORS

    _: KW_ONLY
    successors: str | None = None
    order: int = 24
    epsilon: float = 2e-5
    radius: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update(self.settings())
        check_choice("successors", self.successors or "single", SUCCESSORS)
        check_count("order", self.order, 2)
        if (
            check_positive("epsilon", self.epsilon) >= 1
            or check_positive("radius", self.radius) > 1
        ):
            raise InputError("epsilon must be below 1, and radius at most 1")

    @property
    def terms(self) -> list[str]:  # type: ignore[override]
        """A flux wall's row needs the stencils of a noise-free fit."""
        usual = ["anisotropic-diffusion", "point-sources", "infinity"]
        return usual + (["flux"] if self.successors == "high-order" else [])

    def refusal(self, scaled: ScaledProblem) -> str | None:
        if self.successors == "high-order" and scaled.dim > 3:
            return "high-order successors exist in 1 to 3 dimensions; use cross-polytope"
        if scaled.frame.periodic and (scaled.statement.point_sources or scaled.survey.places):
            return "Spheres cannot find a small source across a periodic face; use Euler steps"
        if scaled.frame.periodic and not scaled.support.has_walls:
            return "Spheres needs a wall to end its walks; use Euler steps"
        return super().refusal(scaled) or escape_refusal(scaled)

    def label(self) -> str:
        return f"spheres, {self.successors} successors"

    def exact_degree(self) -> int:
        return {"single": 0, "antithetic": 1, "cross-polytope": 3}.get(
            self.successors or "single", self.order - 1
        )

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        fine = self.exact_degree() >= 3 or self.epsilon * scaled.thickness < 1e-6
        return torch.float64 if fine else walker_dtype(scaled)

    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        depth = _depth(scaled, state)
        transition = self._jump(scaled, state, depth.clamp_min(0), generator)
        shell = self._shell(scaled, state, depth)
        near = depth < shell
        rows = rows_where(near)
        if not len(rows):
            return transition
        landing = scaled.domain.project(state[rows].double()).point
        wall = wall_transition(scaled, landing, 4 * shell[rows])
        successors = max(transition.weight.shape[1], wall.weight.shape[1])
        transition = transition.widened(successors)._replace(state=state.clone(), on_wall=near)
        for whole, part in zip(transition, wall.widened(successors), strict=True):
            if whole is not None and part is not None:
                chosen = near[rows].view(-1, *[1] * (whole.ndim - 1))
                whole[rows] = part.to(whole).where(chosen, whole[rows])
        return transition

    def control_step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator
    ) -> ControlStep:
        """Walk with one successor, and measure a step's TD error by a chance in its duration.

        Most steps are tiny ones near the boundary, whose errors are not worth K evaluations.
        """
        move = replace(self, successors="single").step(scaled, state, generator)
        chance = (move.elapsed * (_CHECKS * scaled.dim / body_length(scaled) ** 2)).clamp_max(1)
        walls = (~move.inside).nonzero()[:, 0]
        rows = (uniform(generator, len(state), dtype=state.dtype) < chance).nonzero()[:, 0]
        checks: list[Any] = []
        if len(walls):
            checks.append((walls, 1.0, move.take(walls)))
        if len(rows):
            inner = state[rows]
            check = self._jump(scaled, inner, _depth(scaled, inner), generator)
            checks.append((rows, 1 / chance[rows], check))
        return ControlStep(move, checks)

    def _shell(self, scaled: ScaledProblem, state: Tensor, depth: Tensor) -> Tensor:
        """[B] the depth below which each walker is on the boundary."""
        shell = max(self.epsilon * body_length(scaled), 2 * scaled.domain.rounding)
        return torch.full_like(depth, shell)

    def _jump(
        self, scaled: ScaledProblem, state: Tensor, depth: Tensor, generator: Generator
    ) -> Transition:
        """u(x) = E[u(x + Rξ)] + R²/d · E[rate(x + sRξ)], per unit of variance."""
        unit, weight = draw_directions(
            self.successors or "single", self.order, len(state), scaled.dim, generator, state.dtype
        )
        radius = depth * self.radius if self.radius < 1 else depth
        # An anisotropic diffusion turns the ball into an ellipsoid, whose long axis must fit.
        shape, variance = scaled.ellipsoid
        offset = (unit if shape is None else unit @ shape.to(unit).T).mul_(radius[:, None, None])
        elapsed = radius.square().div_(scaled.dim * variance)
        rate = self._mean_rate(scaled, state, offset, weight, generator)
        ends, reward = offset.add_(state[:, None]), elapsed.double() * rate
        if small_sources(scaled):
            reward += source_reward(scaled, state.double(), ends.double(), weight, generator)
        step = Transition(
            state=state,
            next_state=ends,
            weight=weight.repeat(len(state), 1),
            reward=reward,
            survival=torch.ones_like(elapsed),
            elapsed=elapsed,
        )
        return with_free_poles(scaled, with_escape(scaled, step, generator))

    def _mean_rate(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        offset: Tensor,
        weight: Tensor,
        generator: Generator,
    ) -> Tensor:
        """[B] reward rate averaged over each ball by its Green's function, or [] if constant."""
        if scaled.statement.forcing.constant is not None:
            return scaled.reward_rate(state)

        def ring(share: Tensor) -> Tensor:
            points = torch.addcmul(state[:, None], offset, share.sqrt().to(state).view(-1, 1, 1))
            points = points.flatten(0, 1)
            rate = scaled.reward_rate(points)
            sources = small_sources(scaled)
            if sources:  # They are counted by themselves.
                rate = rate * ~within(sources, points)
            return rate.view(len(state), -1) @ weight.double()

        # s², for s = U₁^(1/2) · U₂^(1/d).
        share = uniform(generator, len(state)) * uniform(generator, len(state)) ** (2 / scaled.dim)
        rate = ring(share)
        if self.successors != "high-order":
            return rate
        # A ring's mean is smooth in s². Integrate its interpolant exactly and leave only the
        # remainder to chance: that is free of noise for smooth f, and unbiased for any f.
        power = torch.arange(min(self.order // 2, 12), device=state.device, dtype=torch.float64)
        nodes = (1 - torch.cos(math.pi * (power + 0.5) / len(power))) / 2
        moments = scaled.dim / ((power + 1) * (scaled.dim + 2 * power))
        factors = torch.linalg.solve(nodes ** power[:, None], (moments - share[:, None] ** power).T)
        for node, factor in zip(nodes, factors, strict=True):
            rate = rate + factor * ring(node)
        return rate


def _depth(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """[B] the radius of the largest ball. With no wall at all, it is the way to the centre."""
    depth = -scaled.domain.distance(state)
    far = scaled.far_field
    if far is None or scaled.support.has_walls:
        return depth
    return far.radius * far.whitened(state).norm(dim=1).clamp_min(1)
