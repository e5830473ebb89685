"""Everything that was chosen for a run, in a form that a checkpoint can hold."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import nn

from fktorch.errors import InputError
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.mlp import MLP
from fktorch.problems.problem import Problem
from fktorch.training.data import WalkerData
from fktorch.training.updates import SOAP_RATE
from fktorch.walks.clustered import Clustered
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres


@dataclass(frozen=True)
class Plan:
    """A model with the data that trains it."""

    model: nn.Module
    stepper: Euler | Spheres
    batch: int
    boundary: int = 0
    #: Batches served by one step of the pool.
    blocks: int = 1
    lifetime: int | None = None
    #: The steps that finish a noise-free fit; None where training gains from all its time.
    steps: int | None = None
    reason: str = ""

    def data(self, problem: Problem, seed: int) -> WalkerData:
        return WalkerData(
            problem,
            self.stepper,
            self.batch * self.blocks,
            batch=self.batch,
            boundary=self.boundary,
            lifetime=self.lifetime,
            seed=seed,
            _placement=self._placement(problem),
        )

    def _placement(self, problem: Problem) -> Clustered | None:
        """It follows from the model's poles, so a description need not hold it."""
        singular = self.model.singular if isinstance(self.model, Chebyshev) else None
        if singular is None or not self.boundary:
            return None
        if problem.scaled.singularities is None or not singular.solves(problem.scaled):
            raise InputError("the model's singular features were made for another problem")
        places = torch.cat([singular.poles, singular.holes])[:, :2]
        shares = torch.ones_like(places[:, 0])
        shares[len(singular.poles) :] = singular.order
        # A walk adds up many TD errors inside, and only one on the boundary. Weighed alike, a hard
        # boundary would be met by giving up the forcing.
        factor = 10 if problem.forcing.constant is None else 100
        interior = factor * (self.boundary / self.batch) ** 0.5
        return Clustered(problem.scaled, singular.plane, places, shares, interior)

    def describe(self) -> dict[str, Any]:
        """All but the model, which a checkpoint describes anyway."""
        stepper = {f.name: getattr(self.stepper, f.name) for f in fields(self.stepper) if f.repr}
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "model"}
        return plain | {"stepper": {"kind": type(self.stepper).__name__.lower(), **stepper}}

    @classmethod
    def rebuild(cls, description: dict[str, Any], model: nn.Module) -> "Plan":
        """The inverse of `describe`."""
        arguments = dict(description["stepper"])
        stepper = {"euler": Euler, "spheres": Spheres}[arguments.pop("kind")](**arguments)
        return cls(model, **description | {"stepper": stepper})

    def because(self, reason: str) -> "Plan":
        return replace(self, reason=reason)

    def lines(self) -> dict[str, str]:
        """The choices in words."""
        model, stepper = self.model, self.stepper
        name, update = type(model).__name__, f"SOAP, rate {SOAP_RATE:g} falling to 0"
        if isinstance(model, Chebyshev):
            name, update = (
                f"chebyshev, degree {model.degree}, {len(model.coefficients)} terms",
                "least-squares TD",
            )
            if model.singular is not None:
                name += f", {model.singular.count} of them singular"
        elif isinstance(model, MLP):
            name = (
                f"mlp, {model.depth} × {model.width}"
                + ", gated" * model.gated
                + f", {model.waves} waves" * bool(model.waves)
            )
        rules = "spheres"
        if isinstance(stepper, Euler):
            rules = f"euler, dt {stepper.dt:g}, {stepper.exit} exit, {stepper.hit} hit"
            rules += f", {stepper.source} source"
        return {
            "model": name + (f" ({self.reason})" if self.reason else ""),
            "stepper": f"{rules}, {stepper.successors} successors",
            "update": update,
            "batch": f"{self.batch} walkers"
            + f" and {self.boundary} boundary points" * bool(self.boundary),
        }
