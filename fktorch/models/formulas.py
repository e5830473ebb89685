"""Formulas and callables as features of the linear model."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.models.basis import Basis, has_gradient
from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import as_variables
from fktorch.problems.scaled import ScaledProblem


def as_features(given: Any) -> tuple[list[Any], list[Basis]]:
    """The single features and the bases among none, one or several."""
    several = isinstance(given, Iterable) and not isinstance(given, str | nn.Module)
    items = list(given) if several else [] if given is None else [given]
    bases = [item for item in items if isinstance(item, Basis)]
    return [item for item in items if not isinstance(item, Basis)], bases


class UserFeatures(Basis):
    """Formulas or callables in the user's coordinates."""

    trusted = True

    def __init__(self, frame: Frame, given: Sequence[Any]) -> None:
        super().__init__(frame, len(given))
        variables = as_variables(frame.ranges, frame.horizon is not None)
        self.fields = [
            Field(f"feature {n}", item, frame.dim, variables) for n, item in enumerate(given, 1)
        ]

    def forward(self, state: Tensor) -> Tensor:
        check = not torch.compiler.is_compiling()
        return torch.stack([self._read(field, state, check) for field in self.fields], 1)

    def refusal(self, scaled: ScaledProblem) -> str | None:
        for field in (field for field in self.fields if field.is_callable):
            if not has_gradient(partial(self._read, field, check=False), scaled.probes[:256]):
                return f"{field.name} must compute in torch alone, to have a gradient"
        return super().refusal(scaled)

    def _read(self, field: Field, state: Tensor, check: bool) -> Tensor:
        x, t = self.frame.split(self.to_user(state))
        return field(x, t=t, check=check)

    def label(self) -> str:
        return "given"

    def describe(self) -> dict[str, Any]:
        return {"kind": "user", "given": [field.describe() for field in self.fields]}
