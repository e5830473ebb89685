"""Keep a run's work through kills, signals and full disks."""

import time
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from fktorch.errors import TrainingError
from fktorch.processes import parallel
from fktorch.processes.signals import Signals, Watchdog
from fktorch.storage.archive import write_checkpoint
from fktorch.training.running.events import EventFile
from fktorch.training.running.folder import RunFolder

EVENTS_KEY = "fktorch_events"
#: Seconds. A step that takes longer is saved at once.
_SLOW = 1.0


class SaveError(TrainingError):
    """The run was sound, but could not be written."""


class RunIO(CheckpointIO):
    """Lightning's own saves are not atomic across file systems, and can fail without a word.

    Args:
        saved: The checkpoint to resume from. Rank 0 has read it for all, so that the other
            machines need not see the folder.
    """

    def __init__(self, folder: RunFolder, saved: dict[str, Any] | None) -> None:
        super().__init__()
        self.folder, self._saved = folder, saved
        sizes, step = (saved.get(EVENTS_KEY, {}), saved["global_step"]) if saved else ({}, 0)
        self.events = EventFile(folder.path, sizes, step)
        self._failure: OSError | None = None
        self._first = True

    @property
    def resume_path(self) -> Path | None:
        return self.folder.checkpoint if self._saved else None

    def save(self, trainer: Trainer) -> None:
        """Every rank must call it, and every rank hears of a failure."""
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        parallel.on_first_rank(self._check)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            # Only now, when the new run has shown that it works, does an earlier one make room.
            if self._first:
                self.folder.make_room(resumed=self._saved is not None)
            write_checkpoint(checkpoint | {EVENTS_KEY: self.events.sizes}, path)
            if self._first:
                self.events.drop_others()
            self._first = False
        except OSError as error:
            # Raised by `save`: from here the other ranks would be left waiting.
            self._failure = error

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        assert self._saved is not None
        return self._saved

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)

    def _check(self) -> None:
        if failure := self._failure or self.events.failure:
            path = self.folder.checkpoint if self._failure else self.events.path
            raise SaveError(
                f"cannot write {path}: {failure.strerror}. Any earlier checkpoint is intact; "
                "mend that, and continue with --resume"
            )


class RunCheckpoint(Checkpoint):
    """Saves after the first step, every so many seconds and at the end, if there is a `store`.

    After a signal to any rank, all finish their step, save, and exit with 128 + signal.
    """

    def __init__(self, signals: Signals, store: RunIO | None, every: float) -> None:
        self.signals, self.store, self.every = signals, store, every
        self._due = self._started = 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        module.budget.interrupted = lambda: bool(self.signals.received)
        self._started = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        Watchdog.unsaved = self.store is not None
        # So that a slow step never has to be waited for.
        if time.perf_counter() - self._started > _SLOW:
            self._due = 0.0
        if module.budget.shared or trainer.should_stop:
            self._meet(trainer, module, trainer.should_stop or time.perf_counter() >= self._due)
        self._started = time.perf_counter()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # Again, now with the error estimate.
        Watchdog.unsaved = self.store is not None
        self._meet(trainer, module, due=True)

    def _meet(self, trainer: Trainer, module: Any, due: bool) -> None:
        numbers, dues = parallel.gather_numbers(self.signals.received, due)
        number = int(max(numbers))
        if self.store is not None and (number or dues[0]):
            started = time.perf_counter()
            with module.budget.paused():
                self.store.save(trainer)
            now, Watchdog.unsaved = time.perf_counter(), False
            # A large checkpoint is saved less often, to keep saving a small share of the time.
            self._due = now + self.every * max(1.0, 4 * (now - started))
        if number:
            raise SystemExit(128 + number)
