"""Nodes as a list of torch operations, in which what does not change is worked out once."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import HOLDS, ONE, OPERATIONS, Node, walk

#: What a node's value depends on: the place alone, the time too, or the unknowns too.
PLACE, MOMENT, STATE = range(3)
#: Gives the values of a variable or a jet. All of them must broadcast together.
Read = Callable[[Node], Tensor]
Known = dict[Node, Tensor]


class Program:
    """Its `outputs` are `expanded` nodes."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        order = sorted(walk(outputs), key=_level)
        last = {arg: user for user in order for arg in user.args}
        spent: dict[Node, list[Node]] = {each: [] for each in order}
        for each in last.keys() - set(outputs):
            spent[last[each]].append(each)
        self._steps = [[(n, spent[n]) for n in order if _level(n) == level] for level in range(3)]

    def run(self, level: int, read: Read, known: Known, like: Tensor) -> Known:
        """What later levels need, from what the levels before have left."""
        values, calls = dict(known), dict[Any, Any]()
        for each, spent in self._steps[level]:
            values[each] = _value(each, [values[arg] for arg in each.args], read, like, calls)
            for arg in spent:
                del values[arg]
        return values

    def __call__(
        self, read: Read, like: Tensor, known: Known | None = None, first: int = PLACE
    ) -> list[Tensor]:
        """The outputs, each in its own shape, from the level `first` on."""
        known = known or {}
        for level in range(first, STATE + 1):
            known = self.run(level, read, known, like)
        return [known[output] for output in self.outputs]


def _level(each: Node) -> int:
    return STATE if each.jets else MOMENT if each.reads & {"t", HOLDS} else PLACE


def _value(each: Node, args: list[Tensor], read: Read, like: Tensor, calls: Any) -> Tensor:
    if each.op == "constant":
        return like.new_full((), each.data)
    if not args:
        return read(each)
    if each.op == "sum":
        found = args[0] if each.data[0] == 1 else args[0] * each.data[0]
        for factor, arg, term in zip(each.data[1:], args[1:], each.args[1:], strict=True):
            found = found + factor if term is ONE else torch.add(found, arg, alpha=factor)
        return found
    if each.op == "**" and each.args[1].value is not None:  # which has kernels of its own
        return args[0] ** each.args[1].data
    if each.op == "table":
        return each.data[0](*args, taken=each.data[1])
    return _called(each, args, calls) if each.op == "call" else OPERATIONS[each.op](*args)


def _called(each: Node, args: list[Tensor], calls: dict[Any, Any]) -> Tensor:
    """A user's function maps [N, arguments] to [N, outputs]. Autograd gives its derivatives."""
    function, output, taken = each.data
    shape = torch.broadcast_shapes(*(arg.shape for arg in args))
    key = (function, each.args, *((output, taken[:-1]) if taken else ()))
    if key not in calls:
        table = torch.stack([arg.expand(shape).reshape(-1) for arg in args], 1)
        calls[key] = _slopes(function, table, output, taken) if taken else function(table)
    return calls[key][:, taken[-1] if taken else output].reshape(shape)


def _slopes(function: Any, table: Tensor, output: int, taken: tuple[int, ...]) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        table = table.detach().clone().requires_grad_()
        values = function(table)[:, output]
        if not values.requires_grad:  # as is right for steps, which are flat nearly everywhere
            moved = function(table.detach() * (1 + 1e-6))[:, output] != values
            if moved.double().mean() > 0.5:
                raise InputError(f"{function.name} is differentiated, so it must compute in torch")
        for argument in taken:
            if not values.requires_grad:
                return torch.zeros_like(table.detach())
            options: Any = {"create_graph": True, "materialize_grads": True}
            found = torch.autograd.grad(values.sum(), table, **options)[0]
            values = found[:, argument]
    return found.detach()
