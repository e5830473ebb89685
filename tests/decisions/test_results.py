"""The policy in each command, and families of problems with decisions."""

import math

import numpy as np
import pytest
import torch

import fktorch as fk

#: u = exp(t·(0.03 + m²/0.04)/2)·√x, and a = m/0.02.
MERTON = """
domain: {box: {low: [0], high: [.inf]}}
region: {box: {low: [0.5], high: [2]}}
parameters: {m: 0.05}
definitions: {held: a*x}
maximize: {a: [0, 10]}
diffusion: (0.2*held)^2/2
drift: 0.03*x + m*held
boundary: 0
time: {horizon: 1, initial: sqrt(x)}
"""


def exact(m=0.05):
    return math.exp((0.03 + m**2 / 0.04) / 2)


@pytest.fixture(scope="module")
def run(fktorch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("merton")
    (folder / "p.yaml").write_text(MERTON)
    (folder / "x.csv").write_text("x,t\n1,1\n-1,1\n")
    assert fktorch("train", folder / "p.yaml", "--out", folder, "--steps", 3).code == 0
    return folder


def test_predict_gives_the_policy_and_derivatives(fktorch, run):
    found = fktorch("predict", run, run / "x.csv", "--error", "--derivative", "x1,x1")
    assert found.header == ["x1", "t", "u", "a", "u_error", "d2u_dx1_dx1"]
    _, _, u, a, error, bend = found.table[0]
    assert abs(u - exact()) < error < 1e-3
    assert (a, bend) == pytest.approx((2.5, -exact() / 4), rel=2e-3)
    assert np.isnan(found.table[1, 2:]).all()


def test_estimate_follows_the_policy(fktorch, run):
    arguments = "estimate", run / "p.yaml", run / "x.csv", "--walks", 300
    assert "--control" in fktorch(*arguments).err
    found = fktorch(*arguments, "--control", run)
    assert "lower bound" in found.err
    assert found.table[0, 2] == pytest.approx(exact(), abs=4 * found.table[0, 3] + 1e-4)


def test_exports_and_the_picture_hold_the_policy(run):
    solution = fk.load(run)
    fk.export(solution, run / "u.npz")
    assert np.load(run / "u.npz")["a"] == pytest.approx(2.5, rel=2e-3)
    fk.export(solution, run / "u.pt2")
    found = torch.export.load(run / "u.pt2").module()(torch.ones(1, 2, dtype=torch.float64))
    assert found[0].tolist() == pytest.approx([exact(), 2.5], rel=1e-3)
    assert "a" in [axes.get_ylabel() for axes in solution.plot().axes]
    mean = solution.measure()["mean"]
    assert mean.value == pytest.approx(exact() * (2**1.5 - 0.5**1.5) / 2.25, rel=1e-4)


def test_a_resumed_run_is_the_same(run, tmp_path):
    problem = fk.load_problem(run / "p.yaml")
    fk.solve(problem, steps=2, out=tmp_path)
    resumed = fk.solve(problem, steps=3, out=tmp_path, resume=True)
    assert torch.equal(resumed([1, 1]), fk.load(run)([1, 1]))


def test_a_family_has_a_policy_and_can_be_calibrated(run):
    family = fk.solve(fk.load_problem(run / "p.yaml").at(m=[0.03, 0.06]), tol=3e-3)
    assert float(family([1, 1, 0.04])) == pytest.approx(exact(0.04), rel=1e-3)
    assert float(family.at(m=0.04).policy([1, 1])) == pytest.approx(2, rel=1e-2)
    found = fk.calibrate(family, [[1, 1]], [exact(0.052)], [1e-3])
    assert found["m"].value == pytest.approx(0.052, rel=2e-2)
