"""What the residuals of a best fit say: of the noise, of the equation, and of the solver."""

import math
from collections.abc import Sequence

import scipy
import torch
from torch import Tensor

from fktorch.estimators.norms import rms
from fktorch.geometry.vectors import format_point
from fktorch.models.estimate import Z
from fktorch.randomness import make_generator, uniform

#: Noise alone gives residuals that are called too large once in a thousand fits.
_CHANCE = 1e-3
#: Residuals are compared with those of so many neighbours, among up to so many readings. They
#: have a pattern if they agree by so many standard deviations more than noise would.
_NEIGHBOURS, _MOST_COMPARED, _PATTERN = (2, 8, 32), 20_000, 3.8
#: No misfit counts that is below this share of the readings' spread, or so many times the solver's.
_SLIGHT, _SOLVER = 1e-3, 3.0
#: A fit that leaves this share of their spread has explained little.
_LITTLE = 0.8
#: An outlier lies so many times further out than the largest of as many normal values would.
_OUTLYING = 2.5


def is_significant(squares: Tensor, spare: Tensor) -> Tensor:
    """Whether sums of squares are too large for so many degrees of freedom, by the χ² test."""
    return torch.special.gammaincc(spare / 2, squares / 2) < _CHANCE


def widening(spare: float) -> float:
    """For a noise that is estimated, what makes `Z` standard errors Student's interval."""
    return float(scipy.special.stdtrit(max(spare, 1.0), 0.975)) / Z


def pull(errors: Tensor) -> float:
    """The solver's `errors` [N] do not average out. At worst they all move the fit one way, by
    their norm, and two standard errors are to cover that. This is the noise that would do as much.
    """
    return max(float(errors.norm()) / 2, float(errors.max()))


def unexplained(
    places: Tensor,
    readings: Tensor,
    residuals: Tensor,
    stderr: Tensor | None,
    errors: Tensor,
    fitted: float,
) -> str | None:
    """How the residuals [N] exceed what noise and the solver's `errors` [N] would leave, if so.

    `fitted` is the number of degrees of freedom that the fit took.
    """
    unit = torch.ones_like(readings) if stderr is None else stderr
    scaled, spare = residuals / unit, len(readings) - fitted
    spread = rms((readings - readings.mean()) / unit)
    least = max(_SOLVER * rms(errors / unit), _SLIGHT * spread * (stderr is None))
    if spare < 1 or (size := rms(scaled)) <= least:
        return None
    worst, usual = int(scaled.abs().argmax()), float(scaled.abs().median()) / 0.6745
    pattern = _pattern(places, scaled.clamp(-4 * usual, 4 * usual))
    limit = _OUTLYING * math.sqrt(2 * math.log(len(scaled))) * max(usual, least, stderr is not None)
    # Few readings tell the usual miss poorly.
    if pattern <= least and spare > 10 and scaled[worst].abs() > limit * (1 + 20 / spare):
        return (
            f"the reading at {format_point(places[worst])} misses the best fit by "
            f"{residuals[worst].abs():.2g}, far more than most do"
        )
    squares = scaled.square().sum()
    if stderr is not None and is_significant(
        squares - len(scaled) * least**2, scaled.new_tensor(spare)
    ):
        return f"the best fit misses them by {math.sqrt(squares / spare):.2g} times their stderr"
    if pattern > least:
        return f"the best fit misses them by {rms(residuals):.2g}, in a pattern that is no noise"
    if (
        stderr is None
        and size > _LITTLE * spread > 1e-3 * rms(readings)
        and spare > 3
        and spread > 0.2 * rms(readings)
    ):
        return f"the best fit misses them by {size:.2g}, which is about as much as they vary"
    return None


def misfit_message(how: str, name: str = "") -> str:
    which = f" of {name}" if name else ""
    return (
        f"the equation does not explain the readings{which}: {how}. What was "
        "found may be wrong by more than its errors say; check the problem, the readings and any "
        "guess"
    )


def vague_message(names: Sequence[str]) -> str:
    if len(names) == 1:
        cause = f"the data do not determine {names[0]}: within their noise, u hardly depends on it"
    else:
        listed = f"{', '.join(names[:-1])} and {names[-1]}"
        cause = f"the data cannot tell {listed} apart: other values of them together fit as well"
    return f"{cause}; measure at other places or times, or fix a parameter"


def _pattern(places: Tensor, residuals: Tensor) -> float:
    """The size of the part that neighbours share, by Moran's I, or 0 if that is chance."""
    rows = uniform(make_generator(0, "pattern"), len(places)).argsort()[:_MOST_COMPARED]
    places, residuals, count = places[rows], residuals[rows], len(rows)
    sizes = [each for each in _NEIGHBOURS if 6 * each <= count]
    if not sizes or not (variance := float(residuals.square().mean())):
        return 0.0
    low, high = places.aminmax(dim=0)
    # Shaken, so that a reading is its own nearest even where others were taken at the same place.
    x = (places - low) / (high - low).clamp_min(1e-300) + 1e-9 * uniform(
        make_generator(0), *places.shape
    )
    near = torch.from_numpy(scipy.spatial.KDTree(x.numpy()).query(x.numpy(), sizes[-1] + 1)[1])
    products = residuals[:, None] * residuals[near[:, 1:]]
    shared = ((float(products[:, :size].mean()), size) for size in sizes)
    real = (
        own for own, size in shared if own > _PATTERN * variance * math.sqrt(2 / (count * size))
    )
    return math.sqrt(max(real, default=0.0))
