"""Load a domain from a geometry file."""

import os
from collections.abc import Callable

from fktorch.errors import InputError, check_choice, warn
from fktorch.geometry.domain import Domain
from fktorch.io.geometry.geojson import read_geojson
from fktorch.io.geometry.obj import read_obj
from fktorch.io.geometry.parts import Reading
from fktorch.io.geometry.ply import read_ply
from fktorch.io.geometry.step.file import read_step
from fktorch.io.geometry.stl import read_stl
from fktorch.io.geometry.svg.file import read_svg
from fktorch.storage.files import read_bytes

MAX_MESH_BYTES = 2**29
# These are parsed into trees of Python objects, many times the size of the file.
MAX_DRAWING_BYTES = 2**26

_MESHES: dict[str, Callable[[bytes], Reading]] = {
    ".stl": read_stl,
    ".obj": read_obj,
    ".ply": read_ply,
    ".step": read_step,
    ".stp": read_step,
}
_DRAWINGS: dict[str, Callable[[bytes, str | int | None, bool], Reading]] = {
    ".geojson": read_geojson,
    ".json": read_geojson,
    ".svg": read_svg,
}
SUFFIXES = (*_MESHES, *_DRAWINGS)


def load_geometry(
    path: str | os.PathLike[str], feature: str | int | None = None, *, rule: str | None = None
) -> Domain:
    """The solid in a STEP, STL, OBJ or PLY file, or the outline in a GeoJSON, SVG or OBJ file.

    `feature` picks one GeoJSON feature or SVG shape, by name, by id or by index from 0.
    With `rule="painted"` the domain is the area that a viewer shows, and a loop inside another
    need be no hole. Coordinates are those of the file.
    """
    name = os.fspath(path)
    suffix = os.path.splitext(name)[1].lower()
    if suffix not in SUFFIXES:
        known = ", ".join(SUFFIXES)
        raise InputError(f"{name}: this kind of file cannot be read; export one of {known}")
    if suffix in _MESHES and feature is not None:
        raise InputError(f"{name}: only GeoJSON and SVG files have features; leave `feature` out")
    if rule is not None:
        check_choice("rule", rule, ("painted",))
        if suffix in _MESHES:
            raise InputError(f"{name}: only GeoJSON and SVG files are painted; leave `rule` out")
    data = read_bytes(name, MAX_MESH_BYTES if suffix in _MESHES else MAX_DRAWING_BYTES)
    try:
        if not data or data.isspace():
            raise InputError("the file is empty; export it again")
        if suffix in _MESHES:
            domain, notes = _MESHES[suffix](data)
        else:
            domain, notes = _DRAWINGS[suffix](data, feature, rule is not None)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    for note in notes:
        warn(f"{name}: {note}")
    return domain
