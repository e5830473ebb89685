"""A solution's error at each point: its estimated error, spread as its local signs of error are."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.equations.conditions import condition_at, equations_of
from fktorch.equations.stencil import Stencil
from fktorch.measures.disagreement import USUAL
from fktorch.models.estimate import Summary
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal
from fktorch.samplers.points import interior_points

#: Signs are read at so many places around a point, within about this share of the domain.
_AROUND, _RADIUS = 4, 0.04
#: The factors on the root mean square error, and on a second fit's gap nearby.
_USUAL, _GAP = 2.0, 1.2
#: The share of a smooth model's squared error that lies where its residual does.
_LOCAL = 0.4
#: Stencils are made for so many numbers at a time.
_BLOCK = 2**21


class PointErrors:
    """Maps the states [N, D] of `scaled` to absolute errors [N].

    Args:
        frame: That of the `value`, which need not be that of `scaled`.
        whole: Whether `scaled` has the problem's terms, and is no mere stand-in with its shapes.
    """

    @torch.no_grad()
    def __init__(
        self, value: Value, frame: Frame, summary: Summary, scaled: ScaledProblem, whole: bool
    ) -> None:
        def converted(read: nn.Module) -> Callable[[Tensor], Tensor]:
            return lambda state: read(frame.to_state(scaled.frame.to_user(state)))

        self._value, self._scaled, model = converted(value), scaled, declared(value.model)
        state = scaled.support.sample(1024, make_generator(0, "point errors"))
        size = max(float(self._value(state).square().mean().sqrt()), summary.get("size", 0.0))
        error, high = summary["estimated_error"] or 0.0, summary["estimated_error_interval"][1]
        # The interval of walks is their noise. That of a second fit is a margin around its figure.
        noise = 0.0 if summary.get("estimate_by_fit") and error else high / 3
        self._usual, self._share = size * max(error, noise, 2e-15), _GAP / 4
        #: Across the seam of two pieces, a stencil's residual is huge and means nothing.
        self._most = math.inf if model.continuous else 8.0
        rival = model.likely_fit() or model.coarser()
        if rival is not None and scaled.statement.anchor is not None:
            rival = value.around(rival)
        self._rival = None if rival is None else converted(rival)
        if self._rival is not None and (second := model.second_fit()) is not None:
            second = second if scaled.statement.anchor is None else value.around(second)
            gaps = (self._value(state) - self._rival(state)).abs()
            seen = float((self._value(state) - converted(second)(state)).square().mean().sqrt())
            # What the two fits share, and what lies at most places and not only at a few.
            shared = size * max(error, 2e-15) - USUAL[scaled.dim - 1] * seen
            self._usual, self._share = max(float(gaps.quantile(0.7)), shared) / 2, _GAP
        self._residual = 0.0
        if whole and self._rival is None and not scaled.rough_terms:
            self._residual = float(self._residuals(scaled.probes[:512]).square().mean().sqrt())

    @torch.no_grad()
    def __call__(self, state: Tensor) -> Tensor:
        usual, rival = torch.full_like(state[:, 0], _USUAL * self._usual), self._rival
        if rival is not None:
            gap = self._nearby(lambda near: self._value(near) - rival(near), state)
            return usual.hypot(self._share * gap)
        if not self._residual > 0:
            return 1.25 * usual
        ratio = self._nearby(self._residuals, state) / self._residual
        # A residual is more peaked than the error that it causes, until it is far beyond the usual.
        ratio = ratio.minimum(3 * ratio.sqrt()).maximum(ratio / 10).clamp_max(self._most)
        return (1.25 * usual * (1 - _LOCAL + _LOCAL * ratio.square()).sqrt()).hypot(
            self._walls(state)
        )

    def _nearby(self, read: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
        """[N] the root mean square of a sign of error, which may by chance be 0 at the point."""
        scaled, frame = self._scaled, self._scaled.frame
        x, reach = frame.position(state), frame.position(frame.reach)
        depth = -scaled.domain.distance(x)[:, None]
        radius = (_RADIUS * reach).minimum(depth.clamp_min(0) / 2) / scaled.dim**0.5
        squares = read(state).square()
        for way in normal(make_generator(0, "around"), _AROUND, scaled.dim).clamp(-1.5, 1.5):
            squares = squares + read(frame.moved(state, frame.wrapped(x + way * radius))).square()
        return (squares / (_AROUND + 1)).sqrt()

    def _residuals(self, state: Tensor) -> Tensor:
        """[N], read a little within the walls and after the start, where every term has a value."""
        scaled, frame, found = self._scaled, self._scaled.frame, []
        equation: Any = equations_of(scaled)["interior"]
        x = frame.position(state)
        if scaled.support.has_walls:
            point, outward = scaled.domain.project(x)
            x = x.where(scaled.domain.distance(x)[:, None] < -1e-3, point - 1e-3 * outward)
        for part in frame.moved(state, x).split(max(1, _BLOCK // state.shape[1] ** 2 // 8)):
            points = interior_points(scaled, part)
            stencil = Stencil(points, equation.directions(points))
            values = self._value(stencil.states.flatten(0, 1)).view(*stencil.states.shape[:2], 1)
            found.append(equation(points, stencil.jet(values))[:, 0].nan_to_num(0, 0, 0))
        return torch.cat(found)

    def _walls(self, state: Tensor) -> Tensor:
        """[N] what is felt of the model's misfit to the nearest held wall, and to the start."""
        scaled, frame, total = self._scaled, self._scaled.frame, 0 * state[:, 0]
        x, places = frame.position(state), []
        if scaled.support.has_walls:
            depth = scaled.domain.distance(x).abs() / scaled.thickness
            places.append((frame.moved(state, scaled.domain.project(x).point), depth * scaled.dim))
        if scaled.timed:
            places.append(
                (frame.moved(state, x, frame.time(state)), frame.time(state).abs().sqrt())
            )
        for there, depth in places:
            held, data, _ = condition_at(scaled, there)
            total = total.hypot(1.5 * (self._value(there) - data) * held * (-12 * depth).exp())
        return total
