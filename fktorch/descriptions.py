"""Compare the plain data and tensors in which domains, problems and models describe themselves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import NoneType
from typing import Any

import torch
from torch import Tensor

#: A callable that works in float32 may differ by this share of its size on another machine.
_ROUNDING = 1e-5


class Described(ABC):
    """A callable of ours that a checkpoint can hold, as plain data."""

    @abstractmethod
    def describe(self) -> Any: ...


def fingerprint(values: Tensor) -> Tensor:
    """[N] numbers that stand for a callable, from its values [N, ...] at N fixed points."""
    rows = values.detach().reshape(len(values), -1).cpu()
    # Uneven weights, so that entries that have changed places show.
    return rows @ torch.linspace(1, 2, rows.shape[1], dtype=rows.dtype, device="cpu")


def same(one: Any, other: Any, key: str = "") -> bool:
    """Whether two descriptions agree, apart from spaces in formulas and rounding in callables."""
    if isinstance(one, Mapping) and isinstance(other, Mapping):
        return one.keys() == other.keys() and all(same(one[k], other[k], k) for k in one)
    if isinstance(one, list | tuple) and isinstance(other, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, Tensor) or isinstance(other, Tensor):
        if getattr(one, "shape", None) != getattr(other, "shape", None):
            return False
        if key != "callable":
            return torch.equal(one, other)
        size = float(one.nan_to_num(0, 0, 0).abs().max())
        return torch.allclose(one, other, 0, _ROUNDING * size, equal_nan=True)
    if isinstance(one, str) and isinstance(other, str):
        return one.replace(" ", "") == other.replace(" ", "")
    return bool(one == other)


def differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    """The keys of `one` in which two problems or models differ; `exact` and `name` do not count."""
    keys = [key for key in one if key not in ("exact", "name")]
    return [key for key in keys if not same(one[key], other.get(key))]


def is_data(value: Any) -> bool:
    """Whether a checkpoint can hold it."""
    if type(value) is dict:
        return all(map(is_data, [*value, *value.values()]))
    if type(value) in (list, tuple):
        return all(map(is_data, value))
    return type(value) in (NoneType, bool, int, float, complex, str, Tensor)


def holds_code(description: Any) -> bool:
    """Whether any part of a description stands for Python code, which is not saved.

    A domain then has no "formula", and a field has a "callable": its fingerprint, or None.
    """
    if isinstance(description, dict):
        return (
            description.get("formula", "") is None
            or isinstance(description.get("callable", ""), Tensor | None)
            or any(map(holds_code, description.values()))
        )
    return isinstance(description, list) and any(map(holds_code, description))
