"""Give threads whole tasks, where single operations are too small to share.

torch's own threads spin while they wait for each other, which slows a run tenfold or more if
another process wants their cores. These sleep.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: Its `count`, if a thread has set one.
_OWN = threading.local()


def use_workers(count: int | None) -> None:
    """Give this thread's tasks so many workers. With None, they are as many as torch's threads."""
    _OWN.count = count


def workers() -> int:
    return getattr(_OWN, "count", None) or torch.get_num_threads()


def threaded(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """As `map`, in the caller's mode of autograd. Users' functions may not be safe to call so."""
    items = list(items)
    if len(items) < 2 or workers() == 1:
        yield from map(function, items)
        return
    inference, grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def task(item: _Item) -> _Result:
        with torch.inference_mode(inference), torch.set_grad_enabled(grad):
            return function(item)

    pool = _pool(workers(), os.getpid())
    # After each operation that they shared, torch's other threads would spin.
    with _openmp().limit(limits=1):
        yield from pool.map(task, items)


@functools.cache
def _openmp() -> ThreadpoolController:
    """Unlike torch's own setting, its limit holds for the calling thread alone."""
    return ThreadpoolController().select(user_api="openmp")


@functools.lru_cache(1)
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Each worker keeps torch to its own thread. A forked `process` inherits none of them."""
    started, usual = threading.Barrier(count), torch.get_num_threads()

    def alone(_: int) -> None:
        torch.get_num_threads()  # A thread's first call would undo the next.
        torch.set_num_threads(1)
        started.wait()

    pool = ThreadPoolExecutor(count, "fktorch")
    try:
        list(pool.map(alone, range(count)))
    finally:
        started.abort()  # If one could not start, the others would wait for ever.
        torch.set_num_threads(usual)  # The workers have also set what later threads begin with.
    return pool
