"""Count steps against the budget, and log the training curves."""

from typing import Any

import torch
from lightning import Callback, Trainer

from fktorch.processes import parallel
from fktorch.training.rows import Batch, count_rows

#: A step with less work than this is not logged each time, as that would cost as much again.
_QUICK = 0.015


class Progress(Callback):
    """A callback, since a module's own hook would run after those that save checkpoints."""

    def __init__(self) -> None:
        self._work, self._stages, self._rows = 0.0, 0, 0
        self._method, self._seconds = "", 0.0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._work, self._stages = module.ladder.work, len(module.ladder.log)
        self._rows, self._seconds = 0, module.budget.seconds

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self._method = module.ladder.upcoming()[0]

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Batch, batch_idx: int
    ) -> None:
        budget, ladder, stage = module.budget, module.ladder, module.ladder.stage
        quick = stage.work < _QUICK and not stage.over
        budget.count(stage.rows.exits, self._method, ladder.work - self._work, quick)
        self._work, self._rows = ladder.work, self._rows + count_rows(batch) * parallel.world_size()
        trainer.should_stop |= module.ended_by is not None
        if (
            quick
            and budget.steps % module.log_every
            and budget.steps > 1
            and not trainer.should_stop
        ):
            return
        solver = stage.solver
        solver.settle()
        if solver.automatic and not parallel.rank():
            solver.check_loss(budget.steps)
        # On the CPU, since the progress bar reads it after every step.
        loss = torch.tensor(solver.loss, device="cpu")
        module.log("td_loss", loss, prog_bar=True, logger=False, batch_size=1)
        metrics = {"train/td_loss": solver.loss, "train/exits": budget.exits}
        metrics["train/transitions"] = self._rows
        if budget.seconds > self._seconds:
            metrics["train/transitions_per_second"] = self._rows / (budget.seconds - self._seconds)
        rate = solver.rate() or trainer.optimizers[0].param_groups[0].get("lr")
        if rate:
            metrics["train/rate"] = rate
        metrics |= solver.model.metrics()
        if len(ladder.log) > self._stages:
            self._stages, entry = len(ladder.log), ladder.log[-1]
            metrics["stages/weights"] = sum(weights.numel() for weights in stage.value.parameters())
            if entry["error"] is not None:
                metrics[f"stages/{entry['method']}_error"] = entry["error"]
        for logger in trainer.loggers:
            logger.log_metrics(metrics, budget.steps)
            logger.save()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        module.ladder.stage.solver.settle()
