"""What a value model declares to training."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from fktorch.models.basis import Basis
from fktorch.models.tangents import Tangent
from fktorch.problems.scaled import ScaledProblem


class Model(nn.Module):
    """A map from states [B, D] to [B]. These defaults stand for a user's own nn.Module too."""

    #: If there are any, the model is linear in its `coefficients`, one for each of their features.
    bases: Sequence[Basis] = ()

    def refusal(self, scaled: ScaledProblem) -> str | None:
        """Why it does not fit this problem, if it does not."""
        return next(filter(None, (basis.refusal(scaled) for basis in self.bases)), None)

    def noise_free(self, exact_degree: float) -> bool:
        """Whether it is linear, and successors of this exact degree leave its features no noise."""
        return bool(self.bases) and all(basis.noise_free(exact_degree) for basis in self.bases)

    def tangent(self) -> Tangent | None:
        """A faster way to its Jacobian than that for any module, if it has one."""
        return None

    def label(self) -> str:
        """Its kind and size in words; if empty, its class stands for it."""
        return ""

    def metrics(self) -> dict[str, float]:
        """Numbers of its own to log."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Plain data with a "kind", from which the registry rebuilds it."""
        raise NotImplementedError


def declared(model: nn.Module) -> Model:
    return model if isinstance(model, Model) else _UNDECLARED


_UNDECLARED = Model()
