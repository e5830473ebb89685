"""Users' Python functions as nodes: data of the position, and equations of a jet."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.arrays import Array, filled
from fktorch.formulas.symbolic.nodes import ZERO, Node, node, variable
from fktorch.formulas.symbolic.numbers import Number
from fktorch.problems.fields import Field
from fktorch.problems.parameters import Parameter, Variables
from fktorch.randomness import make_generator, uniform


class Function:
    """Maps the values [N, A] of its `arguments` to real outputs [N, K]. `array` is its result."""

    def __init__(self, name: str, given: Any, arguments: list[Node], first: Tensor) -> None:
        self.name, self.given = name, given
        shape, self._complex = first.shape[1:], first.is_complex()
        strides = torch.arange(shape.numel(), device="cpu").view(shape) * (1 + self._complex)

        def entry(*index: int) -> Number:
            outputs = (int(strides[index]) + part for part in range(1 + self._complex))
            return Number(*(node("call", arguments, (self, output, ())) for output in outputs))

        self.array = filled(shape, entry)

    def __call__(self, table: Tensor) -> Tensor:
        values = self.result(table)
        values = (
            torch.view_as_real(values.to(torch.complex128).resolve_conj())
            if self._complex
            else values
        )
        return values.reshape(len(table), -1)

    def result(self, table: Tensor) -> Tensor:
        raise NotImplementedError

    def _checked(self, result: Any, like: Tensor) -> Tensor:
        if isinstance(result, list | tuple):
            parts = [self._checked(each, like) for each in result]
            return torch.stack(parts, 1) if len({p.shape for p in parts}) == 1 else _joined(parts)
        try:
            values = result if isinstance(result, Tensor) else torch.as_tensor(np.asarray(result))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{self.name} must return numbers, not {result!r:.60}") from None
        if values.ndim and len(values) != len(like):
            raise InputError(
                f"{self.name} has the wrong shape: {list(values.shape)} for {len(like)} points"
            )
        values = values.to(like.device, torch.complex128 if values.is_complex() else like.dtype)
        return values if values.ndim else values.expand(len(like))


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


class OfPosition(Function):
    """It takes what any callable of a problem does. `x` [N, d] are positions to try it at."""

    def __init__(self, name: str, given: Any, variables: Variables, x: Tensor) -> None:
        self.name, self._dim = name, x.shape[1]
        self._field = Field(name, given, self._dim, variables)
        others = [v if isinstance(v, str) else v.name for v in variables if _varies(v)]
        self._packed = others != ["t"]
        arguments = [variable("X", axis) for axis in range(self._dim)]
        arguments += [variable(other) if other in self._field.reads else ZERO for other in others]
        table = torch.cat([x, x.new_ones(len(x), len(others))], 1)
        super().__init__(name, given, arguments, self.result(table))

    def result(self, table: Tensor) -> Tensor:
        x, t = table[:, : self._dim], table[:, self._dim :]
        return self._checked(self._field.raw(x, {"t": t if self._packed else t[:, 0]}), x)


class OfJet(Function):
    """It takes the positions and a `JetReader`. A first call shows which formulas it asks for."""

    def __init__(self, name: str, given: Any, parse: Callable[[str], Array], x: Tensor) -> None:
        self.name, self.given, self._dim = name, given, x.shape[1]
        self._asked: dict[str, tuple[int, Array]] = {}
        arguments, generator = [variable("X", n) for n in range(self._dim)], make_generator(0)

        def record(text: str) -> Tensor:
            array = parse(text)
            nodes = array.nodes if array.is_complex else array.nodes[::2]
            if text not in self._asked:
                self._asked[text] = len(arguments), array
                arguments.extend(nodes)
            return _shaped(0.5 + uniform(generator, len(x), len(nodes)), array)

        super().__init__(
            name, given, arguments, self._checked(given(x.clone(), JetReader(record)), x)
        )

    def result(self, table: Tensor) -> Tensor:
        def read(text: str) -> Tensor:
            if text not in self._asked:
                raise InputError(f"{self.name} must ask its jet for the same formulas every time")
            first, array = self._asked[text]
            count = array.entries.size * (1 + array.is_complex)
            return _shaped(table[:, first : first + count].clone(), array)

        return self._checked(self.given(table[:, : self._dim].clone(), JetReader(read)), table)


class JetReader:
    """`jet("laplace(u)")` or `jet["u"]` gives [N, ...] the values of any formula at the points."""

    def __init__(self, read: Callable[[str], Tensor]) -> None:
        self._read = read

    def __call__(self, formula: str) -> Tensor:
        return self._read(formula)

    __getitem__ = __call__


def takes_jet(given: Any) -> bool:
    return inspect.isfunction(given) and "jet" in inspect.signature(given).parameters


def _shaped(columns: Tensor, array: Array) -> Tensor:
    values = torch.complex(columns[:, ::2], columns[:, 1::2]) if array.is_complex else columns
    return values.reshape(len(columns), *array.shape)


def _varies(given: Any) -> bool:
    return isinstance(given, str) or (isinstance(given, Parameter) and given.value is None)
