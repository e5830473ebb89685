"""Collective operations that also work in a single process."""

from typing import Any, TypeVar

import torch.distributed as dist

from fktorch.errors import InputError

T = TypeVar("T")


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def gather(value: T) -> list[T]:
    """Every rank's value, on every rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def broadcast(value: T) -> T:
    """Rank 0's value, on every rank."""
    box = [value]
    if world_size() > 1:
        dist.broadcast_object_list(box)
    return box[0]


def own_share(saved: list[T]) -> T:
    """This rank's entry of what `gather` put into a checkpoint."""
    if len(saved) != world_size():
        raise InputError(
            f"the run had {len(saved)} processes, so resume it with as many, not {world_size()}"
        )
    return saved[rank()]
