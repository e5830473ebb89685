"""Semi-gradient TD(0) (Sutton, 1988), with SOAP or any other torch optimiser."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from fktorch.errors import InputError, TrainingError
from fktorch.estimators.td import sphere_weights, td_target
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.processes import parallel
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

_SOAP_RATE, _WARM_UP, _BETAS = 1.5e-2, 50, (0.95, 0.99)
#: A root-mean-square TD error this many times the size of the data means divergence.
_DIVERGED = 1e4
#: Ranks average their weights after so many steps. Much more lets their networks drift apart.
PERIOD = 16
#: With no end in view, the rate falls from about so many steps on, as this power of them. On
#: poisson-50d and committor-10d that did best of nine schedules, restarts among them.
_PLATEAU, _POWER = 30, 0.75
#: The mean of the weights is over about the last steps / this.
_RECENT = 8
#: SOAP takes whole steps, which are then shortened, since each new rate of its own would recompile.
#: They lead uphill, as torch 2.13's Inductor compiles `p.add(a @ b, alpha=-1)` to p + a @ b.
_WHOLE_STEPS = {"lr": -1.0, "correct_bias": False}


def soap(parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    """SOAP (Vyas et al., 2024), with an eps that does not swamp a good fit's tiny gradients."""
    from pytorch_optimizer import SOAP

    return SOAP(
        list(parameters),
        lr=_SOAP_RATE,
        betas=_BETAS,
        weight_decay=0.0,
        eps=1e-15,
        precondition_frequency=30,
        max_precondition_dim=256,  # keeps a step linear in the dimension
    )


def check_long_enough(stepper: Stepper) -> None:
    if stepper.infinitesimal:
        raise InputError(
            f"steps of {type(stepper).__name__} are too short for a gradient update; "
            'use update="gauss-newton", or another stepper'
        )


class Descent(Solver):
    """Lightning steps the optimiser that `make` returns for the parameters. Without a scheduler of
    its own, its rate warms up, and then falls quadratically to 0 in each cycle.
    """

    label, automatic, any_device = f"SOAP, rate {_SOAP_RATE:g} falling to 0", True, True

    def __init__(
        self, value: Value, scaled: ScaledProblem, make: Callable[..., Any] = soap
    ) -> None:
        super().__init__(value, scaled)
        self._make, self._balanced = make, False
        level, spread = value_scale(scaled)
        self._size = spread + abs(level - value.level)

    def configure(self) -> Any:
        """Whatever `configure_optimizers` may return."""
        made = self._make(self.value.parameters())
        self.optimizer = made if isinstance(made, torch.optim.Optimizer) else None
        for group in self._groups():
            group["initial_lr"] = group["lr"]
        return made

    def start(self, stepper: Stepper) -> None:
        check_long_enough(stepper)
        self._balanced = not stepper.exits

    def step(self, batch: Transition, schedule: Schedule) -> Tensor | None:
        # A run of very few steps must not spend them all warming up.
        warmth = min(1.0, max((schedule.steps + 1) / _WARM_UP, 10 * schedule.progress))
        for group in self._groups():
            group["lr"] = group["initial_lr"] * (warmth * schedule.left**2)
        return self.objective(self.value, batch, self._balanced)

    def objective(self, value: Value, batch: Transition, balanced: bool) -> Tensor:
        """Half the mean squared TD error, in the model's own units."""
        error = value(batch.state) - td_target(value, batch, self.scaled)
        squares = (error if batch.importance is None else error * batch.importance).square()
        mean = (squares * sphere_weights(batch, self.scaled.dim) if balanced else squares).mean()
        self.loss = mean.detach()
        return mean / (2 * value.spread**2)

    def check_loss(self, step: int, loss: float | None = None) -> None:
        loss = self.loss if loss is None else loss
        if not loss < (_DIVERGED * self._size) ** 2:
            raise TrainingError(
                f"training diverged at step {step}: the TD loss is "
                f"{loss:.3g}. Use Gauss-Newton (--update gauss-newton) or a shorter "
                "step (dt). If u grows without bound, the problem has no solution"
            )

    def _groups(self) -> list[dict[str, Any]]:
        return [] if self.optimizer is None else self.optimizer.param_groups


class AveragedDescent(Descent):
    """SOAP that need not know when it will be stopped (Polyak and Juditsky, 1992).

    It steps a copy of the model, and `value` holds the mean of that copy's recent weights. Each
    rank steps alone and now and then they average, which gains as much as averaging each gradient.

    Args:
        steps: As how many steps the model's earlier training counts.
    """

    label, automatic = f"SOAP, rate {_SOAP_RATE:g} falling, with averaged weights", False

    def __init__(self, value: Value, scaled: ScaledProblem, steps: int = 0) -> None:
        super().__init__(value, scaled)
        self._moving, self._steps, self._earlier = copy.deepcopy(value).train(), 0, steps
        self.optimizer, self._rate = soap(self._trained()), torch.zeros((), device="cpu")
        self.optimizer.param_groups[0].update(_WHOLE_STEPS)

    def step(self, batch: Transition, schedule: Schedule) -> None:
        self._steps += 1
        steps = torch.full((), self._steps, dtype=torch.float32, device=batch.state.device)
        age = (steps + self._earlier) / _PLATEAU
        self._rate = _SOAP_RATE * (steps / _WARM_UP).clamp_max(1) / (1 + age) ** _POWER
        # Adam's correction of its means, for which SOAP's first step only sets the basis.
        first, second = (1 - beta ** (steps - 1).clamp_min(1) for beta in _BETAS)
        with torch.enable_grad():
            loss, trained = self.objective(self._moving, batch, self._balanced), self._trained()
            slopes = torch.autograd.grad(loss, trained, allow_unused=True)
        for weights, slope in zip(trained, slopes, strict=True):
            weights.grad = slope
        alone = parallel.world_size() == 1
        # A check would wait for the GPU, or for the other ranks.
        if not torch.compiler.is_compiling() and (
            (alone and loss.is_cpu) or self._steps % PERIOD == 0
        ):
            self.check_loss(schedule.steps + 1, sum(parallel.gather_numbers(self.loss)[0]))
        with torch.no_grad():
            starts = [weights.clone() for weights in trained]
            self.optimizer.step()
            share = self._rate * second.sqrt() / first
            for weights, start in zip(trained, starts, strict=True):
                weights.sub_(start).mul_(-share).add_(start)
            if not alone and self._steps % PERIOD == 0:
                self._average_ranks()
            share = _RECENT / (_RECENT + steps - 1)
            for mean, own in zip(self.value.parameters(), self._moving.parameters(), strict=True):
                mean.lerp_(own, share.to(own))
            for kept, buffer in zip(self.value.buffers(), self._moving.buffers(), strict=True):
                kept.copy_(buffer)

    def rate(self) -> float | None:
        return float(self._rate)

    def settle(self) -> None:
        """The first rank's mean is the result on all."""
        if parallel.world_size() > 1:
            weights = move_data_to_device(dict(self.value.state_dict()), "cpu")
            self.value.load_state_dict(parallel.broadcast(weights))

    def to(self, device: torch.device) -> None:
        super().to(device)
        self._moving.to(device)
        for state in self.optimizer.state.values():
            state.update(move_data_to_device(dict(state), device))

    def state_dict(self) -> dict[str, Any]:
        return {
            "weights": dict(self._moving.state_dict()),
            "optimizer": self.optimizer.state_dict(),
            "steps": [self._steps, self._earlier],
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._moving.load_state_dict(saved["weights"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.optimizer.param_groups[0].update(_WHOLE_STEPS)
        self._steps, self._earlier = saved["steps"]

    def _trained(self) -> list[nn.Parameter]:
        return [weights for weights in self._moving.parameters() if weights.requires_grad]

    def _average_ranks(self) -> None:
        trained = self._trained()
        mean = parallel.total(torch.cat([w.reshape(-1) for w in trained])) / parallel.world_size()
        for weights, part in zip(trained, mean.split([w.numel() for w in trained]), strict=True):
            weights.copy_(part.view_as(weights))
