"""A run's folder: what it holds, and when it may be used again."""

import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from fktorch.errors import InputError, TrainingError
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.storage.archive import read_checkpoint
from fktorch.storage.files import check_writable, remove_partials, replacing


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint, self.previous = path / "last.ckpt", path / "previous.ckpt"
        self.summary, self.picture = path / "summary.json", path / "solution.png"
        #: Whether the checkpoint is only a trial fit of this run, which nothing need keep.
        self.draft = False
        self._results: dict[Path, bytes] | None = None

    def check(self, resume: bool, overwrite: bool) -> None:
        """Refuse a folder in which this run could not be written, or would destroy another."""
        if resume and overwrite:
            raise InputError("give either resume or overwrite, not both")
        check_writable(self.path)
        taken = [path for path in (self.checkpoint, self.summary, self.picture) if path.exists()]
        for path in (*taken, self.previous):
            if path.is_dir():
                raise InputError(f"cannot write {path}: it is a folder; move it")
        if taken and not overwrite and not (resume and self.checkpoint in taken):
            raise InputError(
                f"{self.path} already holds a run ({taken[0].name}); "
                + ("continue it with --resume, " if self.checkpoint in taken else "")
                + "replace it with --overwrite, or choose another folder"
            )

    @contextmanager
    def open(self, resume: bool, overwrite: bool) -> Iterator[dict[str, Any] | None]:
        """Hold the folder for this run, and yield the checkpoint to resume from, if any."""
        check_writable(self.path)
        with _locked(self.path):
            self.check(resume, overwrite)
            for path in (self.checkpoint, self.previous, self.summary, self.picture):
                remove_partials(path)
            resumed = resume and self.checkpoint.exists()
            try:
                yield read_checkpoint(self.checkpoint) if resumed else None
            except (InputError, TrainingError):
                if self.draft:  # or it would block the next run
                    self.checkpoint.unlink(missing_ok=True)
                raise

    def make_room(self, resumed: bool) -> None:
        """Remove outdated results. A replaced or extended run's checkpoint is kept as a copy."""
        results = [path for path in (self.summary, self.picture) if path.exists()]
        draft, self.draft = self.draft, False
        if self.checkpoint.exists() and not draft and (results or not resumed):
            with replacing(self.previous) as partial:
                shutil.copyfile(self.checkpoint, partial)
            self._results = {path: path.read_bytes() for path in results}
        for path in results:
            path.unlink()

    def restore(self) -> None:
        """Undo `make_room`, for a run that came to nothing."""
        if self._results is not None:
            self.previous.replace(self.checkpoint)
            for path, content in self._results.items():
                with replacing(path) as partial:
                    partial.write_bytes(content)

    def finish(self, solution: Solution, problem: Problem) -> None:
        """Write whichever results are missing."""
        if not self.summary.exists():
            with replacing(self.summary) as partial:
                partial.write_text(json.dumps(solution.summary, indent=2) + "\n", encoding="utf-8")
        if not self.picture.exists():
            from fktorch.io.results.plot import save_plot

            save_plot(solution, self.picture, problem.scaled.statement.exact)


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
