"""A model of an unbounded problem, which works in a chart's coordinates."""

from typing import Any

import torch
from torch import Tensor, nn

from fktorch.geometry.chart import Chart
from fktorch.models.cell_lookup import within
from fktorch.models.model import Float64Model, declared
from fktorch.problems.frame import Frame


class Charted(Float64Model):
    """Beyond the bounds of its `inner` frame, u stays as it is there.

    Args:
        model: It takes the states of `inner`, and gives u itself.
        per_flow: Turns its flows into the problem's; None if they are not the same integrals.
    """

    continuous, in_units = False, True

    def __init__(
        self, frame: Frame, model: nn.Module, inner: Frame, chart: Chart, per_flow: float | None
    ) -> None:
        super().__init__()
        self.frame, self.model, self.inner = frame, model, inner
        self.chart, self.per_flow = chart, per_flow

    @property
    def reached(self) -> float:  # type: ignore[override]
        return declared(self.model).reached

    def forward(self, state: Tensor) -> Tensor:
        points, dim = self.frame.to_user(state.double()), self.frame.dim
        y = self.chart.to_chart(points[:, :dim])
        y = within(y, self.inner.low.to(y), self.inner.high.to(y))
        return self.model(self.inner.to_state(torch.cat([y, points[:, dim:]], 1)))

    def second_fit(self) -> nn.Module | None:
        return self._around(declared(self.model).second_fit())

    def likely_fit(self) -> nn.Module | None:
        return self._around(declared(self.model).likely_fit())

    def during(self, time: float | None) -> tuple[Any, float | None]:
        return declared(self.model).during(time)

    def flows(self, time: float | None) -> Tensor | None:
        own = declared(self.model).flows(time)
        return None if own is None or self.per_flow is None else own * self.per_flow

    def label(self) -> str:
        return f"{declared(self.model).label()}, in stretched coordinates"

    def describe(self) -> dict[str, Any]:
        own = {"inner": self.inner.describe(), "chart": self.chart.describe()}
        return own | {"kind": "charted", "per_flow": self.per_flow}

    def _around(self, model: nn.Module | None) -> nn.Module | None:
        return model and Charted(self.frame, model, self.inner, self.chart, self.per_flow)
