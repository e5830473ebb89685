"""Tell the user what a plan chose, and whether its result can be trusted."""

import warnings
from typing import Any

from lightning import Callback, Trainer

from fktorch.errors import AccuracyWarning
from fktorch.models.concerns import final_concern


class Report(Callback):
    def __init__(self, warn: bool) -> None:
        self.warn = warn

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        trials = () if module.budget.steps else module.notes["settings"].get("trials", ())
        for logger in trainer.loggers:
            logger.log_hyperparams(module.notes["choices"])
            for number, trial in enumerate(trials, 1):
                logger.log_metrics({f"trials/{key}": value for key, value in trial.items()}, number)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.warn and trainer.is_global_zero:
            warn_if_poor(module.summary)


def warn_if_poor(summary: dict[str, Any]) -> None:
    if message := final_concern(summary):
        warnings.warn(message, AccuracyWarning, stacklevel=3)
