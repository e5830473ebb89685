"""The Lightning Trainer that `solve` uses."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer

from fktorch.errors import InputError, TrainingError
from fktorch.processes import parallel
from fktorch.training.data import WalkerData
from fktorch.training.module import TDModule
from fktorch.training.running.checkpointing import RunIO, SaveError
from fktorch.training.running.events import EventLogger
from fktorch.training.running.strategy import Joined, LocalSteps


def fit(
    module: TDModule,
    data: WalkerData,
    callbacks: list[Callback],
    store: RunIO | None,
    devices: int,
    accelerator: str,
) -> None:
    """Train until the module's budget is spent. The caller sees to signals."""
    ranks = parallel.world_size()
    plugins: list[Any] = [Joined(devices), store] if store else [Joined(devices)]
    # Lightning turns gradients on, and would leave them so.
    with _quiet_lightning(), torch.enable_grad():
        trainer = Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=ranks // devices,
            strategy=LocalSteps() if ranks > 1 else "auto",
            max_epochs=-1,
            limit_val_batches=0,
            logger=EventLogger(store.events) if store else False,
            callbacks=callbacks,
            plugins=plugins,
            enable_checkpointing=bool(callbacks),  # or Lightning would add a callback of its own
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        _leave_signals_alone(trainer)
        try:
            trainer.fit(module, datamodule=data, ckpt_path=store.resume_path if store else None)
        except (InputError, TrainingError) as error:
            if store and not isinstance(error, SaveError):
                store.folder.restore()
            raise


def _leave_signals_alone(trainer: Any) -> None:
    """Lightning's SIGTERM handler can deadlock the ranks, and costs a broadcast every step.

    It has no switch for either.
    """
    trainer._signal_connector.register_signal_handlers = lambda: None
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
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
