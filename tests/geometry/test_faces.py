import math

import numpy as np
import pytest
import torch
import trimesh

import fktorch as fk
from fktorch.geometry.faces.finding import faces_of
from fktorch.randomness import make_generator

PI = math.pi
RING = trimesh.creation.annulus(1, 2, 3, sections=48)


def table(domain):
    return np.array([[face.area, *face.centre, *face.normal] for face in fk.faces(domain)])


def test_a_box_has_its_largest_faces_first_and_equal_ones_by_place():
    expected = [
        [6, 0, 1, 1.5, -1, 0, 0],
        [6, 1, 1, 1.5, 1, 0, 0],
        [3, 0.5, 0, 1.5, 0, -1, 0],
        [3, 0.5, 2, 1.5, 0, 1, 0],
        [2, 0.5, 1, 0, 0, 0, -1],
        [2, 0.5, 1, 3, 0, 0, 1],
    ]
    assert table(box := fk.Box([0, 0, 0], [1, 2, 3])) == pytest.approx(np.array(expected))
    assert table(fk.Space(3) - box)[:, 4:] == pytest.approx(-np.array(expected)[:, 4:])


@pytest.mark.parametrize("seed", range(4))
def test_a_meshs_faces_depend_on_its_shape_alone(seed):
    rng = np.random.default_rng(seed)
    turn, size = np.linalg.qr(rng.normal(size=(3, 3)))[0], 10 ** rng.uniform(-3, 3)
    vertices = size * (RING.vertices @ turn.T + rng.normal(size=3))
    mesh = fk.Mesh(vertices, RING.faces)
    found, side, disc = table(mesh), 96 * math.sin(PI / 48), 24 * math.sin(PI / 24)
    assert found[:, 0] / size**2 == pytest.approx([6 * side, 3 * side, 3 * disc, 3 * disc])
    assert np.abs(found[:, 4:] @ turn[:, 2]) == pytest.approx([0, 0, 1, 1], abs=1e-9)
    assert table(fk.Mesh(vertices, rng.permutation(RING.faces))) == pytest.approx(found)
    x = mesh.sample_boundary(4000, make_generator(seed))
    shares = faces_of(mesh).at(x).bincount() / len(x)
    assert shares.tolist() == pytest.approx(found[:, 0] / found[:, 0].sum(), abs=0.03)


def test_combinations_join_flush_faces_and_part_those_that_are_cut():
    ell = fk.Box([0, 0, 0], [2, 1, 1]) | fk.Box([0, 1, 0], [1, 2, 1])
    assert table(ell)[:, 0] == pytest.approx([3, 3, 2, 2, 1, 1, 1, 1])
    halves = fk.Mesh(RING.vertices, RING.faces) - fk.Box([-3, -3, -0.5], [3, 3, 0.5])
    side, disc = 96 * math.sin(PI / 48), 72 * math.sin(PI / 24)
    assert table(halves)[:, 0] == pytest.approx([2 * side] * 2 + [disc] * 4 + [side] * 2)


def test_an_outline_has_its_stretches_between_corners():
    half = fk.Ball([0, 0], 1) & fk.Box([-2, 0], [2, 2])
    assert table(half) == pytest.approx(np.array([[PI, 0, 2 / PI, 0, 2 / PI], [2, 0, 0, 0, -1]]))
    assert faces_of(half).at(torch.tensor([[0.0, 0.6], [0.3, -4]])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("domain", "message"),
    [
        (fk.Box(0, 1, dim=4), "two or three dimensions"),
        (fk.Box([0, 0, 0], [1, 1, math.inf]), "unbounded"),
        (fk.Sdf("x^2 + y^2 - 1", [-2, -2], [2, 2]), "no edges"),
    ],
)
def test_other_domains_say_why_they_have_none(domain, message):
    with pytest.raises(fk.InputError, match=message):
        fk.faces(domain)
