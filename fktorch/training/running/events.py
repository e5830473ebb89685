"""A TensorBoard log that is written in step with the checkpoints."""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog  # type: ignore[import-untyped]
from tensorboard.summary.writer.record_writer import RecordWriter  # type: ignore[import-untyped]
from torch.utils.tensorboard import summary

from fktorch.processes import parallel

_PATTERN = "events.out.tfevents.*.fktorch"


class EventFile:
    """Appends events to a new file in `folder`, on rank 0.

    TensorBoard's own writer is a thread, which loses its queue to a kill, and on a full disk
    prints a traceback and can hang its caller.

    Attributes:
        sizes: The length of each of the run's event files, this one included.
        failure: What ended the writing, if anything did.
    """

    def __init__(self, folder: Path, sizes: Mapping[str, int], step: int) -> None:
        self.sizes = dict(sizes)
        self.failure: OSError | None = None
        self.path = folder / _PATTERN.replace("*", f"{time.time_ns() / 1e9:.6f}")
        # Held back until there is something to log. The second tells a TensorBoard that is
        # already running to forget the steps that come again.
        self._pending = [
            Event(file_version="brain.Event:2"),
            Event(step=step + 1, session_log=SessionLog(status=SessionLog.START)),
        ]

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        self._write(Event(step=step, summary=summary.scalar(tag, value)))

    def add_image(self, tag: str, pixels: Any, step: int, dataformats: str) -> None:
        self._write(Event(step=step, summary=summary.image(tag, pixels, dataformats=dataformats)))

    def add_choices(self, choices: dict[str, str]) -> None:
        """Fill the HParams tab."""
        parts = summary.hparams(choices, {"validation/estimated_error": 0})
        self._pending += [Event(summary=part) for part in parts]

    def drop_others(self) -> None:
        """Remove what `sizes` does not cover: a replaced run, or steps after the checkpoint."""
        for path in self.path.parent.glob(_PATTERN):
            if path.name not in self.sizes:
                path.unlink()
            elif path.stat().st_size > self.sizes[path.name]:
                with path.open("rb+") as file:
                    file.truncate(self.sizes[path.name])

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
        else:
            self.sizes[self.path.name] = self.sizes.get(self.path.name, 0) + records.tell()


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
