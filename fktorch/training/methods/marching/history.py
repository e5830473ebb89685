"""What the marches so far say: of the last one's error, the next one's tolerance, and a blow-up."""

import math

from fktorch.errors import NoSolutionError, TrainingError
from fktorch.training.stage import Notes

#: A march is to take about so many times the work of the last.
_GROWTH = 2.5
#: The factor by which the tolerance falls: at least, after a first march, and after a stuck one.
_LEAST_STRIDE, _FIRST_STRIDE, _STUCK_STRIDE = 2.0, 4.0, 10.0
#: The share of its tolerance that a march usually takes, and the least that it counts as taking.
_USUAL, _LEAST_USED = 0.5, 0.25
#: Until two gaps show otherwise, errors fall as this power of the tolerance.
_POWER = 0.75
#: Two marches that get stuck within this share of the time have found the end of the solution,
#: once the tolerance is this low. So many stuck ones in a row end the method in any case.
_AGREED, _FINE, _MOST_STUCK = 2e-3, 5e-4, 5


def marched(tolerance: float, work: float, used: float, reached: float) -> Notes:
    """An entry. `used` is the mean squared share of its tolerance that space took."""
    met = tolerance * max(used**0.5 / _USUAL, _LEAST_USED)
    return {"tolerance": tolerance, "met": met, "work": work, "reached": reached}


def next_tolerance(history: list[Notes], most: float) -> float:
    """Lower by a factor of up to `most`."""
    last = history[-1]
    if last["reached"] < 1:
        return last["tolerance"] / _STUCK_STRIDE
    # If the first was costly already, a second must still be able to finish.
    stride = min(most, _FIRST_STRIDE - last["work"] / 4)
    if len(history) > 1:
        before = history[-2]
        power = max(math.log(last["work"] / before["work"], _ratio(before, last)), 0.01)
        # Early marches are mostly overhead, and so hide how fast the work grows.
        stride = min(_GROWTH ** (1 / power), most, 2 * before["tolerance"] / last["tolerance"])
    # One that had room to spare would only be repeated.
    return min(last["met"], last["tolerance"]) / max(stride, _LEAST_STRIDE)


def error_share(history: list[Notes], quicker: float = 1.0) -> float:
    """The last march's error over its "gap" from the one before.

    A method whose terms fall exponentially gains more than it aims at, by a `quicker` power.
    """
    ratios, power, gap = list(map(_ratio, history, history[1:])), _POWER, history[-1]["gap"]
    before = history[-2].get("gap")
    if before is not None and gap > 0:
        power = min(1.0, math.log(max(before / gap, 1.0), ratios[-2]))
    power *= quicker
    return min(2.0, 1 / max(ratios[-1] ** power - 1, 1e-9))


def check_end(history: list[Notes], horizon: float) -> None:
    """Refuse a problem whose marches end at one time."""
    last, when = history[-1], f"t = {history[-1]['reached'] * horizon:.4g}"
    # A coarse march can blow up by its own errors, and so can one that is only a little finer.
    coarser = [
        each for each in history if each["tolerance"] > 0.9 * _STUCK_STRIDE * last["tolerance"]
    ]
    gap = abs(coarser[-1]["reached"] - last["reached"]) if coarser else math.inf
    if last["soars"] and last["tolerance"] < _FINE and gap < _AGREED * last["reached"]:
        raise NoSolutionError(
            f"found no solution beyond {when}: u blows up there, or changes faster than any step "
            "can follow; shorten the horizon, or check the terms that depend on u"
        )
    if sum(each["reached"] < 1 for each in history) >= _MOST_STUCK:
        raise TrainingError(f"the steps in time shrink to nothing at {when}")


def _ratio(before: Notes, after: Notes) -> float:
    """By how much the later of two marches is finer."""
    return max(1.2, min(before[key] / after[key] for key in ("tolerance", "met")))
