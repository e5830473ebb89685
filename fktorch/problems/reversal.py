"""The density ρ in which a problem's operator is symmetric, if there is one."""

import numpy as np
import torch
from torch import Tensor

from fktorch.problems.medium import widened
from fktorch.problems.periodic import jumps_at_faces
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import directions, make_generator

_NODES = 7


class Reversal:
    """∇ log ρ = A⁻¹b, integrated along rays from the middle. States are [N, d], on the CPU.

    Attributes:
        exact: Whether the walk is reversible. If not, ρ still shows where the drift gathers it.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        self._scaled, self._medium = scaled, scaled.statement.medium
        self._varies = not self._medium.conducts and scaled.statement.diffusion.constant is None
        self._flat, state = False, scaled.probes[:128]
        self._flat = jumps_at_faces(self._potential, scaled.frame, scaled.domain, state)
        step = 1e-5 * directions(make_generator(0, "reversal"), len(state), scaled.dim)
        change = (self._potential(state + step) - self._potential(state - step)) / 2
        wanted = -(self._slope(state) * step).sum(1)
        oblique = "anisotropic-diffusion" in scaled.terms and (
            self._varies or scaled.walls.reflects
        )
        self.exact = not oblique and bool((change - wanted).norm() <= 1e-4 * wanted.norm())

    def log_density(self, state: Tensor) -> Tensor:
        """[N] that of ρ times the capacity, in which modes are orthogonal."""
        x = self._scaled.frame.to_user(state)
        found = self._medium.value("capacity", x).log() - self._potential(state)
        if self._varies:
            found -= self._medium.conductivity(x, None).reshape(len(x), -1)[:, 0].log()
        return found

    def _potential(self, state: Tensor) -> Tensor:
        medium = self._medium
        if self._flat or medium.drift.is_zero:
            return torch.zeros_like(state[:, 0])
        if medium.potential is not None and medium.stated_drift.is_zero:
            return medium.potential(self._scaled.frame.to_user(state))
        shares, weights = state.new_tensor(np.stack(np.polynomial.legendre.leggauss(_NODES)))
        along = (shares[:, None, None] + 1) / 2 * state
        slopes = self._slope(along.flatten(0, 1)).view_as(along)
        return -weights @ (slopes * state).sum(2) / 2

    def _slope(self, state: Tensor) -> Tensor:
        """[N, d] A⁻¹b, in the units of states."""
        frame = self._scaled.frame
        x = frame.to_user(state)
        drift, k = self._medium.drift(x, check=False), self._medium.conductivity(x, None)
        slope = drift / widened(k, 2, frame.dim) if k.ndim < 3 else torch.linalg.solve(k, drift)
        return frame.scale * slope.nan_to_num(0, 0, 0)
