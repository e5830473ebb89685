"""Parts of the boundary that are picked by `face` or `near`."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.descriptions import Described
from fktorch.errors import InputError, check_count, counted, warn
from fktorch.geometry.domain import Domain
from fktorch.geometry.faces.base import Faces
from fktorch.geometry.faces.finding import faces_of
from fktorch.geometry.vectors import as_vector, format_point
from fktorch.problems.fields import Field, fixed
from fktorch.problems.parameters import Variables

#: Shares of the domain's size: within which two faces are equally near, and by which a point that
#: is asked about may lie off the facets.
_EQUAL, _ROOM = 1e-5, 0.02


class OnFaces(Described):
    """A `where` that holds on the faces of these `numbers`, which start at 1."""

    def __init__(self, faces: Faces, numbers: list[int]) -> None:
        self.faces, self._numbers = faces, sorted(set(numbers))
        self.chosen = torch.zeros_like(faces.area, dtype=torch.bool)
        self.chosen[[number - 1 for number in numbers]] = True
        (low, high), room = faces.bounds(self.chosen), _ROOM * _size(faces)
        self._low, self._high = low - room, high + room
        #: [n, d] one on each face, which samples of the boundary may be too few to meet.
        self.points = faces.point[self.chosen]

    def __call__(self, x: Tensor) -> Tensor:
        holds = ((x >= self._low.to(x)) & (x <= self._high.to(x))).all(1)
        rows = holds.nonzero()[:, 0]
        holds[rows] = self.chosen.to(x.device)[self.faces.at(x[rows])]
        return holds

    def describe(self) -> dict[str, list[int]]:
        return {"faces": self._numbers}

    def __repr__(self) -> str:
        return f"<faces {self._numbers}>"


def on_faces(field: Field | None) -> OnFaces | None:
    """What a `where` is, if it picks faces."""
    return field._given if field is not None and isinstance(field._given, OnFaces) else None


def with_faces(boundary: Any, domain: Domain, variables: Variables) -> Any:
    """The same `boundary`, with a `where` in place of each `face` and `near`."""
    if not isinstance(boundary, list | tuple):
        return _part("boundary", boundary, domain, variables)
    labelled = ((f"boundary part {number}", part) for number, part in enumerate(boundary, 1))
    return [_part(label, part, domain, variables) for label, part in labelled]


def _part(label: str, part: Any, domain: Domain, variables: Variables) -> Any:
    if not isinstance(part, Mapping):
        return part
    given = {key: part[key] for key in ("where", "face", "near") if part.get(key) is not None}
    rest = {key: value for key, value in part.items() if key not in ("face", "near")}
    where = given.get("where")
    if isinstance(where, Mapping) and list(where) == ["faces"]:
        given["face"] = given.pop("where")["faces"]  # as a checkpoint has it
    if len(given) > 1:
        raise InputError(f"{label} has both {' and '.join(list(given)[:2])}; give one of them")
    if not given or "where" in given:
        return rest
    ((key, value),) = given.items()
    name = f"{label}: {key}"
    try:
        faces = faces_of(domain)
    except InputError as error:
        raise InputError(f"{name}: {error}; give `where` instead") from None
    value = _plain(fixed(name, _plain(value), variables))
    if value == []:
        raise InputError(f"{name} is empty; give at least one")
    numbers = _numbers(name, value, faces) if key == "face" else _near(name, value, faces, domain)
    return rest | {"where": OnFaces(faces, numbers)}


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        return value.tolist()
    return [_plain(entry) for entry in value] if isinstance(value, list | tuple | range) else value


def _numbers(name: str, given: Any, faces: Faces) -> list[int]:
    numbers = [check_count(name, n) for n in (given if isinstance(given, list) else [given])]
    if max(numbers) > len(faces):
        raise InputError(
            f"{name} is {max(numbers)}, but the domain has {counted(len(faces), 'face')}; "
            "`fktorch faces` lists them"
        )
    return numbers


def _near(name: str, given: Any, faces: Faces, domain: Domain) -> list[int]:
    several = isinstance(given, list) and all(isinstance(entry, list) for entry in given)
    points = given if several else [given]
    if any(not isinstance(point, list) or len(point) != domain.dim for point in points):
        raise InputError(f"{name} must be a point of {domain.dim} numbers, or a list of those")
    size, numbers = _size(faces), []
    for point in (as_vector(name, point, domain.dim) for point in points):
        foot = domain.project(point[None]).point[0]
        gap = float((foot - point).norm())
        if gap > size:
            warn(f"{name} {format_point(point)} is {gap:.3g} from the domain; check its units")
        # Two faces are equally near if the point lies between them, or faces their common edge.
        steps = point.new_tensor(list(itertools.product((-1, 0, 1), repeat=domain.dim)))
        around = torch.cat([place + _EQUAL * size * steps for place in (point, foot)])
        first, *others = (faces.at(around).unique() + 1).tolist()
        if others:
            raise InputError(
                f"{name} {format_point(point)} is as near to face {first} as to face {others[0]}; "
                "move it towards the middle of one, or give `face`, which `fktorch faces` lists"
            )
        numbers.append(first)
    return numbers


def _size(faces: Faces) -> float:
    low, high = faces.bounds(torch.ones_like(faces.area, dtype=torch.bool))
    return float((high - low).max())
