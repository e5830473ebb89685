"""A model of a problem that leaves a constant free: its level, and whether sources balance."""

import torch

from fktorch.measures.level import level_shift
from fktorch.measures.nodes import Sampled
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.medium import applied
from fktorch.problems.normalize import unbalanced
from fktorch.problems.scaled import ScaledProblem


def levelled(scaled: ScaledProblem, value: Value) -> Value:
    """The same model, at the level that `normalize` asks for. No TD error depends on that."""
    if not _is_free(scaled, value):
        return value
    return Value(value.model, value.level + level_shift(scaled, value)[0], value.spread)


@torch.no_grad()
def level_error(scaled: ScaledProblem, value: Value) -> float:
    """The relative error that the quadrature of its mean leaves in a `levelled` model."""
    if not _is_free(scaled, value):
        return 0.0
    size = float(value(scaled.probes).square().mean().sqrt())
    return level_shift(scaled, value)[1] / (size or 1.0)


def check_sampled_balance(scaled: ScaledProblem) -> None:
    """Refuse sources that plainly do not balance, where the walkers' own density is known."""
    equation, medium = scaled.equation, scaled.equation.medium
    plain = equation.diffusion.constant is not None and not (
        scaled.walls.reflects and "anisotropic-diffusion" in scaled.terms
    )
    if not medium.stated_drift.is_zero or not (medium.conducts or plain):
        return
    cover = Sampled(scaled, None)
    (inside, walls), gains = (cover.inside[0], cover.walls[0]), []
    across = (applied(medium.conductivity(walls.x, None), walls.normal) * walls.normal).sum(1)
    flux = equation.boundary(walls.x, None, lenient=True).data * (1 if medium.conducts else across)
    energies = [
        0 * n.weight if medium.potential is None else medium.potential(n.x) for n in (inside, walls)
    ]
    density = [(energies[0].min() - energy).exp() for energy in energies]
    unit = float(density[0] @ inside.weight) / (volume := float(inside.weight.sum()))
    for nodes, rate, own in zip(
        (inside, walls), (-equation.forcing(inside.x), flux), density, strict=True
    ):
        gains.append(nodes.group.bincount(rate * own / unit * nodes.weight, cover.groups).double())
    total = gains[0] + gains[1]
    noise = float(total.std()) * cover.groups**0.5 + (cover.ragged + 2e-4) * float(
        gains[1].abs().sum()
    )
    # A small source may hold the balance, and be missed by every sample.
    if abs(surplus := float(total.sum())) > 6 * noise and not scaled.survey.places:
        raise unbalanced(surplus, volume)


def _is_free(scaled: ScaledProblem, value: Value) -> bool:
    """A model that is in the units of u is normalised by its own fit."""
    return scaled.equation.normalize is not None and not declared(value.model).in_units
