"""A polynomial in each of many polytopes, cut from the solids of a problem's materials."""

import copy
import functools
import math
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.descriptions import holds_code
from fktorch.errors import InputError, check_count, counted
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.lookup import first_holding
from fktorch.geometry.partition import Partition
from fktorch.geometry.polyhedra.solids import as_domain
from fktorch.geometry.registry import build_domain
from fktorch.models.cell_lookup import cell_at, slabs_of
from fktorch.models.history import History
from fktorch.models.model import Float64Model
from fktorch.models.pointwise import is_transformed
from fktorch.models.potentials import Potentials
from fktorch.problems.body import body_of
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.monomials import monomials, total_degree

_MOST_DEGREE = 8
#: The least and the most of a second fit's error that one degree more is taken to leave.
_GAINS = 0.05, 0.6


class Polytopes(Float64Model):
    """Nothing ties them together but the energy of a fit, so u may bend at an interface.

    Args:
        tree: The `Partition`, with one root for each solid.
        center, axes: [P, d] and [P, d, d], the origin and the map of each one's own coordinates.
        slabs, slack: See `slabs_of`.
        solids: The domains of all solids but the last, in the user's coordinates. A point within
            `margin` of one belongs to it.
        sources: The arguments of `Potentials`, if there are point sources.
        far: `{"window": [d], "value": u at infinity or None}`, if the domain is unbounded.
        rivalled: Whether it keeps a second fit of one degree less, by which errors are told.
    """

    continuous, in_units = False, True
    #: The error in u that iterations may leave.
    allowed: Tensor
    #: The mean squared jump at its facets.
    misfit: Tensor
    #: [3] the share of its energy by which fluxes disagree at facets, the error in u that this or
    #: rounding stands for, and the heat that its balance may lose.
    leak: Tensor
    #: Whether any small change to it would grow in time.
    unstable: Tensor
    center: Tensor
    axes: Tensor
    slabs: Tensor

    def __init__(
        self,
        frame: Frame,
        degree: int,
        tree: dict[str, Tensor],
        center: Tensor,
        axes: Tensor,
        slabs: Tensor,
        slack: float,
        solids: list[Any],
        margin: float,
        sources: dict[str, Tensor] | None,
        far: dict[str, Any] | None,
        rivalled: bool,
    ) -> None:
        super().__init__()
        if check_count("degree", degree) > _MOST_DEGREE or frame.dim > 3:
            raise InputError(f"polytopes have up to 3 dimensions and the degree {_MOST_DEGREE}")
        self.frame, self.degree, self.margin, self.far = frame, degree, margin, far
        self.solids = [s if isinstance(s, Domain) else build_domain(s) for s in solids]
        self.partition = Partition(**tree)
        self.slack = slack
        for name, table in {"center": center, "axes": axes, "slabs": slabs}.items():
            self.register_buffer(name, table, persistent=False)
        self.register_buffer("allowed", center.new_zeros(()))
        self.register_buffer("leak", center.new_zeros(3))
        self.register_buffer("unstable", center.new_zeros((), dtype=torch.bool))
        self.register_buffer("misfit", center.new_full((), -1.0))
        terms = math.comb(frame.dim + degree, degree)
        #: [P, n] in the units of u; with time, at its end.
        self.coefficients = nn.Parameter(center.new_zeros(len(center), terms))
        self.potentials = None if sources is None else Potentials(**sources)
        self.history = History(0 if sources is None else len(sources["at"]))
        parts = tree, center, axes, slabs, slack, self.solids, margin, sources, far
        self.rival = Polytopes(frame, degree - 1, *parts, False) if rivalled else None

    @classmethod
    def of(cls, cells: Dissection, degree: int, rivalled: bool = True) -> "Polytopes":
        """An untrained model on these polytopes."""
        body, scaled = cells.body, cells.body.scaled
        statement, solids = scaled.statement, []
        for solid, number in enumerate(body.materials[:-1]):
            shape = statement.medium.materials[number].domain
            assert shape is not None
            if holds_code(shape.describe()):  # which no checkpoint could hold
                corners = body.facets.corners[body.facets.shard == solid]
                shape = as_domain(corners, scaled.frame.center, scaled.frame.scale)
            solids.append(shape)
        far = {"window": body.window.high, "value": statement.infinity}
        return cls(
            scaled.frame,
            degree,
            cells.partition.describe(),
            cells.center[:, : scaled.dim].clone(),
            cells.axes,
            *slabs_of(cells),
            solids,
            body.margin * scaled.frame.scale,
            Potentials.of(body).describe() if statement.point_sources else None,
            None if scaled.domain.bounded else far,
            rivalled,
        )

    def forward(self, state: Tensor) -> Tensor:
        x, time = self.frame.split(state.double())
        if self.far is None:
            return self._within(x, time)
        # Beyond the window u fades as a monopole does, or else stays as it is there.
        stretch = (x.abs() / self.far["window"].to(x)).amax(1).clamp_min(1)
        values, limit = self._within(x / stretch[:, None], time), self.far["value"]
        return values if limit is None else limit + (values - limit) / stretch

    def second_fit(self) -> "Polytopes | None":
        return self.rival

    def likely_fit(self) -> "Polytopes | None":
        """A degree gains as much as the highest terms fall, but not on errors from elsewhere."""
        if self.rival is None or self.history.knots.shape[0]:
            return self.rival
        dim, own, twin = self.frame.dim, self.coefficients.data, copy.deepcopy(self)
        top, below = (math.comb(dim + self.degree - n, dim) for n in (1, 2))
        falls = own[:, top:].norm(dim=1) / own[:, below:top].norm(dim=1)
        gap = torch.nn.functional.pad(self.rival.coefficients.data, (0, own.shape[1] - top)) - own
        powers = own.new_tensor(total_degree(dim, self.degree))
        mean = gap @ ((powers % 2 == 0) / (powers + 1)).prod(1)  # over a box
        gap[:, 0] -= mean
        twin.coefficients.data += gap * (falls.nan_to_num(1) / 2).clamp(*_GAINS)[:, None]
        twin.coefficients.data[:, 0] += mean
        return twin

    def flows(self, time: float | None) -> Tensor:
        moment = None if time is None else self.center.new_tensor([time])
        return self.history.at(self.history.flows, moment)[0]

    def features(self, x: Tensor, cell: Tensor) -> Tensor:
        """[B, K, n] those of the polytopes [B] at positions [B, K, d], wherever those lie."""
        return monomials((x - self.center[cell, None]) @ self.axes[cell], self.degree)

    def polynomial(self, x: Tensor, solid: Tensor) -> Tensor:
        """[N] that of its `coefficients` alone, at positions [N, d] in these solids [N]."""
        cell = self._cell_at(x, solid)
        return (self.features(x[:, None], cell)[:, 0] * self.coefficients[cell]).sum(1)

    def _within(self, x: Tensor, time: Tensor | None) -> Tensor:
        solid, history = self._solid_at(x.detach()), self.history
        cell = self._cell_at(x.detach(), solid)
        if history.knots.shape[0] and _is_one_moment(time, len(self.center)):
            amplitudes = history.at(history.amplitudes, time[:1])  # type: ignore[index]
            coefficients = (amplitudes @ history.modes)[cell, 0]
        elif history.knots.shape[0]:
            amplitudes = history.at(history.amplitudes, time)
            coefficients = (amplitudes[:, None] @ history.modes[cell])[:, 0]
        else:
            coefficients = self.coefficients[cell]
        values = (self.features(x[:, None], cell)[:, 0] * coefficients).sum(1)
        if self.potentials is None:
            return values
        return values + self.potentials(x, solid, history.at(history.strengths, time))

    def _cell_at(self, x: Tensor, solid: Tensor) -> Tensor:
        return cell_at(self.partition, self.slabs, self.slack, x, solid)

    def _solid_at(self, x: Tensor) -> Tensor:
        user = self.frame.center.to(x) + self.frame.scale * x
        if not torch.compiler.is_compiling():
            return first_holding(self.solids, user, self.margin)
        solid = torch.full_like(x[:, 0], len(self.solids), dtype=torch.long)
        for number, shape in reversed(list(enumerate(self.solids))):
            # A box's walls have the sign of its distance, and torch.export can trace them.
            gap = shape.walls(user).amax(1) if isinstance(shape, Box) else shape.distance(user)
            solid = solid.masked_fill(gap <= self.margin, number)
        return solid

    def refusal(self, scaled: ScaledProblem) -> str | None:
        if self.frame.matches(scaled.frame) and scaled.dim <= 3:
            cells = self.dissection(scaled)
            center = cells.center[:, : scaled.dim]
            if center.shape == self.center.shape and center.allclose(self.center.cpu(), 0, 1e-5):
                return None
        return "the model's polytopes were cut from another domain, or from other materials"

    def dissection(self, scaled: ScaledProblem) -> Dissection:
        return _dissection(scaled, _Tree(self.partition))

    def label(self) -> str:
        count = counted(len(self.partition), "polytope")
        return f"{count}, degree {self.degree}, {self.coefficients.numel()} terms"

    def parts(self) -> dict[str, Any]:
        """The arguments that make an untrained twin."""
        own = {key: part for key, part in self.describe().items() if key != "kind"}
        return own | {"frame": self.frame, "solids": self.solids}

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "polytopes",
            "degree": self.degree,
            "tree": self.partition.describe(),
            "center": self.center.cpu(),
            "axes": self.axes.cpu(),
            "slabs": self.slabs.cpu(),
            "slack": self.slack,
            "solids": [shape.describe() for shape in self.solids],
            "margin": self.margin,
            "sources": self.potentials and self.potentials.describe(),
            "far": self.far,
            "rivalled": self.rival is not None,
        }


def _is_one_moment(time: Tensor | None, cells: int) -> bool:
    """Whether it pays to find each polytope's coefficients once, and not at each of the times."""
    if time is None or time.requires_grad or torch.compiler.is_compiling() or is_transformed():
        return False
    return len(time) > cells and bool((time == time[0]).all())


class _Tree(bytes):
    """A partition that is known by its planes, since each copy of a model has its own."""

    partition: Partition

    def __new__(cls, partition: Partition) -> "_Tree":
        tables = partition.describe()
        key = super().__new__(cls, tables["planes"].numpy().tobytes())
        key.partition = Partition(**tables)
        return key


@functools.lru_cache(1)
def _dissection(scaled: ScaledProblem, tree: _Tree) -> Dissection:
    return Dissection.along(body_of(scaled), tree.partition)
