"""A checkpoint of the best trial fit so far, so that a run has something to show at once."""

import time
from typing import Any

from fktorch.errors import InputError
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.storage.archive import KEY, write_checkpoint
from fktorch.training.checks import check_same_problem
from fktorch.training.planning.request import Request
from fktorch.training.running.folder import RunFolder

DRAFT_KEY = "fktorch_draft"
#: Seconds before the first, which a quick run never needs, and between the others.
_FIRST, _BETWEEN = 0.5, 2.0


class Drafts:
    """They never take the place of an earlier run, and the run's first step replaces them."""

    def __init__(self, folder: RunFolder, request: Request) -> None:
        self._folder, self._request, self._due = folder, request, time.perf_counter() + _FIRST
        # A stepper or a module of the user's could not be made again on resuming.
        self._wanted = request.stepper is None and request.module is None
        self._wanted &= folder.draft or not folder.checkpoint.exists()

    def __call__(self, value: Value) -> None:
        if not self._wanted or time.perf_counter() < self._due:
            return
        request, problem = self._request, self._request.problem
        summary = {"steps": 0, "estimated_error": None, "unfinished": True}
        parts = problem.scaled.frame, problem.domain, problem.describe(), summary
        entry = Solution(value.frozen(), *parts).describe()
        asked = {"asked": request.asked, "limits": request.limits}
        self._folder.draft = True
        write_checkpoint({KEY: entry, DRAFT_KEY: asked}, self._folder.checkpoint)
        self._due = time.perf_counter() + _BETWEEN


def take_up(draft: dict[str, Any], request: Request) -> None:
    """Fill in what `request` leaves open from a draft's run, whose trials then start again."""
    check_same_problem(draft, request.problem)
    asked, limits = draft[DRAFT_KEY]["asked"], draft[DRAFT_KEY]["limits"]
    if not (isinstance(asked, dict) and isinstance(limits, dict)):
        raise InputError("last.ckpt is damaged; train again with --overwrite")
    request.asked |= {name: asked.get(name) for name, now in request.asked.items() if now is None}
    if not request.limited:
        request.limits |= {name: now or limits.get(name) for name, now in request.limits.items()}
