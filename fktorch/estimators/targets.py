"""Materials and point sources at which a walk may earn much, though few walks meet them."""

from typing import NamedTuple

from torch import Tensor

from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator
from fktorch.walks.pacing import pace_of, widest
from fktorch.walks.poles import poles_of
from fktorch.walks.stepper import Stepper

#: A side is narrow below this share of the domain's.
_NARROW = 0.1


class Target(NamedTuple):
    """A box with the corners `low` and `high` [d], in which a walker earns about `height`."""

    low: Tensor
    high: Tensor
    height: float
    #: The chance to meet it falls as this power of the distance; 0 if that is no concern.
    power: float

    def chance(self, scaled: ScaledProblem, state: Tensor) -> Tensor:
        """[N] about that of walks from states [N, D]."""
        x, width = scaled.frame.position(state), float((self.high - self.low).min()) / 2
        gap = (self.low.to(x) - x).maximum(x - self.high.to(x)).clamp_min(0).norm(dim=1)
        if scaled.far_field is not None:  # From further away, walkers are brought back.
            gap = gap.clamp_max(scaled.far_field.radius)
        return (width / (gap + width)) ** self.power


def find_targets(scaled: ScaledProblem, stepper: Stepper) -> list[Target]:
    """There are none for sphere steps, which count a point source from afar."""
    boxes: list[tuple[Tensor, Tensor, float]] = []
    if scaled.statement.point_sources and stepper.dt:
        poles = poles_of(scaled, pace_of(scaled, stepper.dt / scaled.dt_unit))
        for place, radius, height in zip(poles.place, poles.radius, poles.heights(), strict=True):
            boxes.append((place - radius, place + radius, float(height)))
    faces = scaled.interfaces
    if faces is not None:
        state = scaled.support.at_any_time(faces.inside, make_generator(0, "targets"))
        medium = scaled.statement.medium
        *materials, rest = medium.materials
        which = medium.which(scaled.support.user(state)[0])
        for number, (shape, (_, fields)) in enumerate(zip(faces.shapes, materials, strict=False)):
            acts = any(fields[key] is not rest.fields[key] for key in ("source", "absorption"))
            if acts and len(own := state[which == number]):
                low = shape.low.maximum(scaled.domain.low)
                high = shape.high.minimum(scaled.domain.high)
                rate = (scaled.reward_rate(own).abs() / widest(scaled, own).square()).max()
                boxes.append((low, high, float(rate) * min(1, float((high - low).min()) / 2) ** 2))
    reach, found = scaled.frame.position(scaled.frame.reach), []
    for low, high, height in boxes:
        narrow = int(((high - low) / 2 < _NARROW * reach).sum())
        found.append(Target(low, high, height, max(narrow - 2, 0.3 * (narrow == 2))))
    return found
