"""A run's folder: what it holds, and when it may be used again."""

import json
from pathlib import Path
from typing import Any

from fktorch.errors import InputError
from fktorch.io.checkpoint import read_checkpoint
from fktorch.io.files import check_writable, replacing
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem

_EVENTS = "events.out.tfevents.*"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint = path / "last.ckpt"
        self.summary, self.picture = path / "summary.json", path / "solution.png"

    def open(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """Check that a run may go here, and return the checkpoint to resume from, if any."""
        if resume and overwrite:
            raise InputError("give either resume or overwrite, not both")
        check_writable(self.path)
        if resume:
            return read_checkpoint(self.checkpoint) if self.checkpoint.exists() else None
        taken = [
            path.name for path in (self.checkpoint, self.summary, self.picture) if path.exists()
        ]
        if taken and not overwrite:
            raise InputError(
                f"{self.path} already holds a run ({taken[0]}); continue it with --resume, "
                "replace it with --overwrite, or choose another folder"
            )
        return None

    def clear(self, resuming: bool) -> None:
        """Remove the results that the coming run outdates. A replaced checkpoint is set aside."""
        stale = [self.summary, self.picture]
        if not resuming:
            if self.checkpoint.exists():
                self.checkpoint.replace(self.path / "previous.ckpt")
                stale += self.path.glob(_EVENTS)
            stale.append(self.path / "hparams.yaml")
        for path in stale:
            path.unlink(missing_ok=True)

    def finish(self, solution: Solution, problem: Problem) -> None:
        from fktorch.io.plot import save_plot

        with replacing(self.summary) as partial:
            partial.write_text(json.dumps(solution.summary, indent=2) + "\n", encoding="utf-8")
        save_plot(solution, self.picture, problem.exact)
