"""List the faces of a geometry, and draw their numbers."""

import os
from pathlib import Path
from typing import NamedTuple

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.faces.finding import faces_of
from fktorch.io.geometry.file import MAX_DRAWING_BYTES, load_geometry
from fktorch.io.problem.domains import build_domains
from fktorch.io.problem.file import load_problem
from fktorch.io.problem.schema import check
from fktorch.io.problem.yaml_data import MAX_BYTES, read_data
from fktorch.problems.problem import Problem
from fktorch.storage.files import read_bytes
from fktorch.storage.text import decode


class Face(NamedTuple):
    """`centre` is its centroid, and `normal` the mean of its outward unit normal."""

    face: int
    area: float
    centre: list[float]
    normal: list[float]


def faces(
    geometry: Domain | Problem | str | os.PathLike[str], out: str | os.PathLike[str] | None = None
) -> list[Face]:
    """The faces that a part of the boundary may pick by `face`, in the order of their numbers.

    Args:
        geometry: A domain or a problem, or the path of a geometry file or a problem file.
        out: A PNG file in which to draw the numbers.
    """
    found = faces_of(_domain(geometry))
    if out is not None:
        from fktorch.io.results.plot_faces import save_faces

        save_faces(found, out)
    rows = zip(found.area.tolist(), found.center.tolist(), found.normal.tolist(), strict=True)
    return [Face(number, *row) for number, row in enumerate(rows, 1)]


def _domain(given: object) -> Domain:
    if isinstance(given, Domain | Problem):
        return given.domain if isinstance(given, Problem) else given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"expected a domain, a problem or a file's path, not {given!r:.60}")
    if os.path.splitext(given)[1].lower() in ("", ".yaml", ".yml") or _is_json_problem(given):
        return _domain_in(given)
    return load_geometry(given)


def _is_json_problem(path: str | os.PathLike[str]) -> bool:
    """GeoJSON has the same suffix, and always a `type`, which is no key of a problem."""
    if not os.fspath(path).lower().endswith(".json"):
        return False
    return b'"type"' not in read_bytes(path, MAX_DRAWING_BYTES)


def _domain_in(path: str | os.PathLike[str]) -> Domain:
    """That of a problem file, even if its parts are yet to be given their numbers."""
    if not os.path.isfile(path):
        return load_problem(path).domain
    name = os.fspath(path)
    data = read_data(decode(read_bytes(path, MAX_BYTES), name), name)
    try:
        return build_domains(check(data), Path(path).parent)["domain"]
    except InputError:
        return load_problem(path).domain  # which says where the fault lies
