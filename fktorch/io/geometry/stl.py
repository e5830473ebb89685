"""STL files, binary and ASCII."""

import codecs
import re
from array import array

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.mesh.domain import check_face_count
from fktorch.io.geometry.parts import Reading, solid_of
from fktorch.storage.text import decode

_HEADER = 84
_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_LOOP = re.compile(r"outer\s+loop" + r"\s+vertex\s+(\S+)\s+(\S+)\s+(\S+)" * 3 + r"\s+endloop")


def read_stl(data: bytes) -> Reading:
    # Binary files may start with "solid" too, but their face count always holds a zero byte.
    text = b"\0" not in data[:_HEADER] and (len(data) >= _HEADER or b"solid" in data.lower())
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    corners = _ascii(decode(data, "the file").lower()) if text or wide else _binary(data)
    if not len(corners):
        raise InputError("the file has no faces; export it again")
    return solid_of(corners, np.arange(len(corners)).reshape(-1, 3))


def _binary(data: bytes) -> np.ndarray:
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    # A program that writes as it goes may leave the count at 0.
    count = count or max(0, len(data) - _HEADER) // _FACE.itemsize
    size = _HEADER + count * _FACE.itemsize
    if not size <= len(data) < size + _FACE.itemsize:
        raise InputError(
            f"the file is {'truncated' if len(data) < size else 'damaged'}: its {count:,} faces "
            f"take {size:,} bytes, but it has {len(data):,}; export it again"
        )
    check_face_count(count)
    return np.frombuffer(data, _FACE, count, _HEADER)["corners"].reshape(-1, 3)


def _ascii(text: str) -> np.ndarray:
    if not text.lstrip().startswith("solid"):
        raise InputError("this is text that does not start with 'solid'; export it as STL")
    if not re.search(r"end\s?solid", text[max(text.rfind("endloop"), 0) :]):
        raise InputError("the file is truncated: it has no 'endsolid' at its end; export it again")
    check_face_count(text.count("endloop"))
    values = array("d")
    for start in re.finditer(r"outer\s+loop", text):
        loop = _LOOP.match(text, start.start())
        try:
            if not loop:
                raise ValueError
            values.extend(map(float, loop.groups()))
        except ValueError:
            line = text.count("\n", 0, start.start()) + 1
            raise InputError(
                f"line {line}: this face is not three vertices of three numbers; export it again"
            ) from None
    return np.array(values).reshape(-1, 3)
