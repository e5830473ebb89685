import io
import pickle

import numpy as np
import pytest
import torch
import trimesh
from hypothesis import given, settings, strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.geometry.mesh.domain import MAX_FACES, Mesh
from fktorch.geometry.registry import build_domain
from fktorch.randomness import make_generator

UNIT = Box([0, 0, 0], [1, 1, 1])
# Steps of a quarter put points in the planes of faces, level with edges, and on vertices.
GRID = torch.cartesian_prod(*[torch.arange(-0.5, 1.6, 0.25, dtype=torch.float64)] * 3)


def cube(low=0.0, high=1.0):
    box = trimesh.creation.box(bounds=[np.broadcast_to(low, 3), np.broadcast_to(high, 3)])
    return np.array(box.vertices), np.array(box.faces)


def join(*parts):
    starts = np.cumsum([0] + [len(vertices) for vertices, _ in parts])
    faces = [faces + start for (_, faces), start in zip(parts, starts, strict=False)]
    return np.concatenate([vertices for vertices, _ in parts]), np.concatenate(faces)


def winding(vertices, faces, x):
    """1 inside and 0 outside, from the solid angles of the faces."""
    a, b, c = (vertices[faces[:, k]] - x[:, None] for k in range(3))
    a, b, c = (v / np.linalg.norm(v, axis=-1, keepdims=True) for v in (a, b, c))
    angles = np.arctan2((a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1))
    return np.round(angles.sum(1) / (2 * np.pi))


def defects():
    v, f = cube()
    a, b, c = f[0]
    on_edge = np.r_[v, [0.3 * v[a] + 0.7 * v[b]]]
    split = np.r_[f[1:], [[a, 8, c], [8, b, c]]]
    soup, own = v[f].reshape(-1, 3), np.arange(36).reshape(-1, 3)
    return {
        "clean": (v.tolist(), f.tolist()),
        "inside out": (v, f[:, ::-1]),
        "some faces turned": (v, np.r_[f[:5, ::-1], f[5:]]),
        "repeated vertices": (soup, own),
        "nearly repeated": (soup + 1e-13 * np.sin(np.arange(108)).reshape(-1, 3), own),
        "repeated faces": (v, np.r_[f, f[:2], f[3:4, ::-1]]),
        "unused vertex": (np.r_[v, [[1e9, 0, 0]]], f),
        "collapsed faces": (v, np.r_[f, [[0, 0, 1], [2, 2, 2]]]),
        "loose flat face": (on_edge, np.r_[f, [[a, b, 8]]]),
        "flat face in a seam": (on_edge, np.r_[split, [[a, b, 8]]]),
        "T-junction": (on_edge, split),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", defects())
def test_a_cube_with_harmless_defects_is_the_box(name):
    mesh = Mesh(*defects()[name])
    assert torch.allclose(mesh.distance(GRID), UNIT.distance(GRID), rtol=0, atol=1e-12)
    assert torch.allclose(mesh.high, UNIT.high)
    point, normal = mesh.project(GRID)
    assert UNIT.distance(point).abs().max() < 1e-12
    assert torch.allclose(normal.norm(dim=1), torch.ones(1).double())
    assert torch.allclose(point + UNIT.distance(GRID)[:, None] * normal, GRID, atol=1e-12)
    assert (UNIT.distance(point + 0.01 * normal) > 0.009).all()


def test_distance_in_the_plane_of_a_face_and_at_a_vertex():
    mesh = Mesh(*defects()["collapsed faces"])
    assert mesh.distance(torch.tensor([[1.5, 1, 1], [0, 0, 0]])).tolist() == [0.5, 0]


@pytest.mark.parametrize(("side", "offset"), [(1e-9, 0), (1, 4e6), (1e12, 0)])
def test_units_and_offsets_make_no_difference(side, offset):
    mesh = Mesh(*cube(offset, offset + side))
    assert torch.allclose(mesh.distance(offset + side * GRID) / side, UNIT.distance(GRID))
    assert mesh.thickness == pytest.approx(side / 2, rel=0.2)
    scaled = mesh.rescaled(mesh.low, side)
    assert torch.allclose(scaled.distance(GRID), UNIT.distance(GRID))
    assert torch.allclose(build_domain(scaled.describe()).distance(GRID), UNIT.distance(GRID))
    assert scaled.thickness == pytest.approx(0.5, rel=0.2)


def test_batches_of_any_layout_size_and_dtype():
    mesh = Mesh(*cube())
    for x in (GRID.float().T.contiguous().T, GRID[:0], GRID[:3], GRID.repeat(50, 1)):
        assert torch.allclose(mesh.distance(x), UNIT.distance(x))
        assert all(v.shape == x.shape and v.dtype == x.dtype for v in mesh.project(x))
    odd = mesh.distance(torch.tensor([[torch.nan, 0, 0], [-1e30, 0.5, 0.5]]))
    assert odd[0].isnan() and odd[1] == pytest.approx(1e30)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 10**6))
def test_spiky_solids_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    sphere = trimesh.creation.icosphere(1)
    vertices, faces = sphere.vertices * 10 ** rng.uniform(-1.3, 0, (42, 1)), np.array(sphere.faces)
    mesh = Mesh(vertices, np.where(rng.random((80, 1)) < 0.5, faces, faces[:, ::-1]))
    x = np.repeat(vertices, 8, 0) + rng.normal(size=(336, 3)) * 10 ** rng.uniform(-5, 0, (336, 1))
    pairs = np.repeat(x, 80, 0)
    closest = trimesh.triangles.closest_point(
        np.tile(1e3 * vertices[faces], (336, 1, 1)), 1e3 * pairs
    )
    size = np.linalg.norm(closest / 1e3 - pairs, axis=1).reshape(336, 80).min(1)
    expected = size * (1 - 2 * winding(vertices, faces, x))
    assert mesh.distance(torch.from_numpy(x)).numpy() == pytest.approx(expected, abs=1e-7)


def test_slivers_beyond_float32():
    rod = trimesh.creation.cylinder(0.05, 1.0, sections=600)
    vertices = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(np.array(rod.vertices))
    mesh = Mesh(vertices, rod.faces)
    x = mesh.sample_boundary(2000, make_generator(0)).numpy()
    x += 1e-5 * np.random.default_rng(0).normal(size=x.shape)
    planes = ConvexHull(vertices).equations
    # Inside a convex solid, and just outside its faces, the distance is that of the nearest plane.
    expected = (x @ planes[:, :3].T + planes[:, 3]).max(1)
    assert mesh.distance(torch.from_numpy(x)).numpy() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("away", [1e2, 1e5, 1e9, 1e20])
def test_a_thin_plate_from_far_away(away):
    mesh, plate = Mesh(*cube(0, [1, 1, 1e-4])), Box([0, 0, 0], [1, 1, 1e-4])
    x = away * torch.from_numpy(np.random.default_rng(0).normal(size=(200, 3)))
    assert torch.allclose(mesh.distance(x), plate.distance(x), rtol=1e-12)


def test_a_crossing_is_found_among_tiny_faces():
    tiny = cube(2, 2 + 1e-4), cube(2 + 4e-5, 2 + np.array([1.5e-4, 1.7e-4, 1.9e-4]))
    with pytest.warns(AccuracyWarning, match="touches"):
        mesh = Mesh(*join(cube(), *tiny))
    assert mesh.distance(torch.full((1, 3), 2 + 5e-5, dtype=torch.float64)) < 0


def test_cavities_islands_and_bodies_that_share_a_vertex():
    boxes = [(0, 1), (0.1, 0.9), (0.3, 0.6), (1, 1.4)]
    with pytest.warns(AccuracyWarning, match="cavities of 1 inner piece that a slicer would fill"):
        mesh = Mesh(*join(*[cube(*box) for box in boxes]))
    x = torch.from_numpy(np.random.default_rng(0).uniform(-0.2, 1.5, (4000, 3)))
    each = torch.stack([Box(*box, dim=3).distance(x) for box in boxes])
    assert torch.allclose(mesh.distance(x), each.abs().amin(0) * each.sign().prod(0))


def refused():
    v, f = cube()
    dented = v.copy()
    dented[7] = [0.3, 0.4, -0.5]
    ball = trimesh.creation.icosphere(3)
    crossing = r"crosses or touches itself at \d+ faces?, .* one at \(.*no clear inside"
    return {
        "triangle missing": ((v, f[1:]), r"3 open edges, one at \(0, "),
        "one triangle twice": ((v, [[0, 1, 2], [2, 1, 0]]), "3 open edges"),
        "vertex pushed through": ((dented, f), crossing),
        "half a ball": ((ball.vertices, ball.faces[ball.triangles_center[:, 2] > 0]), "too large"),
        "flat": (
            (
                [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]],
                [[0, 1, 2], [0, 2, 3], [1, 0, 3], [1, 3, 2]],
            ),
            "no volume",
        ),
        "a point": ((v * 0, f), "zero area"),
        "index": ((v, f + 1), "numbered from 0 to 7"),
        "fraction": ((v, f / 2), "face 0"),
        "NaN": ((v * np.nan, f), "vertex 0"),
        "2-D": ((v[:, :2], f), "vertices must be"),
        "ragged": ((v, [[0, 1, 2], [0]]), "faces must be"),
        "too many": ((v, np.broadcast_to(f[0], (MAX_FACES + 1, 3))), "limit is 2,000,000"),
    }


@pytest.mark.parametrize("name", refused())
def test_surfaces_that_bound_no_solid_are_refused(name):
    arrays, message = refused()[name]
    with pytest.raises(InputError, match=message):
        Mesh(*arrays)


def test_samples_are_uniform_and_depend_on_the_generator_alone():
    mesh, count = Mesh(*join(cube(0, [1, 1, 10]), cube(2, 3))), 40_000
    first = mesh.sample(count, make_generator(0))
    assert torch.equal(first, mesh.sample(count, make_generator(0)))
    assert (mesh.distance(first) < 0).all()
    on = mesh.sample_boundary(count, make_generator(1))
    assert mesh.distance(on).abs().max() < 1e-12
    for event, chance in [
        (first[:, 0] > 1.5, 1 / 11),
        (mesh.distance(first) < -0.02, 0.96**2 * (9.96 + 0.96) / 11),
        ((on[:, 2] - 5).abs() > 5 - 1e-9, 2 / 48),
        (on[:, 2] > 9, 5 / 48),
        (mesh.sample_pieces(count, make_generator(2))[:, 0] > 1.5, 1 / 2),
    ]:
        assert abs(event.double().mean() - chance) < 4 * (chance * (1 - chance) / count) ** 0.5


def test_description_and_pickle_round_trip():
    mesh = Mesh(*defects()["flat face in a seam"])
    torch.save(mesh.describe(), buffer := io.BytesIO())
    buffer.seek(0)
    rebuilt = build_domain(torch.load(buffer, weights_only=True))
    for other in (rebuilt, pickle.loads(pickle.dumps(mesh))):
        assert torch.equal(other.distance(GRID), mesh.distance(GRID))
        assert torch.equal(*(m.sample_boundary(9, make_generator(0)) for m in (mesh, other)))
