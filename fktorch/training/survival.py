"""Keep a run's work through kills, signals and full disks."""

import signal
import threading
import time
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from fktorch import parallel
from fktorch.errors import TrainingError
from fktorch.io.checkpoint import read_checkpoint, write_checkpoint

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class AtomicIO(CheckpointIO):
    """Lightning's own saves are not atomic across file systems, and can fail without a word."""

    failure: str | None = None

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            write_checkpoint(checkpoint, path)
        except OSError as error:
            # Raised later, on every rank: here the others would be left waiting.
            self.failure = f"cannot save {path}: {error.strerror}. Any earlier checkpoint is intact"

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class Survival(Checkpoint):
    """Saves after the first step, every so many seconds and at the end.

    On SIGTERM or SIGINT to any rank, all finish their step, save, and exit with 128 + signal.
    """

    def __init__(self, path: Path, every: float) -> None:
        self.path, self.every = path, every
        self._due, self._signal = 0.0, 0
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # By now Lightning has set its own handler, which exits with 0 and saves nothing.
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in _SIGNALS}

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        steps = module.budget.steps
        if not (module.ranks_meet(steps) or steps == 1 or trainer.should_stop):
            return
        signals, due = zip(
            *parallel.gather((self._signal, time.perf_counter() >= self._due)), strict=True
        )
        if any(signals) or due[0] or trainer.should_stop:
            with module.budget.paused():
                self._save(trainer)
        if any(signals):
            raise SystemExit(128 + max(signals))

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer)
        if received := max(parallel.gather(self._signal)):
            raise SystemExit(128 + received)

    def restore_signals(self) -> None:
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._note:
                signal.signal(number, handler)

    def _note(self, number: int, frame: Any) -> None:
        self._signal = number

    def _save(self, trainer: Trainer) -> None:
        started = time.perf_counter()
        trainer.save_checkpoint(self.path, weights_only=False)
        if failure := parallel.broadcast(getattr(trainer.strategy.checkpoint_io, "failure", None)):
            raise TrainingError(failure)
        now = time.perf_counter()
        # A large checkpoint is saved less often, so that saving stays a small share of the time.
        self._due = now + self.every * max(1.0, 4 * (now - started))
