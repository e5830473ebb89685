"""Solids that are cut at random keep their volume, and their rules keep Gauss's theorem."""

import math

import manifold3d
import pytest
import torch
import trimesh

import fktorch as fk
from fktorch.geometry.polyhedra.shards import WALL, ShardFacets, Shards
from fktorch.geometry.polyhedra.simplices import gauss_rule
from fktorch.geometry.polyhedra.solids import Faceter, corners_of
from fktorch.problems.body import Body
from fktorch.randomness import directions, make_generator
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import facet_rule, volume_rule


def tube():
    mesh = trimesh.creation.annulus(0.8, 1, 0.5, sections=12)
    mesh.apply_transform(trimesh.transformations.rotation_matrix(1, [1, 2, 3]))
    return fk.Mesh(mesh.vertices, mesh.faces)


SHAPES = {
    "line": (lambda: fk.Sdf("abs(x**2 - 1) - 0.5", [-2], [2]), 2 * (1.5**0.5 - 0.5**0.5), 1e-9),
    "ring": (lambda: fk.Shell([3, 1], 0.5, 1), 0.75 * math.pi, 1e-9),
    "ellipse": (lambda: fk.Sdf("x**2 / 4 + y**2 - 1", -3, 3, dim=2), 2 * math.pi, 1e-7),
    "steps": (lambda: fk.Box(0, [1, 1, 0.1 + 0.2]) | fk.Box([0.5, 0, 0.3], [2, 1, 1]), 1.35, 1e-12),
    "bitten": (lambda: fk.Box(0, 1, dim=3) - fk.Ball(0, 0.5, dim=3), 1 - math.pi / 48, 1e-6),
    "tube": (tube, 3 * 0.36 * 0.5, 1e-6),
}


@pytest.mark.parametrize("name", SHAPES)
def test_random_cuts(name):
    make, volume, accuracy = SHAPES[name]
    domain, generator = make(), make_generator(0, name)
    half = {"domain": fk.Box(domain.low - 1, (domain.low + domain.high) / 2 + 0.1), "source": 1}
    scaled, dim = fk.Problem(domain, 0, 0, materials=[half]).scaled, domain.dim
    cells = Dissection.whole(Body(scaled))
    for _ in range(5):
        ways = directions(generator, len(cells), dim)
        planes = torch.cat([ways, (ways * cells.center[:, :dim]).sum(1, keepdim=True)], 1)
        cells = cells.cut(torch.arange(len(cells)), planes)[0]
    assert len(cells) > 30
    assert float(cells.volume.sum()) * scaled.frame.scale**dim == pytest.approx(volume, accuracy)
    again = Dissection.along(cells.body, cells.partition)
    torch.testing.assert_close(again.center, cells.center)

    inside, facets = volume_rule(cells, 6), facet_rule(cells, cells.contacts, 6)
    way = directions(generator, 1, dim)[0]
    sources = cells.gathered(inside.weight * 6 * (inside.x @ way) ** 5, inside.sides[:, 0])
    flux, shared = facets.weight * (facets.x @ way) ** 6 * (facets.normal @ way), facets.sides[:, 1]
    flows = cells.gathered(flux, facets.sides[:, 0])
    flows -= cells.gathered(flux[shared >= 0], shared[shared >= 0])
    assert ((sources - flows).abs() < 1e-4 * cells.volume + 1e-7).all()


@pytest.mark.parametrize(
    ("where", "area", "accuracy"),
    [
        ("z == 0 and 0.21 < x < 0.57 and y < 0.33", 0.36 * 0.33, 1e-4),
        ("z == 0 and norm([x - 0.3, y - 0.6]) < 0.004", math.pi * 0.004**2, 3e-3),
        ("x + y + z < 1", 1.5, 1e-5),
    ],
)
def test_facets_follow_the_borders_of_parts(where, area, accuracy):
    parts = [{"where": where, "value": 1}, {"flux": 0}]
    facets = Body(fk.Problem(fk.Box(0, 1, dim=3), 0, parts).scaled).facets
    own = facets.take((facets.beyond == WALL) & (facets.label == 0))
    assert float(own.area.sum()) / 4 == pytest.approx(area, accuracy)
    assert float(facets.area.sum()) / 4 == pytest.approx(6, 1e-12)


def test_a_fine_mesh_is_simplified_and_keeps_its_volume():
    mesh = trimesh.creation.icosphere(6)
    body = Body(fk.Problem(fk.Mesh(mesh.vertices, mesh.faces), 1, 0).scaled)
    assert len(body.facets.area) < len(mesh.faces) / 3
    assert float(Dissection.whole(body).volume) == pytest.approx(mesh.volume, 3e-5)


def test_edges_of_two_shards_do_not_cancel_when_a_rounding_apart():
    box = torch.tensor(trimesh.creation.box().triangles)
    spans = ([0.87, -1, 0], [2, 1, 1]), ([0, -1, 0], [math.nextafter(0.87, 0), 1, 1])
    corners = torch.cat([box.new_tensor(a).where(box < 0, box.new_tensor(b)) for a, b in spans])
    normal = torch.tensor(trimesh.creation.box().face_normals).repeat(2, 1)
    shard = torch.arange(2).repeat_interleave(len(box))
    boxes = Shards.whole(ShardFacets(corners, normal, shard, torch.full_like(shard, WALL), shard))
    halves = boxes.cut(box.new_tensor([[0, 1, 0, 0]] * 2), torch.tensor([2, 3]), 1e-9)
    # The edges of a closed face add up to nothing.
    edges = halves.ends[:, 1] - halves.ends[:, 0]
    assert torch.zeros_like(edges).index_add_(0, halves.face, edges).abs().max() < 1e-12


@pytest.mark.parametrize("order", range(1, 7))
def test_a_triangles_rule_is_exact_to_its_degree(order):
    points, weights = gauss_rule(3, order)
    for a in range(2 * order - 1):
        for b in range(2 * order - 1 - a):
            mean = 2 * math.factorial(a) * math.factorial(b) / math.factorial(a + b + 2)
            assert float(weights @ (points[:, 0] ** a * points[:, 1] ** b)) == pytest.approx(
                mean, 1e-13
            )


def test_what_manifold3d_rejects_gets_a_message():
    faceter = Faceter(torch.zeros(3).double(), 1.0, fk.Box(-2, 2, dim=3))
    with pytest.raises(fk.InputError, match=r"Not manifold.*mesh editor"):
        faceter.solid(fk.Mesh.quietly(torch.eye(3), [[0, 1, 2], [2, 1, 0]], mended=True))
    # These fail only when the solid is first used.
    with pytest.raises(fk.InputError, match=r"Non-finite.*mesh editor"):
        corners_of(manifold3d.Manifold.cube().scale([math.inf] * 3))
    faceter = Faceter(torch.full((3,), math.inf).double(), 1.0, fk.Box(-2, 2, dim=3))
    with pytest.raises(fk.InputError, match=r"Non-finite.*mesh editor"):
        faceter.solid(fk.Ball(0, 1, dim=3))
