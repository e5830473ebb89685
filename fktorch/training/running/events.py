"""A TensorBoard log that a full disk cannot turn into a traceback.

TensorBoard's own writer is a thread. On a full disk it prints its traceback, and Lightning then
raises a ValueError that blames the number that was logged.
"""

import io
import time
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog  # type: ignore[import-untyped]
from tensorboard.summary.writer.record_writer import RecordWriter  # type: ignore[import-untyped]
from torch.utils.tensorboard import summary

from fktorch.processes import parallel
from fktorch.training.running.folder import EVENT_FILES


class EventFile:
    """Appends events to a new file in `folder`, on rank 0.

    Args:
        purge_step: As for `SummaryWriter`: TensorBoard forgets earlier events from this step on.

    Attributes:
        failure: What ended the writing, if anything did.
    """

    def __init__(self, folder: Path, purge_step: int) -> None:
        self.failure: OSError | None = None
        self.path = folder / EVENT_FILES.replace("*", f"{time.time():.6f}")
        # Held back until there is something to log, so that a refused run leaves no file.
        self._pending = [
            Event(file_version="brain.Event:2"),
            Event(step=purge_step, session_log=SessionLog(status=SessionLog.START)),
        ]

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._write(Event(step=step, summary=summary.scalar(tag, value)))

    def add_image(self, tag: str, pixels: Any, step: int, dataformats: str) -> None:
        self._write(Event(step=step, summary=summary.image(tag, pixels, dataformats=dataformats)))

    def add_choices(self, choices: dict[str, str]) -> None:
        """Fill the HParams tab."""
        parts = summary.hparams(choices, {"validation/estimated_error": 0})
        self._pending += [Event(summary=part) for part in parts]

    def _write(self, last: Event) -> None:
        if self.failure or parallel.rank():
            return
        records = io.BytesIO()
        for event in [*self._pending, last]:
            event.wall_time = time.time()
            RecordWriter(records).write(event.SerializeToString())
        self._pending = []
        try:
            with self.path.open("ab") as file:
                file.write(records.getbuffer())
        except OSError as error:
            self.failure = error


class EventLogger(TensorBoardLogger):
    """Lightning's view of an `EventFile`."""

    def __init__(self, events: EventFile) -> None:
        super().__init__(events.path.parent, name="", version="", default_hp_metric=False)
        self._events = events

    @property
    def experiment(self) -> Any:
        return self._events

    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        self._events.add_choices(params)

    def save(self) -> None:
        """Nothing is buffered."""

    def finalize(self, status: str) -> None:
        """No file stays open."""
