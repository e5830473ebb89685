"""Collective operations that also work in a single process."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from fktorch.descriptions import differences
from fktorch.errors import InputError, TrainingError

T = TypeVar("T")

#: Up to this many numbers in all, the time goes into round trips, of which gathering takes fewest.
_SMALL = 2**18
#: Up to this many ranks, each writes to every other itself.
_FEW = 8


_ALONE = ContextVar("alone", default=False)


def world_size() -> int:
    joined = dist.is_available() and dist.is_initialized() and not _ALONE.get()
    return dist.get_world_size() if joined else 1


def rank() -> int:
    return dist.get_rank() if world_size() > 1 else 0


def gather(value: T) -> list[T]:
    """Every rank's value, on every rank."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    _exchange(dist.all_gather_object, values, value)
    return values


def gather_numbers(*numbers: float) -> list[list[float]]:
    """For each of `numbers`, every rank's value. It takes half the messages of `gather`."""
    if world_size() == 1:
        return [[number] for number in numbers]
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    return stacked(torch.tensor(numbers, dtype=torch.float64, device=device)).T.tolist()


def total(values: Tensor) -> Tensor:
    """The sum over the ranks, the same to the last bit on each."""
    if world_size() <= 2 or values.numel() * world_size() <= _SMALL:
        return functools.reduce(torch.add, stacked(values))
    summed = values.clone()
    _exchange(dist.all_reduce, summed)
    return summed


def broadcast(value: T) -> T:
    """Rank 0's value, on every rank."""
    box = [value]
    if world_size() > 1:
        _exchange(dist.broadcast_object_list, box)
    return box[0]


@contextmanager
def alone() -> Iterator[None]:
    """Within this, nothing waits for another rank."""
    token = _ALONE.set(True)
    try:
        yield
    finally:
        _ALONE.reset(token)


def on_first_rank(work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone; every rank gets its result, or its refusal or exit."""
    result: Any = None
    failure: Any = None
    if rank() == 0:
        try:
            with alone():
                result = work()
        except (InputError, TrainingError, OSError, SystemExit) as error:
            failure = error
    result, failure = broadcast((result, failure))
    if failure is not None:
        # So that the command prints it once.
        failure.relayed = rank() > 0
        raise failure
    return result


def check_agreement(task: dict[str, Any]) -> None:
    """Refuse, on every rank, a `task` that is not rank 0's on one: their results would be mixed."""
    if world_size() == 1:
        return
    for number, changed in enumerate(gather(differences(task, broadcast(task)))):
        if changed:
            raise InputError(
                f"rank {number} differs from rank 0 in {', '.join(changed)}; give every process "
                "the same files and arguments, and seed whatever a script draws at random"
            )


def own_share(saved: list[T]) -> T:
    """This rank's entry of what `gather` put into a checkpoint."""
    if len(saved) != world_size():
        raise InputError(
            f"the run had {len(saved)} processes, so resume it with as many, not {world_size()}"
        )
    return saved[rank()]


def stacked(values: Tensor) -> Tensor:
    """[ranks, ...] every rank's values."""
    if world_size() == 1:
        return values[None]
    rows = values.new_empty(world_size(), *values.shape)
    direct = values.is_cpu and world_size() <= _FEW
    _exchange(_swap if direct else dist.all_gather, list(rows), values.contiguous())
    return rows


def _swap(rows: list[Tensor], values: Tensor) -> None:
    """An all-gather from this thread. gloo's own wakes a worker, which costs more than the data."""
    rows[rank()].copy_(values)
    others = [other for other in range(len(rows)) if other != rank()]
    requests = [dist.irecv(rows[other], other) for other in others]
    requests += [dist.isend(rows[rank()], other) for other in others]
    for request in filter(None, requests):
        request.wait()


def _exchange(collective: Callable[..., Any], *arguments: Any) -> None:
    try:
        collective(*arguments)
    except RuntimeError as error:
        if "gloo" not in str(error).lower():
            raise
        raise ConnectionError(
            "lost contact with another rank, which failed or was killed"
        ) from error
