"""Give each of torch's threads whole tasks, where single operations are too small to share."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def threaded(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """As `map`, in the caller's mode of autograd. Users' functions may not be safe to call so."""
    count, items = torch.get_num_threads(), list(items)
    if count == 1 or len(items) < 2:
        yield from map(function, items)
        return
    inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def task(item: _Item) -> _Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return function(item)

    workers = _workers(count, os.getpid())
    torch.set_num_threads(1)  # After each shared operation, torch's other threads would spin.
    try:
        yield from workers.map(task, items)
    finally:
        torch.set_num_threads(count)


@functools.lru_cache(1)
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Each keeps torch to its own thread. A forked `process` inherits none of them."""
    started = threading.Barrier(count)

    def alone(_: int) -> None:
        torch.get_num_threads()  # A thread's first call would undo the next.
        torch.set_num_threads(1)
        started.wait()

    workers = ThreadPoolExecutor(count, "fktorch")
    try:
        list(workers.map(alone, range(count)))
    finally:
        started.abort()  # If one could not start, the others would wait for ever.
    return workers
