"""A mode in many dimensions, in the form that variational Monte Carlo gives a wave function."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.geometry.sheets import sheets_of
from fktorch.models.mlp import MLP
from fktorch.models.model import Float64Model
from fktorch.models.tangents import LayerTangent, StateCache, Tangent
from fktorch.problems.frame import Frame

#: Above this dimension, products of two coordinates are too many.
_MOST_COUPLED = 24


class Mode(Float64Model):
    """walls · exp(terms + network) · factor.

    The first is 0 on the held walls. The second is positive, so that it can only fit the principal
    mode. The last is a sum of `features`, which is constant for that one.

    Args:
        domain: In the user's coordinates.
        held: For each of the domain's sheets on which u is 0, its number and how many times per
            unit of length the effect of that wall fades.
        filled: The axes along which the mode reaches from wall to wall.
    """

    in_units = smooth = True
    middle: Tensor
    deviation: Tensor
    extent: Tensor
    limit: Tensor
    stiffness: Tensor
    factor: Tensor

    def __init__(
        self,
        frame: Frame,
        domain: Any,
        held: Sequence[Sequence[float]],
        filled: Sequence[bool],
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.frame, self.held, self.filled = frame, [list(row) for row in held], list(filled)
        self.domain = domain if isinstance(domain, Domain) else build_domain(domain)
        self.sheets = sheets_of(self.domain, frame.low, frame.high)
        self.network = MLP(frame, 16, 2, gated=False, activation="tanh", seed=seed).double()
        # Placeholders, for `standardise` or a checkpoint to fill in.
        shares = {"middle": 0, "deviation": 1, "extent": 1, "limit": 1, "stiffness": 0}
        for name, share in shares.items():
            self.register_buffer(name, share * frame.reach)
        self.coefficients = nn.Parameter(0 * self.terms(frame.reach[None])[0])
        #: The eigenvalue, per `dwell_time`.
        self.rate = nn.Parameter(frame.reach.new_zeros(1))
        self.register_buffer("factor", frame.reach.new_ones(1))

    def standardise(
        self, middle: Tensor, deviation: Tensor, extent: Tensor, stiffness: Tensor
    ) -> None:
        """Centre the inputs on the mode. All are [d].

        Hardly any of the mode lies further out than `extent`. Beyond `limit`, the fit gives way to
        a Gaussian of this `stiffness`, where that is not 0, or it could grow there unseen.
        """
        self.middle, self.deviation = middle, deviation
        self.extent, self.limit, self.stiffness = extent, 2 * extent, stiffness
        self.network.standardise(middle + deviation * middle.new_tensor([[-1], [1]]) * 0.5**0.5)
        self.network.mean[-1], self.network.deviation[-1] = 1, max(0.2, (2 / len(middle)) ** 0.5)
        self.network.double()

    def forward(self, state: Tensor) -> Tensor:
        principal = self.walls(state) * self.logarithm(state).exp()
        if self.factor.shape[0] == 1:
            return principal * self.factor
        return principal * (self.features(state) @ self.factor)

    def logarithm(self, state: Tensor) -> Tensor:
        return self.terms(state) @ self.coefficients + self.network(state) + self.gaussian(state)

    def gaussian(self, state: Tensor) -> Tensor:
        """[B] the part of the logarithm that is not fitted."""
        return -(state - self.middle).square() @ self.stiffness

    def walls(self, state: Tensor) -> Tensor:
        frame, product = self.frame, torch.ones_like(state[:, 0])
        x = frame.to_user(state).T.contiguous().T  # A face reads one column.
        for number, fading in self.held:
            depth = self.sheets[int(number)](x)
            product = product * ((fading * depth).tanh() if fading else depth / frame.scale)
        return product

    def layers(self, state: Tensor) -> Tensor:
        """[B] about the share by which the walls whose effect fades lower it."""
        x, total = self.frame.to_user(state), torch.zeros_like(state[:, 0])
        for number, fading in self.held:
            total = total + (-2 * fading * self.sheets[int(number)](x)).exp() * (fading > 0)
        return total

    def terms(self, state: Tensor) -> Tensor:
        """[B, n] 1, a quadratic, and bounded functions of each coordinate."""
        z, y = self._coordinates(state)
        # z / (1 + s¹⁶)^(1/16), with s the share of `limit`, levels off smoothly there.
        share = ((state - self.middle) / self.limit * (self.stiffness > 0)).square()
        z = z / (1 + share.square().square().square()).sqrt().sqrt().sqrt().sqrt()
        rows, degree = [torch.ones_like(y), y], max(2, min(12, 120 // self.frame.dim))
        for _ in range(1, degree):
            rows.append(2 * y * rows[-1] - rows[-2])
        # Damped steps then reach for the high degrees last, which swing where no state lies.
        rows = [row / (1 + n) ** 0.5 for n, row in enumerate(rows)]
        columns = [rows[0][:, :1], z, self._products(z), *rows[1:]]
        joined = list(self.frame.periodic)
        if joined:
            columns += [z[:, joined] * row[:, joined] for row in rows[1:]]
            columns += [self._products(y[:, joined])]
        return torch.cat(columns, 1)

    def features(self, state: Tensor) -> Tensor:
        """[B, F] those terms, and what the next modes of a box and of a ball need besides."""
        z, y = self._coordinates(state)
        low = torch.cat([z, self._products(z)], 1)
        radius = z.square().mean(1, keepdim=True)
        if any(self.filled):
            y = (math.pi / 2 * y).sin().where(y.new_tensor(self.filled) > 0, y)
        columns = [self.terms(state), low, y, self._products(y), radius * low]
        if self.frame.periodic and self.frame.dim <= 12:
            columns.append((z[:, :, None] * y[:, None]).flatten(1))
        return torch.cat(columns + ([radius**2 * low] if self.frame.dim <= 12 else []), 1)

    def focus(self) -> Tensor:
        return self.middle

    def tangent(self) -> Tangent:
        return _Tangent(self)

    def label(self) -> str:
        return f"the exponential of {len(self.coefficients)} terms and an {self.network.label()}"

    def describe(self) -> dict[str, Any]:
        own = {"domain": self.domain.describe(), "held": self.held, "filled": self.filled}
        return {"kind": "mode", **own}

    def _load_from_state_dict(self, saved: Any, prefix: str, *arguments: Any) -> None:
        self.factor = torch.empty_like(saved[prefix + "factor"])  # It may have either length.
        super()._load_from_state_dict(saved, prefix, *arguments)

    def _coordinates(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """[B, d] standardised, and within ±1. Along a period, they are its sine and cosine."""
        z = (state - self.middle) / self.deviation
        bent = (1.1 * (state - self.middle) / self.extent).tanh()
        angle, joined = math.pi * state / self.frame.reach.to(state), self.frame.period > 0
        y = (angle / math.pi).where(torch.tensor(self.filled, device=z.device), bent)
        if not self.frame.periodic:
            return z, y
        return angle.sin().where(joined.to(z.device), z), angle.cos().where(joined.to(z.device), y)

    def _products(self, z: Tensor) -> Tensor:
        if self.frame.dim > _MOST_COUPLED:
            return z.square()
        return torch.cat([z[:, n, None] * z[:, n:] for n in range(z.shape[1])], 1)


class _Tangent(Tangent):
    """Its values are those of `logarithm`. The rate belongs to the equation."""

    model: Any

    def __init__(self, model: Mode) -> None:
        super().__init__(model)
        self._network = LayerTangent(model.network)
        self._sizes = [len(self._network.get()), len(model.coefficients)]
        self._cache = StateCache()

    def get(self) -> Tensor:
        return torch.cat([self._network.get(), self.model.coefficients.data])

    def set(self, theta: Tensor) -> None:
        weights, coefficients = theta.split(self._sizes)
        self._network.set(weights)
        self.model.coefficients.data.copy_(coefficients)

    def values(self, theta: Tensor, states: Tensor) -> Tensor:
        weights, coefficients = theta.split(self._sizes)
        terms, gaussian = self._cache.get(states, self._fixed)
        return self._network.values(weights, states) + (terms @ coefficients + gaussian)[..., None]

    def jacobian(self, theta: Tensor, states: Tensor, factors: Tensor, out: Tensor) -> None:
        network, terms = out.split(self._sizes, 1)
        self._network.jacobian(theta[: self._sizes[0]], states, factors, network)
        terms.copy_((factors.mT @ self._cache.get(states, self._fixed)[0])[:, 0])

    def _fixed(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """[B, K, n] the terms and [B, K] the Gaussian, on which no weight has an effect."""
        flat, shape = states.flatten(0, 1), states.shape[:2]
        return self.model.terms(flat).unflatten(0, shape), self.model.gaussian(flat).view(shape)
