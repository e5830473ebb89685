import math

import numpy as np
import pytest
import torch

from fktorch.errors import InputError
from fktorch.geometry.ball import Ball
from fktorch.geometry.registry import build_domain
from fktorch.geometry.sdf.domain import Sdf
from fktorch.randomness import make_generator, uniform


@pytest.mark.parametrize(
    ("formula", "reach"),
    [
        ("x^2 + y^2 - 1", 1),
        ("1e-12 * (x^2 + y^2 - 1)", 1e4),
        ("1 - 1 / (x^2 + y^2)", 2),
        ("exp(3 * norm(X)) - exp(3)", 5),
        ("tanh(4 * (norm(X) - 1))", 3),
        ("(norm(X) - 1) * (2 + x / 2)", 2),
        (lambda x: (x * x).sum(1, keepdim=True) - 1, 2),
        (lambda x: np.hypot(*x.numpy().T) - 1, 2),
        (lambda x: x[:, 0].detach() ** 2 + x[:, 1] ** 2 - 1, 2),
    ],
)
def test_any_level_set_of_the_disk_gives_the_disk(formula, reach):
    with torch.inference_mode():
        domain, disk = Sdf(formula, -reach, reach, dim=2), Ball([0, 0], 1)
        x = 3 * uniform(make_generator(0), 2000, 2) - 1.5
        x[0] = 0
        true = disk.distance(x)
        ratio = domain.distance(x) / true
        assert ratio.max() <= 1 and ratio[true < 0].min() > 0.2 and ratio.min() > 0
        point = domain.project(x).point
        assert ((point - x).norm(dim=1) - true.abs()).abs().max() < 1e-2
        assert disk.distance(point).abs().max() < 1e-12
        for side in (-1e-4, 1e-4):
            assert (domain.walls((1 + side) * point) / side - 1).abs().max() < 1e-2
    assert domain.high.max() < 1.1 and domain.high.min() >= 1
    assert domain.thickness == pytest.approx(1, abs=0.1)


def test_a_true_distance_loses_nothing_in_any_units():
    domain = Sdf("sqrt((x - 5e5)^2 + (y - 4e6)^2) - 1", [5e5 - 2, 4e6 - 2], [5e5 + 2, 4e6 + 2])
    moved = domain.rescaled(torch.tensor([5e5, 4e6]).double(), 2.0)
    assert float(moved.distance(torch.tensor([[0.25, 0.0]]))) == pytest.approx(-0.25, rel=1e-6)
    tiny = Sdf("abs(x) - 1e-9", [-2e-9], [2e-9])
    assert float(tiny.distance(torch.tensor([[5e-10]]))) == pytest.approx(-5e-10, rel=1e-6, abs=0)


def test_a_small_distant_part_is_kept():
    domain = Sdf("min(norm(X) - 1, sqrt((x - 30)^2 + y^2) - 0.2)", -40, 40, dim=2)
    assert 30.2 <= domain.high[0] < 30.3
    share = (domain.sample_boundary(4000, make_generator(0))[:, 0] > 2).double().mean()
    assert float(share) == pytest.approx(1 / 6, abs=0.025)
    assert math.exp(domain.log_area()) == pytest.approx(2.4 * math.pi, rel=0.03)


def test_an_ellipsoid_in_twenty_dimensions():
    domain = Sdf("sum(X^2) + 3 * x1^2 - 1", -1, 1, dim=20)
    x = domain.sample(4000, make_generator(0))
    assert float((x**2).sum(1).add(3 * x[:, 0] ** 2).mean()) == pytest.approx(20 / 22, abs=0.01)
    x = torch.zeros(1, 20).double()
    x[0, 0] = 0.49  # where the slope is steepest, and no random point ever comes
    assert -0.01 <= float(domain.distance(x)) < -0.005


def test_a_function_is_not_saved():
    domain = Sdf(lambda x: x.norm(dim=1) - 1, [-2, -2], [2, 2])
    described = domain.describe()["sdf"]
    assert isinstance(described.pop("callable"), torch.Tensor)
    assert described == {"formula": None, "low": [-2, -2], "high": [2, 2]}
    with pytest.raises(InputError, match="not saved"):
        build_domain({"union": {"parts": [domain.describe()]}})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x^2 + y^2 + 1", "empty"),
        ("1", "empty"),
        ("-1", "reaches past"),
        ("1 - x^2 - y^2", "reaches past"),
        ("norm(X) - 2.0001", "reaches past"),
        ("sqrt(x) + y^2 - 1", "NaN at"),
        ("X", "one number a point"),
        (lambda x: None, "must give numbers"),
        (3, "formula or a function"),
        ("where(norm(X) < 1, -1, 1)", "jumps"),
        ("(x^2 + y^2 - 1)^3", "flat|uneven"),
        ("where(norm(X) < 0.9, -50, 0) + norm(X) - 1", "jumps"),
        ("min(norm(X - 1) - 0.5, 1e-6 * (norm(X + 1) - 0.1))", "uneven"),
        ("min(max(abs(x - 0.5), abs(y)), max(abs(x + 0.5), abs(y))) - 0.5", "false wall"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(InputError, match=message):
        Sdf(formula, -2, 2, dim=2)
