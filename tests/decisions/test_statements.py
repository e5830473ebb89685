"""What `maximize`, `minimize`, `dates` and `jumps` accept, and the causes that they name."""

import math
import random

import pytest
import torch

import fktorch as fk
from fktorch.problems.decisions.dates import read_dates
from fktorch.problems.decisions.jumps import read_jumps

LINE, TIME = fk.Box([0], [1]), {"horizon": 1, "initial": 0}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"maximize": {"a": [0, 1]}}, "a is a control that nothing uses"),
        ({"maximize": {"a": [0, 1]}, "minimize": {"b": [0, 1]}}, "cannot go with maximize"),
        ({"maximize": {"a": [1, 0]}, "drift": "a"}, "low end must not lie above"),
        ({"maximize": {"a": {"among": []}}, "drift": "a"}, "among must list"),
        ({"maximize": {"a": {"size": 10**9}}, "drift": "a[0]"}, "limit"),
        ({"maximize": {"a": [0, 1]}, "conductivity": "1 + x", "drift": "a"}, "conductivity"),
        ({"dates": {"at": [0.5], "u": "u + 1"}}, "dates need `time`"),
        ({"dates": {"at": [2], "u": "u + 1"}, "time": TIME}, "beyond the horizon"),
        ({"dates": {"at": [0.5]}, "time": TIME}, "changes nothing"),
        ({"dates": {"every": 1e-9, "u": "u"}, "time": TIME}, "limit"),
        ({"jumps": {"rate": -1, "to": "x/2"}}, "negative"),
        ({"jumps": {"rate": "x - 0.5", "to": "x/2"}}, "negative"),
        ({"jumps": {"rate": 1, "to": "x + J", "draw": {"J": "cauchy"}}}, "normal"),
    ],
)
def test_errors_name_their_cause(given, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(LINE, boundary=0, **given)


def test_a_step_typed_with_few_digits_meets_the_horizon():
    rng = random.Random(0)
    for _ in range(200):
        count, horizon = rng.randint(1, 60), rng.uniform(0.1, 30)
        (dates,) = read_dates({"every": float(f"{horizon / count:.5g}"), "u": "u"}, 1, horizon, ())
        assert dates.times == pytest.approx([horizon * n / count for n in range(1, count + 1)])


@pytest.mark.parametrize(
    ("law", "mean"),
    [("normal", math.exp(0.045)), ("exponential", 1 / 0.7), ("uniform", math.expm1(0.3) / 0.3)],
)
def test_a_rule_and_draws_have_their_law(law, mean):
    (jump,) = read_jumps({"rate": 1, "to": "x + J", "draw": {"J": law}}, 1, ())
    draws, weights = jump.rule(32, torch.ones(4, 1, dtype=torch.float64))
    assert float((0.3 * draws["J"]).exp() @ weights) == pytest.approx(mean, rel=1e-4)
    drawn = jump.drawn(100_000, torch.Generator().manual_seed(0))["J"]
    assert float((0.3 * drawn).exp().mean()) == pytest.approx(mean, rel=1e-2)


def test_a_volatility_may_have_fewer_noises_than_axes():
    plane = fk.Box(-math.inf, math.inf, dim=2)
    problem = fk.Problem.from_sde(
        plane, volatility=[[1], [2]], payoff="x*y", horizon=1, region={"point": 0}
    )
    found = fk.monte_carlo(problem, [0, 0, 1], 4000, stepper=fk.Euler(0.5))
    assert abs(float(found.mean) - 2) < 4 * float(found.stderr)


@pytest.mark.parametrize(
    ("formula", "sides"),
    [
        ("0.9*u + 1e4*x", set()),
        ("u*(x > 0.5)", set()),
        ("max(u, x)", {1}),
        ("min(u, 1e6) + 2", {-1}),
        ("max(min(u, 105), 100*x)", {1, -1}),
        ("where(0.3 < t < 0.8, max(u, x), u)", {1}),
    ],
)
def test_what_a_date_decides(formula, sides):
    problem = fk.Problem(LINE, boundary=0, time=TIME, dates={"every": 0.125, "u": formula})
    assert problem.scaled.dynamics.sides == sides


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        ({"payoff": 1e6, "dates": {"at": [2], "u": "u + 5e4"}}, 1.05e6),
        (
            {"payoff": 0, "discount": 0.1, "jumps": {"rate": 0.2, "to": "0*x"}},
            (1 - math.exp(-1.5)) / 1.5,
        ),
    ],
    ids=["a coupon", "a default"],
)
def test_walks_need_no_control_where_nothing_is_decided(given, exact):
    problem = fk.Problem.from_sde(
        fk.Box([0], [math.inf]),
        volatility="0.1*x",
        horizon=5,
        boundary=1,
        region={"point": 1},
        **given,
    )
    found = fk.monte_carlo(problem, [1, 5], 4000)
    assert abs(float(found.mean) - exact) < 4 * float(found.stderr) + 1e-6 * exact
