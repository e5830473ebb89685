"""What a user reads from a solved system."""

import json
import math
from itertools import permutations

import numpy as np
import pytest
import torch

import fktorch as fk
from tests.systems.cases import CHANNEL, KOVASZNAY, LINE, PLANE_WAVE, STRING, check, regimes, stated
from tests.training import runs

POINTS = np.array([[0.5, 0.25], [1.5, 0.6]])


@pytest.fixture(scope="module")
def channel(fktorch, tmp_path_factory):
    folder = tmp_path_factory.mktemp("channel")
    (folder / "channel.yaml").write_text(CHANNEL)
    np.savetxt(folder / "points.csv", POINTS, delimiter=",", header="x,y", comments="")
    outcome = fktorch("train", folder / "channel.yaml", "--out", folder / "run", "--tol", 1e-8)
    assert outcome.code == 0, outcome.err
    return folder / "run" / "last.ckpt", folder / "points.csv"


@pytest.fixture(scope="module")
def wave():
    return fk.solve(stated(PLANE_WAVE), tol=1e-6)


def test_predict_prints_a_column_for_each_component(fktorch, channel):
    found = fktorch("predict", *channel, "--gradient", "--error", "--of", "stress")
    table, (x, y) = dict(zip(found.header, found.table.T, strict=True)), POINTS.T
    assert found.header[2:5] == ["v_1", "v_2", "p"]
    wanted = {"v_1": 4 * y * (1 - y), "v_2": 0, "p": 0.8 * (2 - x), "dv_1_dx2": 4 - 8 * y}
    for name, values in (wanted | {"stress_1_2": 0.4 - 0.8 * y, "p_error": 0}).items():
        assert table[name] == pytest.approx(values, abs=1e-7), name


def test_the_summary_has_an_error_for_each_unknown(channel):
    summary = json.loads(channel[0].with_name("summary.json").read_text())
    assert list(summary["estimated_errors"]) == list(summary["errors"]) == ["v", "p"]


def test_one_unknown_is_a_solution_of_its_own(channel):
    solution = fk.load(channel[0])
    assert solution(POINTS[None]).shape == (1, 2, 3)
    torch.testing.assert_close(solution["v"](POINTS), solution(POINTS)[:, :2])
    np.testing.assert_allclose(solution["p"].gradient(POINTS), [[-0.8, 0]] * 2, atol=1e-7)
    with pytest.raises(fk.InputError, match="no unknown 'q'"):
        solution["q"]


def test_forces_and_flows_on_named_walls(channel):
    force, flow = "dot(stress, normal)", "dot(v, normal)"
    found = fk.load(channel[0]).measure([force, flow])
    wanted = {"mean[p]": 0.8, "max[|v|]": 1, "mean[v_1][outlet]": 2 / 3}
    wanted |= {f"integral[{force}]_1[floor]": -0.8, f"integral[{force}]_2[floor]": 1.6}
    for key, value in (wanted | {f"integral[{flow}][outlet]": 2 / 3}).items():
        assert found[key].value == pytest.approx(value, abs=1e-7), key
        assert found[key].error < 1e-5


def test_exports_hold_each_unknown(fktorch, channel, tmp_path):
    for name in ("a.npz", "a.vtu", "a.pt2"):
        assert fktorch("export", channel[0], "--out", tmp_path / name).code == 0
    assert {"v", "p", "stress_1_2"} <= set(np.load(tmp_path / "a.npz"))
    assert b'Name="v"' in (tmp_path / "a.vtu").read_bytes()
    program = torch.export.load(tmp_path / "a.pt2").module()
    torch.testing.assert_close(program(torch.tensor(POINTS)), fk.load(channel[0])(POINTS))


def test_pictures_show_each_unknown(channel, wave):
    def titles(figure):
        return " ".join(axes.get_title() + axes.get_ylabel() for axes in figure.axes)

    assert {"|v|", "p"} <= set(titles(fk.load(channel[0]).plot()).split())
    assert "|psi|" in titles(wave.plot()) and "phase" in titles(wave.plot([0.2, 1]))


def test_a_complex_unknown_has_two_columns(wave):
    point = [[0.25, 0.0]]
    assert wave.columns == ["psi_real", "psi_imag"]
    assert wave(point)[0].tolist() == pytest.approx([0, 2], abs=1e-5)
    assert complex(wave.evaluate("dx(psi)", point)) == pytest.approx(-4 * np.pi, abs=1e-4)
    assert wave.measure("abs(psi)^2")["integral[abs(psi)^2]"].value == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("text", [KOVASZNAY, STRING], ids=["steady", "in time"])
def test_errors_at_points_cover_the_truth(text):
    problem = stated(text)
    rough, fine = (fk.solve(problem, tol=tol) for tol in (1e-2, 1e-9))
    points = torch.rand(400, 2, generator=torch.Generator().manual_seed(0))
    misses, errors = (rough(points) - fine(points)).abs(), rough.error(points)
    assert (misses <= errors).double().mean() > 0.85
    assert errors.mean() < 200 * misses.mean()


@pytest.mark.filterwarnings("ignore:there is no estimated error")
def test_a_run_starts_from_a_nearby_one():
    near = fk.solve(stated(KOVASZNAY), tol=1e-3)
    problem = stated(KOVASZNAY.replace("0.05", "0.04"))
    check(fk.solve(problem, tol=1e-5, start=near), 3e-5)
    warm, cold = (
        fk.solve(problem, steps=1, start=start, estimate_seconds=0).summary["error"]
        for start in (near, None)
    )
    assert warm < cold / 3


def test_reordered_equations_do_not_swap_the_unknowns(tmp_path):
    one, other = (
        stated(f"{LINE}equations: {{{a}, {b}}}\nboundary: x")
        for a, b in permutations(["u: dx(dx(u)) = v", "v: dx(dx(v)) = 1"])
    )
    solution = fk.solve(one, steps=2, out=tmp_path)
    for given in ({"start": solution}, {"out": tmp_path, "resume": True}):
        with pytest.raises(fk.InputError, match="order"):
            fk.solve(other, steps=4, **given)


@runs.needs_fork
@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize(
    ("text", "method"),
    [(KOVASZNAY, None), (STRING, None), (PLANE_WAVE, None), (regimes(2), "network")],
    ids=["steady", "cells in time", "sines", "network"],
)
def test_a_stopped_run_goes_on_to_the_same_result(text, method, tmp_path):
    problem, given = stated(text), {"method": method, "seed": 0, "estimate_seconds": 0.3}
    whole = fk.solve(problem, steps=9, **given)
    fk.solve(problem, steps=4, out=tmp_path, **given)
    again = fk.solve(problem, steps=9, out=tmp_path, resume=True, **given)
    points = [[0.3, 0.01], [0.6, 0.02]]
    assert torch.equal(again(points), whole(points))


def test_walks_switch_between_coupled_diffusions():
    found = fk.monte_carlo(stated(regimes(3)), [[0.5, 0.4, 0]], walks=4000, seed=0)
    assert ((found.mean - torch.tensor([1.41, 2.2])).abs() < 4 * found.stderr + 0.01).all()
    assert found.stderr.max() < 0.05


def test_a_control_takes_the_noise_out_of_walks(fktorch, tmp_path):
    (tmp_path / "a.yaml").write_text(regimes(2))
    (tmp_path / "points.csv").write_text("x,y\n0.5,0.4\n")
    fk.solve(stated(regimes(2)), tol=1e-5, out=tmp_path / "run")
    control = ["--control", tmp_path / "run" / "last.ckpt", "--walks", 100, "--dt", 0.01]
    found = fktorch("estimate", tmp_path / "a.yaml", tmp_path / "points.csv", *control)
    table = dict(zip(found.header, found.table[0], strict=True))
    assert table["b_stderr"] < 0.012  # A plain walk deviates by 0.25.
    assert [table["a"], table["b"]] == pytest.approx([1.41, 2.2], abs=0.04)


@pytest.mark.parametrize(("text", "reason"), [(CHANNEL, "deriv"), (STRING, "time")], ids="ab")
def test_other_systems_have_no_walks(text, reason):
    with pytest.raises(fk.InputError, match=f"Feynman.*{reason}"):
        fk.monte_carlo(stated(text), [[0.5, 0.5]])


def test_a_formula_may_have_a_second_derivative_in_time():
    time = {"horizon": 0.5, "initial": {"u": "sin(pi*x)", "dt(u)": 0}}
    string = fk.Problem(
        fk.Box([0], [1]), equations={"u": "dt(dt(u)) = dx(dx(u))"}, boundary=0, time=time
    )
    found = fk.solve(string, tol=1e-6).evaluate("dt(dt(u))", [[0.5, 0.1]])
    assert found.item() == pytest.approx(-(math.pi**2) * math.cos(0.1 * math.pi), rel=1e-3)
