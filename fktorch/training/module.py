"""The LightningModule that minimises the TD loss."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from fktorch.descriptions import differences
from fktorch.errors import InputError, TrainingError, check_count, check_positive
from fktorch.estimators.least_squares import NormalEquations
from fktorch.estimators.td import sphere_weights, td_target
from fktorch.io.checkpoint import KEY, describe_solution
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.problems.scales import value_scale
from fktorch.processes import parallel
from fktorch.training import updates
from fktorch.training.budget import Budget
from fktorch.training.checks import check_exits, check_model, check_same_problem, checked_update
from fktorch.training.data import TransitionDataset
from fktorch.training.progress import Progress
from fktorch.training.validation import Validation
from fktorch.walks.spheres import Spheres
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
        update: "least-squares" (the default for `Chebyshev`), "soap" (for others), a
            `GeometricDescent`, or a function from parameters to any torch optimiser, whose rate
            then falls to 0 over the run. If it returns a scheduler too, as `configure_optimizers`
            may, that is used instead.
        steps: Stop after this many steps. Without `steps`, `seconds` or `exits` the rate follows
            the Trainer's own limits.
        seconds: Stop after this much training time.
        exits: Stop after this many walkers have exited.
        tol: Stop once the estimated error is below this.
        validate: Measure errors during the run and at its end, and draw pictures.
        log_every: Steps between logged losses.
        seed: Fixes the validation's walks.
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module,
        update: str | updates.GeometricDescent | Callable[..., Any] | None = None,
        *,
        steps: int | None = None,
        seconds: float | None = None,
        exits: int | None = None,
        tol: float | None = None,
        validate: bool = True,
        log_every: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_model(model, check_is_problem(problem))
        linear = isinstance(model, Chebyshev)
        self.problem, self.update = problem, checked_update(update, linear, problem)
        self.budget = Budget(steps, seconds, exits)
        self._follows_trainer = not self.budget.limited
        self.tol = None if tol is None else check_positive("tol", tol)
        if tol is not None and (problem.nonlinear or not validate):
            raise InputError(
                "tol needs the error estimate, which a forcing that depends on u or grad does not "
                "have, nor a run without validation; give steps or seconds instead"
            )
        self.log_every = check_count("log_every", log_every)
        self.cycles = (1.0,) if tol is None else updates.CYCLES
        level, spread = value_scale(problem.scaled)
        self.size = spread + abs(level) * linear
        # A linear model's coefficients stay in the units of u.
        self.value = Value(model) if linear else Value(model, level, spread)
        self.validation = Validation(seed) if validate else None
        self.automatic_optimization = self.update != "least-squares"
        #: The last step's mean squared TD error, in the units of u.
        self.loss = math.nan
        #: Facts about the run that `summary` passes on.
        self.notes: dict[str, Any] = {}
        self._equations = NormalEquations(noise_free=False)
        self._solved_at = 0
        self._scheduled = self._balanced = False
        self._description = problem.describe()

    @property
    def dataset(self) -> TransitionDataset:
        """The data being trained on."""
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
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
        return {**self.budget.state_dict(), "estimated_error": None, **errors, **self.notes}

    def solution(self) -> Solution:
        """A float64 copy of the model as it stands, in the user's coordinates and units."""
        scaled, described = self.problem.scaled, self._description
        probes = scaled.probes[:32].clone()
        return Solution(
            self.value.frozen(), scaled.frame, self.problem.domain, described, self.summary, probes
        )

    def settle(self) -> None:
        """Bring least-squares coefficients up to date. Every rank must call it."""
        if not self.automatic_optimization and self._solved_at != self.budget.steps:
            self._linear.coefficients.data.copy_(self._equations.solve())
            self._solved_at = self.budget.steps

    def configure_callbacks(self) -> list[Callback]:
        return [Progress()] if self.validation is None else [Progress(), self.validation]

    def configure_optimizers(self) -> Any:
        if self.update == "least-squares":
            # It never gets a gradient: Lightning counts steps by an optimiser's.
            return torch.optim.SGD(self.parameters(), lr=0.0)
        if isinstance(self.update, updates.GeometricDescent):
            return updates.PaperOptimizer(self._linear, self.update)
        made = (updates.soap if isinstance(self.update, str) else self.update)(self.parameters())
        if isinstance(made, torch.optim.Optimizer):
            self._scheduled = True
            for group in made.param_groups:
                group["initial_lr"] = group["lr"]
        return made

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return (
            batch if batch.state.device == device else batch.map(lambda values: values.to(device))
        )

    def on_train_start(self) -> None:
        trainer = self.trainer
        if not str(trainer.precision).startswith(("32", "64")):
            raise InputError(
                "use precision 32 or 64: in half precision u(y) − u(x) is all rounding"
            )
        if differences(self._description, self.dataset.pool.scaled.problem.describe()):
            raise InputError("the data and the TDModule were made for different problems")
        parallel.check_agreement(self._description)
        if self._follows_trainer:
            self._take_trainers_limits()
        check_exits(self.budget.limits["exits"], self.stepper)
        if self.tol is not None and not self.budget.limited:
            raise InputError("tol is checked at shares of a budget, so give steps or seconds too")
        if not self.automatic_optimization:
            self._equations.noise_free = self._linear.is_averaged_exactly(
                self.stepper.exact_degree()
            )
        paper = isinstance(self.update, updates.GeometricDescent)
        self._balanced = isinstance(self.stepper, Spheres) and not paper
        trainer.should_stop |= self.budget.progress >= 1
        self.budget.start()

    def training_step(self, batch: Transition) -> Tensor | None:
        optimizer = self.trainer.optimizers[0]
        if not self.automatic_optimization:
            error = self._equations.add(self._linear, batch)
            self.optimizers().step()  # type: ignore[union-attr]
            self.loss = float(error.square().mean())
            return None
        if isinstance(optimizer, updates.PaperOptimizer):
            optimizer.calibrate(self._linear, batch)
            optimizer.param_groups[0]["progress"] = self.budget.progress
        elif self._scheduled:
            factor = updates.rate_factor(self.budget.steps, self.budget.progress, self.cycles)
            for group in optimizer.param_groups:
                group["lr"] = group["initial_lr"] * factor
        error = self.value(batch.state) - td_target(self.value, batch, self.problem.scaled)
        squares = (error if batch.importance is None else error * batch.importance).square()
        if self._balanced:
            squares = squares * sphere_weights(batch, self.problem.dim)
        squared = squares.mean()
        self.loss = float(squared.detach())
        # Rank 0 must be the one to fail, to put an earlier run back. The others soon infect it.
        if not self.loss < (_DIVERGED * self.size) ** 2 and parallel.rank() == 0:
            raise TrainingError(
                f"training diverged at step {self.budget.steps + 1}: the TD loss is "
                f"{self.loss:.3g}. Lower the rate or the step, or check that u stays finite"
            )
        return squared / (2 * self.value.spread**2)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.settle()
        finite = all(weights.isfinite().all() for weights in self.parameters())
        if not all(parallel.gather_numbers(finite)[0]):
            raise TrainingError(
                f"training diverged at step {self.budget.steps}: the weights are not finite"
            )
        checkpoint[KEY] = describe_solution(self.solution())
        checkpoint[TRAINING_KEY] = {
            "budget": self.budget.state_dict(),
            "equations": parallel.gather(self._equations.state_dict()),
            "notes": self.notes,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_same_problem(checkpoint, self.problem)
        saved = checkpoint[TRAINING_KEY]
        self.budget.load_state_dict(saved["budget"])
        self._equations.load_state_dict(parallel.own_share(saved["equations"]))
        self._solved_at = self.budget.steps
        self.value.level, self.value.spread = checkpoint[KEY]["level"], checkpoint[KEY]["spread"]

    @property
    def _linear(self) -> Chebyshev:
        assert isinstance(self.value.model, Chebyshev)
        return self.value.model

    def _take_trainers_limits(self) -> None:
        """The budget counts over all fits, while a new Trainer counts from 0."""
        trainer, budget = self.trainer, self.budget
        timer = next((c for c in trainer.callbacks if isinstance(c, Timer)), None)  # type: ignore[attr-defined]
        left = timer.time_remaining() if timer else None
        budget.limits["seconds"] = None if left is None else budget.seconds + max(left, 1e-9)
        each = trainer.accumulate_grad_batches
        batches, earlier = (
            trainer.estimated_stepping_batches * each,
            budget.steps - trainer.global_step * each,
        )
        budget.limits["steps"] = max(earlier, 0) + batches if 0 < batches < math.inf else None
