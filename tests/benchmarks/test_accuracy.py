"""The accuracy benchmark's scores and finite elements, against mathematics."""

import math

import pytest
import torch

from experiments.benchmarks.scoring import Scorer, cole_hopf, load


def test_best_constant_on_the_disk():
    # 1 − r² is uniform on [0, 1], so its deviation is half its root mean square.
    assert Scorer("disk-poisson").best_constant() == pytest.approx(0.5, abs=3e-3)


def test_burgers_meets_its_published_slope():
    # Basdevant et al. (1986) give the shock's steepest slope.
    x, t = torch.tensor([[1e-6]]).double(), torch.tensor([1.6037 / math.pi]).double()
    assert float(cole_hopf(x, t)) / 1e-6 == pytest.approx(-152.00516, abs=1e-3)


def test_point_score_is_the_largest_error():
    assert Scorer("l-shape-torsion")(lambda x: 0 * x[:, 0]) == {"error": 0.13105}


@pytest.mark.parametrize(
    ("name", "graded", "order"),
    [
        ("disk-smooth", False, 3),
        ("cubic-2d", False, 3),
        ("disk-dirichlet", True, 3),
        ("mixed-rectangle", False, 1),
        ("mixed-rectangle", True, 3),
    ],
)
def test_finite_elements_converge_at_their_order(name, graded, order):
    pytest.importorskip("skfem")
    from experiments.benchmarks import fem_peer

    score, errors = Scorer(name), []
    score.points, score.exact = score.points[:20_000], score.exact[:20_000]
    for level in (2, 3):
        mesh = fem_peer.make_mesh(fem_peer.SHAPES[name], level, graded)
        errors.append(score(fem_peer.interpolant(*fem_peer.solve(load(name), mesh)))["error"])
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)
