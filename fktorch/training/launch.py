"""Start, or join, the processes of a run."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from lightning import Fabric

from fktorch import parallel
from fktorch.errors import InputError, check_count

T = TypeVar("T")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on workers and loaders, which does not apply."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def join(devices: int | None, accelerator: str = "cpu") -> tuple[int, int]:
    """Set up torch.distributed, and return the processes on this machine and the machines.

    Under torchrun its settings hold. Otherwise Lightning starts this command `devices` − 1 more
    times. This comes before the Trainer's own set-up, so that all ranks can agree on a plan.
    """
    devices = None if devices is None else check_count("devices", devices)
    nodes = 1
    if "LOCAL_WORLD_SIZE" in os.environ:
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        if devices not in (None, local):
            raise InputError(
                f"devices is {devices}, but torchrun started {local} processes on this machine"
            )
        devices, nodes = local, int(os.environ["WORLD_SIZE"]) // local
    devices = devices or 1
    if devices * nodes > parallel.world_size():
        with quiet_lightning():
            Fabric(
                accelerator=accelerator, strategy="ddp", devices=devices, num_nodes=nodes
            ).launch()
    return devices, nodes


def on_first_rank(work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone; every rank gets its result, or its InputError."""
    outcome: tuple[T | None, InputError | None] = (None, None)
    if parallel.rank() == 0:
        try:
            outcome = (work(), None)
        except InputError as error:
            outcome = (None, error)
    result, failure = parallel.broadcast(outcome)
    if failure is not None:
        raise failure
    return result  # type: ignore[return-value]
