"""Walkers far from a body: they escape to infinity, or come back to a sphere around it."""

import torch
from torch import Generator, Tensor

from fktorch.geometry.box import Box
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import directions, uniform
from fktorch.walks.transition import Transition


def escape_refusal(scaled: ScaledProblem) -> str | None:
    """Why walkers cannot reach infinity, if the problem has a value there."""
    if scaled.far_field is None:
        return None
    domain = scaled.domain
    if "singular-diffusion" in scaled.terms:
        return "walks cannot do a value at infinity with a singular diffusion"
    few = int((domain.high - domain.low).isinf().sum()) < 3
    if few and scaled.walls.reflects and scaled.statement.absorption.is_zero:
        absorbing, _, robin = scaled.walls.condition(scaled.walls.probes)
        if not isinstance(domain, Box) or not (absorbing.all() or robin.any()):
            return (
                "the domain is open along fewer than 3 axes, so walkers never get away to "
                "infinity; bound it far away, with a value there"
            )
    return None


def with_escape(scaled: ScaledProblem, step: Transition, generator: Generator) -> Transition:
    """`step`, with its rows that start far away changed in place.

    From r radii away a walker returns with the chance r^(2−d), which becomes its weight. It lands
    by the Poisson kernel of its Kelvin image in the sphere. A random chord through that image
    gives it, if each end is taken in proportion to its nearness (Malmheden's theorem).
    """
    far = scaled.far_field
    if far is None:
        return step
    z = far.whitened(step.state.double())
    rows = (z.norm(dim=1) > far.reach).nonzero()[:, 0]
    if not len(rows):
        return step
    successors = step.weight.shape[1]
    chance = far.return_chance(step.state[rows].double()) * far.free
    image = (z[rows] / z[rows].square().sum(1, keepdim=True)).repeat_interleave(successors, 0)
    way = directions(generator, *image.shape)
    middle = -(image * way).sum(1)
    half = (middle.square() + 1 - image.square().sum(1)).sqrt()
    ahead = 2 * half * uniform(generator, len(half)) < half - middle
    landing = image + torch.where(ahead, middle + half, middle - half)[:, None] * way
    landing = (landing @ far.root.T.to(z) + far.center.to(z)).view(len(rows), successors, -1)

    step = step._replace(weight=step.weight.clone(), survival=step.survival.clone())
    step.next_state[rows] = landing.to(step.state) if far.free else step.state[rows, None]
    step.weight[rows] = (chance / successors)[:, None].to(step.weight)
    step.survival[rows] = chance.to(step.survival)
    step.reward[rows] = (1 - chance) * (scaled.statement.infinity or 0.0)
    if step.forcing_weight is not None:
        step.forcing_weight[rows] = 0
    return step


def far_stride(scaled: ScaledProblem, x: Tensor, fineness: float) -> Tensor:
    """[N] a deviation that steps from positions [N, d] may have, since nothing is near."""
    far = scaled.far_field
    assert far is not None
    if not far.free:
        return min(0.25, 0.15 * fineness**0.5) * far.radius * (far.whitened(x).norm(dim=1) - 1)
    gap = -scaled.domain.distance(x)
    if scaled.interfaces is not None:
        gap = gap.minimum(scaled.interfaces.distances(x).amin(1))
    return gap.clamp_max(far.radius) / 4
