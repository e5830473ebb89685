"""Lattices against closed forms."""

import math

import pytest
import torch

import fktorch as fk
from experiments.benchmarks.closed_forms import merton_put

HALF, LINE = fk.Box([0], [math.inf]), fk.Box([-math.inf], [math.inf])
SPOT = {"region": {"point": 100}, "volatility": "0.2*x", "drift": "0.05*x", "discount": 0.05}
PUT = SPOT | {"payoff": "max(100 - x, 0)", "horizon": 1}


def check(problem, point, u, controls=(), tol=1e-4):
    solution = fk.solve(problem, method="lattice", tol=tol, steps=40)
    miss = abs(float(solution(point)) / u - 1)
    assert miss < max(3 * solution.summary["estimated_error"], 1e-9) < 4 * tol
    if controls:
        assert solution.policy(point)[0].tolist() == pytest.approx(controls, rel=30 * tol)
    return solution


def put(spot, years):
    return merton_put(spot, 100, 0.05, 0.2, years, (0, 0, 0))


def test_mertons_portfolio_converges_at_the_second_order():
    problem = fk.Problem.from_sde(
        HALF,
        volatility="0.2*a*x",
        drift="(0.03 + 0.05*a)*x",
        payoff="sqrt(x)",
        horizon=1,
        boundary=0,
        region={"point": 1},
        maximize={"a": {}},
    )
    exact = math.exp(0.5 * (0.03 + 0.25**2))
    misses = [
        abs(float(fk.solve(problem, method="lattice", steps=n)([1, 1])) - exact) for n in (2, 3)
    ]
    assert 2.5 < misses[0] / misses[1] < 6
    check(problem, [1, 1], exact, [2.5])


@pytest.mark.parametrize("wealth", [1, 1e5])
def test_consumption_in_absolute_amounts(wealth):
    problem = fk.Problem.from_sde(
        HALF,
        volatility="0.2*a",
        drift="0.03*x + 0.05*a - c",
        running="2*sqrt(c)",
        discount=0.1,
        boundary=0,
        region={"point": wealth},
        maximize={"a": {"low": 0}, "c": {"low": 0}},
    )
    check(problem, [wealth], 2 * (wealth / 0.1075) ** 0.5, [2.5 * wealth, 0.1075 * wealth])


def test_consumption_that_leaves_nothing():
    problem = fk.Problem.from_sde(
        HALF,
        volatility="0.2*a*x",
        drift="(0.03 + 0.05*a - c)*x",
        running="2*sqrt(c*x)",
        discount=0.1,
        payoff=0,
        horizon=5,
        boundary=0,
        region={"point": 1},
        maximize={"a": {}, "c": {"low": 0}},
    )
    share = 0.1075 / -math.expm1(-5 * 0.1075)
    check(problem, [1, 5], 2 / share**0.5, [2.5, share], tol=3e-3)


def test_a_finite_set_and_callables():
    # Towards the nearer wall at full speed: u''/2 - |u'| = -1.
    problem = fk.Problem(
        fk.Box([-1], [1]),
        -1,
        0,
        diffusion=0.5,
        drift=lambda x, a: a[:, None],
        minimize={"a": {"among": [-1, 0, 1]}},
    )
    check(problem, [0.5], 0.5 - (math.exp(-1) - math.exp(-2)) / 2, [1])


def test_a_steady_regulator_in_the_plane():
    problem = fk.Problem(
        fk.Box(-math.inf, math.inf, dim=2),
        "-dot(X, X) - dot(a, a)",
        diffusion=0.5,
        drift="a",
        absorption=1,
        minimize={"a": {"size": 2}},
        region=fk.Box(-1, 1, dim=2),
    )
    gain = (5**0.5 - 1) / 2
    check(problem, [0.5, -1], gain * 3.25, [-gain / 2, gain])


def test_a_proportional_dividend_and_a_coupon():
    dates = [{"at": [0.5], "move": "0.9*x"}, {"at": [0.25, 1], "u": "u + 2"}]
    problem = fk.Problem.from_sde(LINE, dates=dates, **PUT)
    exact = put(90, 1) + 2 * math.exp(-0.05 * 0.75) + 2
    check(problem, [100, 1], exact)
    walked = fk.monte_carlo(problem, [100, 1], 40_000)
    assert abs(float(walked.mean) - exact) < 4 * float(walked.stderr) < 0.3


def test_exercise_lies_between_its_two_bounds():
    problem = fk.Problem.from_sde(LINE, dates={"at": [0.5], "u": "max(u, 100 - x)"}, **PUT)
    z = torch.linspace(-8, 8, 2001, dtype=torch.float64)
    spots, weights = (100 * (0.015 + 0.2 * 0.5**0.5 * z).exp()).tolist(), (-z * z / 2).softmax(0)
    exact = math.exp(-0.025) * float(
        z.new_tensor([max(put(s, 0.5), 100 - s) for s in spots]) @ weights
    )
    found = fk.monte_carlo(problem, [100, 1], 20_000, control=check(problem, [100, 1], exact))
    assert found.mean - 4 * found.stderr < exact < found.dual + 4 * found.dual_stderr
    assert 0 <= found.dual - found.mean < 0.01 * exact
    # A control that exercises badly gives bounds that are wider, and still hold.
    poor = fk.Problem.from_sde(LINE, dates={"at": [0.5], "u": "u"}, **PUT | {"volatility": "0.5*x"})
    found = fk.monte_carlo(problem, [100, 1], 20_000, control=fk.solve(poor, steps=1))
    assert found.mean + 2 * found.stderr < exact < found.dual + 4 * found.dual_stderr
    with pytest.raises(fk.InputError, match="need a policy"):
        fk.monte_carlo(problem, [100, 1])


def test_mertons_jumps():
    problem = fk.load_problem("experiments/problems/jump-put.yaml")
    exact = merton_put(100, 100, 0.05, 0.15, 0.5, (1, -0.2, 0.1))
    check(problem, [100, 0.5], exact)
    walked = fk.monte_carlo(problem, [100, 0.5], 40_000)
    assert abs(float(walked.mean) - exact) < 4 * float(walked.stderr) < 0.3


def test_ruin_by_claims():
    claims = {"rate": 1, "draw": {"Y": "exponential"}, "to": "x - Y"}
    problem = fk.Problem(
        HALF, boundary=1, diffusion=0, drift=1.25, jumps=claims, region=fk.Box([0], [10])
    )
    check(problem, [5], 0.8 / math.e, tol=3e-3)


def test_a_perpetual_put_with_defaults_to_zero():
    # The jump adds 0.1·(100 − u), so u − 200/3 is a power of x beyond the edge of exercise.
    problem = fk.Problem.from_sde(
        HALF,
        boundary=100,
        obstacle="100 - x",
        jumps={"rate": 0.1, "to": 0},
        **SPOT | {"drift": "0.15*x"},
    )
    power = 7.5
    edge = 100 / 3 * power / (1 + power)
    solution = check(problem, [100], 200 / 3 + (100 / 3 - edge) * (edge / 100) ** power)
    assert float(solution([20])) == pytest.approx(80)


@pytest.mark.parametrize(
    "given", [{"drift": "a"}, {"diffusion": "a^2"}], ids=["free speed", "free noise"]
)
def test_an_infinite_optimum_is_refused(given):
    time = {"horizon": 1, "initial": "x^2"}
    problem = fk.Problem(LINE, time=time, region={"point": 1}, maximize={"a": {}}, **given)
    with pytest.raises(fk.TrainingError, match="optimum is infinite"):
        fk.solve(problem)


@pytest.mark.parametrize(
    ("given", "u"),
    [
        # The variance that jumps add, with a control whose usual value makes none.
        (
            {
                "jumps": {"rate": 1, "to": "x + 0.5*a*J", "draw": {"J": "normal"}},
                "maximize": {"a": {"among": [-1, 0, 1]}},
            },
            1.25,
        ),
        # Jumps take it below 0, although its drift is that of a price.
        (
            {"jumps": {"rate": 1, "to": "x + J", "draw": {"J": "normal"}}, "drift": "-x"},
            (1 + math.exp(-2)) / 2,
        ),
    ],
    ids=["steered", "below zero"],
)
def test_jumps_that_differ_from_place_to_place(given, u):
    time = {"horizon": 1, "initial": "x^2"}
    check(
        fk.Problem(LINE, diffusion=0, time=time, region={"point": 1}, **given), [1, 1], u, tol=1e-3
    )


def test_a_jump_reads_the_wall_at_its_own_time():
    # Away from the walls u' = t − u.
    problem = fk.Problem(
        fk.Box([0], [1]),
        0,
        "t",
        diffusion=1e-4,
        time={"horizon": 1, "initial": 0},
        jumps={"rate": 1, "to": "x + 2"},
    )
    assert float(fk.solve(problem, method="lattice", steps=2)([0.5, 1])) == pytest.approx(
        1 / math.e, rel=1e-3
    )


def test_a_control_that_could_switch_the_noise_off():
    # A passport option (Andersen, Andreasen and Brotherton-Ratcliffe, 1998), at an empty account.
    problem = fk.Problem(
        LINE,
        diffusion="0.045*(q - x)^2",
        maximize={"q": [-1, 1]},
        region={"point": 0},
        time={"horizon": 1, "initial": "max(x, 0)"},
    )
    below, density = math.erfc(-0.15 / 2**0.5) / 2, math.exp(-0.01125) / (2 * math.pi) ** 0.5
    exact = (2 * below - 1 + 0.3 * (0.15 * below + density)) / 2
    check(problem, [0, 1], exact, tol=2e-5)


def test_growth_in_the_logarithm_of_capital():
    # With the same power in utility and in output, spending is in proportion to capital.
    problem = fk.Problem(
        LINE,
        "-c^0.6/0.6",
        diffusion=0,
        drift="exp(-0.6*x) - 0.08 - c*exp(-x)",
        absorption=0.05,
        maximize={"c": {"low": 0}},
        region=fk.Box([0], [3]),
    )
    share = (0.05 + 0.6 * 0.08) / 0.4
    check(problem, [1], share**-0.4 * (math.exp(0.6) / 0.6 + 20), [share * math.e], tol=1e-3)


def test_an_obstacle_alone_gets_a_dual_bound():
    problem = fk.Problem.from_sde(HALF, boundary=100, obstacle="100 - x", **PUT)
    found = fk.monte_carlo(problem, [100, 1], 1000, control=fk.solve(problem, tol=1e-2))
    # The American put is worth 6.0904, and the European 5.57.
    assert found.side == -1 and 6.0904 - 4 * found.dual_stderr < found.dual < 6.2
