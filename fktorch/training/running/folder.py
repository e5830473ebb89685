"""A run's folder: what it holds, and when it may be used again."""

import json
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fktorch.errors import InputError, dispensable
from fktorch.models.estimate import Summary
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.storage.archive import read_checkpoint
from fktorch.storage.files import check_writable, remove_partials, replacing
from fktorch.storage.migration import KEY

EVENT_FILES = "events.out.tfevents.*.fktorch"
_MODE_FILES = r"mode-[0-9]+\.ckpt|modes\.png|eigenvalues\.csv"


class RunFolder:
    """A finished run is always in `checkpoint` or in `previous`, until another has finished.

    Args:
        modes: Whether it is for `eigen`, which writes other results.
    """

    def __init__(self, path: Path, modes: bool = False) -> None:
        self.path, self._modes = path, modes
        self.checkpoint, self.previous = path / "last.ckpt", path / "previous.ckpt"
        self.summary, self.picture = path / "summary.json", path / "solution.png"
        self._resumed = self._fresh = False
        self._results: dict[Path, bytes] | None = None

    def mode_files(self) -> list[Path]:
        return sorted(path for path in self.path.iterdir() if re.fullmatch(_MODE_FILES, path.name))

    def check(self, resume: bool, overwrite: bool) -> None:
        """Refuse a folder in which this run could not be written, or would destroy another."""
        if resume and overwrite:
            raise InputError("give either resume or overwrite, not both")
        check_writable(self.path)
        taken = [path for path in (self.checkpoint, self.summary, self.picture) if path.exists()]
        taken += self.mode_files() if self._modes else []
        for path in (*taken, self.previous):
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder; move it")
        if taken and not overwrite and not (resume and self.checkpoint in taken):
            resuming = "continue it with `resume`, " if self.checkpoint in taken else ""
            raise InputError(
                f"{self.path} already holds a run ({taken[0].name}); {resuming}"
                "replace it with `overwrite`, or choose another folder"
            )

    @contextmanager
    def open(self, resume: bool, overwrite: bool) -> Iterator[dict[str, Any] | None]:
        """Hold the folder for this run, and yield the checkpoint to resume from, if any."""
        check_writable(self.path)
        with _locked(self.path):
            self.check(resume, overwrite)
            for path in (self.checkpoint, self.previous, self.summary, self.picture):
                remove_partials(path)
            for name in ("mode-*.ckpt", "modes.png", "eigenvalues.csv") if self._modes else ():
                remove_partials(self.path / name)
            self._resumed = resume and self.checkpoint.exists()
            yield read_checkpoint(self.checkpoint) if self._resumed else None

    def make_room(self) -> None:
        """Remove outdated results. A finished run's checkpoint is kept as a copy."""
        results = [path for path in (self.summary, self.picture) if path.exists()]
        # One that is unfinished is kept too, if it is being replaced and takes no other's place.
        spare = not (self._resumed or self.previous.exists())
        if self.checkpoint.exists() and (spare or self._is_finished()):
            with replacing(self.previous) as partial:
                shutil.copyfile(self.checkpoint, partial)
            self._results = {path: path.read_bytes() for path in results}
        self._fresh = not self._resumed
        for path in results:
            path.unlink()

    def drop_replaced_events(self, own: Path) -> None:
        """Until the new run has ended, TensorBoard only hides them."""
        for path in set(self.path.glob(EVENT_FILES)) - {own} if self._fresh else ():
            path.unlink()

    def restore(self, refused: bool, events: Path) -> None:
        """Undo `make_room`, for a run that came to nothing. A `refused` one leaves no trace."""
        if refused and self._fresh and self._results is None:
            self.checkpoint.unlink(missing_ok=True)
            events.unlink(missing_ok=True)
        if self._results is not None:
            events.unlink(missing_ok=True)
            self.previous.replace(self.checkpoint)
            for path, content in self._results.items():
                with replacing(path) as partial:
                    partial.write_bytes(content)

    def write_summary(self, summary: Summary) -> None:
        if not self.summary.exists():
            with replacing(self.summary) as partial:
                partial.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")

    def finish(self, solution: Solution, problem: Problem) -> None:
        """Write whichever results are missing."""
        self.write_summary(solution.summary)
        if not self.picture.exists():
            from fktorch.io.results.plot import save_plot

            with dispensable("the picture"):
                save_plot(solution, self.picture, problem.scaled.statement.exact)

    def _is_finished(self) -> bool:
        try:
            return not read_checkpoint(self.checkpoint)[KEY]["summary"].get("unfinished")
        except InputError:
            return False


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process dies. Some file systems have no locks."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                try:
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    raise InputError(
                        f"another run is writing to {folder}; stop it, or choose another folder"
                    ) from None
        yield
