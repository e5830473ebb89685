"""A model with the data that trains it, in a form that a checkpoint can hold."""

from dataclasses import dataclass, fields, replace
from typing import Any

from torch import nn

from fktorch.errors import InputError
from fktorch.models.model import declared
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.training.data import WalkerData
from fktorch.walks.defaults import STEPPERS
from fktorch.walks.increments import Increments
from fktorch.walks.stepper import Stepper

#: With the one that only a plan chooses.
_STEPPERS = STEPPERS | {"increments": Increments}


@dataclass(frozen=True)
class Recipe:
    """Its fields' names are part of the checkpoint format."""

    model: Any
    stepper: Stepper
    batch: int
    boundary: int = 0
    #: Batches served by one step of the pool.
    blocks: int = 1
    lifetime: int | None = None
    #: The steps that finish a noise-free fit; None where training gains from all its time.
    steps: int | None = None
    reason: str = ""
    #: None stands for the default of `TDModule`.
    update: str | None = None
    #: Up to this many ranks divide a batch among them.
    shares: int = 1

    def data(self, problem: Problem, seed: int) -> WalkerData:
        ratio, model = self.boundary / self.batch, declared(self.model)
        # The states of a piecewise model suit only cubature steps.
        own = self.boundary and (model.continuous or self.stepper.infinitesimal)
        share = min(parallel.world_size(), self.shares)
        sampler = model.sampler(problem.scaled, ratio) if own else None
        batch, boundary = self.batch // share, self.boundary // share
        if sampler is not None and sampler.rules is not None:
            batch, boundary = (len(rule.x) for rule in sampler.rules)
        return WalkerData(
            problem,
            self.stepper,
            batch * self.blocks,
            batch=batch,
            boundary=boundary,
            lifetime=self.lifetime,
            seed=seed,
            sampler=sampler,
        )

    def because(self, reason: str) -> "Recipe":
        return replace(self, reason=reason)

    def label(self) -> str:
        """The model in words, and why it was chosen."""
        name = declared(self.model).label() or type(self.model).__name__
        return name + f" ({self.reason})" * bool(self.reason)

    def batch_label(self) -> str:
        if declared(self.model).accuracy is not None:
            return "none, as the plan has trained the model"
        if isinstance(self.stepper, Increments):
            return "the states of every polytope and of its facets"
        return f"{self.batch} walkers" + f" and {self.boundary} boundary points" * bool(
            self.boundary
        )

    def describe(self) -> dict[str, Any]:
        """All but the model, which a checkpoint describes anyway."""
        kind = {kind: name for name, kind in _STEPPERS.items()}.get(type(self.stepper), "custom")
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "model"}
        if self.update is None:  # so that earlier releases can resume it
            del plain["update"], plain["shares"]
        return plain | {"stepper": self.stepper.settings() | {"kind": kind}}

    @classmethod
    def rebuild(cls, saved: dict[str, Any], model: nn.Module, given: Stepper | None) -> "Recipe":
        """The inverse of `describe`. A stepper of the user's own class must be `given` again."""
        settings = dict(saved["stepper"])
        kind = _STEPPERS.get(settings.pop("kind"))
        if (stepper := given if kind is None else kind()) is None:
            raise InputError(
                "the run's stepper is a class of your own, whose code a checkpoint does not hold; "
                "resume it in Python with fk.solve(..., stepper=<a new instance>)"
            )
        return replace(cls(model, **saved), stepper=stepper.changed(**settings))
