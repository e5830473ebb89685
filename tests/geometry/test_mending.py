import warnings

import numpy as np
import pytest
import torch
import trimesh
from scipy.spatial.transform import Rotation

import fktorch as fk
from fktorch.geometry.registry import build_domain

pytestmark = pytest.mark.filterwarnings("ignore:the mesh was mended")


def box(low, high):
    return trimesh.creation.box(
        bounds=[np.broadcast_to(low, 3), np.broadcast_to(high, 3)]
    ).triangles


def solid(*triangles):
    """As an STL file holds them: each with corners of its own."""
    corners = np.concatenate(triangles).reshape(-1, 3)
    return fk.Mesh(corners, np.arange(len(corners)).reshape(-1, 3))


def within(one, other):
    return (one.min((0, 1)) >= other.min((0, 1))).all() and (
        one.max((0, 1)) <= other.max((0, 1))
    ).all()


def measures(mesh):
    shape = trimesh.Trimesh(mesh.vertices.numpy(), mesh.faces.numpy(), process=False)
    return shape.volume, shape.area


@pytest.mark.parametrize("seed", range(36))
def test_boxes_that_touch_or_overlap_become_their_union(seed):
    rng = np.random.default_rng(seed)
    cells, parts = np.zeros((6, 6, 6), dtype=bool), []
    while len(parts) < 4:
        low = rng.integers(1, 4, 3)
        high = low + rng.integers(1, 3, 3)
        if not any(within(box(low, high), part) or within(part, box(low, high)) for part in parts):
            cells[tuple(map(slice, low, high))] = True
            parts.append(box(low, high)[:, :: rng.choice([1, 1, -1]) if seed % 3 == 2 else 1])
    turn = Rotation.from_rotvec(rng.normal(size=3) * (seed % 3 == 1)).as_matrix()
    mesh = solid(*[(part @ turn.T).astype(np.float32) for part in parts])
    walls = sum((np.diff(cells, axis=axis) != 0).sum() for axis in range(3))
    assert measures(mesh) == pytest.approx((cells.sum(), walls), rel=3e-4)
    x = rng.uniform(0, 6, (3000, 3))
    distance = mesh.distance(torch.from_numpy(x @ turn.T)).numpy()
    clear = np.abs(distance) > 1e-3
    assert np.array_equal((distance < 0)[clear], cells[tuple(x.astype(int).T)][clear])
    with warnings.catch_warnings(action="error"):
        again = build_domain(mesh.describe())
    assert torch.equal(again.faces, mesh.faces) and torch.equal(again.vertices, mesh.vertices)


def joined():
    unit, ball = box(0, 1), trimesh.creation.icosphere(2, 0.3)
    rng, beside = np.random.default_rng(0), box([1, 0, 0], [2, 1, 1])
    voxels = np.concatenate([box(low, np.add(low, 1)) for low in np.ndindex(3, 3, 3)])
    fin = np.array([[[0, 0, 1], [0, 1, 1], [0, 0.5, 1.1]]])
    pin = trimesh.creation.cylinder(1e-3, 1, sections=4).triangles + np.array([0.5, 0.3, 1.5])
    stud = box([0.4, 0.4, 0.9], [0.6, 0.6, 1.2])
    return {
        "a shared face": ([unit, beside], 2, 10),
        "the same, shuffled": ([rng.permutation(np.r_[unit, beside])], 2, 10),
        "one wall between two rooms": ([unit, beside[beside[..., 0].max(1) > 1]], 2, 10),
        "shuffled voxels": ([rng.permutation(voxels)], 27, 54),
        "a shared edge": ([unit, box([1, 1, 0], [2, 2, 1])], 2, 12),
        "a pocket at the wall": ([unit, box([0.1, 0.1, 0], [0.2, 0.2, 0.5])[:, ::-1]], 0.995, 6.2),
        "a cavity beside an overlap": ([unit, box(0.1, 0.3), box(0.5, 1.5)], 1.867, 10.74),
        "an insert in its cavity": (
            [unit, ball.triangles[:, ::-1] + 0.5, ball.triangles + 0.5],
            1,
            6,
        ),
        "a thin pin": ([unit, pin], 1 + 2e-6, 6 + 4e-3 * 2**0.5),
        "a stud with no bottom": ([unit, stud[stud[..., 2].max(1) > 1]], 1.008, 6.16),
        "a loose fin": ([unit, fin], 1, 6),
        "a stray face": ([unit, fin + 2], 1, 6),
    }


@pytest.mark.parametrize("name", joined())
def test_no_wall_is_left_within_a_solid_and_a_warning_says_so(name):
    parts, volume, area = joined()[name]
    with pytest.warns(fk.AccuracyWarning, match="the mesh was mended: [a-z]"):
        mesh = solid(*parts)
    assert measures(mesh) == pytest.approx((volume, area), rel=1e-7)


def test_an_edge_on_a_face_leaves_the_sign_right_beneath_it():
    turn = Rotation.from_rotvec([np.pi / 4, 0, 0]).as_matrix()
    mesh = solid(box([-2, -2, -2], [2, 2, 0]), box(0, 1) @ turn.T)
    x = torch.tensor([[0.5, 0, -0.5]]).double() + 1e-5 * torch.linspace(-1, 1, 200)[:, None]
    assert torch.allclose(mesh.distance(x), x[:, 2])


SMOOTH = {
    "ball": trimesh.creation.icosphere(3),
    "torus": trimesh.creation.torus(1, 0.3, 32, 16),
    "rod": trimesh.creation.cylinder(0.2, 1, sections=250),
    "globe": trimesh.creation.uv_sphere(count=[16, 18]),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_any_two_triangles_may_be_missing(name):
    shape, rng = SMOOTH[name], np.random.default_rng(0)
    assert len(shape.faces) >= 1000
    creased = shape.face_adjacency[np.argsort(-shape.face_adjacency_angles)[:3]]
    at_a_corner = [rng.choice(own[own >= 0], 2, False) for own in rng.choice(shape.vertex_faces, 8)]
    for pair in [*creased, *at_a_corner, *rng.integers(len(shape.faces), size=(3, 2))]:
        with pytest.warns(fk.AccuracyWarning, match="filled [12] hole"):
            mesh = solid(np.delete(shape.triangles, pair, 0))
        assert measures(mesh)[0] == pytest.approx(shape.volume, rel=2e-4)


def test_a_small_hole_of_many_corners_is_filled_flat():
    rod = trimesh.creation.cylinder(0.2, 3, sections=40)
    mesh = solid(rod.triangles[rod.face_normals[:, 2] < 0.9])
    assert measures(mesh) == pytest.approx((rod.volume, rod.area))


@pytest.mark.parametrize("width", [1e-6, 1e-3])
def test_cracks_are_sewn(width):
    ball, rng = trimesh.creation.icosphere(2), np.random.default_rng(0)
    halves = ball.triangles + width * (ball.triangles_center[:, None, 2:] > 0)
    for cracked in (ball.triangles + rng.uniform(-width, width, ball.triangles.shape), halves):
        with pytest.warns(fk.AccuracyWarning, match="closed cracks"):
            mesh = solid(cracked)
        assert len(mesh.faces) == len(ball.faces)
        assert measures(mesh)[0] == pytest.approx(ball.volume, rel=3 * width)


def test_heat_crosses_where_bodies_were_joined_and_not_along_an_edge(tmp_path):
    mesh = solid(box(0, 1), box([1, 0, 0], [2, 1, 1]), box([2, 1, 0], [3, 2, 1]))
    walls = [{"where": "x == 0", "value": 0}, {"where": "x == 3", "value": 5}, {"flux": 0}]
    problem = fk.Problem(mesh, conductivity=1, source="x < 2", boundary=walls)
    fk.solve(problem, tol=1e-2).save(tmp_path / "a.ckpt")
    found = fk.load(tmp_path / "a.ckpt")([[1.5, 0.5, 0.5], [2.5, 1.5, 0.5]])
    assert found.tolist() == pytest.approx([1.875, 5], rel=0.01)
