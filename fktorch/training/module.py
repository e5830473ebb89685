"""The LightningModule that minimises the TD loss, one stage after another."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from fktorch.descriptions import differences, is_data
from fktorch.equations.equation import Equation
from fktorch.errors import InputError, TrainingError, check_count, check_positive, counted
from fktorch.estimators.levelled import levelled
from fktorch.estimators.linearised import warn_if_open_ended
from fktorch.models.estimate import ErrorEstimate, Summary
from fktorch.models.findings import summary_of
from fktorch.models.identified import solution_of
from fktorch.models.model import declared
from fktorch.models.solution import Solution
from fktorch.problems.frame import Frame
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.storage.archive import migrated
from fktorch.storage.migration import KEY, TRAINING_KEY
from fktorch.training.accelerators import NO_FLOAT64, keep_on_cpu
from fktorch.training.budget import CYCLES, Budget
from fktorch.training.checks import (
    check_estimate_seconds,
    check_model,
    check_same_model,
    check_same_problem,
    check_training,
)
from fktorch.training.data import StageDataset, TransitionDataset, WalkerData, no_data
from fktorch.training.ladder import Ladder
from fktorch.training.methods.given import Given, unknowns
from fktorch.training.progress import Progress
from fktorch.training.quiet import Quiet
from fktorch.training.rows import Batch
from fktorch.training.solvers.geometric import GeometricDescent
from fktorch.training.stage import Result, Start
from fktorch.training.validation import Validation

_INTERVAL = "estimated_error_interval"


class TDModule(LightningModule):
    """Trains on the batches of a `WalkerData`, and validates as it goes.

    A training step is one step of the present stage's solver. A plan's module climbs a `Ladder`
    of stages, and one that is given a model has a single stage, which lasts for the whole run.

    Args:
        problem: The same problem as the data's.
        model: Any nn.Module from [B, D] to [B]. It sees states centred and scaled to about
            [−1, 1], and its output is scaled to the data; `solution()` undoes both.
        update: "least-squares" (the default for `Chebyshev`), "soap" (for others), "gauss-newton"
            (which needs `Cubature` steps, and turns the model to float64), a `GeometricDescent`,
            or a function from parameters to any torch optimiser, whose rate then falls to 0 over
            the run. If it returns a scheduler too, as `configure_optimizers` may, that is used.
        steps: Stop after this many steps. Without `steps`, `seconds` or `exits` the rate follows
            the Trainer's own limits.
        seconds: Stop after this much time.
        exits: Stop after this many walkers have exited.
        tol: Stop once the estimated error is below this.
        validate: Measure errors during the run and at its end, and draw pictures.
        log_every: Steps between logged losses.
        seed: Fixes the validation's walks.
        estimate_seconds: The most that an error estimate may take; 0 skips it.
        equations: Those that replace the problem's own, by the kind of points where they hold.
            This argument may change in later releases.

    Attributes:
        settings: A plan's options and limits, as plain data.
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module | Ladder,
        update: str | GeometricDescent | Callable[..., Any] | None = None,
        *,
        steps: int | None = None,
        seconds: float | None = None,
        exits: int | None = None,
        tol: float | None = None,
        validate: bool = True,
        log_every: int = 50,
        seed: int = 0,
        estimate_seconds: float | None = None,
        equations: Mapping[str, Equation] | None = None,
    ) -> None:
        super().__init__()
        self.problem, self.budget = check_is_problem(problem), Budget(steps, seconds, exits)
        self._follows_trainer = not self.budget.limited
        self.tol = None if tol is None else check_positive("tol", tol)
        if tol is not None and not validate:
            raise InputError("tol needs the error estimate, and so validate=True")
        if equations is not None and validate:
            raise InputError("walks cannot check equations of your own; give validate=False")
        self.log_every = check_count("log_every", log_every)
        self.given: Given | None = None
        if isinstance(model, Ladder):
            # Its models come and go, but Lightning counts steps by an optimiser's.
            self.ladder, self.anchor = model, nn.Parameter(torch.zeros(1, device="cpu"))
        else:
            if problem.inference is not None:
                raise InputError(
                    "unknowns are found from `data` by fk.solve, or by fk.plan's module"
                )
            check_model(model, problem, unknowns(equations))
            self.given = Given(problem, seed, model, update, equations, self.budget)
            self.ladder, self.value = Ladder([self.given]), self.given.stage.value
            self.budget.cycles = CYCLES if tol else (1.0,)
        self.automatic_optimization = self.given is not None and self.given.stage.solver.automatic
        seconds = check_estimate_seconds(estimate_seconds, tol)
        self.validation = Validation(seed, seconds) if validate else None
        self.settings: dict[str, Any] | None = None
        self._description = problem.describe()

    @property
    def ended_by(self) -> str | None:
        """Why the run is over, if it is: a limit, "tol", or "settled" if nothing more is gained."""
        budget, upcoming = self.budget, self.ladder.upcoming()
        goal = self.validation and self.validation.goal_met(self)
        if goal or upcoming is None:
            return goal or "settled"
        in_time = self.given or budget.affords(*upcoming, self.ladder.closing_work())
        return budget.reached or (None if in_time else "seconds")

    @property
    def summary(self) -> Summary:
        """Steps and seconds, and the errors if they were measured on the present result."""
        return self._summary(self.ladder.result())

    def solution(self) -> Solution:
        """A float64 copy of the best model on the CPU, in the user's coordinates and units."""
        result, problem = self.ladder.result(), self.ladder.problem
        scaled = problem.scaled
        described = self._description if problem is self.problem else problem.describe()
        found = self.ladder.method.findings(result)
        if found:
            described = described | {"found": found | {"stated": self._description}}
        return solution_of(
            levelled(scaled, result.value.frozen()),
            scaled.frame,
            problem.domain,
            described,
            self._summary(result),
            scaled.probes[:32].clone(),
            problem,
        )

    def __repr__(self) -> str:
        what = f"{self.value.model!r:.200}" if self.given else f"{self.problem!r:.100}"
        done = counted(self.budget.steps, "step")
        return f"<TDModule of {what}, by {self.ladder.method.label()}, after {done}>"

    def next_batch(self) -> Batch | None:
        """The present stage's, after beginning a stage if need be. None if the run is over."""
        batch = None
        while batch is None:
            if self.ladder.ready:
                batch = self.ladder.batch()
            elif self.ended_by:
                self.trainer.should_stop = True
                break
            else:
                self.ladder.advance()
        return batch

    def training_step(self, batch: Batch) -> Tensor | None:
        objective = self.ladder.step(batch)
        if objective is None:
            self.optimizers().step()  # type: ignore[union-attr]
        elif objective.is_cpu and not parallel.rank():
            # On a GPU it is checked only when it is logged. Other ranks soon infect the first.
            self.ladder.stage.solver.check_loss(self.budget.steps + 1)
        return objective

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        stays = device.type == "cpu" and self.given is None
        if stays or (self.trainer.training and not self.ladder.stage.solver.any_device):
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def configure_callbacks(self) -> list[Callback]:
        return [Quiet(), Progress(), *filter(None, [self.validation])]

    def val_dataloader(self) -> Any:
        return no_data(self)

    def validation_step(self, *_: Any) -> None:
        if self.trainer.state.fn == "validate":
            if self.validation is None:
                raise InputError("this TDModule was made with validate=False")
            self._take_data()
        if self.validation is not None:
            self.validation.step(self.trainer, self)

    def configure_optimizers(self) -> Any:
        if self.automatic_optimization:
            solver: Any = self.ladder.stage.solver
            return solver.configure()
        return torch.optim.SGD(self.parameters(), lr=0.0)  # It never gets a gradient.

    def setup(self, stage: str) -> None:
        # Lightning takes a lone process's rank from a scheduler's variables, and would log nothing.
        rank_zero_only.rank = self.trainer.global_rank  # type: ignore[attr-defined]
        if (
            self.given is None
            and "MultiProcessing" in type(self.trainer.strategy.launcher).__name__
        ):
            raise InputError('a plan\'s stages cannot come back from spawned processes; use "ddp"')
        kind = self.trainer.strategy.root_device.type
        if kind == "mps":
            keep_on_cpu(self.trainer, NO_FLOAT64)
        elif kind != "cpu" and self.given and not self.given.stage.solver.any_device:
            keep_on_cpu(self.trainer, "this model's fit runs on no GPU")
        model = self.given and self.given.describe(self.value, {})["model"]
        parallel.check_agreement(self._description | {"model": model, "settings": self.settings})

    def on_train_start(self) -> None:
        trainer = self.trainer
        if not str(trainer.precision).startswith(("32", "64")):
            raise InputError("use precision 32 or 64: with fewer bits u(y) − u(x) is all rounding")
        if self._follows_trainer:
            self._take_trainers_limits()
        self._take_data()
        if self.given:
            check_training(
                self.given.stepper(self.value), self.problem, self.budget.limits["exits"]
            )
            self.given.start()
        if self.tol is not None and not self.budget.limited:
            raise InputError("tol is checked at shares of a budget, so give steps or seconds too")
        self.ladder.device = self.device
        trainer.should_stop |= self.ended_by is not None
        self.budget.start()

    def on_train_end(self) -> None:
        if self._is_noise_free(self.ladder.result()):
            warn_if_open_ended(self.ladder.problem.scaled)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.ladder.stage.solver.settle()
        solution = self.solution()
        finite = all(weights.isfinite().all() for weights in solution.parameters())
        if not all(parallel.gather_numbers(finite)[0]):
            raise TrainingError(
                f"training diverged at step {self.budget.steps}: the weights are not finite"
            )
        own = self.given.stage.solver if self.given else self.ladder
        for key in (self.CHECKPOINT_HYPER_PARAMS_KEY, WalkerData.CHECKPOINT_HYPER_PARAMS_KEY):
            if key in checkpoint:  # A subclass saved its arguments, such as the problem.
                checkpoint[key] = {k: v for k, v in checkpoint[key].items() if is_data(v)}
        checkpoint[KEY] = solution.describe()
        checkpoint[TRAINING_KEY] = {
            "budget": self.budget.state_dict(),
            "settings": self.settings,
            "ranks": parallel.gather(own.state_dict()),
            "validation": self.validation and self.validation.saved(),
        }

    @torch.inference_mode(False)
    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry, saved = migrated(checkpoint)[KEY], checkpoint[TRAINING_KEY]
        self._check_resumable(checkpoint)
        self.budget.load_state_dict(saved["budget"])
        if self.given:
            self.value.level, self.value.spread = entry["level"], entry["spread"]
            if saved["settings"] is None:
                self.given.stage.solver.load_state_dict(parallel.own_share(saved["ranks"]))
            return
        if "ranks" in saved:
            self.ladder.load_state_dict(parallel.own_share(saved["ranks"]))
        else:
            start = Start(self.ladder.method.rebuilt(entry), Frame(**entry["frame"]), True)
            error, interval = entry["summary"]["estimated_error"], entry["summary"].get(_INTERVAL)
            known = (
                ErrorEstimate(
                    error, interval[0], interval[1], entry["summary"].get("estimate_doubt")
                )
                if interval
                else None
            )
            self.ladder.go_on_from(start, self.budget.steps, known)
            self.budget.least = 0 if known else self.budget.steps
            checkpoint.update(state_dict=self.state_dict(), optimizer_states=[], lr_schedulers=[])
        if self.validation and saved.get("validation"):
            self.validation.restore(saved["validation"])

    def _check_resumable(self, checkpoint: dict[str, Any]) -> None:
        check_same_problem(checkpoint, self.problem)
        entry, then = checkpoint[KEY], checkpoint[TRAINING_KEY]["settings"]
        if self.given:
            check_same_model(entry["model"], entry["weights"], self.value.model)
        elif self.settings and (then is None or differences(then["asked"], self.settings["asked"])):
            raise InputError("the plan cannot change on resuming; give fk.plan the same arguments")

    def _summary(self, result: Result) -> Summary:
        validation, ended = self.validation, self.ended_by
        facts: Any = self.budget.counts() | {"estimated_error": None}
        errors = validation.report_on(self, result) if validation else {}
        finished = ended or (validation and validation.final)
        if self.budget.limited and not (finished and (errors or not validation)):
            facts["unfinished"] = True
        optional: dict[str, Any] = {
            "ended_by": ended,
            "noise_free": self._is_noise_free(result),
            "sampling_note": self.ladder.problem.scaled.survey.blind_spot(),
            "notes": list(self.ladder.notes),
            "choices": result.choices,
            "settings": self.settings,
            "stages": list(self.ladder.log),
        }
        found = self.ladder.method.findings(result)
        if found:
            optional |= summary_of(found, self.ladder.problem.parameters)
            optional["cautions"] = [*found.get("cautions", ()), *errors.get("cautions", ())]
        return facts | errors | {name: fact for name, fact in optional.items() if fact}

    def _is_noise_free(self, result: Result) -> bool:
        stepper = self.ladder.method.stepper(result.value)
        return bool(stepper and stepper.infinitesimal) and declared(result.value.model).continuous

    def _take_data(self) -> None:
        """Join up with the Trainer's dataset or, for `trainer.validate`, with the likeliest."""
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
        validating = self.trainer.state.fn == "validate"
        if self.given is None:
            if isinstance(dataset, StageDataset):
                dataset.source = self.next_batch
            elif not validating:
                raise InputError("a plan's module trains on the data of a plan; use plan.data()")
            return
        data = getattr(self.trainer, "datamodule", None)
        if validating and isinstance(data, WalkerData):
            dataset = data.dataset
        if validating and dataset is None:
            if self.given.stepper(self.value):
                return
            dataset = WalkerData(self.problem).dataset
        if not isinstance(dataset, TransitionDataset):
            raise InputError(
                "a TDModule with a model of your own trains on an fk.WalkerData of your own, "
                "or on a loader of an fk.TransitionDataset"
            )
        if differences(self._description, dataset.pool.scaled.statement.describe()):
            raise InputError("the data and the TDModule were made for different problems")
        self.given.take(dataset.rows, dataset.pool.stepper)

    def _take_trainers_limits(self) -> None:
        """The budget counts over all fits, while a new Trainer counts from 0."""
        trainer, budget = self.trainer, self.budget
        timer = next((c for c in trainer.callbacks if isinstance(c, Timer)), None)  # type: ignore[attr-defined]
        left = timer.time_remaining() if timer else None
        budget.limits["seconds"] = None if left is None else budget.seconds + max(left, 1e-9)
        each = trainer.accumulate_grad_batches
        batches = trainer.estimated_stepping_batches * each
        earlier = budget.steps - trainer.global_step * each
        budget.limits["steps"] = max(earlier, 0) + batches if 0 < batches < math.inf else None
