"""A system's errors at points: each unknown's estimate, spread as a second fit's gap is."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fktorch.measures.formulas import Evaluator
from fktorch.models.estimate import Summary
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.system.unknowns import Unknown
from fktorch.randomness import make_generator, normal

#: Gaps are read at so many places around a point, within about this share of the domain.
_AROUND, _RADIUS = 4, 0.02
#: The factors on the root mean square error, with a second fit and without, and on its gap.
_USUAL, _ALONE, _GAP = 1.5, 3.0, 3.0
#: With no second fit, the error is taken to have so many radians across half the domain.
_WAVES = 5.0


class SystemErrors:
    """Maps the states [N, D] of `frame` to absolute errors [N, m].

    Attributes:
        usual: [m] the root mean square error of each component's unknown.
    """

    @torch.no_grad()
    def __init__(
        self,
        value: Value,
        frame: Frame,
        scaled: ScaledProblem,
        unknowns: Sequence[Unknown],
        summary: Summary,
    ) -> None:
        self._value, self._frame, self._scaled = value, frame, scaled
        errors, sizes = summary.get("estimated_errors", {}), summary.get("sizes", {})
        each = [
            errors.get(u.name, math.nan) * sizes.get(u.name, 1)
            for u in unknowns
            for _ in u.components
        ]
        self.usual = frame.unit.new_tensor(each)
        model = declared(value.model)
        rival = model.second_fit() or model.coarser()
        self._rival = None if rival is None else value.around(rival)
        if self._rival is not None:
            points = scaled.frame.to_user(
                scaled.support.sample(1024, make_generator(0, "point errors"))
            )
            squares = self._gap(frame.to_state(points)).square().mean(0)
            gaps = torch.stack(
                [squares[u.place].sum().sqrt() for u in unknowns for _ in u.components]
            )
            #: [m] that of the gap which stands for the error.
            self._shares = (self.usual / gaps).clamp_max(10)

    @torch.no_grad()
    def __call__(self, state: Tensor) -> Tensor:
        if self._rival is None:
            return _ALONE * self.usual.expand(len(state), -1)
        frame, domain = self._frame, self._scaled.statement.domain
        x, squares = frame.position(state), self._gap(state).square()
        depth = -domain.distance(frame.center + frame.scale * x)[:, None] / frame.scale
        depth = (
            depth + torch.inf
            if len(frame.periodic) == frame.dim and not self._scaled.support.has_walls
            else depth
        )
        radius = (_RADIUS * frame.position(frame.reach)).minimum(
            depth.clamp_min(0) / 2
        ) / frame.dim**0.5
        for way in normal(make_generator(0, "around"), _AROUND, frame.dim).clamp(-1.5, 1.5):
            squares += self._gap(frame.moved(state, frame.wrapped(x + way * radius))).square()
        return (_USUAL * self.usual).hypot(_GAP * self._shares * (squares / (_AROUND + 1)).sqrt())

    def rivals(self) -> list[Evaluator]:
        """Functions that differ from the solution as the truth might."""
        frame = self._frame

        def own(state: Tensor) -> Tensor:
            return self._value(state).view(len(state), -1)

        def towards_second(state: Tensor) -> Tensor:
            return own(state) + self._shares * self._gap(state)

        def wavy(state: Tensor) -> Tensor:
            turns = _WAVES * (state / frame.reach).sum(1, keepdim=True) / state.shape[1] ** 0.5
            return own(state) + self.usual * (1 + turns.sin())

        return [Evaluator(wavy if self._rival is None else towards_second, frame)]

    def _gap(self, state: Tensor) -> Tensor:
        assert self._rival is not None
        return self._rival(state).view(len(state), -1) - self._value(state).view(len(state), -1)
