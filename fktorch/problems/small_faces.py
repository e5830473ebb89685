"""Small faces that parts have picked. They need the care that any small feature does."""

from functools import cached_property

import torch
from torch import Tensor

from fktorch.problems.data import WallDatum
from fktorch.problems.faces import on_faces
from fktorch.problems.spots import Spot
from fktorch.problems.survey import Survey
from fktorch.problems.walls import Walls

#: A face is small below this share of the boundary, which even samples then seldom meet.
_SMALL = 0.03
#: So many are kept, the smallest first. More would together be no small feature.
_MOST = 32


class SurveyWithFaces(Survey):
    """Where the faces lie is known, so nothing searches for them."""

    def __init__(self, walls: Walls) -> None:
        super().__init__(walls)
        self._walls = walls

    @cached_property
    def spots(self) -> list[Spot]:
        return super().spots + _small_faces(self._walls)


def _small_faces(walls: Walls) -> list[Spot]:
    frame, found = walls.support.frame, list[tuple[float, Spot]]()

    def state(x: Tensor, side: int) -> Tensor:
        """At a user's position [d], and at the middle or an end of any time and parameters."""
        rest = (frame.middle + side * frame.reach)[frame.dim :]
        return torch.cat([(x - frame.center) / frame.scale, rest])

    for number, part in enumerate(walls.boundary.parts):
        picked = on_faces(part.fields.get("where"))
        if picked is None:
            continue
        faces, datum = picked.faces, WallDatum(part.fields["where"], walls, number, where=True)
        small = (picked.chosen & (faces.area < _SMALL * faces.area.sum())).nonzero()[:, 0]
        for face in small[faces.area[small].argsort(stable=True)[:_MOST]].tolist():
            low, high = faces.bounds(torch.arange(len(faces), device="cpu") == face)
            area, middle = float(faces.area[face]), (low + high) / 2
            half = (high - low).clamp_min(area ** (1 / (frame.dim - 1))) / 2
            center = state(faces.point[face], 0)
            narrow = torch.arange(len(center), device="cpu") < frame.dim
            box = state(middle - half, -1), state(middle + half, 1)
            # A piece that was cut from an unbounded problem has coordinates of its own.
            if walls.support.domain.distance(frame.position(center)[None]).abs() < 1e-3:
                found.append((area, Spot(datum, center, *box, narrow, 1.0)))
    return [spot for _, spot in sorted(found, key=lambda pair: pair[0])[:_MOST]]
