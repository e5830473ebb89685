"""What fills the domain: its materials, and the equation that they give walkers."""

import copy
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.lookup import first_holding
from fktorch.geometry.vectors import format_point
from fktorch.problems.coordinates import Metric
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Composite, Field
from fktorch.problems.gradient import Gradient
from fktorch.problems.parameters import Variables

PROPERTIES = ("conductivity", "capacity", "source", "absorption")
#: The step of a central difference, as a share of the domain's size.
_STEP = 2e-6
#: A coefficient that vanishes or is infinite on a wall is read this share of that size within it.
_INSET = 1e-10
#: Each entry of the ∇u at which a conductivity is read if no other is given.
USUAL_SLOPE = 0.3


class Material(NamedTuple):
    """All four `PROPERTIES`. The last material has no domain, and fills what the others leave."""

    domain: Domain | None
    fields: dict[str, Field]


class Medium:
    """∇·(k∇u) + b·∇u − c·u − capacity·∂u/∂t = f − source, or the same with A:∇²u.

    Args:
        given: The top-level `PROPERTIES`, with None for those that were left out.
        variables: "t" if there is time, and the parameters.
        potential: V, whose force −A·∇V is part of the attribute `drift`.
        metric: That of the coordinates, unless they are Cartesian.
        extent: The `size`, if no shape has one.

    Attributes:
        conducts: Whether the equation has a conductivity k. If not, it has the diffusion A.
        size: The longest finite side of the domain or of any material.
        level: A typical u, at which a property that depends on it is read if no other is given.
    """

    def __init__(
        self,
        domain: Domain,
        forcing: Field,
        diffusion: Diffusion,
        drift: Field,
        given: Mapping[str, Any],
        materials: Any,
        variables: Variables,
        potential: Field | None,
        metric: Metric | None = None,
        extent: float = 0.0,
    ) -> None:
        self.dim, self.timed, self.level = domain.dim, "t" in variables, 0.0
        self.forcing, self.diffusion, self.stated_drift = forcing, diffusion, drift
        self.potential, self.metric = potential, metric
        self._stated = [[key for key in PROPERTIES if given[key] is not None]]
        usual = dict(zip(PROPERTIES, (1.0, 1.0, 0.0, 0.0), strict=True))
        rest = self._read("", usual | {key: given[key] for key in self._stated[0]}, variables)
        self.materials = [Material(None, rest)]
        for number, entry in enumerate(_entries(materials, self.dim)):
            own = {key: entry[key] for key in PROPERTIES if entry.get(key) is not None}
            fields = rest | self._read(f"materials[{number}]: ", own, variables)
            self.materials.insert(-1, Material(entry["domain"], fields))
            self._stated.insert(-1, list(own))
        self.conducts = any("conductivity" in keys for keys in self._stated)
        shapes = [domain, *(m.domain for m in self.materials if m.domain is not None)]
        sizes = torch.cat([shape.high - shape.low for shape in shapes])
        self.size = float(sizes.nan_to_num(posinf=0).max()) or extent or 1.0
        #: A wall that is flush with a material's own boundary belongs to that material.
        self.tolerance = self.size * max(1e-11, *(4 * s.rounding + s.grain for s in shapes))
        if potential is not None and self.reads("conductivity") & {"u", "grad"}:
            raise InputError("potential cannot go with a conductivity that depends on u")
        for field in self.fields():
            field.inward = partial(_inward, domain, _INSET * self.size)
        self.drift = self._with_force()

    @property
    def absorbs_by_material(self) -> bool:
        """Whether materials have their own absorptions, not all 0, which samples could miss."""
        fields = self.fields_of("absorption")
        return len(fields) > 1 and not all(field.is_zero for field in fields)

    def which(self, x: Tensor) -> Tensor:
        """[N] the number of the material at each of the user's positions [N, d]."""
        shapes = [shape for shape, _ in self.materials if shape is not None]
        return first_holding(shapes, x.detach(), self.tolerance)

    def value(
        self, key: str, x: Tensor, material: Tensor | None = None, **known: Tensor | None
    ) -> Tensor:
        """[N, ...] one of `PROPERTIES` at `x` [N, d]. Each material is read only where it lies."""
        fields = [each.fields[key] for each in self.materials]
        if known.get("u") is None and any("u" in field.reads for field in fields):
            known["u"] = torch.full_like(x[:, 0], self.level)
        if known.get("grad") is None and any("grad" in field.reads for field in fields):
            known["grad"] = torch.full_like(x, USUAL_SLOPE)
        if all(field is fields[0] for field in fields):
            return self._checked(key, fields[0], x, known)
        material, parts = self.which(x) if material is None else material, []
        for number, field in enumerate(fields):
            rows = (material == number).nonzero()[:, 0]
            if len(rows):
                own = {name: None if v is None else v[rows] for name, v in known.items()}
                parts.append((rows, self._checked(key, field, x[rows], own)))
        ndim = max((values.ndim for _, values in parts), default=1)
        whole = x.new_zeros(len(x), *[self.dim] * (ndim - 1))
        for rows, values in parts:
            whole[rows] = widened(values, ndim, self.dim)
        return whole

    def conductivity(
        self,
        x: Tensor,
        t: Tensor | None,
        u: Tensor | None = None,
        material: Tensor | None = None,
        grad: Tensor | None = None,
    ) -> Tensor:
        """k, or A if there is none, as [N], [N, d] or [N, d, d]."""
        if self.conducts:
            return self.value("conductivity", x, material, t=t, u=u, grad=grad)
        deviation, mixing = self.diffusion(x, t)
        if mixing is None:
            return deviation.square().expand(len(x), -1).squeeze(1)
        root = deviation.expand(len(x), self.dim)[:, :, None] * mixing
        return root @ root.mT

    def divergence(self, x: Tensor, t: Tensor | None, material: Tensor | None = None) -> Tensor:
        """[N, d] that of `conductivity` within each material: ∇·(k∇u) = k:∇²u + (∇·k)·∇u."""
        material, total = self.which(x) if material is None else material, torch.zeros_like(x)
        here = widened(self.conductivity(x, t, None, material), 3, self.dim)
        for axis, step in enumerate(_STEP * self.size * x.new_ones(self.dim).diag()):
            slopes = []
            for sign in (1, -1):
                try:
                    there = self.conductivity(x + sign * step, t, None, material)
                except InputError:  # It need not have a value beyond a wall.
                    continue
                slopes.append((widened(there, 3, self.dim) - here)[:, axis] / (sign * step[axis]))
            total += sum(slopes) / max(len(slopes), 1)
        return total

    def reads(self, key: str) -> frozenset[str]:
        """Which of X, t, u and grad a property reads in any one material."""
        return frozenset().union(*(field.reads for field in self.fields_of(key)))

    def fields_of(self, key: str) -> list[Field]:
        if key == "conductivity" and not self.conducts:
            return [self.diffusion.field]
        return list(dict.fromkeys(material.fields[key] for material in self.materials))

    def fields(self) -> Iterator[Field]:
        yield from filter(None, (self.forcing, self.stated_drift, self.potential))
        for key in PROPERTIES:
            yield from self.fields_of(key)

    def lowered(self) -> dict[str, Any]:
        """The terms of the same equation as A:∇²u + b·∇u − c·u − ∂u/∂t = f, between interfaces."""
        (source, *_), (absorption, *_) = map(self.fields_of, ("source", "absorption"))
        terms: dict[str, Any] = {"forcing": self.forcing, "drift": self.drift}
        terms |= {"diffusion": self.diffusion, "absorption": absorption}
        stores = self.timed and any("capacity" in keys for keys in self._stated)

        def composite(name: str, compute: Callable[..., Tensor], *inputs: Any) -> Composite:
            def per_capacity(x: Tensor, **known: Any) -> Tensor:
                values = compute(x, **known)
                capacity = self.value("capacity", x, t=known.get("t")) if stores else x.new_ones(1)
                return values / capacity.view(-1, *[1] * (values.ndim - 1))

            groups = [self.fields_of(i) if isinstance(i, str) else [i] for i in inputs]
            varies = name == "forcing" and any("u" in f.reads for group in groups for f in group)
            if stores:
                groups.append(self.fields_of("capacity"))
            fields = [field for group in groups for field in group]
            reads = {"X"} if any(len(group) > 1 for group in groups) else set()
            reads = reads.union(*(field.reads for field in fields))
            reads -= set() if varies else {"u"} if name == "forcing" else {"u", "grad"}
            reads |= {"X"} if name == "drift" and self.metric else set()
            return Composite(name, self.dim, per_capacity, fields, reads)

        if stores or len(self.fields_of("source")) > 1 or not source.is_zero:
            terms["forcing"] = composite("forcing", self.net_forcing, self.forcing, "source")
        if len(self.fields_of("absorption")) > 1 or (stores and not absorption.is_zero):
            terms["absorption"] = composite("absorption", self._absorption, "absorption")
        if self.metric or (self.conducts and "X" in self.reads("conductivity")):
            terms["drift"] = composite("drift", self._whole_drift, self.drift, "conductivity")
        elif stores and not self.drift.is_zero:
            terms["drift"] = composite("drift", self.drift, self.drift)
        if self.conducts or stores:
            varying = filter(None, [self.diffusion.varying_correlation])
            spreading = composite("diffusion", self._spreading, "conductivity", *varying)
            terms["diffusion"] = Diffusion(spreading, None, self.dim, ())
        return terms

    def map(self, change: Callable[[Field], Field]) -> "Medium":
        twin, changed = copy.copy(self), {field: change(field) for field in self.fields()}
        twin.forcing, twin.stated_drift = changed[self.forcing], changed[self.stated_drift]
        twin.potential = self.potential and changed[self.potential]
        twin.diffusion = self.diffusion.map(change)
        twin.materials = [
            Material(domain, {key: changed.get(field, field) for key, field in fields.items()})
            for domain, fields in self.materials
        ]
        twin.drift = twin._with_force()
        return twin

    def describe(self) -> dict[str, Any]:
        *materials, rest = (
            {key: material.fields[key].describe() for key in keys}
            | ({"domain": material.domain.describe()} if material.domain else {})
            for material, keys in zip(self.materials, self._stated, strict=True)
        )
        return {
            "forcing": self.forcing.describe(),
            "diffusion": self.diffusion.field.describe(),
            "correlation": self.diffusion.described_correlation(),
            "drift": self.stated_drift.describe(),
            "potential": self.potential and self.potential.describe(),
            **(dict.fromkeys(PROPERTIES) | rest),
            "materials": materials or None,
        }

    def _read(
        self, prefix: str, given: Mapping[str, Any], variables: Variables
    ) -> dict[str, Field]:
        dim, fields = self.dim, {}
        for key, value in given.items():
            shapes = [(), (dim,), (dim, dim)] if key == "conductivity" else [()]
            follows = key in ("conductivity", "source") or (key == "capacity" and self.timed)
            names = (
                *variables,
                *(["u"] if follows else []),
                *(["grad"] if key == "conductivity" else []),
            )
            fields[key] = field = Field(prefix + key, value, dim, names, shapes)
            if field.constant is not None:
                self._checked(key, field, field.constant.new_zeros(1, dim), {})
        return fields

    def _checked(
        self, key: str, field: Field, x: Tensor, known: dict[str, Any], inset: bool = False
    ) -> Tensor:
        # Where u is read, NaN is a model's fault, and training reports it as divergence.
        values = field(x, check=key != "source" or "u" not in field.reads, **known)
        if key not in ("conductivity", "capacity") or not len(x):
            return values
        few = values[:1] if field.constant is not None else values.detach()
        if few.ndim == 3 and not torch.allclose(few, few.mT, 1e-7, 0):
            raise InputError(f"{field.name} must be a symmetric matrix")
        least = torch.linalg.eigvalsh(few)[:, 0] if few.ndim == 3 else few.reshape(len(few), -1)
        least = least.reshape(len(few), -1).amin(1)
        if least.min() <= 0 and field.inward and "X" in field.reads and not inset:
            return self._checked(key, field, field.inward(x), known, inset=True)
        # In time, what does not conduct or store for now may do so later, or elsewhere.
        if least.min() < 0 or (least.min() == 0 and not (self.timed and field.reads)):
            row = least.argmin()
            where = f" at {format_point(x[row])}" if "X" in field.reads else ""
            where += f" where u is {known['u'][row]:.6g}" if "u" in field.reads else ""
            found = "has the eigenvalue" if few.ndim == 3 else "is"
            raise InputError(f"{field.name} must be positive, but {found} {least[row]:.6g}{where}")
        return values

    def _with_force(self) -> Field:
        potential = self.potential
        if potential is None or "X" not in potential.reads:
            return self.stated_drift
        slope = Gradient(potential, _STEP * self.size)

        def drift(x: Tensor, t: Tensor | None = None, **_: Any) -> Tensor:
            return self.stated_drift(x, t=t) - applied(self.conductivity(x, t), slope(x, t))

        inputs = [self.stated_drift, potential, *self.fields_of("conductivity")]
        reads = frozenset().union(*(field.reads for field in inputs))
        return Composite("drift", self.dim, drift, inputs, reads)

    def net_forcing(self, x: Tensor, material: Tensor | None = None, **known: Any) -> Tensor:
        """[N] f − source."""
        forcing = self.forcing(x, check=not self.forcing.reads & {"u", "grad"}, **known)
        return forcing - self.value("source", x, material, t=known.get("t"), u=known.get("u"))

    def _absorption(self, x: Tensor, t: Tensor | None = None, **_: Any) -> Tensor:
        return self.value("absorption", x, t=t)

    def _whole_drift(self, x: Tensor, t: Tensor | None = None, **_: Any) -> Tensor:
        drift = self.drift(x, t=t)
        if self.conducts and "X" in self.reads("conductivity"):
            drift = drift + self.divergence(x, t)
        if self.metric:
            drift = drift + applied(self.conductivity(x, t), self.metric.slope(x))
        return drift

    def _spreading(self, x: Tensor, t: Tensor | None = None, **_: Any) -> Tensor:
        return self.conductivity(x, t)


def widened(k: Tensor, ndim: int, dim: int) -> Tensor:
    """Scalars [N] as diagonals [N, d], and those as matrices [N, d, d], up to `ndim` axes."""
    if k.ndim == 1 and ndim > 1:
        k = k[:, None].expand(-1, dim)
    return k.diag_embed() if k.ndim == 2 and ndim == 3 else k


def applied(k: Tensor, vectors: Tensor) -> Tensor:
    """[N, ..., d] the product of k, in any of its forms, with `vectors` [N, ..., d]."""
    if not len(k):
        return vectors
    if k.ndim == 3:
        return (vectors.reshape(len(k), -1, k.shape[1]) @ k).view_as(vectors)
    return vectors * k.reshape(len(k), *[1] * (vectors.ndim - 2), -1)


def _inward(domain: Domain, depth: float, x: Tensor) -> Tensor:
    """The positions [N, d], with those on or beyond a wall moved to this depth within it."""
    for _ in range(min(x.shape[1], 3)):  # In a corner, one wall after another.
        near = domain.distance(x.detach()) > -depth / 2
        if not near.any():
            break
        point, outward = domain.project(x.detach()[near])
        x = x.index_put((near,), point - depth * outward)
    return x


def _entries(given: Any, dim: int) -> list[Mapping[str, Any]]:
    entries = [] if given is None else [given] if isinstance(given, Mapping) else given
    keys = ", ".join(("domain", *PROPERTIES))
    if not isinstance(entries, list | tuple):
        raise InputError(f"materials must be a list of mappings with the keys {keys}")
    for number, entry in enumerate(entries):
        name = f"materials[{number}]"
        if not isinstance(entry, Mapping):
            raise InputError(f"{name} must be a mapping with the keys {keys}")
        unknown = [key for key in entry if key not in ("domain", *PROPERTIES)]
        if unknown:
            raise InputError(f"{name} has the unknown key {unknown[0]!r}; use {keys}")
        if not isinstance(entry.get("domain"), Domain) or entry["domain"].dim != dim:
            raise InputError(f"{name}: domain must be a domain in {dim} dimensions, such as fk.Box")
    return list(entries)
