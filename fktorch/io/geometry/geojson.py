"""GeoJSON files. Longitude and latitude are taken as x and y."""

import json
from typing import Any

import numpy as np

from fktorch.errors import InputError
from fktorch.geometry.planar.polygon import Polygon
from fktorch.io.geometry.parts import join_lines, pick_feature
from fktorch.io.text import decode

# How many lists deep each kind holds its rings or lines.
_DEPTHS = {"Polygon": 1, "MultiPolygon": 2, "LineString": 0, "MultiLineString": 1}


def read_geojson(data: bytes, feature: str | int | None) -> Polygon:
    text = decode(data, "the file")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: {error.msg}; correct the JSON") from None
    except (RecursionError, ValueError):
        raise InputError("the JSON nests too deeply or has too long a number") from None
    features = _list(document, "features") if _kind(document) == "FeatureCollection" else [document]
    if not features:
        raise InputError("the collection has no features; export it again")
    pending = [features[pick_feature(feature, [_names(item) for item in features])]]
    rings: list[np.ndarray] = []
    lines: list[np.ndarray] = []
    for item in pending:
        kind = _kind(item)
        if kind == "Feature":
            pending.append(item.get("geometry"))
        elif kind == "GeometryCollection":
            pending += _list(item, "geometries")
        elif kind in _DEPTHS:
            target = rings if kind.endswith("Polygon") else lines
            target += _polylines(item.get("coordinates"), _DEPTHS[kind])
        else:
            found = f"the type {kind[:40]!r}" if kind else "no GeoJSON geometry"
            raise InputError(f"found {found}; give a Polygon or MultiPolygon")
    return Polygon.from_loops(rings + (join_lines(lines) if lines else []))


def _kind(item: Any) -> str:
    return str(item.get("type", "")) if isinstance(item, dict) else ""


def _list(item: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(item.get(key), list):
        raise InputError(f"a {item['type']} must have a list of {key}")
    return list(item[key])


def _names(item: Any) -> list[str]:
    """Every text that identifies a feature, its name first."""
    if not isinstance(item, dict):
        return [""]
    properties = item["properties"] if isinstance(item.get("properties"), dict) else {}
    keys = sorted(properties, key=lambda key: (key.lower() != "name", "name" not in key.lower()))
    texts = [properties[key] for key in keys if isinstance(properties[key], str)]
    return texts + ([str(item["id"])] if "id" in item else []) or [""]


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
