"""Tell the user what a plan chose, and whether its result can be trusted."""

import warnings
from typing import Any

from lightning import Callback, Trainer

from fktorch.errors import AccuracyWarning
from fktorch.models.concerns import final_concern
from fktorch.models.estimate import Summary
from fktorch.processes import parallel


class Report(Callback):
    def __init__(self, warn: bool) -> None:
        self.warn = warn

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        methods = (module.settings or {}).get("methods", ())
        for logger in trainer.loggers if methods else ():
            logger.log_hyperparams({f"method {n}": label for n, label in enumerate(methods, 1)})

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.warn and parallel.rank() == 0:
            warn_if_poor(module.summary)


def warn_if_poor(summary: Summary) -> None:
    message = final_concern(summary)
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
