import math
from itertools import product

import pytest
import torch
from hypothesis import given, settings, strategies as st

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box, Space
from fktorch.geometry.csg.domain import Difference, Intersection, Union
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.sdf.domain import Sdf
from fktorch.randomness import directions, make_generator, uniform

INF = math.inf
KINDS = {"|": Union, "&": Intersection, "-": Difference}


def at(domain, *point):
    return float(domain.distance(torch.tensor([point], dtype=torch.float64)))


def box_mesh(low, high):
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    faces = [[quad[0], *quad[k : k + 2]] for quad in quads for k in (1, 2)]
    return Mesh(list(product(*zip(low, high, strict=True))), faces)


def leaf(kind, corner, sides, unit, shift):
    low = shift + unit * torch.tensor(corner).double()
    high, radius = low + unit * torch.tensor(sides).double(), unit * sides[0]
    if kind == "triangle":
        return Polygon([low.tolist(), [high[0], low[1]], [low[0], high[1]]])
    if kind == "shell":
        return Shell(low, radius, radius + unit)
    return Ball(low, radius) if kind == "ball" else {"box": Box, "mesh": box_mesh}[kind](low, high)


def trees(dim, kinds):
    """Shapes on a coarse lattice, so that they often touch, coincide or are tangent."""
    corner, sides = (st.tuples(*[st.integers(*ends)] * dim) for ends in ((0, 2), (1, 2)))
    shape = st.tuples(st.sampled_from(kinds), corner, sides)
    pair = st.tuples(st.sampled_from("||&-"), shape, shape)
    return st.tuples(st.sampled_from("||&-"), pair, shape | pair)


def realise(tree, unit, shift, combine):
    if tree[0] not in KINDS:
        return leaf(*tree, unit, shift)
    return combine(tree[0], *(realise(part, unit, shift, combine) for part in tree[1:]))


class Naive:
    """The minimum and maximum of distances, whose sign is right everywhere but on a seam."""

    def __init__(self, sign, *parts):
        self.sign, self.parts = sign, parts

    def distance(self, x):
        a, b = (part.distance(x) for part in self.parts)
        return {"|": a.minimum(b), "&": a.maximum(b), "-": a.maximum(-b)}[self.sign]

    def everything(self):
        nested = [part.everything() if isinstance(part, Naive) else [part] for part in self.parts]
        return [self, *nested[0], *nested[1]]


def check_against_naive(tree, dim, unit, shift):
    generator, naive = make_generator(0), realise(tree, unit, shift, Naive)
    x = shift + unit * (8 * uniform(generator, 4000, dim) - 3)
    try:
        domain = realise(tree, unit, shift, lambda sign, *parts: KINDS[sign](*parts))
    except InputError as error:
        steps = [step for step in naive.everything() if isinstance(step, Naive)]
        if "empty" in str(error):
            assert any((step.distance(x) > 0).all() for step in steps)
        else:
            assert "false wall" in str(error) and str(tree).count("mesh") > 1
        return
    assert torch.equal(domain.distance(x) < 0, naive.distance(x) < 0)
    # Seams lie on the parts' boundaries; so must every projection, and never on a seam.
    parts = [part for part in naive.everything() if not isinstance(part, Naive)]
    on_parts = torch.cat([part.sample_boundary(100, generator) for part in parts])
    projected = domain.project(torch.cat([x[:100], on_parts[::4]])).point
    assert domain.distance(projected).abs().max() < 2e-5 * unit
    points = torch.cat([on_parts, projected.unique(dim=0)])  # many end on the tip of one cusp
    # Probes at several distances, since the gap between tangent parts is narrow.
    probes = unit * directions(generator, 120, dim) * 10 ** (-1 - 4 * uniform(generator, 120, 1))
    around = naive.distance((points[:, None] + probes).flatten(0, 1)).view(len(points), -1) < 0
    one_sided = around.all(1) | ~around.any(1)
    assert (one_sided & (domain.distance(points).abs() < 1e-7 * unit)).double().mean() < 0.02


FRAMES = st.sampled_from([(1.0, 0.0), (0.1, 0.7), (1e-9, 0.0), (0.3, 4e6)])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(trees(2, ["box", "ball", "shell", "triangle"]), FRAMES)
def test_random_combinations_in_the_plane(tree, frame):
    check_against_naive(tree, 2, *frame)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(trees(3, ["box", "box", "ball", "shell", "mesh"]), FRAMES)
def test_random_combinations_in_space(tree, frame):
    check_against_naive(tree, 3, *frame)


@pytest.mark.parametrize("dim", [1, 2, 3, 30])
def test_touching_boxes_have_no_wall_between_them(dim):
    rest = [0.5] * (dim - 1)
    first = Box(0, [0.1 + 0.2] + [1] * (dim - 1))
    for start in (0.3, 0.3 + 2e-16, 0.3 - 1e-9):
        both = first | Box([start] + [0] * (dim - 1), 1)
        assert both.exact_distance and at(both, 0.3, *rest) == pytest.approx(-0.3, abs=1e-12)


def test_a_real_gap_stays_a_wall():
    assert at(Box(0, 1, dim=3) | Box([1 + 1e-8, 0, 0], 2), 1 + 5e-9, 0.5, 0.5) > 0


def test_mesh_saved_in_float32_joins_a_box():
    mesh = box_mesh([0, 0, float(torch.tensor(0.3))], [1, 1, 1])
    assert at(Box(0, [1, 1, 0.3]) | mesh, 0.5, 0.5, 0.3) == pytest.approx(-0.3, abs=1e-6)


def test_a_flush_cut_removes_the_face():
    assert at(Box(0, 2, dim=3) - Box(0, 1, dim=3), 0, 0.5, 0.5) == pytest.approx(0.5)
    drill = Sdf("max(x^2 + y^2 - 0.25, abs(z) - 0.5)", -1, 1, dim=3)
    assert at(Box([-1, -1, -0.5], [1, 1, 0.5]) - drill, 0, 0, 0.5) > 0


def test_cutting_a_part_out_and_putting_it_back():
    whole, part = Box(-2, 2, dim=3), box_mesh([-1, -1, -1], [1, 1, 1])
    assert at((whole - part) | part, 1, 0, 0) == pytest.approx(-1)


def test_a_ball_tangent_to_a_mesh_adds_no_point():
    both = box_mesh([0, 0, 0], [4, 1, 1]) & (Ball([0.5, 0.5, 2], 1) | Ball([4, 0.5, 0.5], 1))
    assert both.project(torch.tensor([[0.5, 0.5, 1.1]]).double()).point[0, 0] > 2.9


def test_all_of_space():
    assert at(Space(3) | Ball(0, 1, dim=3), 1, 0, 0) == -INF
    assert at(Box([0, -INF], INF) | Box(-INF, [0, INF]), 0, 0) == -INF


def test_projection_onto_a_crease():
    both = Ball([0, 0, 0], 1) | Ball([1, 0, 0], 1)
    x = torch.tensor([[0.5, 0.7, 0], [0.5, 0, 0]], dtype=torch.float64)
    point = both.project(x).point
    assert (point - x).norm(dim=1).tolist() == pytest.approx([0.75**0.5 - 0.7, 0.75**0.5])


def test_samples_drawn_one_at_a_time_are_uniform():
    for dim in (2, 3):
        both = Box(0, 1, dim=dim) | Box([2] + [0] * (dim - 1), [5] + [1] * (dim - 1))
        generator = make_generator(0)
        x = torch.cat([both.sample(1, generator) for _ in range(600)])
        assert float((x[:, 0] < 1).double().mean()) == pytest.approx(0.25, abs=0.06)


def test_balls_in_many_dimensions_are_sampled():
    x = (Ball(0, 1, dim=50) | Ball(3, 2**0.02, dim=50)).sample(2000, make_generator(0))
    assert float((x[:, 0] < 1.5).double().mean()) == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize("dim", [2, 3])
def test_pieces_favour_a_small_hole(dim):
    x = (Box(-1, 1, dim=dim) - Ball(0, 0.01, dim=dim)).sample_pieces(1000, make_generator(0))
    assert 0.3 < (x.norm(dim=1) < 0.02).double().mean() < 0.6


@pytest.mark.parametrize("dim", [2, 3])
def test_unbounded_results(dim):
    rest = [0] * (dim - 1)
    outside = Space(dim) - Ball(0, 1, dim=dim)
    assert not outside.bounded and outside.outline() is None
    assert at(outside, 1e6, *rest) == 1 - 1e6 and at(outside, 0.25, *rest) == 0.75
    slab = Box([0] + [-INF] * (dim - 1), INF) - Box([2] + [-INF] * (dim - 1), INF)
    assert at(slab, 0.5, *rest) == -0.5 and slab.thickness == pytest.approx(1, rel=0.05)
    assert (slab & Ball(0, 1, dim=dim)).bounded
    with pytest.raises(InputError, match="region"):
        outside.sample(1, make_generator(0))


def test_outline_has_the_angles_where_parts_cross():
    outline = (Ball([0, 0], 1) | Ball([1, 0], 1)).outline()
    corners = (outline.angle - math.pi).abs() > 1e-9
    assert outline.angle[corners].tolist() == pytest.approx([4 * math.pi / 3] * 2)
    assert outline.end[corners, 0].tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball([0, 0], 1) & Ball([2, 0], 1), "empty"),
        (lambda: Ball([0, 0, 0], 1) & Ball([1.5, 1.5, 0], 1), "empty"),
        (lambda: Box(0, 1, dim=3) - Box(0, 1, dim=3), "empty"),
        (lambda: Box(0, 1, dim=2) - Sdf("norm(X) - 2", -2, 2, dim=2), "empty"),
        (lambda: Ball([0, 0], 1) | Ball([0, 0, 0], 1), "same dimension"),
        (lambda: Ball([0, 0], 1) | 3, "must be a domain"),
        (Union, "needs 1 to"),
        (
            lambda: box_mesh([0, 0, 0], [1, 1, 1]) | box_mesh([1, 0.98, 0.98], [2, 2, 2]),
            "false wall",
        ),
        (lambda: Box([1, 0], 2) | Sdf("max(abs(X)) - 1", -2, 2, dim=2), "false wall"),
        (
            lambda: box_mesh([0, 0, 0], [1, 1, 1.00002]) | box_mesh([0, 0, 1], [1, 1, 2]),
            "false wall",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
