"""What an error in each polytope counts for, where only a region of the domain is wanted."""

from torch import Tensor

from fktorch.estimators.weak_form import WeakForm

#: However little a place matters, it may be only so many times less exact than what does.
_LAXEST = 1e3


class Attention:
    """An error counts as much as walkers from the region get there.

    Attributes:
        weights: [P] from 0 to 1.
        wanted: [P, Q] how near each interior state is to the region, from 0 to 1.
    """

    def __init__(self, form: WeakForm, coefficients: Tensor, time: float) -> None:
        focus, side = form.body.scaled.focus, form.volume
        assert focus is not None
        self._trace, self._volumes = side.trace, form.plain.abs() / form.plain.sum()
        self._chances = focus.weights(side.x.unflatten(0, side.shape).cpu(), time).to(coefficients)
        self.wanted = focus.holds(side.x.unflatten(0, side.shape).cpu()).to(coefficients)
        u = self._values(coefficients)
        if not form.body.scaled.timed:  # Where u far outgrows its values here, so may its error.
            near = u[(self.wanted >= 0.1 * self.wanted.max()) | (self.wanted > 1e-3)]
            reach = 3 * (near.max() - near.min())
            self._chances *= (reach / (u - near.mean()).abs()).nan_to_num(1).clamp(1e-30, 1)
        sizes = (u - self.spread(coefficients)[0]).abs()
        peak = (self._chances * sizes).flatten().max(0)
        least = peak.values / (_LAXEST * (sizes.amax(1) + sizes.flatten()[peak.indices]))
        self.weights = self._chances.amax(1).maximum(least.nan_to_num(1 / _LAXEST)).clamp(1e-60, 1)

    def spread(self, coefficients: Tensor) -> tuple[float, float]:
        """The mean of a function [P, n], and its deviation from that."""
        u, squares = self._values(coefficients), self._volumes * self._chances.square()
        mean = (squares * u).sum() / squares.sum()
        return float(mean), float((squares * (u - mean).square()).sum().sqrt())

    def _values(self, coefficients: Tensor) -> Tensor:
        return self._trace.of(coefficients, coefficients.new_empty(0), False).value
