"""GeoJSON files. Longitude and latitude are taken as x and y."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.planar.polygon import Polygon
from fktorch.io.geometry.areas import as_polygon, differ, filled, union, without_cracks
from fktorch.io.geometry.parts import Reading, check_edge_count, join_lines, pick_feature
from fktorch.storage.text import decode

_AREAS, _LINES = ("polygon", "multipolygon"), ("linestring", "multilinestring")
_WITHOUT_AREA = ("point", "multipoint")
#: The properties in which GIS programs number features, such as gid, ogc_fid and OBJECTID_1.
_ID_KEY = re.compile(r"id[_\d]*$", re.IGNORECASE)


def read_geojson(data: bytes, feature: str | int | None, painted: bool) -> Reading:
    text = decode(data, "the file")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: {error.msg}; correct the JSON") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON nests too deeply or has too long a number") from None
    features = _list(document, "features") if _kind(document) == "featurecollection" else [document]
    if not features:
        raise InputError("the collection has no features; export it again")
    if feature is None and len(features) > 1:  # Labels, roads and the like are no choice.
        enclosing = [n for n, item in enumerate(features) if _encloses(item)]
        if len(enclosing) == 1:
            features = [features[enclosing[0]]]
    counts = Counter(pair for item in features for pair in _numbers(item))
    repeated = {key for (key, _), count in counts.items() if count > 1}
    ids = [_ids(item, repeated) for item in features]
    names = list(map(_names, features, ids))
    chosen = features[pick_feature(feature, names, ids)]
    polygons, lines = _shapes(chosen)
    if not polygons and not lines:
        kinds = sorted({repr(str(item["type"])[:40]) for item in _geometries(chosen)})
        raise InputError(
            f"found {', '.join(kinds) or 'no geometry'}; give a Polygon or MultiPolygon"
        )
    try:
        loops = join_lines(lines) if lines else []
    except InputError:
        if not polygons:
            raise
        loops = []
    return _domain(polygons, loops, painted)


def _domain(polygons: list[list[np.ndarray]], loops: list[np.ndarray], painted: bool) -> Reading:
    """The points inside an odd number of rings or, where those cross, inside any polygon."""
    rings = [ring for polygon in polygons for ring in polygon] + loops
    check_edge_count(sum(map(len, rings)) - len(rings))
    shown = union([*map(filled, polygons), filled(loops)])
    if painted:
        return Reading(as_polygon(shown))
    try:
        domain = Polygon.from_loops(rings)
    except InputError as fault:
        note = f"its polygons were joined and mended, since {str(fault).partition(';')[0]}"
        return Reading(as_polygon(without_cracks(shown)), [note])
    note = "a polygon inside another was read as a hole; to join them, set `rule` to painted"
    nested = len(polygons) > 1 and differ(shown, filled(rings))
    return Reading(domain, [note] if nested else [])


def _geometries(feature: Any) -> Iterator[dict[str, Any]]:
    pending = [feature]
    for item in pending:
        kind = _kind(item)
        if kind == "feature":
            pending += filter(None, [item.get("geometry")])
        elif kind == "geometrycollection":
            pending += _list(item, "geometries")
        elif kind in (*_AREAS, *_LINES, *_WITHOUT_AREA):
            if item.get("coordinates") not in ([], [[]]):
                yield item
        else:
            found = f"the type {str(item['type'])[:40]!r}" if kind else "no GeoJSON geometry"
            raise InputError(f"found {found}; give a Polygon or MultiPolygon")


def _shapes(feature: Any) -> tuple[list[list[np.ndarray]], list[np.ndarray]]:
    """The rings [n, 2] of each polygon, and the lines."""
    polygons, lines = [], []
    for item in _geometries(feature):
        kind, coordinates = _kind(item), item.get("coordinates")
        several = kind.startswith("multi") and isinstance(coordinates, list)
        for part in list(coordinates or ()) if several else [coordinates]:
            if kind in _AREAS:
                polygons.append(_polylines(part, 1))
            elif kind in _LINES:
                lines += _polylines(part, 0)
    return [rings for rings in polygons if rings], lines


def _encloses(feature: Any) -> bool:
    if any(_kind(item) in _AREAS for item in _geometries(feature)):
        return True
    return any(len(line) > 3 and (line[0] == line[-1]).all() for line in _shapes(feature)[1])


def _kind(item: Any) -> str:
    return str(item.get("type", "")).lower() if isinstance(item, dict) else ""


def _list(item: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(item.get(key), list):
        raise InputError(f"a {item['type']} must have a list of {key}")
    return list(item[key])


def _properties(item: Any) -> dict[str, Any]:
    properties = item.get("properties") if isinstance(item, dict) else None
    return properties if isinstance(properties, dict) else {}


def _names(item: Any, ids: list[str]) -> list[str]:
    """Every text that identifies a feature, its name first."""
    properties = _properties(item)
    keys = sorted(properties, key=lambda key: (key.lower() != "name", "name" not in key.lower()))
    texts = [properties[key] for key in keys if isinstance(properties[key], str)]
    return texts + ids or [""]


def _ids(item: Any, repeated: set[str]) -> list[str]:
    """A feature's name and ids as texts. The keys in `repeated` have a value more than once."""
    own = _text(item.get("id")) if isinstance(item, dict) else ""
    names = [_text(value) for key, value in _properties(item).items() if key.lower() == "name"]
    numbers = [] if own.isdecimal() else _numbers(item)
    # A number that features share, as of their zone, must not hide one that tells them apart.
    telling = [pair for pair in numbers if pair[0] not in repeated] or numbers
    return list(filter(None, [*names, own, *(text for _, text in telling)]))


def _numbers(item: Any) -> list[tuple[str, str]]:
    """The properties that are named as ids and are whole numbers."""
    ids = [(key, _text(value)) for key, value in _properties(item).items() if _ID_KEY.search(key)]
    return [(key, text) for key, text in ids if text.removeprefix("-").isdecimal()]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def _polylines(coordinates: Any, depth: int) -> list[np.ndarray]:
    if depth and isinstance(coordinates, list):
        return [line for inner in coordinates for line in _polylines(inner, depth - 1)]
    try:
        line = np.array([point[:2] for point in coordinates])  # A third number is the altitude.
    except (TypeError, ValueError, KeyError):
        line = np.empty(0)
    if line.dtype.kind not in "fi" or line.shape[1:] != (2,):
        raise InputError(
            f"{str(coordinates)[:40]} is not a list of [x, y] points; check how deeply the "
            "coordinates are nested"
        )
    return [line.astype(np.float64)]
