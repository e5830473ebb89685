"""Load a domain from a geometry file."""

import os
from collections.abc import Callable

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.io.geometry.geojson import read_geojson
from fktorch.io.geometry.obj import read_obj
from fktorch.io.geometry.ply import read_ply
from fktorch.io.geometry.stl import read_stl
from fktorch.io.geometry.svg import read_svg
from fktorch.storage.files import read_bytes

MAX_MESH_BYTES = 2**29
# These are parsed into trees of Python objects, many times the size of the file.
MAX_DRAWING_BYTES = 2**26

_MESHES: dict[str, Callable[[bytes], Domain]] = {
    ".stl": read_stl,
    ".obj": read_obj,
    ".ply": read_ply,
}
_DRAWINGS: dict[str, Callable[[bytes, str | int | None], Domain]] = {
    ".geojson": read_geojson,
    ".json": read_geojson,
    ".svg": read_svg,
}


def load_geometry(path: str | os.PathLike[str], feature: str | int | None = None) -> Domain:
    """The solid in an STL, OBJ or PLY file, or the 2-D outline in a GeoJSON, SVG or OBJ file.

    `feature` picks one GeoJSON feature or SVG shape, by name or by index from 0.
    Coordinates are those of the file.
    """
    name = os.fspath(path)
    suffix = os.path.splitext(name)[1].lower()
    if suffix not in _MESHES and suffix not in _DRAWINGS:
        known = ", ".join([*_MESHES, *_DRAWINGS])
        raise InputError(f"{name}: this kind of file cannot be read; export one of {known}")
    if suffix in _MESHES and feature is not None:
        raise InputError(f"{name}: only GeoJSON and SVG files have features; leave `feature` out")
    data = read_bytes(name, MAX_MESH_BYTES if suffix in _MESHES else MAX_DRAWING_BYTES)
    try:
        if not data or data.isspace():
            raise InputError("the file is empty; export it again")
        return _MESHES[suffix](data) if suffix in _MESHES else _DRAWINGS[suffix](data, feature)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
