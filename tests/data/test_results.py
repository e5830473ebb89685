"""What was found from data, in the commands and in checkpoints."""

import json

import numpy as np
import pytest
import torch

import fktorch as fk
from experiments.benchmarks.inverse import CASES, problem_of

PROBLEM = """
domain: {box: {low: [0], high: [1]}}
unknowns: {f: field, a: constant}
tables: {k: [[0, 2], [1, 2]]}
conductivity: k(x)
source: f
boundary: [{name: left, where: x == 0, value: a}, {value: 0}]
data: readings.csv
"""


@pytest.fixture(scope="module")
def run(fktorch, tmp_path_factory):
    """u = 3(1 − x) + sin(πx), and so f = 2π² sin(πx). The file has gaps, as a logger's does."""
    folder, generator = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    x = np.linspace(0, 1, 200)
    u = 3 * (1 - x) + np.sin(np.pi * x) + 1e-3 * generator.normal(size=200)
    rows = [f"{a:.6f};{b:.6f}".replace(".", ",") for a, b in zip(x, u, strict=True)]
    (folder / "readings.csv").write_text("\n".join(["Rod 7", "X [m];U", "0,5;", *rows]))
    (folder / "rod.yaml").write_text(PROBLEM)
    outcome = fktorch("train", folder / "rod.yaml", "--out", folder / "run")
    assert outcome.code == 0 and "warning" not in outcome.err and "standard error" in outcome.err
    (folder / "points.csv").write_text("0.5\n")
    return folder


def test_predict_has_a_column_and_an_error_for_each(run, fktorch):
    outcome = fktorch("predict", run / "run", run / "points.csv", "--error")
    assert outcome.header == ["x1", "u", "a", "f", "u_error", "a_error", "f_error"]
    values, errors = outcome.table[0, 1:4], outcome.table[0, 4:]
    assert (np.abs(values - [2.5, 3, 2 * np.pi**2]) < 1.5 * errors).all()
    assert (errors < [1e-3, 2e-3, 0.3]).all()
    summary = json.loads((run / "run" / "summary.json").read_text())
    assert 1.96 * summary["constants"]["a"]["stderr"] == pytest.approx(errors[1], rel=1e-3)
    assert summary["noise"]["u"] == pytest.approx(1e-3, rel=0.15)


def test_a_flow_is_as_uncertain_as_the_readings_leave_it(run):
    found = fk.load(run / "run").measure()
    flux, exact = found["flux[left]"], 2 * (3 - np.pi)
    assert abs(flux.value - exact) < flux.error < 0.3
    assert found["mean[f]"].value == pytest.approx(4 * np.pi, abs=found["mean[f]"].error)


def test_walks_check_the_solution_for_what_was_found(run):
    problem, solution = fk.load_problem(run / "rod.yaml"), fk.load(run / "run")
    with pytest.raises(fk.InputError, match="give the result as the control"):
        fk.monte_carlo(problem, [[0.5]])
    walked = fk.monte_carlo(problem, [[0.5]], control=solution, walks=50, check_bias=False)
    assert walked.mean.item() == pytest.approx(2.5, abs=0.02)


def test_other_readings_cannot_resume_a_run_but_can_start_from_it(run, tmp_path, fktorch):
    (tmp_path / "rod.yaml").write_text(PROBLEM)
    (tmp_path / "readings.csv").write_text((run / "readings.csv").read_text() + "\n0,5;2,5")
    outcome = fktorch("train", tmp_path / "rod.yaml", "--out", run / "run", "--resume")
    assert outcome.code == 2 and "has changed since the checkpoint (in data)" in outcome.err
    earlier = fk.load(run / "run")
    solution = fk.solve(fk.load_problem(tmp_path / "rod.yaml"), start=earlier)
    assert solution.summary["steps"] < earlier.summary["steps"]
    assert solution([[0.5]]).numpy() == pytest.approx(earlier([[0.5]]).numpy(), rel=3e-3)


@pytest.mark.parametrize(("name", "steps"), [("decay", 7), ("source", 9)])
def test_a_search_resumes_to_the_same_bits(name, steps, tmp_path):
    problem, points = problem_of(CASES[name], 0), [[0.3, 0.6]]
    with pytest.warns(fk.AccuracyWarning, match="has not settled"):
        fk.solve(problem, steps=steps, out=tmp_path)
    resumed = fk.solve(problem, steps=500, out=tmp_path, resume=True)
    assert torch.equal(resumed(points), fk.solve(problem)(points))


def test_calibrate_blames_a_poor_model_and_not_its_data():
    domain, x = fk.Box([0], [1]), np.linspace(0.02, 0.98, 40)[:, None]
    problem = fk.Problem(domain, 0, 1, absorption="c", parameters={"c": [1, 400]})
    exact = np.cosh(10 * (x[:, 0] - 0.5)) / np.cosh(5)
    with pytest.warns(fk.AccuracyWarning):
        poor = fk.solve(problem, degree=3)
    with pytest.warns(UserWarning, match="trained model is too poor") as caught:
        fk.calibrate(poor, x, exact, 1e-3)
    assert not any(
        "the data do not" in str(w.message) or "not explain" in str(w.message) for w in caught
    )
