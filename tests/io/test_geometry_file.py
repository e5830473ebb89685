import itertools
import json
import math
import struct

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given, settings, strategies as st

from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.io.geometry.file import load_geometry

CUBE = trimesh.creation.box(bounds=[[0, 0, 0], [1, 2, 3]])
STL = b"solid, but binary".ljust(80) + CUBE.export(file_type="stl")[80:]
ASCII_STL = CUBE.export(file_type="stl_ascii")
PLY = CUBE.export(file_type="ply")
SPACE = torch.from_numpy(np.random.default_rng(0).uniform(-1, 4, (300, 3)))
PLANE = SPACE[:, :2]
SQUARE = [[0, 0], [0, 3], [0, 3], [3, 3], [3, 0], [0, 0]]
HOLE = [[1, 1], [2, 1], [2, 2], [1, 2], [1, 1]]
FRAME = torch.maximum(Box(0, 3, dim=2).distance(PLANE), -Box(1, 2, dim=2).distance(PLANE))

# An L-shaped prism. Its ends start at a corner from which a fan of triangles would fold over.
ELL = [(x, y, z) for z in (0, 1) for x, y in [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]]
ELL_FACES = [[i, (i + 1) % 6, (i + 1) % 6 + 6, i + 6] for i in range(6)]
ELL_FACES += [[0, 1, 2, 3, 4, 5], [6, 7, 8, 9, 10, 11]]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("geometry")

    def load(name, data, feature=None, **options):
        data = json.dumps(data) if isinstance(data, dict) else data
        (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return load_geometry(folder / name, feature, **options)

    return load


def svg(body):
    return f'<?xml version="1.0"?>\n<svg xmlns="http://www.w3.org/2000/svg">{body}</svg>'


def ell_ply(kind):
    header = (
        f"ply\nformat {kind} 1.0\ncomment an L\nelement vertex 12\nproperty float x\n"
        "property float y\nproperty float z\nelement face 8\n"
        "property list uchar int vertex_index\nproperty uchar red\nend_header\n"
    )
    if kind == "ascii":
        rows = ELL + [[len(face), *face, 9] for face in ELL_FACES]
        return (header + "\n".join(" ".join(map(str, row)) for row in rows)).replace("\n", "\r\n")
    faces = [struct.pack(f">B{len(face)}iB", len(face), *face, 9) for face in ELL_FACES]
    return header.encode() + np.array(ELL, ">f4").tobytes() + b"".join(faces)


MESHES = {
    "binary.STL": STL,
    "padded.stl": STL + b"\0\0",
    "blocks.stl": STL.ljust(4096, b"\0"),
    "blanks.stl": STL + b" " * 50,
    "erased.stl": STL + b"\xff" * 777,
    "ended.stl": STL + b"endsolid part\r\n",
    "uncounted_blocks.stl": STL[:80] + bytes(4) + STL[84:] + b"\xff" * 500,
    "ascii_blocks.stl": ASCII_STL.encode().ljust(4096, b"\0"),
    "names.stl": ASCII_STL.replace("solid", "solid solid vertex normal").replace(
        "endfacet", "endfacet\nend solid vertex\nsolid endloop", 1
    ),
    "one_line.stl": " ".join(ASCII_STL.split()),
    "no_normals.stl": ASCII_STL.replace("normal 0.0", "normal -1.#IND00"),
    "blocks.ply": PLY + bytes(512),
    "uncounted.stl": STL[:80] + bytes(4) + STL[84:],
    "continued.obj": CUBE.export(file_type="obj").replace("\nf 2 ", "\nusemtl C:\\\nf 2\\\n "),
    "ascii.stl": ASCII_STL,
    "windows.stl": "\ufeff" + ASCII_STL.upper().replace("\n", "\r\n"),
    "normals.Obj": CUBE.export(file_type="obj", include_normals=True),
    "binary.ply": PLY,
    "ascii.ply": CUBE.export(file_type="ply", encoding="ascii"),
}
OUTLINES = {
    "segments.obj": "o frame\n"
    + "".join(f"v {x} {y} 0\n" for x, y in SQUARE + HOLE)
    + "l 4 5\nl 2 1\nl 2 3\nl 3 4\nl 3 4\nl 6 5\nl -5 -4 \\\n -3 -2 -1 # the hole\n",
    "polygon.GeoJSON": {"type": "Polygon", "coordinates": [SQUARE, [[*p, 9] for p in HOLE]]},
    "multi.json": {
        "type": "Feature",
        "properties": None,
        "geometry": {"type": "MultiPolygon", "coordinates": [[SQUARE, HOLE]]},
    },
    "labelled.geojson": {
        "type": "FeatureCollection",
        "features": [
            {"type": "Feature", "geometry": None},
            {"type": "Feature", "geometry": {"type": "LineString", "coordinates": HOLE[:-1]}},
            {
                "type": "Feature",
                "geometry": {
                    "type": "GeometryCollection",
                    "geometries": [
                        {"type": "Point", "coordinates": [0, 0]},
                        {"type": "polygon", "coordinates": [SQUARE, HOLE]},
                    ],
                },
            },
        ],
    },
    "neighbours.json": {
        "type": "MultiPolygon",
        "coordinates": [
            [[[0, 0], [3, 0], [3, 1], [0, 1]]],
            [[[0, 1], [1, 1], [1, 2], [2, 2], [2, 0.5], [3, 0.5], [3, 3], [0, 3]]],
        ],
    },
    "flat.obj": "".join(f"v {x} {y} 7\n" for x, y in SQUARE + HOLE) + "f 1 5 4 2 1 7 10 9 8 7",
    "path.SVG": svg('<path d="M0,0h3v3H0zm1 1 1 0 0 1-1 0Z"/>'),
    "lines.svg": svg(
        '<rect width="100%" height="100%"/><polyline points="0,0 3,0 3,3"/><text>A</text>'
        '<line x1="0" y1="3" x2="3" y2="3"/><path d="M0 0V3"/><polygon points="1 1 2 1 2 2 1 2"/>'
        '<g style="display: none"><circle r="1"/></g>'
    ),
    "moved.svg": svg(
        '<defs><rect id="unit" width="1" height=".75pt"/></defs><use href="#unit" x="1" y="1"/>'
        '<g transform="translate(3) rotate(90)"><use href="#unit" transform="scale(3)"/></g>'
    ),
}


@pytest.mark.parametrize("name", MESHES)
def test_a_box_in_every_format(load, name):
    expected = Box([0, 0, 0], [1, 2, 3]).distance(SPACE)
    assert torch.allclose(load(name, MESHES[name]).distance(SPACE), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["blocks.stl", "blanks.stl", "erased.stl", "ended.stl"])
def test_padding_needs_no_warning(load, name):
    assert len(load(name, MESHES[name]).faces) == 12


@pytest.mark.parametrize(
    "rest",
    [np.random.default_rng(0).bytes(5000), b"COLOR=red;" * 10, STL],
    ids=["noise", "text", "another file"],
)
def test_other_data_after_the_faces_is_ignored_with_a_warning(load, rest):
    with pytest.warns(AccuracyWarning, match=f"ignored {len(rest):,} bytes"):
        assert len(load("a.stl", STL + rest).faces) == 12


def test_negative_indices_count_back_from_the_latest_vertex(load):
    faces = "".join("f {} {} {}\n".format(*face) for face in CUBE.faces - 8)
    boxes = ("".join("v {} {} {}\n".format(*v) for v in CUBE.vertices + at) for at in (0, 5))
    mesh = load("two.obj", faces.join(boxes) + faces)
    assert mesh.low.tolist() == [0, 0, 0] and mesh.high.tolist() == [6, 7, 8]


def test_faces_that_are_not_convex(load):
    obj = "".join(f"v {x} {y} {z}\n" for x, y, z in ELL)
    obj += "".join("f " + " ".join(f"{i + 1}/1" for i in face) + "\n" for face in ELL_FACES)
    boxes = Box([0, 0, 0], [2, 1, 1]), Box([0, 0, 0], [1, 2, 1])
    expected = torch.minimum(*(box.distance(SPACE) for box in boxes))
    files = {"l.obj": obj, "a.ply": ell_ply("ascii"), "b.ply": ell_ply("binary_big_endian")}
    for name, data in files.items():
        distance = load(name, data).distance(SPACE)
        assert torch.equal(distance < 0, expected < 0)
        assert torch.allclose(distance.clamp_min(0), expected.clamp_min(0))


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_a_face_may_run_to_its_hole_and_back(load, axes):
    rings = np.array([[0, 0], [3, 0], [3, 3], [0, 3], [1, 1], [1, 2], [2, 2], [2, 1]])
    points = np.block([[rings, np.zeros((8, 1))], [rings, np.ones((8, 1))]])
    keyhole = np.array([0, 1, 2, 3, 0, 4, 5, 6, 7, 4])
    sides = [[i, j, j + 8, i + 8] for i in range(8) for j in [i // 4 * 4 + (i + 1) % 4]]
    obj = "".join("v {} {} {}\n".format(*point) for point in points[:, axes])
    for face in [keyhole[::-1], keyhole + 8, *sides]:
        obj += "f " + " ".join(str(i + 1) for i in face) + "\n"
    inside = (FRAME < 0) & (SPACE[:, 2] > 0) & (SPACE[:, 2] < 1)
    assert torch.equal(load("a.obj", obj).distance(SPACE[:, axes]) < 0, inside)


def test_a_polygon_within_another_is_a_hole_with_a_warning_unless_painted(load):
    both = {"type": "MultiPolygon", "coordinates": [[SQUARE], [HOLE]]}
    with pytest.warns(AccuracyWarning, match="a.json: .*hole.*painted"):
        assert torch.allclose(load("a.json", both).distance(PLANE), FRAME)
    assert load("a.json", both, rule="painted").distance(torch.tensor([[1.5, 1.5]])) == -1.5
    with pytest.raises(InputError, match="leave `rule` out"):
        load("a.stl", STL, rule="painted")


@pytest.mark.parametrize("name", OUTLINES)
def test_a_frame_in_every_format(load, name):
    assert torch.allclose(load(name, OUTLINES[name]).distance(PLANE), FRAME)


def test_features_by_name_and_index(load):
    features = [
        {
            "type": "Feature",
            "properties": {"class": "Lake", "NAME": name, "code": f"L{size}"},
            "geometry": {"type": "Polygon", "coordinates": [(size * np.array(HOLE)).tolist()]},
        }
        for size, name in enumerate(["Lake\rOne", "Twin", "Twin"], 1)
    ]
    lakes = {"type": "FeatureCollection", "features": features}
    for feature, size in [(" lake  ONE", 1), (0, 1), (2, 3), ("1", 2), ("l3", 3)]:
        assert load("lakes.json", lakes, feature).low[0] == size
    for feature, message in [
        (None, "3 features.*0 'Lake One', 1 'Twin'"),
        ("Twin", "2 features are called 'Twin'.*index: 1 'Twin', 2 'Twin'$"),
        ("Twyn", "no feature is called 'Twyn'.*index: 1 'Twin'"),
        (3, "no feature 3 among 0 to 2"),
        (True, "no feature True"),
    ]:
        with pytest.raises(InputError, match=message):
            load("lakes.json", lakes, feature)
    drawing = svg('<g id="Part" transform="translate(0 5)"><circle r="1"/></g><circle r="2"/>')
    assert load("two.svg", drawing, "part").high.tolist() == pytest.approx([1, 6])
    assert load("two.svg", drawing, 1).high.tolist() == pytest.approx([2, 2])
    with pytest.raises(InputError, match="leave `feature` out"):
        load("a.stl", STL, 0)


@pytest.mark.parametrize(
    "text", [ASCII_STL.replace("normal ", "normal -1.#IND00"), ASCII_STL.replace("\n", " ")]
)
def test_the_normals_of_an_ascii_stl_are_not_read(load, caplog, capfd, text):
    assert load("a.stl", text).high.tolist() == [1, 2, 3]
    assert not caplog.records
    assert capfd.readouterr() == ("", "")


def numbered(label, numbers=(1, 2, 3)):
    """Squares whose lower corners are at 1, 2 and 3."""
    squares = (
        {"type": "Polygon", "coordinates": [(k * np.array(HOLE)).tolist()]} for k in (1, 2, 3)
    )
    features = [
        {"type": "Feature", "geometry": square, **label(number)}
        for square, number in zip(squares, numbers, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


NUMBERED = {
    "numbers.json": numbered(lambda n: {"id": n}),
    "texts.json": numbered(lambda n: {"id": str(n)}),
    "floats.json": numbered(lambda n: {"id": float(n)}),
    "floors.json": numbered(lambda n: {"id": n, "properties": {"floor": str(4 - n)}}),
    "property.json": numbered(lambda n: {"properties": {"OBJECTID": n}}),
    **{
        f"{key}.json": numbered(lambda n, key=key: {"properties": {key: n, "zone_id": 1}})
        for key in ("gid", "ogc_fid", "OBJECTID_1", "parcelId")
    },
    "served.json": numbered(lambda n: {"id": f"parcels.{n}", "properties": {"gid": n}}),
    "names.json": numbered(lambda n: {"properties": {"name": str(n)}}),
    "ids.svg": svg("".join(f'<rect id="{n}" x="{n}" width="1" height="1"/>' for n in (1, 2, 3))),
}


@pytest.mark.parametrize("name", NUMBERED)
def test_a_number_that_is_one_index_and_another_id_is_refused(load, name):
    with pytest.raises(InputError, match=r'feature 1 is ambiguous.*"1" in quotes'):
        load(name, NUMBERED[name], 1)
    for feature, corner in [("1", 1), ("2", 2), (0, 1), (3, 3)]:
        assert load(name, NUMBERED[name], feature).low[0] == corner


def test_an_index_works_where_no_id_clashes(load):
    for numbers in [(0, 1, 2), (10, 20, 30), (2, 1, 0)]:
        data = numbered(lambda n: {"id": n, "properties": {"floor": "1"}}, numbers)
        assert load("a.json", data, 1).low[0] == 2
    data = numbered(lambda n: {"id": n})
    data["features"][0]["geometry"] = data["features"][2]["geometry"] = None
    assert load("a.json", data).low[0] == 2


@pytest.mark.parametrize(
    ("shape", "curve"),
    [
        ('<circle cx="1" r="2"/>', lambda t: (1 + 2 * (7 * t).cos(), 2 * (7 * t).sin())),
        (
            '<ellipse rx="1" ry="2" transform="skewX(45) matrix(4 0 0 .5 0 1)"/>',
            lambda t: (4 * (7 * t).cos() + (7 * t).sin() + 1, (7 * t).sin() + 1),
        ),
        ('<rect width="4" height="4" rx="1"/>', lambda t: (3 + t.cos(), 3 + t.sin())),
        ('<path d="M2 0A2 2 0 01-2 0z"/>', lambda t: (2 * (3 * t).cos(), 2 * (3 * t).sin())),
        ('<path d="M0 0Q2 4 4 0z"/>', lambda t: (4 * t, 8 * t * (1 - t))),
        ('<path d="M0 0c1 0 2 0 3 3V-1H0z"/>', lambda t: (3 * t, 3 * t**3)),
    ],
)
def test_curves_are_flattened_to_the_stated_tolerance(load, shape, curve):
    domain = load("curve.svg", svg(shape))
    points = torch.stack(curve(torch.linspace(0, 1, 999, dtype=torch.float64)), 1)
    assert domain.distance(points).abs().max() <= 1e-5 * domain.size().max()


BOMB = "".join(f'<g id="g{i}">' + f'<use href="#g{i + 1}"/>' * 10 + "</g>" for i in range(9))
REFUSED = {
    "short.stl": (STL[:-10], "truncated"),
    "stub.stl": (STL[:30], "truncated"),
    "long.stl": (STL + STL[84:], "damaged"),
    "short_ascii.stl": (ASCII_STL[:-200], "truncated"),
    "typo.stl": (ASCII_STL.replace("vertex 0", "vertex O", 1), "three numbers"),
    "corner.stl": (ASCII_STL.replace("endloop", "vertex 0 0 0\nendloop", 3), "three vertices"),
    "second.stl": (ASCII_STL + ASCII_STL[:-200], "truncated"),
    "undercounted.stl": (STL[:80] + struct.pack("<I", 11) + STL[84:] + bytes(999), "damaged"),
    "short_ascii.ply": (MESHES["ascii.ply"][:-16], "truncated"),
    "open.stl": (STL[:80] + struct.pack("<I", 11) + STL[84:-50], "3 open edges"),
    "short.ply": (PLY[:-10], "truncated"),
    "huge.ply": (PLY.replace(b"face 12", b"face 2000001"), "limit is 2,000,000"),
    "cloud.ply": (trimesh.PointCloud(CUBE.vertices).export(file_type="ply"), "point cloud"),
    "index.obj": ("v 0 0 0\nf 1 2 3\n", "line 2: there is no vertex 3"),
    "zero.obj": ("v 0 0 0\nv 0 1 0\nv 1 0 0\nf 0 1 2\n", "line 4"),
    "open.obj": ("v 0 0\nv 0 1\nv 1 0\nl 1 2 3\n", r"2 open ends, one at \(0, 0\)"),
    "tilted.obj": ("v 0 0 0\nv 0 0 1\nv 1 0 0\nl 1 2 3 1\n", "x-y plane"),
    "broken.json": ('{"type":\n}', "line 2"),
    "deep.json": ("[" * 100_000, "nests too deeply"),
    "point.json": ({"type": "Point", "coordinates": [0, 0]}, "'Point'"),
    "shallow.json": ({"type": "Polygon", "coordinates": HOLE}, "nested"),
    "open.json": ({"type": "LineString", "coordinates": HOLE[:-1]}, "2 open ends"),
    "nan.json": ({"type": "Polygon", "coordinates": [[*HOLE, [math.nan, 0]]]}, "finite"),
    "open.svg": (
        svg('<path d="M5 6h1v1" fill="none" stroke="red"/>'),
        r"2 open ends, one at \(5, 6\)",
    ),
    "crossing.svg": (svg('<path d="M0 0l2 2V0L0 2z" fill="none"/>'), r"crosses.*\(1, 1\)"),
    "path.svg": (svg('<path d="M0 0h1v1X2z"/>'), "line 2, <path>"),
    "transform.svg": (svg('<circle r="1" transform="spin(3)"/>'), "transform"),
    "clipped.svg": (svg('<g clip-path="circle(9%)"><circle r="1"/></g>'), "clip-path"),
    "entity.svg": ('<!DOCTYPE svg [<!ENTITY a "1"><!ENTITY b "&a;&a;">]><svg/>', "entities"),
    "linked.svg": (svg('<use href="other.svg#a"/>'), "not in this file"),
    "cycle.svg": (svg('<g id="a"><use href="#a"/></g>'), "over the limit"),
    "copies.svg": (svg(BOMB + '<text id="g9"/>'), "over the limit"),
    "text.svg": (svg("<text>A</text>"), "no visible paths"),
    "empty.obj": ("", "empty"),
    "part.iges": ("ISO-10303-21;", "export one of .stl"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_and_the_cause(load, name):
    data, message = REFUSED[name]
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load(name, data)


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from([*MESHES, *OUTLINES]), st.integers(0, 2**32))
def test_a_damaged_file_gives_a_domain_or_a_message(load, name, seed):
    data = (MESHES | OUTLINES)[name]
    data = json.dumps(data) if isinstance(data, dict) else data
    data = data.encode() if isinstance(data, str) else data
    rng = np.random.default_rng(seed)
    at, patch = rng.integers(len(data)), [b"", b"-", b"9", b" ", b"\n", b"\xff"][rng.integers(6)]
    try:
        domain = load(name, data[:at] + patch + data[at + rng.integers(3) :])
    except InputError as error:
        assert name in str(error)
    else:
        assert domain.distance(SPACE[:, : domain.dim]).isfinite().all()
