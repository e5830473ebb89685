"""Least-squares TD, or LSTD (Bradtke and Barto, 1996): the closed-form fit of a linear model."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.models.chebyshev import Chebyshev
from fktorch.processes import parallel
from fktorch.walks.transition import Transition

_CHUNK = 2**22  # numbers in one block of intermediate results


def td_rows(
    model: Chebyshev, transition: Transition, noise_free: bool = False
) -> tuple[Tensor, Tensor]:
    """φ [B, n], and [φ − Σₖ wₖφ′ₖ, reward] [B, n + 1], whose product with (−c, 1) is the TD error.

    `noise_free` says that the steps are high-order sphere steps. Harmonic features then get their
    exact TD error inside the domain, which is zero, and φ is left empty, as no fit needs it.
    """
    terms, count = len(model.coefficients), len(transition.state)
    size = max(16, _CHUNK // (4 * terms + transition.next_state[0].numel() * 64))
    rows = transition.reward.new_empty(count, terms + 1)
    features = rows.new_empty(0 if noise_free else count, terms)
    rows[:, -1] = transition.reward
    with torch.no_grad():
        for start in range(0, count, size):
            block = slice(start, start + size)
            here = model.features(transition.state[block])
            rows[block, :-1] = here
            if not noise_free:
                features[block] = here
            states, weight = transition.next_state[block], transition.weight[block]
            columns = rows[block, :-1].split([part.count for part in model.bases], 1)
            for part, change in zip(model.bases, columns, strict=True):
                live = weight.any(1)
                if noise_free and part.harmonic:
                    inside = transition.inside[block]
                    change[inside] = 0
                    live &= ~inside
                if live.any():
                    change[live] -= part.mean(states[live].double(), weight[live].double())
    if not any(model.indices[0]):  # Rounding must not act as an absorption where there is none.
        rows[:, 0] *= rows[:, 0].abs() > 1e-15 * transition.weight.abs().sum(1)
    if transition.importance is not None:
        rows *= transition.importance[:, None]
    return features, rows


def td_errors(model: Chebyshev, rows: Tensor) -> Tensor:
    """[B] from `td_rows`, under the model as it stands."""
    return rows[:, -1] - rows[:, :-1] @ model.coefficients.detach()


class NormalEquations:
    """What all transitions so far say about the coefficients, in memory that does not grow.

    With `noise_free` successors it minimises the squared TD error, by a running QR factorisation,
    which keeps every digit of an ill-conditioned basis. With noise in the successors that minimum
    would be the wrong function, so it finds the TD fixed point Σ φ·error = 0 instead.
    """

    def __init__(self, noise_free: bool) -> None:
        self.noise_free = noise_free
        self.matrix: Tensor | None = None
        self.whitening: Tensor | None = None

    def add(self, model: Chebyshev, transition: Transition) -> Tensor:
        """Take in a batch, and return its `td_rows` [B, n + 1]."""
        features, rows = td_rows(model, transition, self.noise_free)
        if self.noise_free:
            self.add_exact(rows)
        else:
            if self.whitening is None:
                self.whitening = parallel.broadcast(_whitening(features).cpu())
            update = (features @ self.whitening.to(rows)).T @ rows
            self.matrix = update if self.matrix is None else self.matrix.to(rows) + update
        return rows

    def add_exact(self, rows: Tensor) -> None:
        """Take in such rows, which have no noise."""
        stacked = rows if self.matrix is None else torch.cat([self.matrix.to(rows), rows])
        self.matrix = torch.linalg.qr(stacked, mode="r").R

    def solve(self) -> Tensor:
        """[n] coefficients, from the transitions of every rank."""
        assert self.matrix is not None
        parts = parallel.gather(self.matrix.cpu())
        matrix = torch.cat(parts) if self.noise_free else torch.stack(parts).sum(0)
        if not matrix.isfinite().all():
            raise TrainingError("training diverged: the features or rewards overflow")
        left, right = matrix[:, :-1].to(self.matrix), matrix[:, -1].to(self.matrix)
        if self.whitening is None:
            return ridge_solve(left, right)
        whitening = self.whitening.to(left)
        return whitening @ ridge_solve(left @ whitening, right)

    def state_dict(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "whitening": self.whitening}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.matrix, self.whitening = saved.get("matrix"), saved.get("whitening")


def _whitening(features: Tensor) -> Tensor:
    """[n, r] combinations of the features that are orthonormal on these states.

    Chebyshev products are nearly dependent on anything but a box.
    """
    norms = features.norm(dim=0).clamp_min(1e-300)
    factor = torch.linalg.qr(features / norms, mode="r").R
    _, values, vectors = torch.linalg.svd(factor, full_matrices=False)
    keep = values > 1e-7 * values[0]
    return vectors[keep].T / values[keep] / norms[:, None]


def ridge_solve(left: Tensor, right: Tensor) -> Tensor:
    """Least squares, damped at rounding level so that dependent columns do no harm."""
    count = left.shape[1]
    norms = left.norm(dim=0).clamp_min(1e-300)
    damping = 1e-14 * torch.eye(count, count + 1, dtype=left.dtype, device=left.device)
    stacked = torch.cat([torch.cat([left / norms, right[:, None]], 1), damping])
    factor, reduced = torch.linalg.qr(stacked, mode="r").R[:count].split([count, 1], 1)
    return torch.linalg.solve_triangular(factor, reduced, upper=True)[:, 0] / norms
