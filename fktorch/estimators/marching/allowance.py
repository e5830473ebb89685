"""The error that each polytope may have at a moment of a march."""

import bisect
from dataclasses import dataclass, field

import torch
from torch import Tensor

from fktorch.estimators.marching.roughness import Gauge
from fktorch.estimators.marching.storage import Storage
from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm

#: The shares of u's later variation, of its earlier one and of its size that always count as large.
_LATER, _EARLIER, _ROUNDING = 0.3, 1e-3, 3e-14
#: Just after the data jump, u has layers that soon fade. More is allowed for this share of the time
#: until their next jump, but never more than so much of u's variation.
_YOUNG, _MOST = 0.1, 0.25
#: Within this share of its variation from an unstable state, u's errors are compared with so many
#: times that distance.
_NEAR, _MARGIN = 0.03, 3.0
#: A whole polytope within this share stays there long, and its neighbours feed it their errors.
_LINGERS = 0.01


@dataclass
class ErrorAllowance:
    """A `tolerance` times u's variation then, so that a solution which fades is followed down.

    Attributes:
        expected: Times, each with the largest variation that an earlier march found from then on.
        growth: How fast a forcing can make errors grow, over the horizon.
        seen: The times and variations of this march.
    """

    tolerance: float
    expected: list[list[float]]
    growth: float
    seen: list[list[float]] = field(default_factory=list)
    peak: float = 0.0

    @property
    def latest(self) -> float:
        return self.seen[-1][1] if self.seen else 0.0

    def scale(self, time: float, mean: float, variation: float) -> float:
        """What an error is compared with."""
        place = bisect.bisect_left(self.expected, time, key=lambda pair: pair[0])
        later = self.expected[min(place, len(self.expected) - 1)][1]
        least = max(_LATER * later, _EARLIER * self.peak, _ROUNDING * abs(mean) / self.tolerance)
        return max(variation, least) or 1e-100

    def share(self, age: float) -> float:
        """The tolerance, at this share of the time between two jumps in the data."""
        # A young error fades only if it has no time to grow.
        young = min(_YOUNG, 1 / (self.growth or 1))
        return max(self.tolerance, min(_MOST, self.tolerance * (young / age) ** 0.7))

    def record(self, time: float, variation: float) -> None:
        self.peak = max(self.peak, variation)
        while self.seen and self.seen[-1][1] <= 1.2 * variation:
            variation = max(variation, self.seen.pop()[1])
        self.seen.append([time, variation])


def local_scales(
    form: WeakForm, storage: Storage, gauge: Gauge, at: Iterate, scale: float, left: float
) -> Tensor:
    """[P] that scale, or less where errors will grow for the time that is `left`.

    Near an unstable state they grow as u's own distance from it does, so they are compared with
    that. It counts as far as diffusion carries it in the time that it takes to grow.
    """
    scales, side = torch.full_like(gauge.volumes, scale), form.volume
    absorption = side.value("absorption", at)
    if "u" not in form.sources.reads and absorption.min() >= 0:
        return scales
    weight = form.weight.abs() / form.weight.abs().sum(1, keepdim=True)
    capacity = (weight * storage.capacity(at)).sum(1)
    gain = -(weight * (form.sources.slope(at) + absorption)).sum(1)
    growing = gain * left > 2 * capacity
    if not growing.any():
        return scales
    rate = form.sources.rate(at) + absorption * side.trace.of(*at[:2], False).value
    # The geometric mean, and how far below it a steep tail ends.
    usual = (weight * rate.abs().clamp_min(1e-150).log()).sum(1).exp()
    most = (weight * rate.square()).sum(1).sqrt().clamp_min(1e-150)
    least = usual.square() / most
    # Where u merely passes through such a state, errors do not stay to grow.
    lingers = growing & (most < _LINGERS * scale * gain)
    lingers[form.pairs[lingers[form.pairs].any(1)].flatten()] = True
    usual, least = ((each / gain).clamp_max(scale).where(growing, scale) for each in (usual, least))
    rows = (lingers & (least < _NEAR * scale)).nonzero()[:, 0]
    model, k = form.model, side.conductivity(at).flatten(1).mean(1)
    radius = model.axes.inverse().abs().amax((1, 2))
    gaps = torch.cdist(model.center[rows], model.center) + radius[rows, None]
    reach = (k[rows] / gain[rows]).sqrt().clamp_min(1e-100) / model.frame.scale
    nearby = (usual * (-gaps / reach[:, None]).exp()).amax(1).maximum(least[rows])
    faded = scale * (-gain[rows] * left / capacity[rows]).clamp_min(-200).exp()
    size = gauge.orthonormal(at.coefficients)[rows].norm(dim=1) / gauge.volumes[rows].sqrt()
    scales[rows] = (_MARGIN * nearby).maximum(faded).maximum(1e-4 * size).clamp_max(scale)
    return scales
