"""Where the data make steps in time stop, or keep them short. Times run from 0 to 1."""

import bisect

import torch

from fktorch.problems.knots import BRACKET
from fktorch.problems.scaled import ScaledProblem

#: For each of its stages, a step may hold so many of the survey's knots.
_KNOTS = 4
#: Steps stop at up to so many knots of tables, which is two years of hourly readings.
_MOST_BENDS = 18_000


class Timetable:
    def __init__(self, scaled: ScaledProblem) -> None:
        jumps, bends = scaled.survey.breaks[scaled.dim], scaled.survey.knots[scaled.dim]
        if len(bends) <= _MOST_BENDS:
            jumps = torch.cat([jumps, bends]).sort().values
            jumps = jumps[jumps.diff(prepend=jumps[:1] - 1) > 8 * BRACKET]
        self._stops = [
            0.0,
            *(time for time in jumps.tolist() if 8 * BRACKET < time < 1 - 8 * BRACKET),
            1.0,
        ]
        knots = scaled.survey.time_knots
        self._knots = knots[knots.diff(prepend=knots[:1] - 1) > 8 * BRACKET]

    def between(self, time: float) -> tuple[float, float]:
        """The last jump in the data, or 0, and the next one, or 1."""
        place = min(bisect.bisect_right(self._stops, time), len(self._stops) - 1)
        return self._stops[place - 1], self._stops[place]

    def longest(self, time: float, degree: int) -> float:
        """A step's own error cannot show what lies between its stages, as a pulse may."""
        widths, ahead = self._knots.diff(), self._knots[1:] > time + 8 * BRACKET
        limits = (_KNOTS * degree * widths).maximum(self._knots[:-1] - time)[ahead]
        return float(limits.min()) if len(limits) else 1.0
