"""A problem's terms, as functions of a chart's coordinates."""

import copy
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.chart import Chart
from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Boundary
from fktorch.problems.coordinates import Radial
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Composite, Field
from fktorch.problems.medium import Material, Medium
from fktorch.problems.statement import Statement

#: The keys of a boundary part that are per unit of length or of area.
_RATES = ("flux", "robin", "convection")


class _Metric(NamedTuple):
    """That of any radius and, for an equation that is a divergence, that of the chart too."""

    chart: Chart
    radial: Radial | None
    conserves: bool

    def volume(self, x: Tensor) -> Tensor:
        own = self.chart.stretch(x).prod(-1) ** self.conserves
        return own * self.radial.volume(self.chart.to_user(x)) if self.radial else own

    def slope(self, x: Tensor) -> Tensor:
        own = self.chart.bend(x) * self.conserves
        if self.radial is None:
            return own
        return own + self.radial.slope(self.chart.to_user(x)) * self.chart.stretch(x)


def conserving_factor(medium: Medium) -> float | None:
    """If the equation is ∇·(k∇u) + …, the factor from its `flux` to n·k∇u."""
    if medium.conducts:
        return 1.0
    constant = medium.diffusion.constant
    return float(constant.deviation) ** 2 or None if constant and constant.isotropic else None


def in_chart(
    stated: Statement, chart: Chart, domain: Domain, beyond: Callable[[Tensor], Tensor]
) -> dict[str, Any]:
    """The parts of a `Statement` on this `domain`, whose walls are open where `beyond` holds."""
    moved = stated.map(lambda field: field.through(chart))
    medium, factor = _medium(stated, moved.medium, chart, domain), conserving_factor(stated.medium)
    parts = {part.name: getattr(moved, part.name) for part in fields(Statement)}
    parts |= {"domain": domain, "medium": medium, "exact": None, "region": None, "infinity": None}
    parts["boundary"] = _boundary(moved.boundary, chart, domain, factor, beyond)
    parts["singular_points"] = stated.singular_points[:0]
    return parts | {"coordinates": None} | medium.lowered()


def charted_diffusion(k: Tensor, chart: Chart, y: Tensor) -> Tensor:
    """[N, d] or [N, d, d] from a conductivity or a diffusion in any of its forms."""
    stretch = chart.stretch(y)
    if k.ndim == 3:
        return k / (stretch[:, :, None] * stretch[:, None])
    return (k.reshape(len(y), -1) / stretch.square()).squeeze(1)


def charted_drift(drift: Tensor, k: Tensor | None, chart: Chart, y: Tensor) -> Tensor:
    """[N, d] with Itô's term, if the equation has the diffusion `k`."""
    stretch = chart.stretch(y)
    if k is None:
        return drift / stretch
    diagonal = k.diagonal(dim1=1, dim2=2) if k.ndim == 3 else k.reshape(len(y), -1)
    return (drift - diagonal * chart.bend(y) / stretch) / stretch


def _medium(stated: Statement, moved: Medium, chart: Chart, domain: Domain) -> Medium:
    outer, twin, dim = stated.medium, copy.copy(moved), stated.dim
    conserves = conserving_factor(outer) is not None

    def made(name: str, compute: Callable[..., Tensor], inputs: list[Field]) -> Field:
        return Composite(name, dim, compute, inputs, {"X"}.union(*(f.reads for f in inputs)))

    def conductivity(number: int) -> Field:
        def compute(y: Tensor, t: Any = None, u: Any = None, grad: Any = None) -> Tensor:
            grad = None if grad is None else grad / chart.stretch(y)
            material = torch.full_like(y[:, 0], number, dtype=torch.long)
            return charted_diffusion(
                outer.conductivity(chart.to_user(y), t, u, material, grad), chart, y
            )

        own = moved.materials[number].fields["conductivity"]
        own = own if outer.conducts else moved.diffusion.field
        return made(own.name, compute, [own])

    def drift(y: Tensor, t: Tensor | None = None, **_: Any) -> Tensor:
        x = chart.to_user(y)
        k = None if conserves else outer.conductivity(x, t)
        return charted_drift(outer.drift(x, t=t), k, chart, y)

    twin.conducts, twin.potential = conserves, None
    if conserves or stated.coordinates:
        twin.metric = _Metric(chart, stated.coordinates, conserves)
    if conserves:
        twin.materials = [
            Material(shape, own | {"conductivity": conductivity(number)})
            for number, (shape, own) in enumerate(moved.materials)
        ]
    else:
        twin.diffusion = Diffusion(conductivity(-1), None, dim, ())
    if not (conserves and outer.drift.is_zero):
        inputs = [moved.drift] if conserves else [moved.drift, moved.diffusion.field]
        twin.stated_drift = twin.drift = made("drift", drift, inputs)
    twin.size = float(domain.size().max())
    twin.tolerance *= min(1.0, twin.size / moved.size)
    return twin


def _boundary(
    moved: Boundary,
    chart: Chart,
    domain: Domain,
    factor: float | None,
    beyond: Callable[[Tensor], Tensor],
) -> Boundary:
    def per_chart(field: Field) -> Field:
        def compute(y: Tensor, **known: Any) -> Tensor:
            across = (domain.project(y).normal * chart.stretch(y)).norm(dim=1)
            return field(y, check=False, **known) * (factor / across if factor else across)

        return Composite(field.name, field.dim, compute, [field], field.reads | {"X"})

    twin = copy.copy(moved)
    twin.parts = [
        replace(
            part,
            fields={
                key: per_chart(field) if key in _RATES and not field.is_zero else field
                for key, field in part.fields.items()
            },
        )
        for part in moved.parts
    ]
    twin.exempt = lambda y: beyond(y) | moved.is_exempt(chart.to_user(y))
    return twin
