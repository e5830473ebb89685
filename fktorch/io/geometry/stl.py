"""STL files, binary and ASCII, through trimesh.

trimesh finds no faces in a padded binary file, and passes over an ASCII solid that was cut short.
So the extent of the faces is settled here.
"""

import codecs
import io
import math
import re

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.extra import require
from fktorch.geometry.mesh.domain import check_face_count
from fktorch.io.geometry.parts import Reading, solid_of
from fktorch.storage.text import decode

_TITLE, _HEADER, _FACE = 80, 84, 50
_PADDING = b"\0\x1a\xff \t\r\n"


def read_stl(data: bytes) -> Reading:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return _ascii(data)
    # Binary files may start with "solid" too, but their face count always holds a zero byte.
    if b"\0" not in data[:_HEADER] and (len(data) >= _HEADER or b"solid" in data.lower()):
        return _ascii(data.rstrip(_PADDING))
    return _binary(data)


def _binary(data: bytes) -> Reading:
    filled = len(data.rstrip(_PADDING))
    count = int.from_bytes(data[_TITLE:_HEADER], "little")
    if not count:  # A program that writes as it goes may leave it at 0.
        count = max(0, min(math.ceil((filled - _HEADER) / _FACE), (len(data) - _HEADER) // _FACE))
    size = _HEADER + count * _FACE
    if len(data) < size or _are_faces(data[size:]):
        raise InputError(
            f"the file is {'truncated' if len(data) < size else 'damaged'}: its {count:,} faces "
            f"take {size:,} bytes, but it has {len(data):,}; export it again"
        )
    _check_count(count)
    file = io.BytesIO(bytes(_TITLE) + count.to_bytes(4, "little") + data[_HEADER:size])
    arrays = require("trimesh.exchange.stl").load_stl_binary(file)
    domain, notes = solid_of(arrays["vertices"], arrays["faces"])
    if filled >= size + _FACE:
        notes = [*notes, f"ignored {len(data) - size:,} bytes of other data after its faces"]
    return Reading(domain, notes)


def _are_faces(rest: bytes) -> bool:
    """Whether these bytes are no padding: they hold triangles, with normals of length 1 or 0."""
    rows = np.frombuffer(rest, "(4,3)<f4, <u2", min(len(rest) // _FACE, 100))["f0"]
    with np.errstate(all="ignore"):
        triangles = rows[(np.abs(rows[:, 1] - rows[:, 2]) > 0).any(1)]
        length = np.linalg.norm(triangles[:, 0], axis=1)
    plausible = (np.abs(length - 1) < 1e-3) | ~triangles[:, 0].any(1)
    return bool(plausible.sum() > len(plausible) / 2)


def _ascii(data: bytes) -> Reading:
    text = decode(data, "the file").lower()
    if not text.lstrip().startswith("solid"):
        raise InputError("this is text that does not start with 'solid'; export it as STL")
    if not re.search(r"end\s?solid", text[max(text.rfind("endloop"), 0) :]):
        raise InputError("the file is truncated: it has no 'endsolid' at its end; export it again")
    # All solids as one and without their names, in which trimesh would find keywords.
    facets = re.sub(r"solid(?:(?!facet\s+normal).)*", "", text)
    count = facets.count("endloop")
    _check_count(count)
    facets = facets.replace("endloop", "\n")  # It reads each vertex to the end of its line.
    facets = facets.replace("normal", "")  # They are unused, and it logs those it cannot read.
    file = io.BytesIO(f"solid\n{facets}\nendsolid".encode())
    load = require("trimesh.exchange.stl").load_stl_ascii
    try:
        arrays = load(file)
    except ValueError:
        arrays = {}
    if not len(arrays.get("faces", ())) == count == facets.count("vertex") / 3:
        raise InputError("some face is not three vertices of three numbers; export it again")
    return solid_of(arrays["vertices"], arrays["faces"])


def _check_count(count: int) -> None:
    if not count:
        raise InputError("the file has no faces; export it again")
    check_face_count(count)
