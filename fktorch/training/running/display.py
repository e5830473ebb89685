"""A progress bar over the budget, and the stages that gain much, on standard error."""

import math
from typing import Any

from lightning import Callback, Trainer
from rich.console import Console
from rich.progress import Progress

from fktorch.processes import parallel

#: A stage is printed if it lowers its method's error by this factor.
_NEWS = 3


class Display(Callback):
    """Lightning's own bar counts epochs, and writes to standard output."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
        )
        self._task = self._bar.add_task("Training", total=1)
        self._stages, self._shown = 0, dict[str, float]()

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._stages = len(module.ladder.log)
        if parallel.rank() == 0:
            self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        budget, ladder = module.budget, module.ladder
        if ladder.stage.over or budget.steps % 4 == 1:
            self._bar.update(
                self._task, completed=budget.progress, description=f"Step {budget.steps}"
            )
        for entry in ladder.log[self._stages :] if parallel.rank() == 0 else ():
            method, error = entry["method"], entry["error"]
            if error is not None and error < self._shown.get(method, math.inf) / _NEWS:
                self._shown[method] = error
                line = f"step {entry['step']}: {entry['model']}: error about {error:.1e}"
                self._bar.console.out(line, highlight=False)
        self._stages = len(ladder.log)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._bar.live.stop()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._bar.live.stop()
