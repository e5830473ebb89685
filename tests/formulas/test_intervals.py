"""Interval arithmetic encloses every value, and closes in on them."""

import pytest
import torch

from fktorch.formulas import Formula
from fktorch.formulas.intervals import Interval

FORMULAS = [
    "x*y - 3/(2 + x) + 2^y - (1 - x)^3 + y^2",
    "sin(9*x) * cos(7*y) + tan(x)",
    "exp(-x) + sinh(y) * cosh(3*x) - tanh(x*y) + erf(y) + atan(x)",
    "sqrt(abs(x)) + log(1 + y^2) + asin(x/2) + acos(y/2) + (2 + x)^y",
    "1/x + y^-2 + x^-3",
    "atan2(y, x) + sign(x - y)",
    "min(x, y, 0.2) + max(X) - min(X) + norm(X - [0.1, 0.3]) + dot(X, [1, -2])",
    "sum(X^2) + mean(X[::-1] * [1, 2]) + prod(X) + norm([x, 1])",
    "where(0.1 < x <= 0.5 and not y > 0, 3*y, -x) + (x >= y or y == 0) - (x != y)",
    "2 - (0.3 > x) + where(x, 1, 2)",
]


def boxes(width):
    generator = torch.Generator().manual_seed(0)
    low = torch.rand(400, 2, generator=generator, dtype=torch.float64) * (2 - width) - 1
    inside = torch.rand(50, 400, 2, generator=generator, dtype=torch.float64)
    return Interval(low, low + width), low + width * inside


@pytest.mark.parametrize("text", FORMULAS)
@pytest.mark.parametrize("width", [1.5, 0.2, 1e-7])
def test_bounds_hold_and_shrink_with_the_box(text, width):
    formula, (box, points) = Formula(text, 2), boxes(width)
    bounds, values = formula.enclose(box), formula(points.flatten(0, 1)).view(50, -1)
    slack = 1e-12 * (1 + values.abs())
    assert ((bounds.low <= values + slack) & (values - slack <= bounds.high)).all()
    assert width > 1e-3 or (bounds.high - bounds.low).median() < 1e-4


@pytest.mark.parametrize(
    ("text", "sharp"),
    [
        ("sin(3*x) * exp(y) / (3 + x) + x^4", False),
        ("sqrt(2 + x) + [x, y][0]", False),
        ("1 + exp(-1e4 * x^2)", True),
        ("e^(-x^2) + 2^y", False),
        ("1 + e^(-1e4 * x^2)", True),
        ("1e100^(-x^2)", True),
        ("1 / (1e-4 + x^2)", True),
        ("sum([x^200, 1])", True),
        ("2 * (x < 0.3)", True),
    ],
)
def test_a_formula_knows_whether_it_could_hide_a_feature(text, sharp):
    ones = torch.ones(1, 2, dtype=torch.float64)
    assert Formula(text, 2).enclose(Interval(-ones, ones)).sharp == sharp
