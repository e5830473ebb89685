"""A user's function φ, which is negative inside a domain: its values, gradient and zeros."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fktorch.devices import Placed
from fktorch.errors import InputError
from fktorch.formulas import Formula
from fktorch.geometry.vectors import bisect, format_point, length, tolerance_of

_NEWTON_STEPS = 16
_BISECTIONS = 46


class LevelSet:
    """φ on the box [low, high]. All points are float64 [N, d], and within that box."""

    def __init__(self, formula: str | Callable[[Tensor], Any], low: Tensor, high: Tensor) -> None:
        if not isinstance(formula, str) and not callable(formula):
            raise InputError(f"an sdf needs a formula or a function, not {formula!r}")
        self._function = Formula(formula, len(low)) if isinstance(formula, str) else Placed(formula)
        self.low, self.high = low, high
        self.tolerance, self.step = 4 * tolerance_of(low, high), 1e-6 * float((high - low).max())
        self._autograd = True

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))

    def narrow(self, low: Tensor, high: Tensor, inside: Tensor) -> None:
        """Fit the precision to the domain's true bounds, and test autograd at points `inside`."""
        self.tolerance = 4 * tolerance_of(low, high)
        self.step = max(1e-6 * float((high - low).max()), 1e3 * self.tolerance)
        # A function that detaches part of its work has a gradient, but a wrong one.
        exact, rough = self.gradient(inside)[1], self._differences(inside)
        wrong = length(exact - rough) > 1e-2 * length(rough)
        self._autograd &= bool(wrong.double().mean() < 0.02)

    def __call__(self, x: Tensor) -> Tensor:
        """[N] values."""
        with torch.no_grad():
            return self._checked(self._evaluate(x.clone()), x)

    def gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Values [N] and gradients [N, d]."""
        if self._autograd and len(x):
            try:
                with torch.inference_mode(False), torch.enable_grad():
                    leaf = x.detach().clone().requires_grad_()
                    value = self._evaluate(leaf)
                    (gradient,) = torch.autograd.grad(value.sum(), leaf)
            except RuntimeError:  # it uses NumPy, say, or tensors made in inference mode
                return self(x), self._differences(x)
            if not math.isfinite(gradient.sum()):  # such as that of a norm at 0
                broken = ~gradient.isfinite().all(1)
                gradient = gradient.index_put((broken,), self._differences(x[broken]))
            return self._checked(value.detach(), x), gradient
        return self(x), self._differences(x)

    def newton(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Zeros of φ near x [N, d], the gradients there [N, d], and whether each was found [N]."""
        point, slope = x.clone(), torch.zeros_like(x)
        found = torch.zeros_like(x[:, 0], dtype=torch.bool)
        rows = torch.arange(len(x), device=x.device)
        for _ in range(_NEWTON_STEPS):
            value, gradient = self.gradient(x)
            size = length(gradient)
            away = value / size
            point[rows], slope[rows], found[rows] = x, gradient, away.abs() <= self.tolerance
            going = ((away.abs() > self.tolerance) & away.isfinite()).nonzero()[:, 0]
            if not len(going):
                break
            rows, x = rows[going], self.clamp((x - (away / size)[:, None] * gradient)[going])
        return point, slope, found

    def bisect(self, inside: Tensor, outside: Tensor) -> Tensor:
        """[N, d] places between the two where φ changes sign."""
        return bisect(lambda x: self(self.clamp(x)) < 0, inside, outside - inside, _BISECTIONS)

    def _evaluate(self, x: Tensor) -> Tensor:
        if not len(x):
            return x.new_empty(0)
        result = self._function(x)
        try:
            value = torch.as_tensor(result, dtype=x.dtype, device=x.device)
        except (TypeError, ValueError):
            raise InputError(f"the sdf must give numbers, not {type(result).__name__}") from None
        if value.shape not in ((), (len(x),), (len(x), 1)):
            raise InputError(
                f"the sdf must give one number a point, as [N] or [N, 1], but for {len(x)} points "
                f"its shape is {list(value.shape)}"
            )
        return value.reshape(-1).expand(len(x))

    def _checked(self, value: Tensor, x: Tensor) -> Tensor:
        if math.isfinite(value.sum()):
            return value
        broken = value.isnan() & ~x.isnan().any(1)
        if broken.any():
            raise InputError(
                f"the sdf is NaN at {format_point(x[broken][0])}; it must be defined everywhere "
                "between low and high"
            )
        return value.clamp(-1e150, 1e150)

    def _differences(self, x: Tensor) -> Tensor:
        gradient = torch.empty_like(x)
        steps = self.step * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        for axis, step in enumerate(steps):
            ahead, behind = self.clamp(x + step), self.clamp(x - step)
            gradient[:, axis] = (self(ahead) - self(behind)) / (ahead - behind)[:, axis]
        return gradient


class DistanceBound:
    """A lower bound on the distance to φ = 0, from |∇φ| [K] sampled at the values φ [K].

    On the way to the boundary φ passes through every level s below its own, changing no faster
    than the steepest slope L(s) seen up to that level. So the distance is at least ∫ ds / L(s),
    which, unlike |φ| / max L, is not spoilt by steep places far from the boundary.
    """

    _MARGIN = 1.05

    def __init__(self, value: Tensor, slope: Tensor, on_boundary: float) -> None:
        # A true distance has the same slope everywhere, and sampling it leaves no doubt.
        even = max(float(slope.max()), on_boundary) < (1 + 1e-9) * slope.median()
        self._margin = 1 + 1e-9 if even else self._MARGIN
        below, depth = self._side(-value[value < 0], slope[value < 0], on_boundary)
        above, height = self._side(value[value > 0], slope[value > 0], on_boundary)
        self._levels = torch.cat([-below[1:].flip(0), above])
        distances = torch.cat([-depth[1:].flip(0), height])
        rates = distances.diff() / self._levels.diff()
        # Each line is anchored at its end nearer to 0, to keep the precision there.
        knot = torch.arange(len(rates), device=rates.device) + (self._levels[:-1] < 0)
        self._lines = torch.stack([self._levels[knot], distances[knot], rates])

    def __call__(self, value: Tensor) -> Tensor:
        """[N] signed bounds for the values [N]."""
        levels = self._levels.to(value)
        value = value.clamp(levels[0], levels[-1])
        line = torch.searchsorted(levels[1:-1], value)
        level, distance, rate = (row.index_select(0, line) for row in self._lines.to(value))
        return distance.addcmul_(value - level, rate)

    def _side(self, level: Tensor, slope: Tensor, on_boundary: float) -> tuple[Tensor, Tensor]:
        """Levels from 0 up, and the bound at each."""
        level, order = level.sort()
        level = torch.cat([level.new_zeros(1), level])
        steepest = torch.cat([level[:1] + on_boundary, slope[order]]).cummax(0).values
        band = ((steepest / on_boundary).log() / math.log(self._MARGIN)).floor()
        last = torch.cat([band.diff() > 0, band.new_ones(1, dtype=torch.bool)]) & (level > 0)
        knots, steepest = torch.cat([level[:1], level[last]]), steepest[last]
        if not len(steepest):  # nothing was seen on this side, so claim next to nothing
            knots, steepest = level.new_tensor([0, 1e-100]), level + on_boundary
        steps = knots.diff() / (self._margin * steepest)
        kept = torch.cat([last.new_ones(1), steps > 0])
        return knots[kept], torch.cat([level[:1], steps.cumsum(0)])[kept]
