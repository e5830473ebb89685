"""Where the data make steps in time stop, or keep them short. Times run from 0 to 1."""

import bisect

from fktorch.problems.knots import BRACKET
from fktorch.problems.scaled import ScaledProblem

#: For each of its stages, a step may hold so many of the survey's knots.
_KNOTS = 4


class Timetable:
    def __init__(self, scaled: ScaledProblem) -> None:
        jumps = scaled.survey.breaks[scaled.dim].tolist()
        self._stops = [0.0, *(time for time in jumps if 8 * BRACKET < time < 1 - 8 * BRACKET), 1.0]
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
