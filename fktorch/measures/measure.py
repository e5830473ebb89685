"""`measure`: the volume, integrals, means, extremes and flows of a solution."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError, warn
from fktorch.geometry.domain import Domain
from fktorch.geometry.polyhedra.shards import WALL
from fktorch.measures.disagreement import USUAL, disagreement
from fktorch.measures.extremes import Extremes
from fktorch.measures.flows import flow, parts_at
from fktorch.measures.infinite import infinite_flows
from fktorch.measures.integrals import Integral, integrate
from fktorch.measures.nodes import Cover, Nodes, Polytopal, Sampled
from fktorch.measures.rate import is_committor, reaction_rate
from fktorch.measures.readings import Reader, Reading
from fktorch.problems.body import MOST_DIMENSIONS, Body, body_of
from fktorch.problems.exterior import surroundings
from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.medium import applied
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.splitting import first_cuts, graded

#: A flow's error, as multiples of its second fit's gap and of their difference's share of energy.
_GAP, _ENERGY = 0.7, 0.1


class Measure(NamedTuple):
    """A quantity and its absolute error. `at` is where an extreme lies."""

    value: float
    error: float
    at: list[float] | None = None


class Measured(NamedTuple):
    """A solution, as `measure` needs it."""

    value: Any
    #: What it declares, as a `Model`.
    model: Any
    frame: Frame
    summary: Mapping[str, Any]
    #: Its problem, or if that is not `whole` a stand-in; and the names of the boundary's parts.
    scaled: ScaledProblem
    whole: bool
    names: list[str | None]


def measure(solution: Measured, of: Sequence[Any], time: float | None) -> dict[str, Measure]:
    """See `Solution.measure`."""
    scaled, model, frame = solution.scaled, solution.model, solution.frame
    region, rival = region_of(scaled), model.second_fit()
    if rival is not None and scaled.statement.anchor is not None:
        rival = solution.value.around(rival)
    # Of slabs of time, one holds the polytopes and their leaks.
    present = model.during(time and time / (frame.horizon or 1))[0]
    variables = ("u", "grad", *scaled.statement.setting.variables)
    fields: dict[str, Field] = {}
    for number, given in enumerate(of, 1):
        text = spelled(given)
        if text in fields and callable(given):  # All lambdas have one name.
            text += f" {number}"
        fields[text] = Field(f"of {text!r}", given, frame.dim, variables)
        if callable(given):
            x, t = scaled.support.user(scaled.probes[:256])
            fields[text].check_pointwise(x, t=t)
    reader = Reader(solution.value, rival, frame, time, scaled.thickness * scaled.frame.scale)
    cover = _cover(solution, present, region)
    usual, floor = _model_errors(solution, reader, cover)

    volume = Integral(lambda at, _: torch.ones_like(at.u))
    integrals = {"volume": volume, "integral": Integral(lambda at, _: at.u)}
    integrals["mean"] = integrals["integral"]._replace(per=volume)
    flows = _fitted_flows(solution, present, reader, cover)
    endless = infinite_flows(scaled, time) if solution.whole and any(solution.names) else {}
    for number, part in enumerate(scaled.statement.boundary.parts):
        if part.name:
            integrals |= _of_part(scaled, number, part.name, solution.whole)
            # A condition gives its flow from u on the wall, whose error may be the smaller one.
            by_condition = not part.absorbing and scaled.domain.bounded
            wanted = f"flux[{part.name}]" not in flows or by_condition
            if solution.whole and wanted and number not in endless:
                integrals[f"flux[{part.name}]"] = flow(scaled, number, cover, time)
    integrals |= {f"integral[{text}]": _of_field(field) for text, field in fields.items()}
    sums, cover = integrate(integrals, cover, reader, floor)
    found = {name: Measure(*pair) for name, pair in sums.items()}
    for name, (value, error, _) in flows.items():
        other, doubt = sums.get(name, (value, error))
        found[name] = Measure(value, min(error, doubt + abs(other - value)))
    found |= {f"flux[{solution.names[n]}]": Measure(size, 0.0) for n, size in endless.items()}
    extremes = Extremes(scaled, region, reader, solution.whole, usual + floor)
    found |= {"min": Measure(*extremes.find(cover, -1)), "max": Measure(*extremes.find(cover, 1))}

    names = ["volume", "integral", "mean", "min", "max"]
    names += [
        f"{kind}[{name}]" for name in solution.names if name for kind in ("area", "mean", "flux")
    ]
    if solution.whole and is_committor(scaled):
        found["rate"] = Measure(*reaction_rate(scaled, cover, reader, floor))
        names.append("rate")
    names += [f"integral[{text}]" for text in fields]
    broken = [text for text in fields if not math.isfinite(found[f"integral[{text}]"].value)]
    if broken:
        warn(f"{broken[0]} is NaN or infinite in some of the domain")
    missing = [name for name in names if name not in found]
    if missing:
        warn(
            f"{', '.join(missing)}: not known, since the problem had Python callables, which a "
            "checkpoint does not hold; give it again, as solution.measure(problem=...)"
        )
    return {name: found.get(name, Measure(math.nan, math.nan)) for name in names}


def spelled(given: Any) -> str:
    return given.strip() if isinstance(given, str) else getattr(given, "__name__", str(given))


def region_of(scaled: ScaledProblem) -> Domain | None:
    statement = scaled.statement
    if not isinstance(statement.region, Tensor):
        return statement.region
    if statement.infinity is None:
        raise InputError("the problem's region is one point, so there is nothing to measure over")
    return surroundings(statement.domain, statement.medium, statement.point_sources)


def _cover(solution: Measured, model: Any, region: Domain | None) -> Cover:
    scaled = solution.scaled
    if scaled.dim > MOST_DIMENSIONS:
        return Sampled(scaled, region)
    if region is None and hasattr(model, "dissection") and not model.refusal(scaled):
        cells = model.dissection(scaled)
    else:
        body = body_of(scaled) if region is None else Body(scaled, region)
        cells = first_cuts(Dissection.whole(body), 4**scaled.dim, 300)
    return Polytopal(graded(cells) if scaled.statement.point_sources else cells)


def _model_errors(solution: Measured, reader: Reader, cover: Cover) -> tuple[float, float]:
    """The usual error in u, and the part that a second fit shares. It also tells the reader."""
    scaled, summary = solution.scaled, solution.summary
    if reader.rival is not None and scaled.frame.matches(solution.frame):
        gap = disagreement(scaled, solution.model)
        usual = USUAL[scaled.dim - 1] * gap.absolute
        if reader.time is not None:  # One moment can be far worse than the mean of all.
            own, other = (reader(cover.inside[1].x, False, rival).u for rival in (False, True))
            usual = max(usual, float((own - other).abs().max()))
        return usual, gap.floor + gap.hidden
    if summary.get("estimated_error") is None:
        warn("the solution has no error estimate, so the errors that depend on it are nan")
        return math.nan, math.nan
    nodes = cover.inside[1]
    moments = (
        [reader.time]
        if reader.time is None
        else [(n + 0.5) / 4 * (solution.frame.horizon or 0) for n in range(4)]
    )
    readers = (Reader(reader.value, None, reader.frame, moment, 1.0) for moment in moments)
    rows = slice(None, None, len(nodes.x) // 4096 + 1)
    squares = torch.stack([each(nodes.x[rows], False).u.square() for each in readers]).mean(0)
    size = float(squares @ nodes.weight[rows].abs() / nodes.weight[rows].abs().sum()) ** 0.5
    # The estimate is a mean over all times and members, of which any one may be worse.
    worse = (1 if reader.time is None else 3) * (3 if summary.get("of_family") else 1)
    size = max(size, summary.get("size", 0.0))
    reader.error = size * summary["estimated_error_interval"][1] * worse
    return reader.error, 0.0


def _of_part(scaled: ScaledProblem, number: int, name: str, whole: bool) -> dict[str, Integral]:
    boundary = scaled.statement.boundary

    def holds(at: Reading, _: Nodes) -> Tensor:
        return (parts_at(boundary, at.x, at.t) == number).double()

    def values(at: Reading, _: Nodes) -> Tensor:
        parts = parts_at(boundary, at.x, at.t)
        if whole and boundary.parts[number].absorbing:
            return boundary.of_parts(parts.where(parts == number, -1), at.x, at.t, at.u).data
        return at.u * (parts == number)

    area = Integral(on_walls=holds)
    return {f"area[{name}]": area, f"mean[{name}]": Integral(None, values, area)}


def _of_field(field: Field) -> Integral:
    def values(at: Reading, _: Nodes) -> Tensor:
        return field(at.x, check=False, t=at.t, u=at.u, grad=at.grad)

    return Integral(values, sloped="grad" in field.reads)


def _fitted_flows(
    solution: Measured, present: Any, reader: Reader, cover: Cover
) -> dict[str, Measure]:
    """Those of a fit that balances them in every polytope."""
    moment = reader.time and reader.time / (solution.frame.horizon or 1)
    checked = any(solution.names) and reader.rival is not None
    if not checked or (own := solution.model.flows(moment)) is None:
        return {}
    medium, nodes = solution.scaled.statement.medium, cover.inside[1]
    gaps = (own - solution.model.second_fit().flows(moment)).abs().cpu()
    size = float(own.abs().sum())
    first, second = (reader(nodes.x, True, rival) for rival in (False, True))
    k = medium.conductivity(nodes.x, first.t, first.u)
    lost, whole = (
        abs(float((applied(k, g) * g).sum(1) @ nodes.weight))
        for g in (first.grad - second.grad, first.grad)
    )
    (share, _, imbalance), body = present.leak.tolist(), body_of(solution.scaled)
    # Two fits can agree by chance. But a flow that the balance fixes is the same in any fit.
    free, share = gaps > 1e-8 * size, max(lost / (whole or 1), 4 * share)
    errors = gaps.where(~free, _GAP * gaps + _ENERGY * share * float(own.abs().max()))
    errors += (cover.shared_error / 3 + body.blur + body.area_error + 1e-11) * size + 2 * imbalance
    # A wall that goes on past the window takes some of what flows out there.
    walls = body.facets.take(body.facets.beyond == WALL)
    endless = (walls.corners[..., : body.scaled.dim].abs() > 0.999 * body.window.high).any(2).any(1)
    endless &= ~solution.scaled.statement.boundary.is_exempt(
        body.on_walls(walls.corners.mean(1)[:, : body.scaled.dim])
    )
    parts = walls.label[endless].clamp_min(0).unique()
    errors[parts] += 2 * float(own[-1].abs())
    names = list(solution.names)
    if present.far is None and not solution.scaled.domain.bounded:
        # A chart's window is no measure for a wall that it cuts off or leaves out.
        names = [None if n in parts or not own[n] else name for n, name in enumerate(names)]
    pairs = zip(names, own.tolist(), errors.tolist(), strict=False)
    return {f"flux[{name}]": Measure(value, error) for name, value, error in pairs if name}
