"""A model of a problem that leaves a constant free: its level, and whether sources balance."""

import torch
from torch import Tensor

from fktorch.measures.level import level_shift, mean_of, volume
from fktorch.measures.nodes import Sampled
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.medium import applied
from fktorch.problems.normalize import is_homogeneous, unbalanced
from fktorch.problems.scaled import ScaledProblem


def levelled(scaled: ScaledProblem, value: Value) -> Value:
    """The same model, at the level that `normalize` asks for. No TD error depends on that."""
    anchor = scaled.statement.anchor
    if anchor is not None:
        with torch.no_grad():
            there = float(
                value(scaled.frame.to_state(anchor[0][None]).to(next(value.parameters()).device))
            )
        if not is_homogeneous(scaled.statement):
            return Value(value.model, value.level + anchor[1] - there, value.spread)
        factor = anchor[1] / (there or torch.inf)
        return Value(value.model, value.level * factor, value.spread * factor)
    if not _is_free(scaled, value):
        return value
    return Value(value.model, value.level + level_shift(scaled, value)[0], value.spread)


@torch.no_grad()
def level_error(scaled: ScaledProblem, value: Value) -> tuple[float, float]:
    """As shares of a `levelled` model: the error of its level, and how much it varies."""
    u = value(scaled.probes)
    size = float(u.square().mean().sqrt()) or 1.0
    varies = not is_homogeneous(scaled.statement)
    return level_shift(scaled, value)[1] / size, float(u.std()) / size if varies else torch.inf


def check_sampled_balance(scaled: ScaledProblem) -> None:
    """Refuse sources that plainly do not balance.

    That needs the walkers' own density, which is e^−V if they are reversible, or one sign only.
    """
    statement, medium, frame = scaled.statement, scaled.statement.medium, scaled.frame
    cover = Sampled(scaled, None)
    walls, inside = cover.walls[0], cover.inside[0].x
    across = (applied(medium.conductivity(walls.x, None), walls.normal) * walls.normal).sum(1)
    flux = statement.boundary(walls.x, None, lenient=True).data * (1 if medium.conducts else across)
    gains = torch.cat([flux, -statement.forcing(inside)])
    oblique = scaled.walls.reflects and "anisotropic-diffusion" in scaled.terms
    plain = medium.conducts or (statement.diffusion.constant is not None and not oblique)
    if not (medium.stated_drift.is_zero and plain) and gains.min() < 0 < gains.max():
        return
    least = 0 if medium.potential is None else medium.potential(inside).min()

    def density(x: Tensor) -> Tensor:
        return (least - medium.potential(x)).exp() if medium.potential else 1 + 0 * x[:, 0]

    size, unit = volume(scaled)[0], mean_of(scaled, lambda s: density(frame.to_user(s)))[0]
    lost, noise = mean_of(scaled, lambda s: density(x := frame.to_user(s)) * statement.forcing(x))
    inflows = walls.group.bincount(flux * density(walls.x) * walls.weight, cover.groups).double()
    noise = size * (
        2 * noise + 2e-4 * float((statement.forcing(inside) * density(inside)).abs().mean())
    )
    noise += 6 * float(inflows.std()) * cover.groups**0.5 + 2 * abs(lost) * volume(scaled)[1]
    noise += (6 * cover.shared_error + 2e-4) * float(inflows.abs().sum())
    # A small source may hold the balance, and be missed by every sample.
    surplus = float(inflows.sum()) - size * lost
    if abs(surplus) > noise and not scaled.survey.places:
        raise unbalanced(surplus / unit, size)


def _is_free(scaled: ScaledProblem, value: Value) -> bool:
    """A model that is in the units of u is normalised by its own fit."""
    return scaled.statement.normalize is not None and not declared(value.model).in_units
