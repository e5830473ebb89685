"""`measure` for each unknown of a system, and integrals of formulas over named walls."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.formulas.symbolic.arrays import Array
from fktorch.formulas.symbolic.nodes import NORMAL, ONE, Node, apply, jet
from fktorch.measures.formulas import Integrator
from fktorch.measures.measure import Measure, region_of, spelled
from fktorch.measures.nodes import Cover, Nodes, Polytopal, Sampled
from fktorch.problems.body import MOST_DIMENSIONS, Body, body_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import wall_tables
from fktorch.problems.system import conditions
from fktorch.problems.system.relations import Relations
from fktorch.problems.system.unknowns import Unknown
from fktorch.problems.system.vocabulary import Vocabulary
from fktorch.randomness import make_generator, normal
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import first_cuts

#: For each name, which of some wall nodes belong to that part.
Walls = Mapping[str, Callable[[Nodes], Tensor]]
_ROUNDS, _TRIES = 30, 48


def cover_of(scaled: ScaledProblem, model: Any) -> Cover:
    """On the model's own polytopes, if it has some that fit."""
    region = region_of(scaled)
    if scaled.dim > MOST_DIMENSIONS:
        return Sampled(scaled, region)
    if (
        region is None
        and hasattr(model, "partition")
        and model.frame.matches(scaled.frame)
        and not getattr(model, "solids", None)
    ):
        return Polytopal(
            first_cuts(Dissection.along(body_of(scaled), model.partition), 4**scaled.dim, 0)
        )
    body = body_of(scaled) if region is None else Body(scaled, region)
    return Polytopal(first_cuts(Dissection.whole(body), (64, 256, 64)[scaled.dim - 1], 300))


def named_walls(scaled: ScaledProblem, time: float | None) -> Walls:
    system, boundary = scaled.statement.system, scaled.statement.boundary

    def times(x: Tensor) -> Tensor | None:
        return None if time is None else torch.full_like(x[:, 0], time)

    def of_system(applies: Relations) -> Callable[[Nodes], Tensor]:
        return lambda at: (
            (applies(wall_tables(scaled, at.x, times(at.x), at.normal))[:, 0] != 0)
            & ~boundary.is_exempt(at.x)
        )

    def of_number(number: int) -> Callable[[Nodes], Tensor]:
        return lambda at: boundary.which(at.x, times(at.x)) == number

    if system is None:
        return {part.name: of_number(n) for n, part in enumerate(boundary.parts) if part.name}
    named = (part for part in system.parts if part.name)
    return {str(p.name): of_system(Relations([conditions.applies(system.parts, p)])) for p in named}


def of_unknowns(
    scaled: ScaledProblem,
    unknowns: Sequence[Unknown],
    integrate: Integrator,
    cover: Cover,
    walls: Walls,
) -> dict[str, Measure]:
    """Each column's integral, mean and extremes, each vector's largest length, and wall means."""
    columns = {
        name: jet(c) for u in unknowns for name, c in zip(u.columns, u.components, strict=True)
    }
    found: dict[str, Measure] = {}
    for wall in (None, *walls):
        values, errors = integrate([ONE, *columns.values()], cover, walls[wall] if wall else None)
        found[f"area[{wall}]" if wall else "volume"] = Measure(float(values[0]), float(errors[0]))
        means = values / values[0]
        misses = (errors + means.abs() * errors[0] * (errors[0] > 1e-6 * values[0])) / values[0]
        for n, (name, node) in enumerate(columns.items(), 1):
            mean = Measure(float(means[n]), float(misses[n]))
            if wall:
                found[f"mean[{name}][{wall}]"] = mean
                continue
            found |= {
                f"integral[{name}]": Measure(float(values[n]), float(errors[n])),
                f"mean[{name}]": mean,
            }
            low = _greatest(scaled, -node, integrate, cover)
            found |= {
                f"min[{name}]": low._replace(value=0 - low.value),
                f"max[{name}]": _greatest(scaled, node, integrate, cover),
            }
        for unknown in unknowns if not wall else ():
            if len(unknown.components) > 1:
                length = apply("norm", *map(jet, unknown.components))
                found[f"max[|{unknown.name}|]"] = _greatest(scaled, length, integrate, cover)
    return found


def of_formulas(
    words: Vocabulary,
    of: Sequence[Any],
    over: Sequence[str],
    integrate: Integrator,
    cover: Cover,
    walls: Walls,
) -> dict[str, Measure]:
    """Over the walls that are named in `over`. Otherwise over the domain or, with `normal`, all."""
    stray = [name for name in over if name not in walls]
    if stray:
        listed = (
            f"the names are {', '.join(walls)}" if walls else "give a part of the boundary a `name`"
        )
        raise InputError(f"there is no wall named {stray[0]!r:.50}; {listed}")
    found = {}
    for number, given in enumerate(of, 1):
        text = spelled(given) + (f" {number}" if callable(given) and len(of) > 1 else "")
        nodes = entries_of(words.read(f"of {text!r}", given, on_wall=True))
        names = list(
            over or (walls if any(NORMAL in each.reads for each in nodes.values()) else [""])
        )
        if not names:
            raise InputError(
                f"of {text!r}: normal needs a wall; give a part of the boundary a `name`"
            )
        for name in names:
            values, errors = integrate(list(nodes.values()), cover, walls.get(name))
            if not values.isfinite().all():
                warn(f"{text} is NaN or infinite in some of the domain")
            for suffix, value, error in zip(nodes, values.tolist(), errors.tolist(), strict=True):
                found[f"integral[{text}]{suffix}" + (f"[{name}]" if name else "")] = Measure(
                    value, error
                )
    return found


def entries_of(array: Array) -> dict[str, Node]:
    """Its real entries, by what follows its name in their columns, such as _1_2 or _real."""
    found: dict[str, Node] = {}
    for index in torch.ones(array.shape, device="cpu").nonzero().tolist():
        suffix, number = "".join(f"_{n + 1}" for n in index), array.entries[tuple(index)]
        parts = {"_real": number.re, "_imag": number.im} if array.is_complex else {"": number.re}
        found |= {suffix + kind: part for kind, part in parts.items()}
    return found


def _greatest(scaled: ScaledProblem, node: Node, integrate: Integrator, cover: Cover) -> Measure:
    """The best of the cover's nodes, and then of a shrinking random search."""
    domain, region, generator = (
        scaled.statement.domain,
        region_of(scaled),
        make_generator(0, "extremes"),
    )
    x = torch.cat([cover.inside[1].x, cover.walls[1].x, *cover.rim()])
    x, radius = x[:: 1 + len(x) // 2**15], 0.05 * scaled.frame.scale
    for _ in range(_ROUNDS):
        values = integrate.own([node], integrate.points(x))[:, 0].nan_to_num(-torch.inf)
        best, value, radius = x[values.argmax(), None], float(values.max()), 0.65 * radius
        x = best + radius * normal(generator, _TRIES, scaled.dim) / scaled.dim**0.5
        for shape in (region, domain):
            if shape is not None and (outside := shape.distance(x) > 0).any():
                x[outside] = shape.project(x[outside]).point
        x = torch.cat([best, x[domain.distance(x) < 1e-9 * scaled.frame.scale]])
    near = best.lerp(
        cover.inside[1].x[torch.cdist(best, cover.inside[1].x)[0].topk(4, largest=False).indices],
        0.5,
    )
    points = integrate.points(torch.cat([best, near]))
    gaps = [
        float((other([node], points) - integrate.own([node], points)).abs().max())
        for other in integrate.others
    ]
    return Measure(value, 2 * sum(gaps) + 1e-12 * abs(value), best[0].tolist())
