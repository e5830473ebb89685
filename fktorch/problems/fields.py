"""A coefficient or datum of the equation, given as a number, a formula, a list or a callable."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas import Formula
from fktorch.geometry.vectors import format_point

Shape = tuple[int, ...]
_VARIABLES = ("t", "u", "grad")


class Field:
    """A checked function of the user's coordinates, in float64.

    A callable takes the positions [N, d], and any of `t` [N], `u` [N] and `grad` [N, d] that it
    names. `shapes` lists what the value at one point may look like.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        dim: int,
        variables: Collection[str] = (),
        shapes: Collection[Shape] = ((),),
    ) -> None:
        self.name, self.dim, self.shapes = name, dim, shapes
        #: Which of X, t, u and grad it reads.
        self.reads: frozenset[str] = frozenset()
        self.constant: Tensor | None = None
        self._given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
        self._formula: Formula | None = None
        self._entries: list[Field] = []
        self._fingerprint: list[str] = []
        self._evaluate = self._compile(self._given, variables)
        if not self.reads:
            self.constant = self(torch.zeros(1, dim, dtype=torch.float64, device="cpu"))[0]

    def __call__(self, x: Tensor, *, check: bool = True, **variables: Tensor | None) -> Tensor:
        """[N, *shape] values at `x` [N, d]. With `check`, NaN and infinity are errors."""
        if self.constant is not None:
            return self.constant.to(x.device).expand(x.shape[0], *self.constant.shape)
        values = self._shaped(self._evaluate(x, variables), x)
        if check and not math.isfinite(values.detach().sum()):
            row = int((~values.reshape(len(x), -1).isfinite().all(1)).int().argmax())
            where = f" at {format_point(x[row])}" if self.reads else ""
            raise InputError(f"{self.name} is NaN or infinite{where}; it must be finite")
        return values

    @property
    def is_zero(self) -> bool:
        return self.constant is not None and not self.constant.any()

    def calibrate(self, rounding: float, x: Tensor, t: Tensor | None) -> None:
        """Let the comparisons in its formulas hold to rounding, on a domain spanned by `x`."""
        for formula in self.formulas():
            formula.calibrate(rounding, x, t)

    def remember(self, x: Tensor, **variables: Tensor | None) -> None:
        """Note a callable's values at a few points, which stand for it in `describe`."""
        for entry in self._entries:
            entry.remember(x, **variables)
        if callable(self._given):
            values = self(x, check=False, **variables).reshape(len(x), -1).sum(1)
            self._fingerprint = [f"{value:.6g}" for value in values[:16].tolist()]

    def formulas(self) -> Iterator[Formula]:
        if self._formula is not None:
            yield self._formula
        for entry in self._entries:
            yield from entry.formulas()

    def describe(self) -> Any:
        """Plain data. A callable is code, so only some of its values are kept."""
        if self._entries:
            return [entry.describe() for entry in self._entries]
        if callable(self._given):
            return {"callable": self._fingerprint}
        return self._given if self.constant is None else self.constant.tolist()

    def _compile(self, given: Any, variables: Collection[str]) -> Callable[[Tensor, dict], Any]:
        if isinstance(given, numbers.Real) and not isinstance(given, bool):
            return lambda x, _: float(given)
        if isinstance(given, str):
            try:
                formula = self._formula = Formula(given, self.dim, variables)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            self.reads = formula.names
            return lambda x, known: formula(x, **known)
        if isinstance(given, list | tuple):
            return self._compile_list(given, variables)
        if callable(given):
            return self._compile_callable(given, variables)
        raise InputError(f"{self.name} must be a number, a formula or a callable, not {given!r}")

    def _compile_list(
        self, given: Any, variables: Collection[str]
    ) -> Callable[[Tensor, dict], Any]:
        inner = [shape[1:] for shape in self.shapes if shape]
        if not inner:
            raise InputError(f"{self.name} must be one number or formula, not a list")
        if len(given) != self.dim:
            raise InputError(
                f"{self.name} has {len(given)} entries, but the dimension is {self.dim}"
            )
        self._entries = [
            Field(f"{self.name}[{index}]", entry, self.dim, variables, inner)
            for index, entry in enumerate(given)
        ]
        self.reads = frozenset().union(*(entry.reads for entry in self._entries))

        def evaluate(x: Tensor, known: dict) -> Tensor:
            values = [entry(x, check=False, **known) for entry in self._entries]
            if len({value.shape for value in values}) > 1:
                raise InputError(f"{self.name} mixes numbers and rows")
            return torch.stack(values, 1)

        return evaluate

    def _compile_callable(
        self, given: Any, variables: Collection[str]
    ) -> Callable[[Tensor, dict], Any]:
        wanted = _named_arguments(given)
        for argument in wanted:
            if argument not in variables:
                allowed = ", ".join(["the positions", *variables])
                raise InputError(f"{self.name} asks for `{argument}`, but can take only {allowed}")
        self.reads = frozenset(["X", *wanted])
        # A copy, since a callable that works in place would otherwise move the walkers.
        return lambda x, known: given(x.clone(), **{name: known[name] for name in wanted})

    def _shaped(self, result: Any, x: Tensor) -> Tensor:
        try:
            if isinstance(result, Tensor) and result.is_complex():
                raise TypeError
            values = torch.as_tensor(result, dtype=torch.float64, device=x.device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{self.name} must return real numbers, not {result!r:.60}") from None
        shape = tuple(values.shape[1:])
        if values.ndim == 0 or values.shape[0] == x.shape[0]:
            if values.ndim and shape in self.shapes:
                return values
            if shape in ((), (1,)):
                column = values.reshape(-1).expand(x.shape[0])
                if () in self.shapes:
                    return column
                # One number stands for a vector only where nothing else can be meant.
                if self.dim == 1 or not self.reads:
                    return column[:, None].expand(-1, self.dim)
        allowed = " or ".join(str([len(x), *shape]) for shape in self.shapes)
        raise InputError(
            f"{self.name} has the wrong shape: {list(values.shape)} for {len(x)} points, "
            f"where {allowed} is needed"
        )


def _named_arguments(function: Any) -> list[str]:
    """What a callable needs after its first argument."""
    try:
        target = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = list(inspect.signature(target).parameters.values())[1:]
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return []
    return [
        p.name
        for p in parameters
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and (p.default is p.empty or (p.name in _VARIABLES and p.default is None))
    ]
