import math

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given, settings, strategies as st
from torch.overrides import TorchFunctionMode

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.planar.polygon import MAX_EDGES, Polygon
from fktorch.randomness import make_generator, uniform

SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4]]
HALF_STEPS = torch.cartesian_prod(*[torch.arange(-1, 5.1, 0.5).double()] * 2)


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64)


def signed_distance(shape, x):
    sign = 1 - 2 * shapely.contains_xy(shape, *x.numpy().T)
    return torch.from_numpy(sign * shapely.distance(shape.boundary, shapely.points(x.numpy())))


def star(count, roughness):
    angle = np.arange(count) * math.tau / count
    radius = 1 + 0.3 * np.sin(7 * angle) + roughness * np.random.default_rng(0).random(count)
    return np.c_[radius * np.cos(angle), radius * np.sin(angle)]


def test_sign_level_with_a_vertex():
    diamond = Polygon([[1, 0], [0, 1], [-1, 0], [0, -1]])
    assert diamond.distance(points([-2, 0], [0, 0])).tolist() == pytest.approx([1, -(0.5**0.5)])


def test_normal_on_a_slanted_side():
    point, normal = Polygon([[0, 0], [4, 0], [0, 3]]).project(points([2, 1.5]))
    assert torch.allclose(point, points([2, 1.5])) and torch.allclose(normal, points([0.6, 0.8]))


@pytest.mark.parametrize(
    "vertices",
    [
        SQUARE,
        SQUARE[::-1],
        SQUARE + SQUARE[:1] * 2,
        SQUARE * 2,
        SQUARE * 2 + SQUARE[:1],
        [[0, 0], [4, 0], [4, 0], [4, 1e-15], [4, 2], [4, 4], [0, 4]],
        np.array(SQUARE, dtype=np.float32),
        torch.tensor(SQUARE),
    ],
)
def test_harmless_defects_change_nothing(vertices):
    expected = Box([0, 0], [4, 4]).distance(HALF_STEPS)
    assert (Polygon(vertices).distance(HALF_STEPS) - expected).abs().max() < 1e-14


@pytest.mark.parametrize(
    ("vertices", "holes", "message"),
    [
        ([[0, 0], [2, 2], [2, 0], [0, 2]], [], r"crosses itself at 1 place, \(1, 1\)"),
        ([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]], [], r"crosses itself .* \(1, 1\)"),
        (SQUARE, [[[3, 1], [5, 1], [5, 2], [3, 2]]], "crosses itself at 2 places"),
        (SQUARE, [[[3, 1], [4, 1], [5, 2], [4, 3]]], "crosses itself at 2 places"),
        (SQUARE, [[[0, 1], [1, 1], [0, 2]]], r"runs along itself at 1 place, \(0, 1.5\)"),
        (SQUARE, [[[5, 5], [6, 5], [5, 6]]], "hole 1 lies outside"),
        (SQUARE, [[[1, 1], [3, 1], [2, 3]], [[2, 2], [2.1, 2], [2, 2.1]]], "hole 2 lies inside"),
        ([[0, 0], [1, 1], [2, 2]], [], "runs along"),
        ([[0, 0], [1, 1], [0, 0]], [], "at least 3"),
        ([[0, 0], [1, math.nan], [2, 0]], [], "point 2 must be finite"),
        ([[0, 0, 0], [1, 1, 0], [2, 0, 0]], [], r"list of \[x, y\]"),
        (SQUARE, [[1, 1], [2, 1], [1, 2]], r"hole 1 must be a list of \[x, y\]"),
        (np.random.default_rng(0).random((20_000, 2)), [], r"at least \d+ places"),
        (np.zeros((MAX_EDGES + 1, 2)), [], "limit"),
    ],
)
def test_refusals(vertices, holes, message):
    with pytest.raises(InputError, match=message):
        Polygon(vertices, holes)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=3, max_size=7))
def test_lattice_polygons_are_right_or_rightly_refused(vertices):
    shape = shapely.Polygon(vertices + vertices[:1])
    try:
        distance = Polygon(vertices).distance(HALF_STEPS)
    except InputError:
        assert not shape.is_valid
    else:
        assert (
            distance - signed_distance(shapely.make_valid(shape), HALF_STEPS)
        ).abs().max() < 1e-12


def test_holes_may_touch_at_points():
    holes = [[[0, 2], [1, 1.5], [1, 2]], [[2, 2], [3, 3], [2, 3]], [[2, 2], [3, 2], [3, 2.5]]]
    expected = signed_distance(shapely.Polygon(SQUARE, holes), HALF_STEPS / 2 + 1)
    assert (Polygon(SQUARE, holes).distance(HALF_STEPS / 2 + 1) - expected).abs().max() < 1e-12


@pytest.mark.parametrize(("count", "roughness"), [(33, 0.5), (700, 0), (5000, 0.3)])
def test_index_agrees_with_shapely(count, roughness):
    vertices, x = star(count, roughness), 4 * uniform(make_generator(0), 1500, 2) - 2
    expected = signed_distance(shapely.Polygon(vertices), x)
    assert (Polygon(vertices).distance(x) - expected).abs().max() < 1e-12


def test_many_nested_loops():
    corners = np.array(SQUARE) - 2.0
    loops = [corners * s + [5 * i, 5 * j] for i in range(9) for j in range(9) for s in (0.5, 1)]
    shape = shapely.MultiPolygon([(a, [b]) for a, b in zip(loops[1::2], loops[::2], strict=True)])
    polygon, x = Polygon.from_loops(loops), 50 * uniform(make_generator(0), 2000, 2) - 5
    assert (polygon.distance(x) - signed_distance(shape, x)).abs().max() < 1e-12
    assert int(polygon.outline().hole.sum()) == 81


class Work(TorchFunctionMode):
    """Counts the numbers that torch's products of tensors give."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if "mul" in function.__name__:
            self.count += result.numel()
        return result


def test_work_grows_slowly_with_the_edges():
    counts = []
    for edges in (2000, 20_000):
        polygon = Polygon(star(edges, 0))
        with Work() as work:
            polygon.distance(uniform(make_generator(0), 2000, 2))
        counts.append(work.count)
    assert 2000 < counts[1] < 2 * counts[0]


def test_float32_sign_beside_a_thin_slit_far_from_the_origin():
    slit = [[0, 0], [4, 0], [4, 2], [1, 2], [4, 2 + 1e-7], [4, 4], [0, 4]]
    shift = points(5e5, 4e6)
    polygon = Polygon(points(*slit) + shift).rescaled(shift, 4.0)
    assert (polygon.distance(0.01 + 0.98 * uniform(make_generator(0), 5000, 2).float()) < 0).all()


def test_outline_knows_corners_and_holes():
    ell = [[0, 0], [0, 4], [2, 4], [2, 2], [4, 2], [4, 0]]
    outline = Polygon(ell, [[[1, 1], [1.1, 1], [1, 1.1]]]).outline()
    assert outline.hole.tolist() == [False, True]
    reentrant = (outline.angle > math.pi) & (outline.loop == 0)
    assert outline.end[reentrant].tolist() == [[2, 2]]
    assert float(outline.angle[reentrant]) == pytest.approx(1.5 * math.pi)


def test_pieces_favour_a_small_hole():
    polygon = Polygon(SQUARE, [[[2, 2], [2.01, 2], [2, 2.01]]])
    x = polygon.sample_pieces(1000, make_generator(0))
    assert 0.3 < ((x - 2).norm(dim=1) < 0.1).double().mean() < 0.5
