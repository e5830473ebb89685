"""A model's error, as its distance from the second fit that it keeps."""

from typing import Any, NamedTuple

import torch

from fktorch.problems.body import body_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.randomness import make_generator

#: The error as a multiple of that distance: what is usual in 1 to 3 dimensions, and the most.
USUAL, MOST = (0.2, 0.3, 0.6), 3.0


class Disagreement(NamedTuple):
    """Root mean squares, in the units of u."""

    absolute: float  # of the difference, or of what the fluxes show if that is more
    size: float  # of the model
    variation: float  # of the model less its mean
    #: An error that both fits share: from rounding, flat facets and the far field's window.
    floor: float
    #: What the fluxes show of an error at features that are too small for either fit.
    hidden: float


@torch.no_grad()
def disagreement(scaled: ScaledProblem, model: Any) -> Disagreement:
    generator, body = make_generator(0, "rival"), body_of(scaled)
    state = scaled.sample_wanted(8192, generator).to(next(model.parameters()).device)
    own, other = model(state), model.second_fit()(state)
    gap, size, variation = (
        float(v.square().mean().sqrt()) for v in (own - other, own, own - own.mean())
    )
    # Both fits smear a jump that no cut follows, and skip the instants in which data jump.
    gap *= 4 if scaled.conductivity_jumps else 1
    rounding = 3e-8 if scaled.timed and len(scaled.survey.events) else 1e-12
    # What flows through a wall or a layer of the wrong size moves u's distance from its data.
    excess = float((own - value_scale(scaled)[0]).square().mean().sqrt().clamp_max(size))
    level = body.blur * max(0.05 * scaled.walls.reflects, 0.5 * (len(body.materials) > 1))
    leak = float(model.during(None)[0].leak[1])
    floor, hidden = (
        body.blur * variation + level * excess + rounding * size,
        6 * max(leak - gap, 0.0),
    )
    return Disagreement(max(gap, 1.5 * leak), size, variation, floor, hidden)


def relative_error(scaled: ScaledProblem, found: Disagreement) -> tuple[float, float]:
    """The likely relative error, and the most that it should be."""
    gap, size, _, floor, _ = found
    if not size:
        return 0.0, 0.0
    return max(USUAL[scaled.dim - 1] * gap, floor) / size, MOST * (gap + floor) / size
