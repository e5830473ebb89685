"""A trained model in the user's coordinates and units."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from fktorch.descriptions import differences, holds_code
from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.measures.measure import Measure, Measured, measure
from fktorch.models.model import declared
from fktorch.models.registry import describe_model
from fktorch.models.value import Value
from fktorch.models.witness import witness
from fktorch.problems.described import from_description
from fktorch.problems.extent import as_points, contains, warn_outside
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.storage.archive import FORMAT, KEY, write_checkpoint
from fktorch.version import __version__

_CHUNK = 8192


class _Unsaved(NamedTuple):
    """A problem may hold lambdas, so a copy or a pickle of its solution leaves it behind."""

    problem: Problem | None
    whole: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unsaved, (None,)


class Solution(nn.Module):
    """The solution of a problem, as `solve` and `load` return it.

    Points are a list, array or tensor [N, D] (position, then t if there is time), or one point.
    Results are float64. A point outside the domain gives NaN, and one warning counts them.

    Attributes:
        summary: What `summary.json` holds, such as `estimated_error`.
        problem: The description of the problem that it solves, as plain data.
    """

    def __init__(
        self,
        value: Value,
        frame: Frame,
        domain: Domain,
        problem: dict[str, Any],
        summary: dict[str, Any] | None = None,
        probes: Tensor | None = None,
        stated: Problem | None = None,
    ) -> None:
        super().__init__()
        self.value, self.frame, self.domain = value, frame, domain
        self.problem, self.summary = problem, summary or {}
        #: A few interior states [N, D], at which a checkpoint notes the model's values.
        self.probes = probes
        self._stated = _Unsaved(stated)

    @property
    def model(self) -> nn.Module:
        """The value model, which takes the walkers' scaled states."""
        return self.value.model

    @cached_property
    def region(self) -> Domain | list[float] | None:
        """Where u was wanted on an unbounded domain; for a callable, as far as walkers got."""
        region = self.problem.get("region")
        if not region or "point" in region:
            return region["point"] if region else None
        return Box(self.frame.low, self.frame.high) if holds_code(region) else build_domain(region)

    def train(self, mode: bool = True) -> Self:
        """It stays as it is within a module that trains, even if it has dropout or batch norm."""
        return super().train(False)

    def forward(self, points: Any) -> Tensor:
        """[N] values of u, differentiable in `points` if those require a gradient."""
        return self._evaluate(points, self.value, ())

    def gradient(self, points: Any) -> Tensor:
        """[N, d] gradient of u in space."""
        dim = self.frame.dim
        return self._evaluate(
            points, lambda s: self.value.with_slope(s)[1][:, :dim] / self.frame.scale, (dim,)
        )

    def contains(self, points: Any) -> Tensor:
        """[N] whether each point is in the domain, or on its boundary to rounding."""
        return torch.cat(
            [contains(self.domain, self.frame, part) for part in self._points(points).split(_CHUNK)]
        )

    def measure(
        self, of: Any = (), *, time: float | None = None, problem: Problem | None = None
    ) -> dict[str, Measure]:
        """Integrals, extremes and flows, each with a `value` and an absolute `error`.

        The keys are `volume`, `integral`, `mean`, `min` and `max`; `area[NAME]`, `mean[NAME]` and
        `flux[NAME]` for each named part of the boundary; and `integral[FORMULA]` for each of `of`.
        On an unbounded domain they are taken over the region.

        Args:
            of: Formulas or callables of the position, `u`, `grad` and `t`.
            time: When; by default at the horizon.
            problem: After `load`, a problem that had callables, which a checkpoint does not hold.
        """
        stated, whole = self.stated(problem)
        names = [part.get("name") for part in self.problem["boundary"]]
        known = self.value, declared(self.model), self.frame, self.summary, stated.scaled, whole
        of = [of] if isinstance(of, str) or callable(of) else of
        return measure(Measured(*known, names), of, time)

    def stated(self, given: Problem | None = None) -> tuple[Problem, bool]:
        """Its problem, and whether that is whole, or only a stand-in for one with callables."""
        if given is not None:
            if changed := differences(check_is_problem(given).describe(), self.problem):
                raise InputError(
                    f"this solves another problem: they differ in {', '.join(changed)}"
                )
            return given, True
        if self._stated.problem is None:
            self._stated = _Unsaved(*from_description(self.problem, self.domain, self.region))
        assert self._stated.problem is not None
        return self._stated.problem, self._stated.whole

    def save(self, path: str | os.PathLike) -> None:
        """Write a checkpoint that `load` opens."""
        write_checkpoint({KEY: self.describe()}, path)

    def describe(self) -> dict[str, Any]:
        """The entry of a checkpoint that `load` reads."""
        return {
            "format": FORMAT,
            "version": __version__,
            "problem": self.problem,
            "frame": self.frame.describe(),
            "model": describe_model(self.model),
            "weights": dict(self.model.state_dict()),
            "level": self.value.level,
            "spread": self.value.spread,
            "summary": self.summary,
            "witness": witness(self.value, self.probes),
        }

    def _points(self, given: Any) -> Tensor:
        points = as_points(given, self.frame.dim, self.frame.horizon is not None)
        return points.to(next(self.parameters(), points).device)

    def _evaluate(
        self, given: Any, function: Callable[[Tensor], Tensor], shape: tuple[int, ...]
    ) -> Tensor:
        points = self._points(given)
        inside = self.contains(points)
        result = points.new_full((len(points), *shape), torch.nan)
        with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
            for rows in inside.nonzero()[:, 0].split(_CHUNK):
                if len(rows):
                    result[rows] = function(self.frame.to_state(points[rows]))
        warn_outside(inside, self.frame)
        # Polytopes hold all of the outside of a body.
        reaches = self.problem.get("infinity") is not None and declared(self.model).in_units
        if not (self.domain.bounded or reaches) and (
            count := int((inside & self._beyond_region(points)).sum())
        ):
            warnings.warn(
                f"{count} of {len(points)} points lie outside the problem's region: their values "
                "may be far less accurate than the error estimate says",
                AccuracyWarning,
                stacklevel=4,
            )
        return result

    def _beyond_region(self, points: Tensor) -> Tensor:
        region, parts = self.region, points.detach().split(_CHUNK)
        if isinstance(region, Domain):
            return torch.cat([~contains(region, self.frame, part) for part in parts])
        wanted = points.new_tensor([*(region or ()), self.frame.horizon or 0][: points.shape[1]])
        near = 1e-6 * self.frame.unit.to(points)
        return torch.cat([((part - wanted).abs() > near).any(1) for part in parts])
