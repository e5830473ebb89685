"""The LightningModule that minimises the TD loss."""

import math
from collections.abc import Callable
from typing import Any

from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import rank_zero_only
from torch import Tensor, nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, TrainingError, check_count, check_positive, counted
from fktorch.estimators.levelled import levelled
from fktorch.estimators.linearised import warn_if_open_ended
from fktorch.models.model import declared
from fktorch.models.registry import describe_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.scales import value_scale
from fktorch.processes import parallel
from fktorch.storage.archive import KEY
from fktorch.training.accelerators import NO_FLOAT64, keep_on_cpu
from fktorch.training.budget import CYCLES, Budget
from fktorch.training.checks import (
    check_estimate_seconds,
    check_model,
    check_same_model,
    check_same_problem,
    check_training,
)
from fktorch.training.data import TransitionDataset, WalkerData, no_data
from fktorch.training.progress import Progress
from fktorch.training.quiet import Quiet
from fktorch.training.updates.geometric import GeometricDescent
from fktorch.training.updates.registry import make_update
from fktorch.training.validation import Validation
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

TRAINING_KEY = "fktorch_training"
#: A root-mean-square TD error this many times the size of the data means divergence.
_DIVERGED = 1e4


class TDModule(LightningModule):
    """Trains `model` on the transitions of a `WalkerData`, and validates it as it goes.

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
        seconds: Stop after this much training time.
        exits: Stop after this many walkers have exited.
        tol: Stop once the estimated error is below this.
        validate: Measure errors during the run and at its end, and draw pictures.
        log_every: Steps between logged losses.
        seed: Fixes the validation's walks.
        estimate_seconds: The most that an error estimate may take; 0 skips it.
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module,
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
    ) -> None:
        super().__init__()
        check_model(model, check_is_problem(problem))
        self.problem = problem
        self.budget = Budget(steps, seconds, exits)
        self._follows_trainer = not self.budget.limited
        self.tol = None if tol is None else check_positive("tol", tol)
        if tol is not None and not validate:
            raise InputError("tol needs the error estimate, and so validate=True")
        self.log_every = check_count("log_every", log_every)
        if tol is not None:
            self.budget.cycles = CYCLES
        level, spread = value_scale(problem.scaled)
        linear = bool(declared(model).bases) or declared(model).in_units
        self.size = spread + abs(level) * linear
        # A linear model's coefficients stay in the units of u.
        self.value = Value(model) if linear else Value(model, level, spread)
        self.update = make_update(update, self.value, problem.scaled)
        self.automatic_optimization = self.update.automatic
        self.validation = (
            Validation(seed, check_estimate_seconds(estimate_seconds, tol)) if validate else None
        )
        #: Facts about the run that `summary` passes on.
        self.notes: dict[str, Any] = {}
        self._description, self._noise_free = problem.describe(), False
        self._dataset: TransitionDataset | None = None

    @property
    def dataset(self) -> TransitionDataset:
        """The data being trained on, or for `trainer.validate` the likeliest."""
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
        if self.trainer.state.fn == "validate":
            data = getattr(self.trainer, "datamodule", None)
            if isinstance(data, WalkerData):
                dataset = data.dataset
            self._dataset = dataset = dataset or self._dataset or WalkerData(self.problem).dataset
        if not isinstance(dataset, TransitionDataset):
            raise InputError(
                "a TDModule trains on an fk.WalkerData, or on a loader of an fk.TransitionDataset"
            )
        return dataset

    @property
    def stepper(self) -> Stepper:
        return self.dataset.pool.stepper

    @property
    def summary(self) -> dict[str, Any]:
        """Steps and seconds, and the errors if they were measured on the present weights."""
        errors = self.validation.report_on(self) if self.validation else {}
        facts: dict[str, Any] = {"estimated_error": None} | (
            {"noise_free": True} if self._noise_free else {}
        )
        measured = bool(errors) and (self.budget.progress >= 1 or errors.get("tol_met", True))
        if not (measured if self.validation else self.budget.progress >= 1) and self.budget.limited:
            facts["unfinished"] = True
        if blind_spot := self.problem.scaled.survey.blind_spot():
            facts["sampling_note"] = blind_spot
        return self.budget.state_dict() | facts | errors | self.notes

    def solution(self) -> Solution:
        """A float64 copy of the model on the CPU, in the user's coordinates and units."""
        scaled, described = self.problem.scaled, self._description
        probes = scaled.probes[:32].clone()
        return Solution(
            levelled(scaled, self.value.frozen().cpu()),
            scaled.frame,
            self.problem.domain,
            described,
            self.summary,
            probes,
            self.problem,
        )

    def __repr__(self) -> str:
        done = counted(self.budget.steps, "step")
        return f"<TDModule of {self.value.model!r:.200}, by {self.update.label}, after {done}>"

    def configure_callbacks(self) -> list[Callback]:
        return [Quiet(), Progress(), *filter(None, [self.validation])]

    def val_dataloader(self) -> Any:
        return no_data(self)

    def validation_step(self, *_: Any) -> None:
        if self.validation is not None:
            self.validation.step(self.trainer, self)
        elif self.trainer.state.fn == "validate":
            raise InputError("this TDModule was made with validate=False")

    def configure_optimizers(self) -> Any:
        return self.update.optimizer()

    def setup(self, stage: str) -> None:
        # Lightning takes a lone process's rank from a scheduler's variables, and would log nothing.
        rank_zero_only.rank = self.trainer.global_rank  # type: ignore[attr-defined]
        if (kind := self.trainer.strategy.root_device.type) == "mps":
            keep_on_cpu(self.trainer, NO_FLOAT64)
        elif kind != "cpu" and not self.update.any_device:
            keep_on_cpu(self.trainer, "this model's fit runs on no GPU")
        parallel.check_agreement(self._description | {"model": describe_model(self.value.model)})

    def on_train_start(self) -> None:
        trainer = self.trainer
        if not str(trainer.precision).startswith(("32", "64")):
            raise InputError("use precision 32 or 64: with fewer bits u(y) − u(x) is all rounding")
        if differences(self._description, self.dataset.pool.scaled.statement.describe()):
            raise InputError("the data and the TDModule were made for different problems")
        if self._follows_trainer:
            self._take_trainers_limits()
        check_training(self.stepper, self.problem, self.budget.limits["exits"])
        if self.tol is not None and not self.budget.limited:
            raise InputError("tol is checked at shares of a budget, so give steps or seconds too")
        self._dataset = self.dataset
        self.update.start(self.stepper)
        self._noise_free = self.stepper.infinitesimal and self.update.model.continuous
        if self._noise_free:
            warn_if_open_ended(self.problem.scaled)
        trainer.should_stop |= self.budget.progress >= 1
        self.budget.start()

    def training_step(self, batch: Transition) -> Tensor | None:
        objective = self.update.step(batch, self.budget, self.trainer.optimizers[0])
        if objective is None:
            self.optimizers().step()  # type: ignore[union-attr]
        elif objective.is_cpu:  # On a GPU it is checked only when it is logged.
            self.check_loss(self.budget.steps + 1)
        return objective

    def check_loss(self, step: int) -> None:
        # Rank 0 must be the one to fail, to put an earlier run back. The others soon infect it.
        if not self.automatic_optimization or parallel.rank():
            return
        if not self.update.loss < (_DIVERGED * self.size) ** 2:
            raise TrainingError(
                f"training diverged at step {step}: the TD loss is "
                f"{self.update.loss:.3g}. Use Gauss-Newton (--update gauss-newton) or a shorter "
                "step (--dt). If u grows without bound, the problem has no solution"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.update.settle()
        finite = all(weights.isfinite().all() for weights in self.parameters())
        if not all(parallel.gather_numbers(finite)[0]):
            raise TrainingError(
                f"training diverged at step {self.budget.steps}: the weights are not finite"
            )
        checkpoint[KEY] = self.solution().describe()
        checkpoint[TRAINING_KEY] = {
            "budget": self.budget.state_dict(),
            "enough": self.budget.enough,
            "equations": parallel.gather(self.update.state_dict()),
            "notes": self.notes,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_same_problem(checkpoint, self.problem)
        check_same_model(checkpoint[KEY]["model"], checkpoint[KEY]["weights"], self.value.model)
        saved = checkpoint[TRAINING_KEY]
        now, then = (notes.get("settings") for notes in (self.notes, saved["notes"]))
        if (
            now
            and then
            and (now["plan"], now["asked"]["seed"]) != (then["plan"], then["asked"]["seed"])
        ):
            raise InputError("the plan cannot change on resuming; give fk.plan the same arguments")
        self.budget.load_state_dict(saved["budget"])
        self.budget.enough = saved.get("enough")
        self.update.load_state_dict(parallel.own_share(saved["equations"]))
        self.value.level, self.value.spread = checkpoint[KEY]["level"], checkpoint[KEY]["spread"]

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
