"""A formula as a function of position, time and the solution."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_choice, check_count
from fktorch.formulas.algebra import Terms
from fktorch.formulas.intervals import Interval, as_interval
from fktorch.formulas.parser import Parser
from fktorch.formulas.spread import nudge, spread
from fktorch.formulas.tables.table import Table
from fktorch.formulas.terms import Scope


class Formula:
    """`text` parsed for `dim` coordinates; `variables` says which of t, u and grad it may read.

    Of the `parameters`, those with a value are constants, and those with None are variables [N], or
    [N, size] if they have one of the `sizes`. It may call the `tables`.

    Attributes:
        names: those of X and the variables that it reads; empty for a constant.
        size: the length of a vector formula, or None for a scalar one.
        tables: those that it calls.
        tolerances: one for each comparison or `sign` of position and time; 0 until `calibrate`.
    """

    def __init__(
        self,
        text: str,
        dim: int,
        variables: Collection[str] = (),
        parameters: Mapping[str, Any] | None = None,
        sizes: Mapping[str, int] | None = None,
        tables: Mapping[str, Table] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"a formula must be text, not {type(text).__name__}")
        self.text, self.dim = text, check_count("dim", dim)
        self._variables = [check_choice("variable", v, ("t", "u", "grad")) for v in variables]
        self._parameters, self._sizes = dict(parameters or {}), {"grad": dim, **(sizes or {})}
        known = dict.fromkeys(self._variables) | self._parameters
        self._tables = dict(tables or {})
        algebra = Terms(self.dim, known, self._sizes, self._tables)
        self._term, self.tolerances = Parser(text, algebra).whole(), algebra.tolerances
        self._calls, self.tables = algebra.calls, [table for table, _ in algebra.calls]
        self.names, self.size = self._term.names, self._term.size
        self._reads = [name for name in known if name in self.names]

    def __call__(
        self,
        X: Tensor,
        t: Tensor | None = None,
        u: Tensor | None = None,
        grad: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """X [N, d], t [N], u [N], grad [N, d] -> a new [N] or [N, size] tensor like X."""
        values = self._values(X, {"t": t, "u": u, "grad": grad, **(parameters or {})})
        term = self._term
        if not self.names:
            return term.run(Scope(values)).repeat(X.shape[0], *([1] if self.size else []))
        result = term.run(Scope(values, self.tolerances))
        return result.clone() if term.view else result

    def enclose(self, X: Interval, /, **variables: Interval) -> Interval:
        """Bounds [N] or [N, size] on its values over N boxes. It must not be a constant."""
        scope = Scope({"X": X, **variables}, self.tolerances)  # type: ignore[dict-item]
        return as_interval(self._term.run(scope))

    def calibrate(
        self,
        rounding: float,
        X: Tensor,
        t: Tensor | None = None,
        parameters: Mapping[str, Tensor] | None = None,
    ) -> None:
        """Let comparisons hold to `rounding` times the spread of left − right, in its own units.

        X [N, d], t [N] and the parameters [N] are points spread over the domain.
        """
        if not self.tolerances:
            return
        known = {"t": X.new_zeros(len(X)) if t is None else t, **(parameters or {})}
        nudged = {name: nudge(values) for name, values in known.items()}
        here, there = self._gaps(X, known), self._gaps(nudge(X), nudged)
        self.tolerances = [rounding * spread(here[slot], there[slot]) for slot in sorted(here)]

    def has_spike(self, X: Tensor, known: Mapping[str, Tensor | None]) -> bool:
        """Whether an `==` makes it far larger on a set with no volume, as these N points show.

        One that only gives a value where another branch has none, or is infinite, is no spike.
        """
        values, gaps, equalities = self._values(X, known), dict[int, Tensor](), set[int]()
        usual = self._term.run(Scope(values, self.tolerances, gaps, equalities)).abs()
        for slot in (slot for slot in equalities if gaps[slot].all()):
            near = gaps[slot].abs().reshape(len(X), -1).amin(1).argsort()[: len(X) // 16]
            forced = [math.inf if n == slot else own for n, own in enumerate(self.tolerances)]
            there = self._term.run(Scope(values, forced)).abs()[near].max()
            if there > 2 * usual[near].max() and usual[near].max() <= 3 * usual.quantile(0.9):
                return True
        return False

    def table_inputs(self, X: Tensor, t: Tensor | None) -> Iterator[tuple[Table, int, Tensor]]:
        """Each input of a table that depends on these alone, by its number and its values [N]."""
        scope = Scope({"X": X} | ({} if t is None else {"t": t}), self.tolerances)
        for table, inputs in self._calls:
            for axis, term in enumerate(inputs):
                if term.names and term.names <= scope.values.keys() and term.size is None:
                    yield table, axis, term.run(scope)

    def _gaps(self, X: Tensor, known: dict[str, Tensor]) -> dict[int, Tensor]:
        """Left − right for each entry of `tolerances`."""
        gaps: dict[int, Tensor] = {}
        values = self._values(X, known | {"u": X.new_zeros(len(X)), "grad": torch.zeros_like(X)})
        with torch.no_grad():
            self._term.run(Scope(values, [0.0] * len(self.tolerances), gaps))
        return gaps

    def _values(self, X: Tensor, known: Mapping[str, Tensor | None]) -> dict[str, Tensor]:
        if X.ndim != 2 or X.shape[1] != self.dim or not X.is_floating_point():
            raise InputError(f"{self!r} needs floats [N, {self.dim}], not {X.dtype} {[*X.shape]}")
        values = {"X": X}
        for name in self._reads:
            value, shape = known.get(name), X.shape[:1]
            shape = torch.Size([X.shape[0], self._sizes[name]]) if name in self._sizes else shape
            if value is None or value.shape != shape:
                raise InputError(f"{self!r} needs {name} of shape {[*shape]}")
            values[name] = value if value.dtype == X.dtype else value.to(X.dtype)
        return values

    def __reduce__(self) -> tuple[Any, ...]:
        # Closures do not pickle, so a copy parses the text again.
        state = {"tolerances": list(self.tolerances)}
        known = self._variables, self._parameters, self._sizes, self._tables
        return Formula, (self.text, self.dim, *known), state

    def __repr__(self) -> str:
        return f"Formula({self.text!r}, dim={self.dim})"
