"""A formula of the user's coordinates, as a function of a chart's."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor

from fktorch.formulas import Formula
from fktorch.formulas.intervals import Interval
from fktorch.formulas.tables.table import Table
from fktorch.geometry.chart import Chart


class ChartedFormula(Formula):
    def __init__(self, formula: Formula, chart: Chart) -> None:
        vars(self).update(vars(formula))
        self._formula, self._chart = formula, chart

    def __call__(
        self,
        X: Tensor,
        t: Tensor | None = None,
        u: Tensor | None = None,
        grad: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        if grad is not None and "grad" in self.names:
            grad = grad / self._chart.stretch(X)
        x = self._chart.to_user(X) if "X" in self.names else X
        return self._formula(x, t, u, grad, parameters)

    def enclose(self, X: Interval, /, **variables: Interval) -> Interval:
        ends = map(self._chart.to_user, (X.low, X.high))
        return self._formula.enclose(Interval(*ends), **variables)

    def table_inputs(self, X: Tensor, t: Tensor | None) -> Iterator[tuple[Table, int, Tensor]]:
        return self._formula.table_inputs(self._chart.to_user(X), t)

    def calibrate(self, *_: Any, **__: Any) -> None:
        """Its comparisons keep the rounding of the region, which the window far exceeds."""

    def __reduce__(self) -> tuple[Any, ...]:
        return ChartedFormula, (self._formula, self._chart)
