"""PLY files, ASCII and binary.

trimesh refuses a binary file whose faces differ in size, covers the notches of faces that are not
convex, and reads a truncated ASCII file without a word.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.mesh.domain import check_face_count
from fktorch.io.geometry.parts import Reading, solid_of, triangulate
from fktorch.storage.text import decode, lines_of

# Each type has a name with its size, and most have a name from C too.
_CODES = {
    **{"int8": "b", "int16": "h", "int32": "i", "int64": "q"},
    **{"uint8": "B", "uint16": "H", "uint32": "I", "uint64": "Q"},
    **{"char": "b", "short": "h", "int": "i", "uchar": "B", "ushort": "H", "uint": "I"},
    **{"float32": "f", "float64": "d", "float": "f", "double": "d"},
}
_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_MAX_HEADER = 2**20


class _Property(NamedTuple):
    name: str
    code: str  # for struct and NumPy alike
    length_code: str  # empty unless the property is a list


class _Element(NamedTuple):
    name: str
    rows: int
    properties: list[_Property]


# For each property: the values of all rows, run together, and how many belong to each row.
_Table = dict[str, tuple[np.ndarray, np.ndarray]]
_Row = list[tuple[float, ...]]


def read_ply(data: bytes) -> Reading:
    end = re.search(rb"end_header[ \t]*(\r\n?|\n)", data[:_MAX_HEADER])
    if not end:
        raise InputError("the file has no 'end_header' line; export it as PLY")
    order, elements = _header(decode(data[: end.start()], "the header"))
    body, offset, tables = data[end.end() :], 0, {}
    if order == "=":
        body = _as_doubles(decode(body, "the file"))
    try:
        for element in elements:
            tables[element.name], offset = _table(body, offset, element)
    except (ValueError, OverflowError, struct.error):
        raise InputError(
            f"the file is truncated or damaged within its {element.rows:,} {element.name!r} "
            "entries; export it again"
        ) from None
    vertex, face = tables.get("vertex", {}), tables.get("face", {})
    indices = face.get("vertex_indices") or face.get("vertex_index")
    if not indices or any(axis not in vertex or (vertex[axis][1] != 1).any() for axis in "xyz"):
        raise InputError("the file lacks faces or x, y, z; export a surface, not a point cloud")
    vertices = np.stack([vertex[axis][0] for axis in "xyz"], 1).astype(np.float64)
    corners, sizes = indices
    wrong = ~((corners >= 0) & (corners < len(vertices)) & (corners == np.round(corners)))
    if wrong.any():
        raise InputError(
            f"a face uses vertex {corners[wrong][0]:g} of {len(vertices)}; export the file again"
        )
    return solid_of(vertices, triangulate(vertices, corners.astype(np.int64), sizes))


def _header(text: str) -> tuple[str, list[_Element]]:
    """The byte order ("=" for ASCII, whose numbers all become doubles) and the elements."""
    order, elements = "", []
    for number, line in enumerate(text.split("\n"), 1):
        match line.split():
            case ["format", kind, _] if kind in _ORDERS:
                order = _ORDERS[kind]
            case ["element", name, rows] if order and rows.isdecimal() and len(rows) < 13:
                elements.append(_Element(name, int(rows), []))
                check_face_count(int(rows) if name == "face" else 0)
            case ["property", kind, name] if elements and kind in _CODES:
                elements[-1].properties.append(_Property(name, _code(order, kind), ""))
            case ["property", "list", size, kind, name] if elements and {size, kind} <= {*_CODES}:
                codes = _code(order, kind), _code(order, size)
                elements[-1].properties.append(_Property(name, *codes))
            case ["format" | "element" | "property", *_]:
                raise InputError(f"line {number}: cannot read {line[:60]!r}; export it as PLY")
    return order, elements


def _code(order: str, kind: str) -> str:
    return order + ("d" if order == "=" else _CODES[kind])


def _as_doubles(text: str) -> bytes:
    try:
        words = (word for line in lines_of(text) for word in line.split())
        return np.fromiter(map(float, words), np.float64).tobytes()
    except ValueError as error:
        raise InputError(f"the file is damaged ({str(error)[:80]}); export it again") from None


def _table(body: bytes, offset: int, element: _Element) -> tuple[_Table, int]:
    """One element's values, and the offset after them."""
    properties, rows = element.properties, element.rows
    if not rows or not properties:
        return {}, offset
    # Usually every row has the lengths of the first, and then one array holds them all.
    lengths = [len(values) for values in _row(body, offset, properties)[0]]
    fields = []
    for index, (item, length) in enumerate(zip(properties, lengths, strict=True)):
        fields += [(f"n{index}", item.length_code, (1,))] if item.length_code else []
        fields += [(f"v{index}", item.code, (length,))]
    layout = np.dtype(fields)
    if offset + rows * layout.itemsize <= len(body):
        array = np.frombuffer(body, layout, rows, offset)
        lists = [index for index, item in enumerate(properties) if item.length_code]
        if all((array[f"n{index}"] == lengths[index]).all() for index in lists):
            return {
                item.name: (array[f"v{index}"].ravel(), np.broadcast_to(lengths[index], rows))
                for index, item in enumerate(properties)
            }, offset + array.nbytes
    columns: list[tuple[list[float], list[int]]] = [([], []) for _ in properties]
    for _ in range(rows):
        row, offset = _row(body, offset, properties)
        for (values, sizes), cell in zip(columns, row, strict=True):
            values += cell
            sizes.append(len(cell))
    return {
        item.name: (np.array(values), np.array(sizes))
        for item, (values, sizes) in zip(properties, columns, strict=True)
    }, offset


def _row(body: bytes, offset: int, properties: list[_Property]) -> tuple[_Row, int]:
    row = []
    for item in properties:
        length = 1
        if item.length_code:
            length = int(struct.unpack_from(item.length_code, body, offset)[0])
            offset += struct.calcsize(item.length_code)
        code = f"{item.code[0]}{length}{item.code[1]}"
        row.append(struct.unpack_from(code, body, offset))
        offset += struct.calcsize(code)
    return row, offset
