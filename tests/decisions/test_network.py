"""The actor and critic, and their walks, against closed forms in more than three dimensions."""

import math

import pytest
import torch

import fktorch as fk
from experiments.benchmarks.closed_forms import merton_put

SPACE = fk.Box(-math.inf, math.inf, dim=4)


def regulator():
    """u = |x|²/(1 + t) + 4·log(1 + t), and a = −x/(1 + t)."""
    return fk.Problem.from_sde(
        SPACE,
        volatility=1,
        drift="a",
        running="dot(a, a)",
        payoff="dot(X, X)",
        horizon=1,
        region={"point": 1},
        minimize={"a": {"size": 4}},
    )


def test_a_regulator(tmp_path):
    solution, point, exact = (
        fk.solve(regulator(), method="network", steps=40),
        [1] * 5,
        2 + 4 * math.log(2),
    )
    assert abs(float(solution(point)) / exact - 1) < 3 * solution.summary["estimated_error"] < 0.03
    assert solution.policy(point)[0].tolist() == pytest.approx([-0.5] * 4, abs=0.08)
    solution.save(tmp_path / "a.ckpt")
    loaded = fk.load(tmp_path / "a.ckpt")
    assert torch.equal(loaded.policy(point), solution.policy(point))
    fk.export(loaded, tmp_path / "a.pt2")
    found = torch.export.load(tmp_path / "a.pt2").module()(torch.ones(1, 5, dtype=torch.float64))
    assert torch.allclose(found, torch.column_stack([solution(point), solution.policy(point)]))
    walked = fk.monte_carlo(regulator(), point, 300, control=loaded, stepper=fk.Euler(0.01))
    assert float(walked.mean) == pytest.approx(exact, rel=0.02)


def test_exercise_on_a_geometric_mean():
    # The mean is a price of volatility 0.2 that grows at the rate, so one asset gives the value.
    put, common = "max(100 - abs(prod(X))^0.25, 0)", {"discount": 0.05, "horizon": 1}
    common |= {"region": {"point": 100}}
    problem = fk.Problem.from_sde(
        SPACE,
        volatility="0.4*X",
        drift="0.11*X",
        payoff=put,
        dates={"every": 0.25, "u": f"max(u, {put})"},
        **common,
    )
    single = fk.Problem.from_sde(
        fk.Box([-math.inf], [math.inf]),
        volatility="0.2*x",
        drift="0.05*x",
        payoff="max(100 - x, 0)",
        dates={"every": 0.25, "u": "max(u, 100 - x)"},
        **common,
    )
    exact, point = float(fk.solve(single, method="lattice", tol=1e-4)([100, 1])), [100] * 4 + [1]
    assert exact > 1.05 * merton_put(100, 100, 0.05, 0.2, 1, (0, 0, 0))
    solution = fk.solve(problem, method="network", steps=36)
    assert abs(float(solution(point)) / exact - 1) < 2 * solution.summary["estimated_error"] < 0.04
    found = fk.monte_carlo(problem, point, 4000, control=solution)
    assert found.mean - 4 * found.stderr < exact < found.dual + 4 * found.dual_stderr
    assert found.dual - found.mean < 0.03 * exact


def test_a_resumed_run_is_the_same(tmp_path):
    whole = fk.solve(regulator(), method="network", steps=6)
    fk.solve(regulator(), steps=3, out=tmp_path)
    resumed = fk.solve(regulator(), steps=6, out=tmp_path, resume=True)
    assert torch.equal(resumed([1] * 5), whole([1] * 5))


def test_a_steady_problem_with_a_wall():
    # w = exp(−u) solves Δw = 4w, so u at the centre is log(I₁(2)).
    problem = fk.Problem(
        fk.Ball(0, 1, dim=4),
        "-2 - dot(a, a)/2",
        0,
        diffusion=0.5,
        drift="a",
        minimize={"a": {"size": 4}},
    )
    exact = float(torch.special.i1(torch.tensor(2.0)).log())
    assert float(fk.solve(problem, method="network", steps=36)([0] * 4)) == pytest.approx(
        exact, rel=0.03
    )
