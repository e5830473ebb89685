"""Measure a model's errors during a run and at its end, and draw it in TensorBoard."""

import copy
import gc
import itertools
import math
import time
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import move_data_to_device

from fktorch.descriptions import same
from fktorch.estimators.references import Reference, exact_reference, monte_carlo_reference
from fktorch.estimators.walking import after
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.training.budget import Budget
from fktorch.training.judging import Judge
from fktorch.walks.defaults import FINER, LONG_WALK

_MILESTONES = 10
#: Seconds of training. A picture takes about half of one.
_BETWEEN_PICTURES = 14.0
#: The shares of the training time that estimates along the way, and the last one, may take.
_ALONG_THE_WAY, _SHARE = 0.04, 0.07
#: Walks that are slow to end, or a second fit, may go on until this share past the time limit.
_OVERRUN, _WITHOUT_LIMIT = 0.14, 20.0


class Validation(Callback):
    """Rank 0 measures, with random streams of its own, so training is the same with and without."""

    def __init__(self, seed: int, seconds: float | None) -> None:
        self.seed, self.seconds = seed, seconds
        #: The last full measurement, and the step and weights on which it was taken.
        self._report: dict[str, Any] = {}
        self._step, self._weights = -1, None
        self._references: dict[str, Reference | None] = {}
        self._milestone = self._cycle = 0
        self._spent = self._last_cost = 0.0
        self._next_picture = _BETWEEN_PICTURES

    def report_on(self, module: Any) -> dict[str, Any]:
        """The errors, if they were measured on the weights that the module has now."""
        fresh = self._step == module.budget.steps and same(self._weights, _weights(module))
        return self._report if fresh else {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._milestone, self._cycle = self._position(module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if any(_is_due(each, trainer) for each in _monitors(trainer)):
            self._offer(trainer, module)
        passed = self._milestone, self._cycle
        self._milestone, self._cycle = self._position(module)
        if trainer.should_stop or passed == (self._milestone, self._cycle):
            return
        with module.budget.paused():
            module.update.settle()
            if module.tol is not None and self._cycle > passed[1]:
                self._conclude(trainer, module)
                trainer.should_stop = self._report.get("tol_met", False)
            elif trainer.is_global_zero and trainer.loggers:
                affordable = self._spent + self._last_cost < _ALONG_THE_WAY * module.budget.seconds
                affordable &= _walk_length(module) <= LONG_WALK / FINER
                solution = module.solution()
                self._measure(trainer, module, solution, rounds=int(affordable))
                if module.budget.seconds >= self._next_picture:
                    self._next_picture = module.budget.seconds + _BETWEEN_PICTURES
                    _draw(trainer, module, solution)
                    gc.collect()  # a figure is full of cycles, which training would leave for long
            parallel.gather_numbers(0)  # The others' clocks stop until rank 0 is done.

    def step(self, trainer: Trainer, module: Any) -> None:
        """Lightning's validation. In a fit it takes time only if something waits for its result."""
        timed = trainer.val_check_interval != 1.0 or trainer.check_val_every_n_epoch != 1
        asked = trainer.state.fn == "validate" or timed or _monitors(trainer)
        if asked and not trainer.sanity_checking:
            self._offer(trainer, module)

    @torch.inference_mode(False)
    def _offer(self, trainer: Trainer, module: Any) -> None:
        """Put the errors of the present weights where callbacks and `trainer.validate` look."""
        if not parallel.broadcast(bool(self.report_on(module))):
            with module.budget.paused():
                self._conclude(trainer, module)
        metrics = _metrics(self._report)
        if "estimate_doubt" in self._report:  # Such a model must not pass for the best.
            metrics["estimated_error"] = max(1.0, self._report.get("estimated_error", 1.0))
        tagged = {f"validation/{name}": number for name, number in metrics.items()}
        tagged |= {name: metrics[name] for name in ("estimated_error",) if name in metrics}
        # During a fit the loggers have these already.
        logger = None if trainer.state.fn == "validate" else False
        module.log_dict(tagged, logger=logger, batch_size=1, reduce_fx="max", sync_dist=True)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if _monitors(trainer):
            self._offer(trainer, module)
        # Lightning's ModelCheckpoint saves now, and should have the estimate.
        if trainer.should_stop and self._step != module.budget.steps:
            self._conclude(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self._step != module.budget.steps:
            self._conclude(trainer, module)
        if trainer.is_global_zero and not module.budget.interrupted():
            _draw(trainer, module, module.solution())

    def _position(self, module: Any) -> tuple[int, int]:
        budget = module.budget
        milestone = int(budget.progress * _MILESTONES) if budget.limited else budget.steps // 1000
        return milestone, budget.cycle

    def _conclude(self, trainer: Trainer, module: Any) -> None:
        module.update.settle()
        first = trainer.is_global_zero
        report = self._measure(trainer, module, module.solution(), rounds=12) if first else {}
        self._report, self._weights = parallel.broadcast((report, _weights(module)))
        self._step = module.budget.steps
        if module.tol is not None and self._report:
            met = self._report.get("estimated_error_interval", [0, math.inf])[1] <= module.tol
            met = met and "estimate_doubt" not in self._report
            self._report |= {"tol": module.tol, "tol_met": met}

    def _measure(
        self, trainer: Trainer, module: Any, solution: Solution, rounds: int
    ) -> dict[str, Any]:
        scaled, stepper, value = module.problem.scaled, module.stepper, solution.value
        report: dict[str, Any] = {}
        walk, budget = _walk_length(module), module.budget
        if not self._references:
            generator = make_generator(self.seed, "references")
            self._references["error"] = exact_reference(scaled, generator)
            if trainer.loggers and self.seconds != 0:
                limit = min(max(0.3, 0.03 * (budget.limits["seconds"] or math.inf)), 5)
                self._references["monte_carlo_error"] = monte_carlo_reference(
                    scaled, stepper, generator, walk, after(limit, budget.interrupted)
                )
        for name, reference in self._references.items():
            if reference is not None:
                report[name] = reference.error(value)
                if reference.noise:
                    report["monte_carlo_noise"] = reference.noise
        if rounds:
            report |= self._estimate(module, value, rounds)
        if budget.interrupted():  # It is left for the resumed run to measure.
            return {}
        tagged = {f"validation/{name}": number for name, number in _metrics(report).items()}
        for logger in trainer.loggers:
            logger.log_metrics(tagged, module.budget.steps)
        return report

    def _estimate(self, module: Any, value: Value, rounds: int) -> dict[str, Any]:
        budget, started = module.budget, time.perf_counter()
        if self.seconds == 0:
            return {"estimate_note": "the error estimate was skipped", "estimate_skipped": True}
        wanted, most = max(1.0, _SHARE * budget.seconds), self._allowance(budget)
        if rounds == 1:
            most = min(most, max(0.3, _ALONG_THE_WAY * budget.seconds))
        elif module.tol is not None and not (budget.limits["seconds"] or self.seconds):
            # The result decides when to stop, so it must not depend on the machine's speed.
            rounds, wanted, most = 4, math.inf, math.inf
        # A step that only confirms a trial's fit takes less time than that did.
        trials = module.notes.get("settings", {}).get("trials") or [{}]
        lap = max(
            (budget.seconds - budget.prelude) / max(budget.steps, 1), trials[-1].get("lap", 0)
        )
        judge = Judge(module.problem, module.stepper, _walk_length(module), lap)
        generator = make_generator(self.seed, "error", budget.steps)
        report = judge.report(value, generator, rounds, (wanted, most), budget.interrupted)
        if report.get("estimated_error"):
            size, variation = _size_and_variation(module, value)
            if variation > 1e-9 * size and not module.problem.scaled.support.at_points:
                report["estimated_error_of_variation"] = report["estimated_error"] * (
                    size / variation
                )
            if module.problem.ranges:  # A member may be far smaller, and as far off.
                report["size"] = size
        self._last_cost = time.perf_counter() - started
        self._spent += self._last_cost
        return report | {"estimate_seconds": self._spent}

    def _allowance(self, budget: Budget) -> float:
        """The most seconds that a measurement may take now."""
        limit = budget.limits["seconds"]
        if self.seconds or not limit:
            return self.seconds or max(_WITHOUT_LIMIT, budget.seconds)
        return max(1.0, (1 + _OVERRUN) * limit - budget.elapsed)


def _metrics(report: dict[str, Any]) -> dict[str, float]:
    names = ("error", "monte_carlo_error", "monte_carlo_noise")
    metrics = {name: report[name] for name in names if name in report}
    if "estimated_error" in report and "estimate_doubt" not in report:
        names = ("estimated_error", "estimated_error_low", "estimated_error_high")
        figures = report["estimated_error"], *report["estimated_error_interval"]
        metrics |= zip(names, figures, strict=True)
    return metrics


def _monitors(trainer: Any) -> list[Any]:
    """The callbacks and schedulers that watch one of the errors."""
    watchers = [*trainer.callbacks, *trainer.lr_scheduler_configs]
    names = [getattr(watcher, "monitor", None) or "" for watcher in watchers]
    wanted = [name == "estimated_error" or name.startswith("validation/") for name in names]
    return list(itertools.compress(watchers, wanted))


def _is_due(watcher: Any, trainer: Trainer) -> bool:
    """Whether a ModelCheckpoint is about to save within an epoch."""
    if not isinstance(watcher, ModelCheckpoint):
        return False
    if (interval := watcher._train_time_interval) and watcher._last_time_checked is not None:
        waited = time.monotonic() - watcher._last_time_checked
        return parallel.broadcast(waited >= interval.total_seconds())
    period = watcher._every_n_train_steps
    return period > 0 and trainer.global_step % period == 0


def _size_and_variation(module: Any, value: Value) -> tuple[float, float]:
    """The root mean square of û, and its standard deviation."""
    support = module.problem.scaled.support
    with torch.no_grad():
        u = value(support.sample(2048, make_generator(0, "variation")))
    return float(u.square().mean().sqrt()), float(u.std())


def _weights(module: Any) -> Any:
    return copy.deepcopy(move_data_to_device(module.value.state_dict(), "cpu"))


def _walk_length(module: Any) -> float:
    """The mean number of steps in training's walks, or 0 if they take one step each."""
    walked = module.budget.batches * module.dataset.batch * module.stepper.exits
    return walked / max(module.budget.exits, 1)


def _draw(trainer: Trainer, module: Any, solution: Solution) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            from fktorch.io.results.plot import picture

            pixels = picture(solution, module.problem.scaled.statement.exact)
            logger.experiment.add_image("solution", pixels, module.budget.steps, dataformats="HWC")
