"""What every domain promises, checked on every kind of domain."""

import io
import math
from functools import cache
from itertools import product

import numpy as np
import pytest
import torch

from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.registry import build_domain
from fktorch.geometry.sdf.domain import Sdf
from fktorch.randomness import directions, make_generator, uniform
from fktorch.testing import check_domain

PI, INF = math.pi, math.inf


def square(x, y, side):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side]]


def regular(count):
    angle = np.arange(count) * math.tau / count
    return Polygon(np.c_[np.cos(angle), np.sin(angle)])


def cube_mesh(low, high):
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    faces = [[quad[0], *quad[k : k + 2]] for quad in quads for k in (1, 2)]
    return Mesh(list(product(*zip(low, high, strict=True))), faces)


def cube():
    return Box(0, 1, dim=3)


# How to build each domain, its volume and its area.
CASES = {
    "interval": (lambda: Ball([2], 3), 6, 2),
    "disk": (lambda: Ball([1, -2], 2), 4 * PI, 4 * PI),
    "ball": (lambda: Ball(1, 1, dim=4), PI**2 / 2, 2 * PI**2),
    "annulus": (lambda: Shell([0, 1], 1, 2), 3 * PI, 6 * PI),
    "shell": (lambda: Shell([0, 0, 1], 1, 2), 28 * PI / 3, 20 * PI),
    "rectangle": (lambda: Box([0, 1], [2, 2]), 2, 6),
    "box": (lambda: Box([-1, -2, -1], [1, 2, 1]), 16, 40),
    "triangle": (lambda: Polygon([[0, 0], [4, 0], [0, 3]]), 6, 12),
    "frame": (lambda: Polygon(square(0, 0, 4), [square(1, 1, 1)]), 15, 20),
    "islands": (
        lambda: Polygon.from_loops([square(1, 1, 3), square(0, 0, 5), square(2, 2, 1)]),
        17,
        36,
    ),
    "many edges": (lambda: regular(3000), PI, 2 * PI),
    "mesh": (lambda: cube_mesh([0, 0, 0], [1, 2, 1]), 2, 10),
    "sdf distance": (lambda: Sdf("norm(X) - 1", -1, 1, dim=3), 4 * PI / 3, 4 * PI),
    "sdf ellipse": (lambda: Sdf("1e6 * (x^2/4 + y^2 - 1)", -50, 60, dim=2), 2 * PI, 9.688448),
    "sdf square": (lambda: Sdf("max(abs(x), 3 * abs(y) - 2) - 1", -2, 2, dim=2), 4, 8),
    "intervals": (lambda: Ball([0], 1) | Ball([2], 1) | Box([4], [5]), 5, 4),
    "stadium": (
        lambda: Box([0, -1], [2, 1]) | Ball([0, 0], 1) | Ball([2, 0], 1),
        4 + PI,
        4 + 2 * PI,
    ),
    "crescent": (lambda: Ball([0, 0], 2) - Ball([1, 0], 1), 3 * PI, 6 * PI),
    "half disk": (lambda: Ball([0, 0], 1) & Box([0, -INF], [INF, INF]), PI / 2, PI + 2),
    "two cubes": (lambda: cube() | Box([1, 0, 0], [2, 1, 1]), 2, 10),
    "L of boxes": (lambda: Box([0, 0, 0], [2, 1, 1]) | Box([0, 0, 0], [1, 2, 1]), 3, 14),
    "notched cube": (lambda: Box(0, 2, dim=3) - cube(), 7, 24),
    "two balls": (lambda: Ball([0, 0, 0], 1) | Ball([1, 0, 0], 1), 9 * PI / 4, 6 * PI),
    "lens": (lambda: Ball([0, 0, 0], 1) & Ball([1, 0, 0], 1), 5 * PI / 12, 2 * PI),
    "filled shell": (lambda: Shell(0, 1, 2, dim=3) | Ball(0, 1, dim=3), 32 * PI / 3, 16 * PI),
    "bitten cube": (lambda: cube() - Ball(0, 0.8, dim=3), 1 - 0.512 * PI / 6, 6 - 0.16 * PI),
    "dome on a box": (
        lambda: (Ball(0, 1, dim=3) & Box([-INF, -INF, 0], INF)) | Box(-1, [1, 1, 0]),
        4 + 2 * PI / 3,
        16 + PI,
    ),
    "cut by a huge ball": (lambda: cube() & Ball([0.5, 0.5, -999.5], 1000), 0.5, 4),
    "mesh on a box": (lambda: cube() | cube_mesh([0.2, 0.2, 1], [0.7, 0.7, 2]), 1.25, 8),
    "mesh beside a box": (lambda: cube() | cube_mesh([1, 0, 0], [2, 1, 1]), 2, 10),
    "box less a mesh": (lambda: Box(0, 2, dim=3) - cube_mesh([0, 0, 0], [1, 1, 1]), 7, 24),
    "drilled plate": (
        lambda: (
            Box([-1, -1, 0], 1)
            - Sdf("max(sqrt(x^2 + y^2) - 0.5, abs(z - 0.5) - 0.5)", -2, 2, dim=3)
        ),
        4 - PI / 4,
        16 + PI / 2,
    ),
    "square less an sdf": (
        lambda: Box(0, 2, dim=2) - Sdf("x^2 + y^2 - 1", -2, 2, dim=2),
        4 - PI / 4,
        6 + PI / 2,
    ),
}


@cache
def build(name):
    return CASES[name][0]()


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@pytest.fixture
def domain(name):
    return build(name)


def around(domain, count=500):
    return domain.low + domain.size() * (1.4 * uniform(make_generator(1), count, domain.dim) - 0.2)


def slack(domain):
    return 4 * domain.rounding * float(domain.size().max())


def test_inside_has_the_right_volume_and_is_sampled_uniformly(name, domain):
    x = around(domain, 20_000)
    inside = x[domain.distance(x) < 0]
    volume = len(inside) / len(x) * float((1.4 * domain.size()).prod())
    assert volume == pytest.approx(CASES[name][1], rel=4 / math.sqrt(len(inside)))
    drawn = domain.sample(4000, make_generator(2))
    assert (domain.distance(drawn) < 0).all()
    assert ((drawn >= domain.low) & (drawn <= domain.high)).all()
    for power in (1, 2):
        error = (drawn**power).std(0) * math.sqrt(1 / len(drawn) + 1 / len(inside))
        assert (((drawn**power).mean(0) - (inside**power).mean(0)).abs() < 4.5 * error).all()


def test_boundary_samples_and_normals_obey_the_divergence_theorem(name, domain):
    _, volume, area = CASES[name]
    x = domain.sample_boundary(4000, make_generator(3))
    assert domain.distance(x).abs().max() <= slack(domain)
    normal = domain.project(x).normal
    flux = torch.cat([normal, (x - x.mean(0)) * normal - volume / area], 1)
    assert (flux.mean(0).abs() < 4.5 * flux.std(0) / math.sqrt(len(x)) + 2e-3).all()
    assert domain.distance(domain.sample_pieces(200, make_generator(3))).abs().max() <= slack(
        domain
    )


def test_the_public_contract(domain):
    check_domain(domain)


def test_no_false_wall(domain):
    step = 1e-4 * float(domain.size().max())
    x = around(domain, 300)
    point = domain.project(x).point
    probes = step * directions(make_generator(5), 400, domain.dim)
    signs = domain.distance((point[:, None] + probes).flatten(0, 1)).view(len(x), -1)
    assert (signs < 0).any(1).all()
    assert (signs > 0).any(1).double().mean() > 0.99  # a cusp is too narrow to probe
    point = domain.sample_boundary(300, make_generator(5))
    for side in (-step, step):
        back = domain.project(point + side * domain.project(point).normal).point
        assert ((back - point).norm(dim=1) < 0.02 * step).double().mean() > 0.97


def test_any_batch_gets_the_same_answers(domain):
    x = around(domain, 40).float()
    expected = domain.distance(x.double())
    for batch in (x, x.T.contiguous().T, x[:1], x[:0]):
        before, count = batch.clone(), len(batch)
        with torch.inference_mode():
            distance, walls, (point, normal) = (
                domain.distance(batch),
                domain.walls(batch),
                domain.project(batch),
            )
        assert {t.dtype for t in (distance, walls, point, normal)} == {torch.float32}
        assert point.shape == normal.shape == batch.shape and len(walls) == count
        assert torch.allclose(distance.double(), expected[:count], atol=2e-6)
        assert torch.equal(batch, before)


def test_samples_depend_on_the_generator_alone(domain):
    state = torch.get_rng_state()
    for draw in (domain.sample, domain.sample_boundary, domain.sample_pieces):
        with torch.device("meta"):
            first = draw(50, make_generator(6))
            domain.project(first + 0.01), domain.walls(first)
        assert not torch.equal(first, draw(50, make_generator(7)))
        assert torch.equal(first, draw(50, make_generator(6)))
        assert first.dtype == torch.float64 and first.shape == (50, domain.dim)
        assert draw(0, make_generator(6)).shape == (0, domain.dim)
    assert torch.equal(state, torch.get_rng_state())


def test_rescaled_domain_survives_saving(domain):
    center, x = domain.low + 0.3, around(domain, 100)
    moved, file = domain.rescaled(center, 7.0), io.BytesIO()
    torch.save(moved.describe(), file)
    file.seek(0)
    with torch.device("meta"):
        loaded = build_domain(torch.load(file, weights_only=True))
    for copy in (moved, loaded):
        assert (7 * copy.distance((x - center) / 7) - domain.distance(x)).abs().max() <= slack(
            domain
        )
        assert torch.allclose(7 * copy.high + center, domain.high)
        assert 7 * copy.thickness == pytest.approx(domain.thickness, rel=0.2)
    assert torch.allclose(*(copy.sample(20, make_generator(8)) for copy in (moved, loaded)))


def test_outline_traces_the_boundary(name, domain):
    outline = domain.outline()
    assert (outline is not None) == (domain.dim == 2 and "sdf" not in name)
    if outline is None:
        return
    assert float(outline.length.sum()) == pytest.approx(CASES[name][2], rel=1e-6)
    assert torch.equal(outline.end, outline.start[outline.next])
    assert torch.equal(outline.loop, outline.loop[outline.next])
    turning = outline.loop.bincount(PI - outline.angle + outline.sweep)
    assert torch.allclose(turning, math.tau * (1 - 2 * outline.hole.double()))
    piece, t = torch.arange(len(outline)), torch.full((len(outline),), 0.3).double()
    inward = outline.point(piece, t) - 1e-6 * outline.normal(piece, t)
    assert (domain.distance(inward) + 1e-6).abs().max() < 1e-12
    lines = outline.polylines()
    area = (
        sum((line[:-1, 0] * line[1:, 1] - line[1:, 0] * line[:-1, 1]).sum() for line in lines) / 2
    )
    assert float(area) == pytest.approx(CASES[name][1], rel=1e-3)
