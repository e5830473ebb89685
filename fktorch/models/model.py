"""What a value model declares to training."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from fktorch.models.basis import Basis
from fktorch.models.tangents import LinearTangent, Tangent
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.uniform import Sampler


class Model(nn.Module):
    """A map from states [B, D] to [B]. These defaults stand for a user's own nn.Module too."""

    #: If there are any, the model is linear in its `coefficients`, one for each of their features.
    bases: Sequence[Basis] = ()
    #: False if it may jump between cells, where its residual does not show that.
    continuous = True
    #: True if it has no kinks, although it may bend so sharply that samples would suggest some.
    smooth = False
    #: Whether it meets the conditions on the walls whatever its weights, and needs no rows there.
    walled = False
    #: The level and the spread that turn its values into u, if it is built on them.
    units: Sequence[float] = ()
    #: Whether its values are u itself. Otherwise, with no bases, they are scaled to the data.
    in_units = False
    #: The share of the horizon up to which it has values.
    reached = 1.0
    #: With more than one, its values are [B, outputs].
    outputs = 1

    def refusal(self, scaled: ScaledProblem) -> str | None:
        """Why it does not fit this problem, if it does not."""
        return next(filter(None, (basis.refusal(scaled) for basis in self.bases)), None)

    def noise_free(self, exact_degree: float) -> bool:
        """Whether it is linear, and successors of this exact degree leave its features no noise."""
        return bool(self.bases) and all(basis.noise_free(exact_degree) for basis in self.bases)

    def sampler(self, scaled: ScaledProblem, ratio: float) -> Sampler | None:
        """Its own choice of states, for batches with `ratio` boundary rows to an interior one."""
        return next(filter(None, (basis.sampler(scaled, ratio) for basis in self.bases)), None)

    def second_fit(self) -> nn.Module | None:
        """A coarser fit of the same problem, if it keeps one to tell its errors by."""
        return None

    def likely_fit(self) -> nn.Module | None:
        """One that is about as far from it as the truth is, place by place."""
        return self.second_fit()

    def during(self, time: float | None) -> tuple[Any, float | None]:
        """The model that holds this share of the horizon, and that moment in its own time."""
        return self, time

    def coarser(self) -> nn.Module | None:
        """The same with less detail in its parameters, if it can leave some out."""
        return None

    def flows(self, time: float | None) -> Tensor | None:
        """[parts + 1] the flux through each part and from afar, if its fit found them."""
        return None

    def at_places(self, state: Tensor) -> Callable[[Tensor], Tensor] | None:
        """A quicker map from [K, N, D] to [K, N], for states [N, D] whose parameters change."""
        return None

    def policy(self, state: Tensor) -> Tensor:
        """[B, m] the best controls, before they are held to their bounds."""
        return state[:, :0]

    def focus(self) -> Tensor | None:
        """[D] a state about which it lies, if it knows one."""
        return None

    def tangent(self) -> Tangent | None:
        """A faster way to its Jacobian than that for any module, if it has one."""
        return LinearTangent(self) if self.bases else None

    def label(self) -> str:
        """Its kind and size in words; if empty, its class stands for it."""
        return ""

    def __repr__(self) -> str:
        return f"<{self.label()}>" if self.label() else super().__repr__()

    def metrics(self) -> dict[str, float]:
        """Numbers of its own to log."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Plain data with a "kind", from which the registry rebuilds it."""
        raise NotImplementedError


class Float64(nn.Module):
    """It follows `.to(device)`, but stays in float64: a good fit's terms cancel to many digits.

    So it also stays away from Apple's MPS, which has none.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(values: Tensor) -> Tensor:
            if fn(values.new_empty(0, dtype=torch.float32)).is_mps:
                return values
            changed = fn(values)
            narrower = changed.element_size() < values.element_size()
            return values.to(changed.device) if narrower else changed

        return super()._apply(moved, recurse)


class Float64Model(Float64, Model):
    """A model that stays in float64."""


def declared(model: nn.Module) -> Model:
    return model if isinstance(model, Model) else _UNDECLARED


_UNDECLARED = Model()
