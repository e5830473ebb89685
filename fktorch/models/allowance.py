"""Keep a model that a checkpoint describes from being far larger than the weights that it holds."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from fktorch.errors import InputError

#: A model's constructor also makes tables and temporaries: this many numbers for each weight, and
#: this many besides.
_PER_WEIGHT, _BESIDES = 8, 2**20
_BY_SHAPE = {"empty", "zeros", "ones", "full", "rand", "randn", "arange", "eye"}


class Allowance(TorchFunctionMode):
    """Within it, a tensor that is made from its shape alone is counted before it is made."""

    def __init__(self, weights: Mapping[str, Any]) -> None:
        super().__init__()
        held = sum(each.numel() for each in weights.values() if isinstance(each, Tensor))
        self._left = _BESIDES + _PER_WEIGHT * held

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "").removeprefix("new_") in _BY_SHAPE:
            self._left -= _count(args) ** (2 if func is torch.eye else 1)
            if self._left < 0:
                raise InputError("it describes a model far larger than the weights that it holds")
        return func(*args, **(kwargs or {}))


def _count(shape: Any) -> int:
    if isinstance(shape, list | tuple):
        return math.prod(map(_count, shape))
    return abs(shape) if isinstance(shape, int) else 1
