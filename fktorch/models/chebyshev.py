"""A linear layer on products of Chebyshev polynomials and extra features."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError, check_count
from fktorch.models.basis import frame_of
from fktorch.models.formulas import UserFeatures, as_features
from fktorch.models.model import Float64Model
from fktorch.models.polynomials import Polynomials
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem
from fktorch.samplers.monomials import total_degree

MAX_TERMS = 6000
_MOST_LOGGED = 16


def count_terms(dim: int, degree: int) -> int:
    """How many products have at most this total degree."""
    return math.comb(dim + degree, degree)


class Chebyshev(Float64Model):
    """û = Σ cₖ·φₖ in float64, with `coefficients` c in the units of u.

    The φₖ are products T_i(x₁)·T_j(x₂)·…, with each coordinate mapped from the domain's bounds to
    [−1, 1], and then the extra features. Along a periodic axis the factors are sines and cosines.
    Like every model it takes the walkers' scaled states; call the `Solution` that wraps it.

    Args:
        problem: Gives the dimension and the bounds.
        degree: Take every product up to this total degree, lowest first.
        indices: Or take just these, such as `[(0, 0), (2, 0), (0, 2)]`.
        features: Formulas or callables in the user's coordinates, and then any `Basis`. A
            checkpoint keeps formulas; code must be passed to `load` again.
    """

    def __init__(
        self,
        problem: Problem | Frame,
        degree: int | None = None,
        *,
        indices: Sequence[Sequence[int]] | None = None,
        features: Sequence[Any] = (),
    ) -> None:
        super().__init__()
        self.frame = frame = frame_of(problem)
        width = len(frame.reach)
        if (degree is None) == (indices is None):
            raise InputError("give Chebyshev either a degree or indices")
        if degree is not None:
            degree = check_count("degree", degree, 0)
            if count_terms(width, degree) > MAX_TERMS:
                raise InputError(
                    f"degree {degree} in {width} dimensions has {count_terms(width, degree):,} "
                    f"terms, and the limit is {MAX_TERMS:,}; lower the degree or use the MLP"
                )
        self.indices = (
            _checked(indices or (), width) if degree is None else total_degree(width, degree)
        )
        self.degree, self._total = max(map(sum, self.indices)), degree
        features, bases = as_features(features)
        if features:
            bases.insert(0, UserFeatures(frame, features))
        self.bases = [Polynomials(frame, self.indices), *bases]
        self._registered = nn.ModuleList(self.bases)  # so that their buffers follow `.to`
        terms = sum(part.count for part in self.bases)
        self.coefficients = nn.Parameter(torch.zeros(terms, dtype=torch.float64, device="cpu"))
        if isinstance(problem, Problem) and (reason := self.refusal(problem.scaled)):
            raise InputError(reason)

    def forward(self, state: Tensor) -> Tensor:
        """[B] values at states [B, D]."""
        state = state.double()
        shares = self.coefficients.split([part.count for part in self.bases])
        values = [
            part.combine(state, share) for part, share in zip(self.bases, shares, strict=True)
        ]
        return sum(values[1:], values[0])

    def features(self, state: Tensor) -> Tensor:
        """[B, terms] values of every φ at states [B, D]."""
        return torch.cat([part(state.double()) for part in self.bases], 1)

    def label(self) -> str:
        size = f"chebyshev, degree {self.degree}, {len(self.coefficients)} terms"
        return size + "".join(f", {b.count} of them {b.label()}" for b in self.bases[1:])

    def metrics(self) -> dict[str, float]:
        if len(self.coefficients) > _MOST_LOGGED:
            return {}
        names = ["c" + "_".join(map(str, index)) for index in self.indices]
        names += [f"feature{n}" for n in range(len(self.coefficients) - len(names))]
        pairs = zip(names, self.coefficients.tolist(), strict=True)
        return {f"coefficients/{name}": value for name, value in pairs}

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "chebyshev",
            "degree": self._total,
            "indices": self.indices if self._total is None else None,
            "features": [part.describe() for part in self.bases[1:]],
        }


def _checked(indices: Sequence[Sequence[int]], width: int) -> list[list[int]]:
    try:
        rows = [
            [i if type(i) is int and i >= 0 else check_count("an index", i, 0) for i in row]
            for row in indices
        ]
    except TypeError:
        rows = []
    if not 1 <= len(rows) <= MAX_TERMS or any(len(row) != width for row in rows):
        raise InputError(f"indices must be 1 to {MAX_TERMS:,} lists of {width} degrees each")
    if max(map(sum, rows)) >= MAX_TERMS:
        raise InputError(f"a term's degree must be below {MAX_TERMS:,}")
    if len(set(map(tuple, rows))) < len(rows):
        raise InputError("indices holds the same term twice")
    return rows
