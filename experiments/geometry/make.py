"""Write torus.obj, heat-sink.obj and lakes.geojson: `python -m experiments.geometry.make`."""

import json
from pathlib import Path

import manifold3d
import numpy as np

HERE = Path(__file__).parent


def torus(around: int = 36, across: int = 14) -> str:
    """A ring of radius 2 with a tube of radius 0.8, as OBJ text."""
    lines = ["# Written by make.py."]
    for a in np.arange(around) * 2 * np.pi / around:
        for b in np.arange(across) * 2 * np.pi / across:
            reach = 2 + 0.8 * np.cos(b)
            lines.append(f"v {reach * np.cos(a):.4f} {reach * np.sin(a):.4f} {0.8 * np.sin(b):.4f}")
    for i, j in np.ndindex(around, across):
        p, q, r, s = (
            (i + di) % around * across + (j + dj) % across + 1
            for di, dj in [(0, 0), (1, 0), (1, 1), (0, 1)]
        )
        lines += [f"f {p} {q} {r}", f"f {p} {r} {s}"]
    return "\n".join(lines) + "\n"


def pins() -> list[np.ndarray]:
    """The outlines [12, 2] of a heat sink's sixteen pins, in millimetres."""
    angle = np.arange(12) * np.pi / 6
    ring = (2 * np.column_stack([np.cos(angle), np.sin(angle)])).round(4)
    return [ring + 5 + 10 * np.array(place) for place in np.ndindex(4, 4)]


def heat_sink() -> str:
    """Those pins, 21 mm tall, on a base of 40 × 40 × 4 mm, as OBJ text."""
    solid = manifold3d.Manifold.cube([40, 40, 4])
    solid += manifold3d.Manifold.extrude(manifold3d.CrossSection(pins()), 25)
    mesh = solid.as_original().simplify(1e-9).to_mesh64()
    lines = ["# Written by make.py."]
    lines += [f"v {x:.6g} {y:.6g} {z:.6g}" for x, y, z in mesh.vert_properties]
    lines += [f"f {a + 1} {b + 1} {c + 1}" for a, b, c in mesh.tri_verts.tolist()]
    return "\n".join(lines) + "\n"


def shore(center: tuple[float, float], radii: tuple[float, float], count: int, seed: int) -> list:
    """A closed, ragged ring. Its radius is a function of the angle, so it cannot cross itself."""
    angle, waves = np.arange(count) * 2 * np.pi / count, np.arange(2, 12)[:, None]
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, waves.shape)
    radius = np.exp((0.3 / waves * np.cos(waves * angle + phase)).sum(0))
    ring = center + radius[:, None] * radii * np.column_stack([np.cos(angle), np.sin(angle)])
    return ring[[*range(count), 0]].round(3).tolist()


def lakes() -> str:
    """Two imaginary lakes in kilometres, one with an island, as GeoJSON text."""
    rings = {
        "Long Lake": [shore((0, 0), (6, 3.5), 48, 1), shore((1.5, 0.3), (0.9, 0.6), 9, 2)[::-1]],
        "Mill Pond": [shore((11, 3), (1, 1), 12, 3)],
    }
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": loops},
        }
        for name, loops in rings.items()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


if __name__ == "__main__":
    (HERE / "torus.obj").write_text(torus())
    (HERE / "heat-sink.obj").write_text(heat_sink())
    (HERE / "lakes.geojson").write_text(lakes())
