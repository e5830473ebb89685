"""The terms of a boundary value problem, in the user's coordinates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Boundary
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Field


@dataclass(frozen=True, eq=False, repr=False)
class Equation:
    """The checked arguments of a `Problem`. A `region` that is a point is a tensor [1, d]."""

    domain: Domain
    forcing: Field
    boundary: Boundary
    exact: Field | None
    diffusion: Diffusion
    drift: Field
    absorption: Field
    horizon: float | None
    initial: Field | None
    region: Domain | Tensor | None
    singular_points: Tensor
    name: str | None

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def nonlinear(self) -> bool:
        return bool(self.forcing.reads & {"u", "grad"})

    def map(self, change: Callable[[Field], Field]) -> "Equation":
        """A copy with `change` applied to every field."""
        parts = {part.name: getattr(self, part.name) for part in fields(Equation)}
        parts |= {name: change(part) for name, part in parts.items() if isinstance(part, Field)}
        parts |= {"boundary": self.boundary.map(change), "diffusion": self.diffusion.map(change)}
        return Equation(**parts)

    def fields(self) -> Iterator[Field]:
        """Everything that the equation reads; `exact` is no part of it."""
        yield from (self.forcing, self.diffusion.field, self.drift, self.absorption)
        yield from self.boundary.fields()
        if self.initial is not None:
            yield self.initial

    def describe(self) -> dict[str, Any]:
        """The problem in plain data and tensors, under the names of the arguments."""
        region, correlation = self.region, self.diffusion.correlation
        return {
            "domain": self.domain.describe(),
            "forcing": self.forcing.describe(),
            "boundary": self.boundary.describe(),
            "exact": self.exact and self.exact.describe(),
            "diffusion": self.diffusion.field.describe(),
            "correlation": None if correlation is None else correlation.tolist(),
            "drift": self.drift.describe(),
            "absorption": self.absorption.describe(),
            "time": self.initial and {"horizon": self.horizon, "initial": self.initial.describe()},
            "region": {"point": region[0].tolist()}
            if isinstance(region, Tensor)
            else region and region.describe(),
            "singular_points": self.singular_points.tolist(),
            "name": self.name,
        }
