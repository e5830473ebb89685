"""List the faces of a geometry, and draw their numbers."""

import os
from typing import NamedTuple

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.faces.finding import faces_of
from fktorch.io.geometry.file import load_geometry
from fktorch.io.problem.file import load_problem
from fktorch.problems.problem import Problem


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
    if os.path.splitext(given)[1].lower() in ("", ".yaml", ".yml"):
        return load_problem(given).domain
    return load_geometry(given)
