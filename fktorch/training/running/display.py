"""A progress bar over the budget, on standard error."""

from typing import Any

from lightning import Callback, Trainer
from rich.console import Console
from rich.progress import Progress


class Display(Callback):
    """Lightning's own bar counts epochs, and writes to standard output."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            console=console, transient=True, refresh_per_second=2, disable=not console.is_terminal
        )
        self._task = self._bar.add_task("Training", total=1)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if module.budget.passed(module.log_every):
            label = f"Step {module.budget.steps}, TD loss {module.update.loss:.1e}"
            self._bar.update(self._task, completed=module.budget.progress, description=label)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._bar.live.stop()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._bar.live.stop()
