"""A slab's plan is plain data: its polytopes, its degrees and its first step."""

from fktorch.estimators.marching.evolution import Evolution
from fktorch.estimators.marching.slab import Slab
from fktorch.problems.body import body_of
from fktorch.problems.laws import laws_of
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.remeshing import next_degree, remeshed
from fktorch.samplers.splitting import first_cuts
from fktorch.training.stage import Notes

#: By dimension: the first polytopes, their degree, and the highest degree in time.
_LEAST, _DEGREES, _MOST_IN_TIME = (8, 16, 16), (4, 4, 3), (8, 6, 2)
#: About the most first polytopes that follow the body's features. They are never joined.
_MOST_FIRST = 160
#: The bytes that a slab may take, and the tries in a row that may keep no step.
_MOST_BYTES, _MOST_TRIES = 1.0e9, 24
#: By dimension, the most new polytopes for each old one. In 3-D a slab's work must be foreseeable.
_GROWTH = (1.5, 1.5, 0.8)
#: Polytopes are only joined, at the cost of new factors, if that leaves under this share of them.
_FEWER = 0.8
#: The ratios of a step's highest term to the next, below and above which its degree changes.
_QUICK, _SLOW = 0.15, 0.45
#: What a march starts with, whichever polytopes it takes over.
FRESH = {"slack": 1.0, "tries": 0, "ceiling": 1.0, "changed": True}


def has_laws(scaled: ScaledProblem) -> bool:
    """Whether u meets an obstacle or is read by a property, and stages can be coupled for it."""
    laws = laws_of(scaled)
    return scaled.dim < 3 and bool(
        laws.conductivities or laws.capacities or scaled.statement.obstacle
    )


def first_plan(scaled: ScaledProblem) -> Notes:
    dim, coupled = scaled.dim, has_laws(scaled)
    cells = first_cuts(Dissection.whole(body_of(scaled)), _LEAST[dim - 1], _MOST_FIRST)
    return FRESH | {
        "tree": cells.partition.describe(),
        "kept": len(cells.partition.planes),
        "degrees": [_DEGREES[dim - 1] - (coupled and dim > 1), min(4, _most_in_time(dim, coupled))],
        "span": 1e-3,
        "coupled": coupled,
    }


def next_plan(plan: Notes, cells: Dissection, evolution: Evolution, slab: Slab) -> Notes:
    """Its "cramped" says that memory has kept the polytopes from meeting the tolerance."""
    found, (degree, in_time), dim = slab.roughness, plan["degrees"], cells.dim
    assert found is not None
    tries = 0 if slab.steps else plan["tries"] + 1
    room = (_MOST_BYTES / (evolution.form.bytes + 12 * evolution.size)) ** 0.8 - 1
    new, factor = next_degree(degree, dim, found.terms)
    if room < 1 if new > degree else tries:  # A try that has failed must get finer.
        new, factor = degree, 1.0
    growth = min(room, _GROWTH[dim - 1] / (1 + (new > degree and dim == 3)))
    most, kept = max(0, int(growth * max(len(cells), 16))), plan["kept"] if slab.steps else None
    tree = remeshed(cells, factor * found.errors, slab.gauge.slopes(found), new, most, kept)
    unchanged = new == degree and tree.planes.equal(cells.partition.planes)
    if not slab.failed and new == degree and _FEWER * len(cells) < len(tree) <= len(cells):
        tree = cells.partition
    slack, cramped = max(1.0, plan["slack"] / (1.5 if slab.steps else 1)), plan.get("cramped")
    if slab.failed and (unchanged or tries > _MOST_TRIES):
        slack = 2 * plan["slack"] * float(found.errors.sum().nan_to_num(1e30)) ** 0.5
        cramped = cramped or room < 0.1
    if slab.decay is not None:
        in_time += 2 * ((slab.decay < _QUICK) - (slab.decay > _SLOW))
    in_time = max(2, min(in_time, _most_in_time(dim, evolution.coupled)))
    return plan | {
        "tree": tree.describe(),
        "degrees": [new, in_time],
        "span": slab.span * (in_time / plan["degrees"][1]) ** 1.5,
        "coupled": evolution.coupled and (tries > 0 or has_laws(cells.body.scaled)),
        "ceiling": min(1.0, slab.ceiling),
        "slack": slack,
        "tries": tries,
        "changed": len(tree) != len(cells),
        "cramped": cramped,
    }


def _most_in_time(dim: int, coupled: bool) -> int:
    """The work of factoring coupled stages grows as the cube of their number."""
    return 2 if coupled and dim > 1 else _MOST_IN_TIME[dim - 1]
