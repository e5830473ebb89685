"""What the terms of a weak form share: the iterate, and the problem's coefficients on a trace.

In time, everything may have leading axes, with one entry for each of several moments.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.traces import Local, Trace
from fktorch.problems.body import Body
from fktorch.problems.laws import Tamed
from fktorch.problems.medium import USUAL_SLOPE, widened
from fktorch.samplers.quadrature import Rule

#: A term that reads any of these, other than in its data, must be assembled anew each time.
CHANGING = frozenset(["t", "u", "grad"])


class Iterate(NamedTuple):
    """A model at one time, or at several."""

    coefficients: Tensor  # [..., P, n]
    strengths: Tensor  # [..., S]
    time: Tensor | None  # [...]  in the user's units
    #: [..., P, n] the coefficients of Kirchhoff's potential, if that is what diffuses.
    potential: Tensor | None = None

    @property
    def diffusing(self) -> Tensor:
        return self.coefficients if self.potential is None else self.potential

    def moment(self, number: int) -> "Iterate":
        return Iterate._make(None if part is None else part[number] for part in self)


class Side:
    """The problem's coefficients on a trace, at `x` [C·Q, d].

    Args:
        tamed: Of a problem in time. Its formulas are then read only where they hold.
    """

    def __init__(self, body: Body, trace: Trace, x: Tensor, tamed: Tamed | None = None) -> None:
        self.statement = tamed.statement if tamed else body.scaled.statement
        self.scaled = body.scaled
        self.trace, self.medium, self.x = trace, self.statement.medium, x
        self.shape = trace.features.shape[:2]
        self.kirchhoff = kirchhoff = tamed and tamed.kirchhoff
        self.material = trace.solid.new_tensor(body.materials)[trace.solid]
        self.material = self.material.repeat_interleave(self.shape[1])
        medium = self.medium
        self._bends = not medium.conducts and "X" in medium.reads("conductivity")
        self.drifts = not medium.drift.is_zero or self._bends
        #: What the conductivity of that which diffuses depends on, and what the drift does.
        self.conducting, self.drifting = medium.reads("conductivity"), medium.drift.reads
        self.conducting -= {"u"} if kirchhoff and kirchhoff.separable else set()
        self.drifting |= self.conducting if self._bends else set()
        self._kept: dict[Any, Any] = {}

    def read(self, compute: Callable[..., Any], at: Iterate, **known: Tensor) -> Any:
        """[..., C, Q, *] `compute(x, material, t=t, **known)`, at each moment of `at`."""
        moments = () if at.time is None else at.time.shape
        lead = known["u"].shape[:-2] if known else torch.Size(moments)
        count, rows = lead.numel(), len(self.x)
        if count not in self._kept:
            self._kept[count] = self.x.repeat(count, 1), self.material.repeat(count)
        t = None if at.time is None else at.time.expand(lead).flatten().repeat_interleave(rows)
        flat = {key: values.flatten(0, len(lead) + 1) for key, values in known.items()}
        found = compute(*(self._kept[count] if count > 1 else (self.x, self.material)), t=t, **flat)
        if isinstance(found, Tensor):
            return found.unflatten(0, (*lead, *self.shape))
        return [values.unflatten(0, (*lead, *self.shape)) for values in found]

    def fixed(self, name: str, reads: frozenset[str], at: Iterate, compute: Any) -> Tensor:
        """The same, read only once unless it `reads` the time."""
        if "t" in reads:
            return self.read(compute, at)
        if name not in self._kept:
            once = at._replace(time=None if at.time is None else at.time.flatten()[0])
            self._kept[name] = self.read(compute, once)
        return self._kept[name]

    def value(self, key: str, at: Iterate) -> Tensor:
        """[..., C, Q] the capacity or the absorption, at the medium's typical u."""
        medium = self.medium
        return self.fixed(key, medium.reads(key), at, lambda *a, **k: medium.value(key, *a, **k))

    def conductivity(self, at: Iterate, typical: bool = False) -> Tensor:
        """[..., C, Q, d, d], or [..., C, Q, 1, 1] for a scalar: that of `Iterate.diffusing`."""
        if typical or not self.conducting & {"u", "grad"}:
            return self.fixed("conductivity", self.conducting, at, self._conductivity)
        return self._following(at, *self._local(at))

    def stiffness(self, at: Iterate) -> Tensor:
        """The same for small changes in u: the derivative of k∇u in ∇u, made symmetric."""
        if "grad" not in self.conducting:
            return self.conductivity(at)
        u, gradient = self._local(at)
        step, rows = 1e-5 * gradient.norm(dim=-1, keepdim=True), []
        for way in gradient.new_ones(gradient.shape[-1]).diag():
            ends = gradient + step * way, gradient - step * way
            ahead, behind = (times(self._following(at, u, end), end) for end in ends)
            rows.append((ahead - behind) / (2 * step))
        table = torch.stack(rows, -1)
        # Where the flux falls as u steepens, the equations would lose their energy.
        sizes, ways = torch.linalg.eigh((table + table.mT).nan_to_num(0, 0, 0) / 2)
        least = 1e-3 * self._following(at, u, gradient).diagonal(dim1=-2, dim2=-1).amin(-1)
        return ways * sizes.maximum(least[..., None])[..., None, :] @ ways.mT

    def drift(self, at: Iterate) -> Tensor:
        """[..., C, Q, d] b, once A:∇²u is written as ∇·(A∇u) − (∇·A)·∇u."""
        return self.fixed("drift", self.drifting, at, self._drift)

    def forcing(self, at: Iterate, u: Tensor, gradient: Tensor) -> Tensor:
        """[..., C, Q] f, less the source."""
        return self.read(self.medium.net_forcing, at, u=u, grad=gradient)

    def _local(self, at: Iterate) -> tuple[Tensor, Tensor]:
        """u and any ∇u that k reads. That is kept from 0, where a power of it has no value."""
        u, gradient, _ = self.trace.of(*at[:2], "grad" in self.conducting)
        if "grad" not in self.conducting:
            return u, gradient
        frame = self.trace.model.frame
        usual = float(at.coefficients[..., 1:].abs().max()) / frame.scale
        least = 1e-7 * usual or USUAL_SLOPE
        return u, gradient.where(gradient.norm(dim=-1, keepdim=True) > least, least)

    def _following(self, at: Iterate, u: Tensor, gradient: Tensor) -> Tensor:
        k = self.read(self._conductivity, at, u=u, grad=gradient)
        return k / self.kirchhoff.integral.slope(u)[..., None, None] if self.kirchhoff else k

    def _conductivity(
        self, x: Tensor, material: Tensor, t: Any, u: Any = None, grad: Any = None
    ) -> Tensor:
        k = self.medium.conductivity(x, t, u, material, grad)
        return k[:, None, None] if k.ndim == 1 else widened(k, 3, x.shape[1])

    def _drift(self, x: Tensor, material: Tensor, t: Tensor | None) -> Tensor:
        drift = self.medium.drift(x, t=t)
        return drift - self.medium.divergence(x, t, material) if self._bends else drift


class Term(ABC):
    """A part of the equations, on the `rows` of a rule.

    Attributes:
        reads: What it depends on, beyond being linear in the coefficients, and its data.
        loads: What those data depend on.
    """

    reads: frozenset[str]
    loads: frozenset[str] = frozenset()
    symmetric = True
    #: Whether it acts on `Iterate.diffusing`, and not on u itself.
    diffuses = False

    def __init__(self, rows: Rule, side: Side) -> None:
        self.weight, self.normal, self.side, self.trace = rows.weight, rows.normal, side, side.trace

    @abstractmethod
    def residual(self, at: Iterate) -> Tensor:
        """[..., P, n]."""

    @abstractmethod
    def add_slope(self, at: Iterate, matrix: BlockMatrix) -> None:
        """Add the residual's derivative, with the conductivity taken as it is."""


class Contact(NamedTuple):
    """One side of a facet."""

    local: Local
    conormal: Tensor  # [..., C, Q, d]  k·n, for small changes in u
    flux: Tensor  # [..., C, Q]  n·k∇û
    known: Tensor | float  # the point sources' own part of that
    #: The penalty. On a seam it bounds ∮ (n·k∇v)² ÷ ∫ ∇v·k∇v for the polytope's every v.
    bound: Tensor

    @classmethod
    def of(cls, side: Side, normal: Tensor, bound: Tensor, at: Iterate) -> "Contact":
        local = side.trace.of(at.diffusing, at.strengths)
        conormal = times(side.stiffness(at), normal)
        known = dot(local.known, normal) if isinstance(local.known, Tensor) else 0.0
        own = times(side.conductivity(at), normal) if "grad" in side.conducting else conormal
        flux, across = dot(own, local.gradient), dot(conormal, normal)
        return cls(local, conormal, flux, known, bound * across)


def times(k: Tensor, vectors: Tensor) -> Tensor:
    """[..., d] from a conductivity as `Side` gives it."""
    return k[..., 0] * vectors if k.shape[-1] == 1 else dot(k, vectors[..., None, :])


def dot(one: Tensor, other: Tensor) -> Tensor:
    # Column by column, which is several times faster than a sum along so short an axis.
    total = one[..., 0] * other[..., 0]
    for axis in range(1, one.shape[-1]):
        total = total.addcmul_(one[..., axis], other[..., axis])
    return total


def slope_of(
    function: Callable[[Tensor], Tensor], at: Tensor, way: Tensor | float, share: float = 1e-7
) -> Tensor:
    """By a difference, since a user's callable may compute in NumPy."""
    step = share * (float(at.abs().max()) if at.any() else 1.0)
    return ((function(at + step * way) - function(at)) / step).nan_to_num(0, 0, 0)
