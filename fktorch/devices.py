"""Call users' functions on the device that their own tensors are on."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def gpus() -> list[torch.device]:
    return [torch.device("cuda", index) for index in range(torch.cuda.device_count())]


class Placed:
    """A function that may hold tensors on the CPU or on a GPU, or compute in NumPy.

    Nothing tells which, so the first call from each device tries that one and then the others.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._homes: dict[torch.device, torch.device] = {}

    def __call__(self, x: Tensor, **others: Tensor) -> Any:
        """Its result, which may be on any device."""
        if x.device in self._homes:
            return self._on(self._homes[x.device], x, others)
        failures = []
        for device in dict.fromkeys([x.device, torch.device("cpu"), *gpus()]):
            try:
                result = self._on(device, x, others)
            except (RuntimeError, TypeError) as failure:
                failures.append(failure)
            else:
                self._homes[x.device] = device
                return result
        raise failures[0]

    def _on(self, device: torch.device, x: Tensor, others: dict[str, Tensor]) -> Any:
        return self._function(x.to(device), **{k: v.to(device) for k, v in others.items()})
