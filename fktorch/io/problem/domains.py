"""Builds the domains that a problem file describes, and finds its dimension."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fktorch.errors import InputError
from fktorch.geometry.domain import COMBINATIONS, Domain
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.registry import build_domain
from fktorch.geometry.sdf.domain import Sdf
from fktorch.io.geometry.file import load_geometry
from fktorch.io.problem.schema import ProblemFile, Shape
from fktorch.io.problem.values import Fault
from fktorch.io.problem.yaml_data import Place

MAX_SHAPES = 1_000


def build_domains(spec: ProblemFile, folder: Path) -> dict[str, Any]:
    """Its `domain`, `region` and `materials`, as `Problem` takes them. Paths start at `folder`."""
    roots = {key: shape for key in ("domain", "region") if (shape := getattr(spec, key))}
    materials = [(("materials", n, "domain"), m) for n, m in enumerate(spec.materials or ())]
    leaves = [leaf for key, shape in roots.items() for leaf in _leaves(shape, (key,))]
    leaves += [leaf for place, material in materials for leaf in _leaves(material.domain, place)]
    if len(leaves) > MAX_SHAPES:
        raise Fault(f"{len(leaves):,} shapes; the limit is {MAX_SHAPES:,}", "domain")

    # A geometry file shows the dimension only once it is read.
    loaded: dict[Place, Domain] = {}
    for place, arguments in leaves:
        if place[-1] == "file":
            with _at(place):
                path = resolve(folder, arguments.path)
                loaded[place] = load_geometry(path, arguments.feature, rule=arguments.rule)
    dim = _dimension(list(_clues(spec, leaves, loaded)))

    def build(shape: Shape, parent: Place) -> Any:
        ((kind, arguments),) = shape.given().items()
        place = (*parent, kind)
        if kind in COMBINATIONS:
            parts = [build(part, (*place, index)) for index, part in enumerate(arguments)]
            with _at(place):
                return COMBINATIONS[kind](*parts)
        if kind == "point":
            return {"point": arguments}
        if kind == "file":
            return loaded[place]
        with _at(place):
            if kind == "polygon":
                return Polygon(**arguments.given())
            sized = arguments.given() | {"dim": dim}
            return Sdf(**sized) if kind == "sdf" else build_domain({kind: sized})

    built = {key: build(shape, (key,)) for key, shape in roots.items()}
    filled = [m.given() | {"domain": build(m.domain, place)} for place, m in materials]
    return built | {"materials": filled or None}


def spell(place: Place) -> str:
    """A place as messages show it, such as domain.union[1].ball."""
    steps = (f"[{step}]" if isinstance(step, int) else f".{step.strip()[:40]}" for step in place)
    return "".join(steps).removeprefix(".")


@contextmanager
def _at(place: Place) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise Fault(str(error), *place) from None


def resolve(folder: Path, path: str) -> Path:
    return Path.home() / path[2:] if path.startswith("~/") else folder / path


def _leaves(shape: Shape, parent: Place) -> Iterator[tuple[Place, Any]]:
    ((kind, arguments),) = shape.given().items()
    if kind not in COMBINATIONS:
        yield (*parent, kind), arguments
    elif not arguments:
        raise Fault("the list of domains is empty", *parent, kind)
    else:
        for index, part in enumerate(arguments):
            yield from _leaves(part, (*parent, kind, index))


def _clues(
    spec: ProblemFile, leaves: list[tuple[Place, Any]], loaded: dict[Place, Domain]
) -> Iterator[tuple[Place, int]]:
    """Everything that shows the dimension, with the dimension that it shows."""
    if spec.dim:
        yield ("dim",), spec.dim
    vectors: list[tuple[Place, Any]] = []
    for place, arguments in leaves:
        if place in loaded:
            yield place, loaded[place].dim
        elif place[-1] == "polygon":
            yield place, 2
        elif place[-1] == "point":
            vectors.append((place, arguments))
        elif place[-1] == "space" and arguments.dim:
            yield place, arguments.dim
        else:
            vectors += [((*place, key), value) for key, value in arguments]
    terms = ("drift", "diffusion", "correlation", "conductivity")
    vectors += [((key,), getattr(spec, key)) for key in terms]
    vectors += [(("point_sources", n, "at"), s.at) for n, s in enumerate(spec.point_sources or ())]
    yield from ((place, len(value)) for place, value in vectors if isinstance(value, list))


def _dimension(clues: list[tuple[Place, int]]) -> int:
    if not clues:
        raise Fault("no vector shows the dimension; add `dim`, such as `dim: 2`", "domain")
    source, dim = clues[0]
    for place, other in clues:
        if other != dim:
            cause = f"this is {other}-D, but {spell(source)} makes the problem {dim}-D"
            raise Fault(f"{cause}; give each vector one entry for each coordinate", *place)
    return dim
