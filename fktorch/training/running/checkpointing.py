"""Keep a run's work through kills, signals and full disks."""

from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from fktorch.errors import TrainingError
from fktorch.processes import parallel
from fktorch.processes.signals import Signals, Watchdog
from fktorch.storage.archive import read_checkpoint, write_checkpoint
from fktorch.training.running.events import EventFile
from fktorch.training.running.folder import RunFolder

#: Seconds. The run is saved before and after a step that takes longer, so that no signal need
#: wait for one.
_SLOW = 1.0


class SaveError(TrainingError):
    """The run was sound, but could not be written."""


class RunIO(CheckpointIO):
    """Lightning's own saves are not atomic across file systems, and can fail without a word.

    Args:
        step: That at which the run begins or goes on.
    """

    def __init__(self, folder: RunFolder, step: int) -> None:
        super().__init__()
        self.folder = folder
        self.events = EventFile(folder.path, purge_step=step + 1)
        self._failure: OSError | None = None
        self._first = True

    def save(self, trainer: Trainer) -> None:
        """Every rank must call it, and every rank hears of a failure."""
        trainer.save_checkpoint(self.folder.checkpoint, weights_only=False)
        parallel.on_first_rank(self._check)

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if parallel.rank():
            return
        try:
            # Only now, when the new run has shown that it works, does an earlier one make room.
            if self._first:
                self.folder.make_room()
            write_checkpoint(checkpoint, path)
            self._first = False
        except OSError as error:
            # Raised by `save`: from here the other ranks would be left waiting.
            self._failure = error

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)

    def _check(self) -> None:
        failure = self._failure or self.events.failure
        if failure:
            path = self.folder.checkpoint if self._failure else self.events.path
            raise SaveError(
                f"cannot write {path}: {failure.strerror}. Any earlier checkpoint is intact; "
                "mend that, and continue with `resume`"
            )


class RunCheckpoint(Checkpoint):
    """Saves after the first step, every so many seconds and at the end, if there is a `store`.

    After a signal to any rank, all finish their step, save, and exit with 128 + signal.
    """

    def __init__(self, signals: Signals, store: RunIO | None, every: float) -> None:
        self.signals, self.store, self.every = signals, store, every
        self._due = self._before = 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning has put its own handler first, which would end this rank and not the others.
        self.signals.listen()
        module.budget.interrupted = lambda: bool(self.signals.received)
        self._before = module.budget.seconds

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        budget, upcoming = module.budget, module.ladder.upcoming()
        Watchdog.unsaved = self.store is not None
        if budget.shared or trainer.should_stop:
            longest = max(
                budget.elapsed - self._before, budget.forecast(*upcoming) if upcoming else 0
            )
            due = trainer.should_stop or longest > _SLOW or budget.elapsed >= self._due
            self._meet(trainer, module, due)
        self._before = budget.elapsed

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        # Again, now with the error estimate.
        Watchdog.unsaved = self.store is not None
        self._meet(trainer, module, due=True)

    def _meet(self, trainer: Trainer, module: Any, due: bool) -> None:
        numbers, dues = parallel.gather_numbers(self.signals.received, due)
        number = int(max(numbers))
        if self.store is not None and (number or dues[0]):
            started = module.budget.elapsed
            self.store.save(trainer)
            now, Watchdog.unsaved = module.budget.elapsed, False
            # A large checkpoint is saved less often, to keep saving a small share of the time.
            self._due = now + self.every * max(1.0, 4 * (now - started))
        if number:
            raise SystemExit(128 + number)
