"""The terms of a boundary value problem, in the user's coordinates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor

from fktorch.formulas.tables.table import Table
from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Boundary
from fktorch.problems.coordinates import Radial
from fktorch.problems.decisions.decisions import KEYS, Decisions
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Field
from fktorch.problems.inverse.inference import Inference
from fktorch.problems.medium import Medium
from fktorch.problems.parameters import Parameters, Ranges, ranges_of
from fktorch.problems.point_sources import PointSource
from fktorch.problems.system.system import System
from fktorch.problems.system.vocabulary import Setting


@dataclass(frozen=True, eq=False, repr=False)
class Statement:
    """The checked arguments of a `Problem`. A `region` that is a point is a tensor [1, d].

    `forcing`, `diffusion`, `drift` and `absorption` are the terms as walkers take them, which
    `medium` works out from those that were stated.
    """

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
    medium: Medium
    point_sources: list[PointSource]
    infinity: float | None
    parameters: Parameters
    obstacle: Field | None
    #: The numbers of the axes that repeat.
    periodic: tuple[int, ...]
    #: "mean" or "integral", and its value.
    normalize: tuple[str, float] | None
    guess: Field | None
    coordinates: Radial | None
    #: The point [d] and the value that `normalize` gave. A fit then takes another for a start.
    anchor: tuple[Tensor, float] | None = None
    #: Equations that have no short form. The terms above then only stand in for them.
    system: System | None = None
    #: A system's data, inside and at the start.
    surveyed: tuple[Sequence[Field], Sequence[Field]] = (), ()
    #: A short form's `unknowns` and `definitions`.
    names: dict[str, Any] = field(default_factory=dict)
    #: Any controls, dates and jumps. The terms above have each control at rest.
    decisions: Decisions | None = None
    tables: dict[str, Table] = field(default_factory=dict)
    #: With `data`, what is to be found. The terms above have each of those at its guess.
    inference: Inference | None = None

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def true_dim(self) -> int:
        """With those that a symmetry has taken away."""
        return self.dim + (self.coordinates.power if self.coordinates else 0)

    @property
    def has_far_field(self) -> bool:
        """Whether u nears a value at infinity as the field of a body in space does."""
        return self.infinity is not None and not self.coordinates and self.medium.drift.is_zero

    @property
    def nonlinear(self) -> bool:
        return bool(self.forcing.reads & {"u", "grad"})

    @property
    def linear(self) -> bool:
        """Whether a TD error is linear in the model."""
        return not self.nonlinear and self.obstacle is None

    @property
    def ranges(self) -> Ranges:
        return ranges_of(self.parameters)

    @property
    def conducts_nonlinearly(self) -> bool:
        """Whether a conductivity, a capacity or a flux depends on u, or on its gradient."""
        walls = (each.reads for each in self.boundary.fields())
        reads = self.medium.reads("conductivity").union(self.medium.reads("capacity"), *walls)
        return bool(reads & {"u", "grad"})

    @property
    def setting(self) -> Setting:
        timed, power = self.horizon is not None, self.true_dim - self.dim
        return Setting(self.domain, timed, self.parameters, power, tables=self.tables)

    def map(self, change: Callable[[Field], Field]) -> "Statement":
        """A copy with `change` applied to every field."""
        parts = {part.name: getattr(self, part.name) for part in fields(Statement)}
        for name in ("exact", "initial", "obstacle", "guess"):
            parts[name] = parts[name] and change(parts[name])
        parts |= {"boundary": self.boundary.map(change), "medium": self.medium.map(change)}
        parts["point_sources"] = [PointSource(at, change(q)) for at, q in self.point_sources]
        return Statement(**parts | parts["medium"].lowered())

    def fields(self) -> Iterator[Field]:
        """Everything that the equation reads; `exact` is no part of it."""
        yield from self.medium.fields()
        yield from (source.strength for source in self.point_sources)
        yield from self.boundary.fields()
        yield from filter(None, [self.initial, self.obstacle, self.diffusion.varying_correlation])
        yield from filter(None, [self.guess])
        yield from (each for own in self.surveyed for each in own)

    def describe(self) -> dict[str, Any]:
        """The problem in plain data and tensors, under the names of the arguments."""
        region, given = self.region, self.parameters.items()
        found = {
            "domain": self.domain.describe(),
            "boundary": self.boundary.describe(),
            "exact": self.exact and self.exact.describe(),
            **self.medium.describe(),
            "point_sources": [source.describe() for source in self.point_sources] or None,
            "infinity": self.infinity,
            "time": self.initial and {"horizon": self.horizon, "initial": self.initial.describe()},
            "region": {"point": region[0].tolist()}
            if isinstance(region, Tensor)
            else region and region.describe(),
            "singular_points": self.singular_points.tolist(),
            "name": self.name,
            "parameters": {n: list(v) if isinstance(v, tuple) else v for n, v in given} or None,
            "tables": {name: table.describe() for name, table in self.tables.items()} or None,
            "data": self.inference and self.inference.describe(),
            "obstacle": self.obstacle and self.obstacle.describe(),
            "periodic": [f"x{axis + 1}" for axis in self.periodic] or None,
            "normalize": self.normalize and dict([self.normalize]),
            "guess": self.guess and self.guess.describe(),
            "coordinates": self.coordinates and self.coordinates.name,
            **(dict.fromkeys(("equations", "unknowns", "definitions")) | self.names),
            **(self.decisions.describe() if self.decisions else dict.fromkeys(KEYS)),
        }
        if self.anchor is not None:
            found["normalize"] = {"at": self.anchor[0].tolist(), "value": self.anchor[1]}
        if self.system is None:
            return found
        found |= dict.fromkeys(self.medium.describe()) | self.system.describe()
        initial = found.pop("initial")
        return found | {"time": self.horizon and {"horizon": self.horizon, "initial": initial}}
