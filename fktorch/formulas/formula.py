"""A formula as a function of position, time and the solution."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_choice, check_count
from fktorch.formulas.intervals import Interval, as_interval
from fktorch.formulas.parser import parse
from fktorch.formulas.spread import nudge, spread
from fktorch.formulas.terms import Scope


class Formula:
    """`text` parsed for `dim` coordinates; `variables` says which of t, u and grad it may read.

    Attributes:
        names: those of X, t, u and grad that it reads; empty for a constant.
        size: the length of a vector formula, or None for a scalar one.
        tolerances: one for each comparison or `sign` of position and time; 0 until `calibrate`.
    """

    def __init__(self, text: str, dim: int, variables: Collection[str] = ()) -> None:
        if not isinstance(text, str):
            raise InputError(f"a formula must be text, not {type(text).__name__}")
        self.text, self.dim = text, check_count("dim", dim)
        self._variables = [check_choice("variable", v, ("t", "u", "grad")) for v in variables]
        self._term, self.tolerances = parse(text, self.dim, self._variables)
        self.names, self.size = self._term.names, self._term.size

    def __call__(
        self,
        X: Tensor,
        t: Tensor | None = None,
        u: Tensor | None = None,
        grad: Tensor | None = None,
    ) -> Tensor:
        """X [N, d], t [N], u [N], grad [N, d] -> a new [N] or [N, size] tensor like X."""
        values = self._values(X, t, u, grad)
        term = self._term
        if not self.names:
            return term.run(Scope(values)).repeat(X.shape[0], *[1] * bool(self.size))
        result = term.run(Scope(values, self.tolerances))
        return result.clone() if term.view else result

    def enclose(self, X: Interval, **variables: Interval) -> Interval:
        """Bounds [N] or [N, size] on its values over N boxes. It must not be a constant."""
        scope = Scope({"X": X, **variables}, self.tolerances)  # type: ignore[dict-item]
        return as_interval(self._term.run(scope))

    def calibrate(self, rounding: float, X: Tensor, t: Tensor | None = None) -> None:
        """Let comparisons hold to `rounding` times the spread of left − right, in its own units.

        X [N, d] and t [N] are points spread over the domain.
        """
        if not self.tolerances:
            return
        t = X.new_zeros(len(X)) if t is None else t
        here, there = self._gaps(X, t), self._gaps(nudge(X), nudge(t))
        self.tolerances = [rounding * spread(here[slot], there[slot]) for slot in sorted(here)]

    def _gaps(self, X: Tensor, t: Tensor) -> dict[int, Tensor]:
        """Left − right for each entry of `tolerances`."""
        gaps: dict[int, Tensor] = {}
        values = self._values(X, t, torch.zeros_like(t), torch.zeros_like(X))
        with torch.no_grad():
            self._term.run(Scope(values, [0.0] * len(self.tolerances), gaps))
        return gaps

    def _values(
        self, X: Tensor, t: Tensor | None, u: Tensor | None, grad: Tensor | None
    ) -> dict[str, Tensor]:
        if X.ndim != 2 or X.shape[1] != self.dim or not X.is_floating_point():
            raise InputError(f"{self!r} needs floats [N, {self.dim}], not {X.dtype} {[*X.shape]}")
        values = {"X": X}
        for name, value, ndim in (("t", t, 1), ("u", u, 1), ("grad", grad, 2)):
            if name in self.names:
                if value is None or value.shape != X.shape[:ndim]:
                    raise InputError(f"{self!r} needs {name} of shape {[*X.shape[:ndim]]}")
                values[name] = value if value.dtype == X.dtype else value.to(X.dtype)
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        # Closures do not pickle, so a copy parses the text again.
        state = {"tolerances": list(self.tolerances)}
        return Formula, (self.text, self.dim, self._variables), state

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, dim={self.dim})"
