"""Run a module under a Trainer of our own, in a folder if there is one."""

import importlib
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from fktorch.errors import InputError, NoSolutionError, TrainingError
from fktorch.models.estimate import Summary
from fktorch.processes import parallel
from fktorch.processes.signals import Signals
from fktorch.storage.migration import KEY, TRAINING_KEY
from fktorch.training.data import WalkerData
from fktorch.training.module import TDModule
from fktorch.training.running.checkpointing import RunCheckpoint, RunIO, SaveError
from fktorch.training.running.events import EventLogger
from fktorch.training.running.folder import RunFolder


class Run:
    """What `solve` and `eigen` share.

    Args:
        saved: The checkpoint to go on from, if any.
        every: Seconds between checkpoints.
    """

    def __init__(
        self,
        signals: Signals,
        folder: RunFolder | None,
        saved: dict[str, Any] | None,
        verbose: bool,
        every: float = 5.0,
    ) -> None:
        self.signals, self.folder, self.saved = signals, folder, saved
        self._verbose, self._every = verbose, every

    def say(self, line: str) -> None:
        if self._verbose and parallel.rank() == 0:
            print(line, file=sys.stderr, flush=True)

    def resume(self, module: TDModule) -> bool:
        """Give the module the saved run, and say whether that has anything left to do."""
        if self.saved is None:
            return True
        module.on_load_checkpoint(self.saved)
        summary: Summary = self.saved[KEY]["summary"]
        assert module.settings is not None and module.validation is not None
        skipped = summary.get("estimate_skipped") and module.validation.seconds != 0
        same = module.settings["limits"] == self.saved[TRAINING_KEY]["settings"]["limits"]
        over = same or (module.ended_by is not None and summary.get("tol") == module.tol)
        if over and not (summary.get("unfinished") or skipped):
            self.say(f"the run had already finished, at step {module.budget.steps}")
            return False
        self.say(f"resuming at step {module.budget.steps}")
        return True

    def fit(
        self,
        module: TDModule,
        data: WalkerData,
        callbacks: list[Callback],
        devices: int = 1,
        accelerator: str = "cpu",
    ) -> None:
        """Train until the module ends the run.

        Each rank has a Trainer of one device, since the solvers exchange what they need themselves.
        """
        store = RunIO(self.folder, module.budget.steps) if self.folder else None
        # With an environment of its own, Lightning leaves a scheduler's variables alone.
        plugins: list[Any] = [LightningEnvironment(), *filter(None, [store])]
        if store:  # Now, since the fit may leave no memory for its libraries.
            importlib.import_module("fktorch.io.results.plot")
        # Lightning turns gradients on, and would leave them so.
        with _quiet_lightning(), torch.enable_grad():
            trainer = Trainer(
                accelerator=accelerator,
                devices=[parallel.rank() % devices] if accelerator == "cuda" else 1,
                max_epochs=-1,
                limit_val_batches=0,
                logger=EventLogger(store.events) if store else False,
                callbacks=[*callbacks, RunCheckpoint(self.signals, store, self._every)],
                plugins=plugins,
                enable_progress_bar=False,
                enable_model_summary=False,
            )
            try:
                trainer.fit(module, datamodule=data)
            except (InputError, TrainingError) as error:
                if store and not isinstance(error, SaveError):
                    refused = isinstance(error, InputError | NoSolutionError)
                    store.folder.restore(refused, store.events.path)
                raise
        if store:
            store.folder.drop_replaced_events(store.events.path)
        module.budget.interrupted = bool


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
