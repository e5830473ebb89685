"""Measure a result's errors during a run and at its end, and say when its goal is met."""

import gc
import itertools
import math
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

from fktorch.descriptions import same
from fktorch.errors import dispensable
from fktorch.estimators.effort import Effort
from fktorch.estimators.levelled import levelled
from fktorch.estimators.references import Reference, exact_reference, monte_carlo_reference
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.training.budget import monotonic
from fktorch.training.entries import cautions, entries
from fktorch.training.ladder import assessed
from fktorch.training.methods.assessment import qualified
from fktorch.training.stage import Result
from fktorch.walks.defaults import FINER, LONG_WALK

#: A single stage is measured so many times in a run.
_MILESTONES = 10
#: Seconds of training. A picture takes about half of one.
_BETWEEN_PICTURES = 14.0
#: The shares of the training's work that estimates along the way, and a thorough one, aim at.
_ALONG_THE_WAY, _THOROUGH = 0.04, 0.07
#: The least work that a thorough estimate aims at, and that it may take if walks are slow to end.
_LEAST_AIM, _LEAST_MOST = 0.8, 12.0
#: A settled ladder ends the run, unless a thorough estimate finds an error above both of these:
#: this one, and so many times the ladder's own.
_CONFIRMED, _SURPRISE = 1e-5, 30.0
_SKIPPED = {"estimate_note": "the error estimate was skipped", "estimate_skipped": True}


class Validation(Callback):
    """Rank 0 measures, with random streams of its own, so training is the same with and without.

    Attributes:
        final: Whether the last report was asked for, by a callback or by the end of the fit.
        baseline: Whether results are compared with plain Monte Carlo.
    """

    def __init__(self, seed: int, seconds: float | None) -> None:
        self.seed, self.seconds, self.final, self.baseline = seed, seconds, False, True
        #: The last thorough measurement, with the step of its result and, if those may change
        #: without a step, its weights.
        self._report: dict[str, Any] = {}
        self._step, self._weights = -1, None
        #: Whether time was too short for it to take its usual work.
        self._hurried = False
        #: The ladder's own error at which a tolerance is next checked, as a share of that.
        self._due = 3.0
        self._references: dict[str, Reference | None] = {}
        self._milestone, self._cycle, self._spent = 0, 0, 0.0
        self._next_picture = _BETWEEN_PICTURES

    def report_on(self, module: Any, result: Result) -> dict[str, Any]:
        """The errors, if they were measured on this result."""
        changed = module.given and not same(self._weights, result.value.state_dict())
        if self._step != result.step or changed or not self._report:
            return {}
        if module.tol is None:
            return self._report
        return self._report | {"tol": module.tol, "tol_met": self._meets(module.tol)}

    def goal_met(self, module: Any) -> str | None:
        """Returns "tol" or "settled" if the best result has been found good enough."""
        ladder = module.ladder
        if not self._report or self._step != (
            module.budget.steps if module.given else ladder.result_step
        ):
            return None
        if module.tol is not None:
            return "tol" if self._meets(module.tol) else None
        error, doubted = self._report.get("estimated_error", 0), "estimate_doubt" in self._report
        # A hurried estimate decides nothing, or the clock would choose what comes next.
        confirmed = self._hurried or not (
            doubted or error > max(_CONFIRMED, _SURPRISE * ladder.error)
        )
        return "settled" if not module.given and ladder.settled and confirmed else None

    def saved(self) -> dict[str, Any]:
        return {
            "report": self._report,
            "step": self._step,
            "due": self._due,
            "hurried": self._hurried,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        self._report, self._step, self._due = saved["report"], saved["step"], saved["due"]
        if (saved["hurried"] or self._report.get("estimate_skipped")) and self.seconds != 0:
            self._report, self._step = {}, -1

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._milestone, self._cycle = self._position(module)
        # A signal may have cut short the check of the last stage.
        if (
            self._milestone
            and not (module.given or module.ended_by)
            and self._is_check_due(module, False)
        ):
            self._check(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.final = False
        if any(_is_due(each, trainer) for each in _monitors(trainer)):
            self._offer(trainer, module)
        passed = self._milestone, self._cycle
        self._milestone, self._cycle = self._position(module)
        if trainer.should_stop or passed == (self._milestone, self._cycle):
            return
        module.ladder.stage.solver.settle()
        if self._is_check_due(module, self._cycle > passed[1]):
            self._check(trainer, module)
        elif parallel.rank() == 0 and trainer.loggers:
            self._along_the_way(trainer, module)

    def step(self, trainer: Trainer, module: Any) -> None:
        """Lightning's validation. In a fit it takes time only if something waits for its result."""
        interval = getattr(trainer, "val_check_interval", None)  # A length of time sets none.
        timed = (
            not (isinstance(interval, float) and interval == 1)
            or trainer.check_val_every_n_epoch != 1
        )
        asked = trainer.state.fn == "validate" or timed or _monitors(trainer)
        if asked and not trainer.sanity_checking:
            self._offer(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if _monitors(trainer):
            self._offer(trainer, module)
        # Lightning's ModelCheckpoint saves now, and should have the estimate.
        if trainer.should_stop:
            self._conclude(trainer, module)
            self.final = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._conclude(trainer, module)
        self.final = True
        if parallel.rank() == 0 and not module.budget.interrupted():
            _draw(trainer, module)

    def _check(self, trainer: Trainer, module: Any) -> None:
        """End the run if its goal is met, and otherwise say when to look again."""
        self._conclude(trainer, module)
        trainer.should_stop = self.goal_met(module) is not None
        if module.tol is not None and self._report and not trainer.should_stop:
            high = self._report.get("estimated_error_interval", [0, math.inf])[1]
            self._due = module.ladder.error / module.tol * min(0.8, max(0.1, module.tol / high))

    def _meets(self, tol: float) -> bool:
        high = self._report.get("estimated_error_interval", [0, math.inf])[1]
        return high <= tol and "estimate_doubt" not in self._report

    def _position(self, module: Any) -> tuple[int, int]:
        budget = module.budget
        if not module.given:
            return len(module.ladder.log), 0
        milestone = int(budget.progress * _MILESTONES) if budget.limited else budget.steps // 1000
        return milestone, budget.cycle

    def _is_check_due(self, module: Any, cycle_ended: bool) -> bool:
        if module.given:
            return module.tol is not None and cycle_ended
        ladder = module.ladder
        if self._step == ladder.result_step:
            return False
        return ladder.settled if module.tol is None else ladder.error <= self._due * module.tol

    @torch.inference_mode(False)
    def _offer(self, trainer: Trainer, module: Any) -> None:
        """Put the errors of the present result where callbacks and `trainer.validate` look."""
        self._conclude(trainer, module)
        self.final, metrics = True, _metrics(self._report)
        if "estimate_doubt" in self._report:  # Such a model must not pass for the best.
            metrics["estimated_error"] = max(1.0, self._report.get("estimated_error", 1.0))
        tagged = {f"validation/{name}": number for name, number in metrics.items()}
        tagged |= {name: metrics[name] for name in ("estimated_error",) if name in metrics}
        # During a fit the loggers have these already.
        logger = None if trainer.state.fn == "validate" else False
        module.log_dict(tagged, logger=logger, batch_size=1, reduce_fx="max", sync_dist=True)

    def _conclude(self, trainer: Trainer, module: Any) -> None:
        """Measure the result thoroughly, unless that has been done."""
        module.ladder.stage.solver.settle()
        result = module.ladder.finish()
        if parallel.broadcast(bool(self.report_on(module, result))):
            return

        def measure() -> dict[str, Any]:
            report: dict[str, Any] = {"estimate_doubt": "the estimate ran out of memory"}
            with dispensable("the error estimate"):
                found = self._against_references(trainer, module, result)
                found |= _SKIPPED if self.seconds == 0 else self._estimate(module, result, True)
                report = found | cautions(module.ladder.problem, result.value)
            if module.budget.interrupted():  # It is left for the resumed run to measure.
                return {}
            _log(trainer, module, report)
            return report

        self._report, self._hurried = parallel.on_first_rank(lambda: (measure(), self._hurried))
        self._step = result.step if self._report else -1
        self._weights = module.given and result.value.state_dict()

    def _along_the_way(self, trainer: Trainer, module: Any) -> None:
        """A point on each curve, at little cost."""
        ladder, budget, result = module.ladder, module.budget, module.ladder.result()
        report = self._against_references(trainer, module, result)
        affordable = (
            self._spent < _ALONG_THE_WAY * budget.seconds and result.walk <= LONG_WALK / FINER
        )
        if not module.given and math.isfinite(ladder.error):
            report["estimated_error"] = ladder.error
        elif module.given and affordable and self.seconds != 0:
            report |= self._estimate(module, result, thorough=False)
        _log(trainer, module, report)
        if budget.seconds >= self._next_picture:
            self._next_picture = budget.seconds + _BETWEEN_PICTURES
            _draw(trainer, module)
            gc.collect()  # a figure is full of cycles, which training would leave for long

    def _against_references(self, trainer: Trainer, module: Any, result: Result) -> dict[str, Any]:
        scaled, budget = module.ladder.problem.scaled, module.budget
        if not self._references:
            generator = make_generator(self.seed, "references")
            self._references["error"] = exact_reference(scaled, generator)
            if (
                trainer.loggers
                and self.seconds != 0
                and self.baseline
                and not module.problem.inference
            ):
                seconds = min(max(0.3, 0.03 * (budget.limits["seconds"] or 60)), 5)
                stepper = module.ladder.method.stepper(result.value)
                with dispensable("the Monte Carlo baseline"):
                    self._references["monte_carlo_error"] = monte_carlo_reference(
                        module.ladder.problem,
                        stepper,
                        generator,
                        result.walk,
                        budget.after(seconds),
                    )
        report: dict[str, Any] = {}
        for name, reference in self._references.items():
            if reference is not None:
                errors = reference.errors(levelled(scaled, result.value))
                report[name] = math.hypot(*errors.values()) / len(errors) ** 0.5
                if name == "error" and scaled.statement.system is not None:
                    report["errors"] = errors
                if reference.noise:
                    report["monte_carlo_noise"] = reference.noise
        return report

    def _estimate(self, module: Any, result: Result, thorough: bool) -> dict[str, Any]:
        """Its work is counted. The clock cuts it short only where it would overrun a limit."""
        budget, ladder, started = module.budget, module.ladder, module.budget.elapsed
        work = budget.steps * 0.005 if module.given else ladder.work
        aim, most = max(_LEAST_AIM, _THOROUGH * work), max(_LEAST_MOST, work / 2)
        seconds = self.seconds or budget.left_to_estimate()
        if not thorough:
            aim = seconds = min(seconds, max(0.3, _ALONG_THE_WAY * budget.seconds))
        spare = min(most / 3, seconds / 2)
        effort = Effort(min(aim, seconds / 2), most, spare, budget.after(seconds))
        problem, value = ladder.problem, levelled(ladder.problem.scaled, result.value)
        estimate = qualified(problem, value, assessed(ladder.method, result, effort, thorough))
        self._spent += budget.elapsed - started
        self._hurried = seconds / 2 < max(aim, most / 3) or effort.interrupted()
        return entries(problem, value, estimate) | {"estimate_seconds": self._spent}


def _metrics(report: dict[str, Any]) -> dict[str, float]:
    names = ("error", "monte_carlo_error", "monte_carlo_noise")
    metrics = {name: report[name] for name in names if name in report}
    if "estimated_error" in report and "estimate_doubt" not in report:
        names = ("estimated_error", "estimated_error_low", "estimated_error_high")
        figures = report["estimated_error"], *report.get("estimated_error_interval", ())
        metrics |= zip(names, figures, strict=False)
    return metrics


def _log(trainer: Trainer, module: Any, report: dict[str, Any]) -> None:
    tagged = {f"validation/{name}": number for name, number in _metrics(report).items()}
    for logger in trainer.loggers:
        logger.log_metrics(tagged, module.budget.steps)
        logger.save()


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
    interval = watcher._train_time_interval
    if interval and watcher._last_time_checked is not None:
        waited = monotonic() - watcher._last_time_checked
        return parallel.broadcast(waited >= interval.total_seconds())
    period = watcher._every_n_train_steps
    return period > 0 and trainer.global_step % period == 0


def _draw(trainer: Trainer, module: Any) -> None:
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):
            from fktorch.io.results.plot import picture

            with dispensable("the picture"):
                pixels = picture(module.solution(), module.ladder.problem.scaled.statement.exact)
                logger.experiment.add_image(
                    "solution", pixels, module.budget.steps, dataformats="HWC"
                )
