"""A family's model with some of its parameters held at one value."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.models.model import Model, declared
from fktorch.problems.frame import Frame


class Section(Model):
    """It takes the states of `frame` less the columns of the parameters in `values`."""

    known: Tensor
    order: Tensor

    def __init__(self, model: nn.Module, frame: Frame, values: Mapping[str, float]) -> None:
        super().__init__()
        self.model, self.frame, self.values = model, frame, dict(values)
        self.continuous, self.in_units = declared(model).continuous, declared(model).in_units
        self.smooth, self.outputs = declared(model).smooth, declared(model).outputs
        held = [frame.columns.index(name) for name in values]
        free = [column for column in range(len(frame.columns)) if column not in held]
        known = (frame.unit.new_tensor([*values.values()]) - frame.origin[held]) / frame.unit[held]
        order = torch.tensor(free + held, device="cpu").argsort()
        device = next(model.parameters(), known).device
        self.register_buffer("known", known.to(device), persistent=False)
        self.register_buffer("order", order.to(device), persistent=False)

    def forward(self, state: Tensor) -> Tensor:
        """[B] values at states [B, D]."""
        return self.model(self._whole(state))

    def policy(self, state: Tensor) -> Tensor:
        return declared(self.model).policy(self._whole(state))

    def at_places(self, state: Tensor) -> Callable[[Tensor], Tensor] | None:
        quick = declared(self.model).at_places(self._whole(state))
        return quick and (lambda states: quick(self._whole(states)))

    def coarser(self) -> "Section | None":
        model = declared(self.model).coarser()
        return None if model is None else Section(model, self.frame, self.values)

    def label(self) -> str:
        return declared(self.model).label()

    def describe(self) -> dict[str, Any]:
        return {"kind": "section", "frame": self.frame.describe(), "values": self.values}

    def _whole(self, state: Tensor) -> Tensor:
        known = self.known.to(state).expand(*state.shape[:-1], -1)
        return torch.cat([state, known], -1)[..., self.order]
