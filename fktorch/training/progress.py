"""Count steps against the budget, and log the training curves."""

from typing import Any

import torch
from lightning import Callback, Trainer

from fktorch.walks.transition import Transition


class Progress(Callback):
    """A callback, since a module's own hook would run after those that save checkpoints."""

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Transition, batch_idx: int
    ) -> None:
        budget = module.budget
        # On a GPU, counting would wait for it, and the dataset may still have the batch on the CPU.
        served = batch if batch.state.is_cpu else module.dataset.last
        budget.count(int(((served.survival == 0) & served.inside).sum()))
        trainer.should_stop |= budget.progress >= 1
        # Logging costs as much as a small step.
        if not budget.passed(module.log_every) and not trainer.should_stop:
            return
        module.update.settle()
        module.check_loss(budget.steps)
        # On the CPU, since the progress bar reads it after every step.
        loss = torch.tensor(module.update.loss, device="cpu")
        module.log("td_loss", loss, prog_bar=True, logger=False, batch_size=1)
        metrics = {"train/td_loss": module.update.loss, "train/exits": budget.exits}
        metrics["train/transitions"] = transitions = budget.batches * len(batch.state)
        if (seconds := budget.seconds - budget.prelude) > 0:
            metrics["train/transitions_per_second"] = transitions / seconds
        if rate := trainer.optimizers[0].param_groups[0].get("lr"):
            metrics["train/rate"] = rate
        metrics |= module.update.model.metrics()
        for logger in trainer.loggers:
            logger.log_metrics(metrics, budget.steps)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        module.update.settle()
