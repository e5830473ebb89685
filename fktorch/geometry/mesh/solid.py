"""Make a solid of triangles as programs export them, or say why they bound none."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fktorch.errors import InputError, counted
from fktorch.geometry.mesh.bodies import Bodies
from fktorch.geometry.mesh.crossings import CONTACT, buried_faces, touched_faces
from fktorch.geometry.mesh.holes import close_cracks, fill_holes
from fktorch.geometry.mesh.mending import (
    TOLERANCE,
    areas,
    compact,
    components,
    edge_uses,
    is_closed,
    tidy,
    weld,
)
from fktorch.geometry.mesh.shells import (
    Shells,
    as_given,
    depths,
    find_shells,
    separate_bodies,
    turned,
)
from fktorch.geometry.mesh.surface import Surface, dot, edge_ends, face_vectors
from fktorch.geometry.vectors import format_point

#: Shares of the area: loose faces that may be dropped, and faces that may stay buried in the solid,
#: without a word and with one.
_LOOSE, _HARMLESS, _TOLERATED = 0.02, 1e-5, 2e-3
_ROUNDS = 2


class Solid(NamedTuple):
    vertices: np.ndarray  # [V, 3] in the user's coordinates
    surface: Surface  # in the coordinates (x − center) / scale
    center: np.ndarray
    scale: float
    piece: np.ndarray  # [F] the connected piece of each face
    notes: list[str]  # what was changed, beyond rounding


class _Assembly(NamedTuple):
    solid: Solid
    bodies: Bodies | None  # if any touch
    buried: float  # the share of the area that does not part the solid from the air


def mend(vertices: np.ndarray, faces: np.ndarray) -> Solid:
    """The solid that `faces` [F, 3] bound."""
    mender = _Mender(vertices)
    first = best = mender.assembled(*mender.closed(vertices, faces))
    for _ in range(_ROUNDS):
        better = mender.joined(best, vertices)
        if better is None:
            break
        best = better
    solid, _, buried = best
    notes = [*mender.notes, *first.solid.notes]
    if first.bodies is not None:
        count = int((first.bodies.owner < 0).sum())
        if best is first:
            notes.append("sealed the edges or points where it touches itself")
        elif count > 1:
            notes.append(f"joined what touches or overlaps among {count} bodies")
        else:
            notes.append("rebuilt the surface where it touches itself")
    if buried > _HARMLESS:
        wrong = solid.surface.faces[buried_faces(solid.surface)[0]]
        worst = wrong[areas(solid.vertices, wrong).argmax()]
        fault = (
            f"the surface crosses or touches itself at {counted(len(wrong), 'face')}, with "
            f"{100 * buried:.2g}% of its area, one at {format_point(solid.vertices[worst].mean(0))}"
        )
        if buried > _TOLERATED:
            raise InputError(f"{fault}, so it has no clear inside; repair it in a mesh editor")
        notes.append(f"{fault}, and that part stays a wall")
    return solid._replace(notes=notes)


def restore(vertices: np.ndarray, faces: np.ndarray) -> Solid:
    """The solid of `faces` [F, 3] that need no mending, since they come from one."""
    if not is_closed(faces):
        return mend(vertices, faces)
    frame = _Mender(vertices)
    surface = Surface(frame.inward(vertices), faces)
    surface.touches = bool(touched_faces(surface).any())
    piece = components(len(faces), np.arange(faces.size) // 3, surface.twin // 3)
    return Solid(vertices, surface, frame.center, frame.scale, piece, [])


class _Mender:
    """Takes vertices in the user's coordinates, and works on them at about unit size."""

    def __init__(self, vertices: np.ndarray) -> None:
        low, high = vertices.min(0), vertices.max(0)
        self.center, self.scale = low / 2 + high / 2, float((high - low).max()) or 1.0
        self.notes: list[str] = []

    def inward(self, vertices: np.ndarray) -> np.ndarray:
        return np.subtract(vertices, self.center, order="C") / self.scale

    def closed(self, vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, Shells]:
        x = self.inward(vertices)
        given = weld(x)[faces]
        faces, uses = tidy(x, given)
        if not len(faces):
            place = format_point(vertices[0])
            raise InputError(f"every face has zero area, as at {place}; export a solid")
        given = given[(given != given[:, [1, 2, 0]]).all(1)]
        # An insert and the walls of its cavity are the same faces, turned opposite ways.
        if (uses > 2).any() or (len(given) > len(faces) and 8 <= _opposed(given) < len(given)):
            copies, apart = separate_bodies(vertices, given)
            own, own_uses = tidy(self.inward(copies), apart)
            if (own_uses == 1).sum() <= (uses == 1).sum() or (uses == 1).any():
                vertices, x, given, faces, uses = copies, self.inward(copies), apart, own, own_uses
        width, holes, filled, area = 0.0, 0, faces, areas(x, faces).sum()
        if (uses == 1).any():
            # One triangle moves no face, so it goes before the sewing.
            faces, slivers = fill_holes(x, faces, corners=3)
            faces, width = close_cracks(x, tidy(x, faces)[0])
            filled, holes = fill_holes(x, faces)
            faces, holes = tidy(x, filled)[0], holes + slivers
        shells = find_shells(x, faces)
        if areas(x, shells.loose).sum() > _LOOSE * areas(x, faces).sum():
            # Among slivers, taking out the flat faces can open what was closed with them.
            whole = as_given(x, given)
            if whole is not None:
                return vertices, whole
            whole = as_given(x, filled)
            if whole is None:
                raise InputError(_why_loose(vertices, faces, shells.loose))
            shells = whole
        if dot(x[shells.faces[:, 0]], face_vectors(x, shells.faces)).sum() / 6 <= TOLERANCE**2:
            raise InputError("the surface encloses no volume; export a solid")
        self._note(width, f"closed cracks up to {width * self.scale:.1g} wide")
        added = max(0.0, 1 - area / areas(x, filled).sum())
        self._note(holes, f"filled {counted(holes, 'hole')}, with {100 * added:.2g}% of the area")
        self._note(len(shells.loose), f"removed {counted(len(shells.loose), 'loose face')}")
        self._note(len(shells.inner), f"removed {counted(len(shells.inner), 'inner face')}")
        return vertices, shells

    def joined(self, parts: _Assembly, original: np.ndarray) -> _Assembly | None:
        """Their union, if that has fewer pieces or buries less."""
        if parts.bodies is None or parts.buried <= (0 if parts.solid.piece.any() else _HARMLESS):
            return None
        unions: list[_Assembly] = []
        # Where coordinates were rounded, bodies meet only after they have grown a little.
        for margin in (0.0, CONTACT, 4 * CONTACT):
            with suppress(InputError):
                unions.append(self.assembled(*self._union(parts.bodies, margin, original)))
                if not unions[-1].buried:
                    break
        best = min(unions, key=lambda union: union.buried, default=parts)
        fewer = best.solid.piece.max() < parts.solid.piece.max()
        return best if best.buried < parts.buried * (1.05 if fewer else 0.5) else None

    def _union(
        self, bodies: Bodies, margin: float, original: np.ndarray
    ) -> tuple[np.ndarray, Shells]:
        """The closed union. Coordinates that hardly differ from `original` ones get those back."""
        x, faces = bodies.joined(margin)
        if not len(faces):
            raise InputError("the bodies have no volume")
        vertices = self.center + self.scale * x
        for axis, known in enumerate(map(np.unique, original.T)):
            nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, vertices[:, axis])]
            close = np.abs(nearest - vertices[:, axis]) <= (1.1 * margin + 1e-12) * self.scale
            vertices[close, axis] = nearest[close]
        return _Mender(original).closed(vertices, faces)

    def assembled(self, vertices: np.ndarray, shells: Shells) -> _Assembly:
        """The shells as they are, with those of cavities turned."""
        vertices, faces = compact(vertices, shells.faces)
        x, piece, bodies, buried = self.inward(vertices), shells.piece, None, 0.0
        cavity = depths(x, faces, piece) % 2 == 1 if piece.any() else np.zeros(1, dtype=bool)
        surface = Surface(x, turned(faces, cavity[piece]))
        touched = touched_faces(surface)
        if piece.any():  # Rays miss smooth shells that are copies of each other.
            touched |= (edge_uses(weld(x)[faces]) > 2).reshape(-1, 3).any(1)
        if touched.any():
            bodies = Bodies(x, shells._replace(faces=faces), touched)
            cavity = bodies.owner >= 0
            surface = Surface(x, turned(faces, cavity[piece]), touches=True)
            buried = buried_faces(surface)[1]
        outermost = piece[x[faces, 0].max(1).argmax()]
        count = int((cavity & (shells.inverted == shells.inverted[outermost])).sum())
        note = f"made cavities of {counted(count, 'inner piece')} that a slicer would fill"
        solid = Solid(vertices, surface, self.center, self.scale, piece, [note] if count else [])
        return _Assembly(solid, bodies, buried)

    def _note(self, happened: float, note: str) -> None:
        if happened:
            self.notes.append(note)


def _opposed(faces: np.ndarray) -> int:
    """How many faces are also there the other way round."""
    order = (faces.argmin(1)[:, None] + np.arange(3)) % 3
    own = np.take_along_axis(faces, order, 1)
    label = np.unique(np.r_[own, own[:, [0, 2, 1]]], axis=0, return_inverse=True)[1]
    return int(np.isin(*label.reshape(2, -1)).sum())


def _why_loose(vertices: np.ndarray, faces: np.ndarray, loose: np.ndarray) -> str:
    edges = np.flatnonzero(edge_uses(faces) == 1)
    if not len(edges):
        return (
            f"the surface crosses itself: a piece of {len(loose)} faces at "
            f"{format_point(vertices[loose[0, 0]])} has only one side; repair it in a mesh editor"
        )
    place = vertices[[end[edges[0]] for end in edge_ends(faces)]].mean(0)
    return (
        f"the surface is not closed: it has {counted(len(edges), 'open edge')}, one at "
        f"{format_point(place)}, and the holes are too large to fill; close them in a mesh editor"
    )
