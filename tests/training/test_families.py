"""One run for a whole range of parameters, and what can be had from it."""

import math
import warnings

import numpy as np
import pytest
import torch

import fktorch as fk
from experiments.benchmarks.closed_forms import down_and_out
from experiments.benchmarks.references import PROBLEMS
from fktorch.models.members import Members, leja

LINE, AMPLE = fk.Box([0], [1]), 600
#: u = 1 + q·sin(a·x)·exp(−t) is no polynomial, and tells a from q.
U = "1 + q * sin(a * x) * exp(-t)"
WAVE = fk.Problem(
    LINE,
    "q * (1 - a^2) * sin(a * x) * exp(-t)",
    [{"name": "left", "where": "x == 0", "value": 1}, {"value": U}],
    time={"horizon": 1, "initial": "1 + q * sin(a * x)"},
    parameters={"a": [1, 2], "c": 5, "q": [1, 3]},
    exact=U,
)
WALL = fk.Problem(
    LINE,
    boundary=[{"name": "hot", "where": "x == 0", "value": "hot"}, {"value": 0}],
    materials=[{"domain": fk.Box([0.5], [1]), "conductivity": "k"}],
    parameters={"k": [0.2, 5], "hot": [1, 2]},
    exact="hot * (1 - where(x < 0.5, x, 0.5 + (x - 0.5) / k) / (0.5 + 0.5 / k))",
)


def wave(points):
    x, t, a, q = torch.as_tensor(points, dtype=torch.float64).unbind(-1)
    return 1 + q * (a * x).sin() * (-t).exp()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    fk.solve(WAVE, degree=9, seconds=AMPLE, out=(out := tmp_path_factory.mktemp("wave")))
    return out


@pytest.fixture(scope="module")
def family(folder):
    return fk.load(folder)


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    out = tmp_path_factory.mktemp("wall")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(out)
        fk.solve(WALL, method="members", tol=3e-3, seconds=AMPLE, out="run")
    assert [path.name for path in out.iterdir()] == ["run"]
    return fk.load(out / "run")


def places(count, seed=0):
    return 0.05 + 0.9 * torch.rand(count, 2, generator=torch.Generator().manual_seed(seed)).double()


def at(points, *values):
    return torch.cat([points, points.new_tensor(values).expand(len(points), -1)], 1)


def test_a_family_is_right_and_knows_its_error(family):
    assert family.summary["error"] < 2e-5
    assert 1 / 3 < family.summary["estimated_error"] / family.summary["error"] < 3
    with pytest.warns(fk.AccuracyWarning, match="1 of 2 points.*a's range, 1 to 2"):
        inside, outside = family([[0.3, 0.5, 2, 1], [0.3, 0.5, 2.1, 1]])
    assert abs(inside - wave([0.3, 0.5, 2, 1])) < 1e-4 and outside.isnan()


def test_a_member_is_a_solution_of_its_own(family, tmp_path):
    family.at(a=1.2).at(q=2, c=5).save(tmp_path / "member.ckpt")
    member = fk.load(tmp_path / "member.ckpt")
    torch.testing.assert_close(member(places(9)), family(at(places(9), 1.2, 2)))
    found, mean = member.measure("a * u"), 1 + 2 * (1 - math.cos(1.2)) / 1.2 / math.e
    for name, exact in (
        ("mean", mean),
        ("integral[a * u]", 1.2 * mean),
        ("flux[left]", -2.4 / math.e),
    ):
        assert abs(found[name].value - exact) < found[name].error < 1e-2
    for values, message in ({"a": 3}, "outside its range"), ({"c": 4}, "solved for c = 5 alone"):
        with pytest.raises(fk.InputError, match=message):
            family.at(**values)


@pytest.mark.parametrize("names", ["x1", "t", "a", "x x", "x1 t", "q a", "a a", "x1 q"])
def test_derivatives_are_right_and_their_errors_have_the_right_size(family, names):
    points = at(places(200), 1.3, 2.5).requires_grad_()
    exact = wave(points)
    for name in names.split():
        column = {"x": 0, "x1": 0, "t": 1, "a": 2, "q": 3}[name]
        exact = torch.autograd.grad(exact.sum(), points, create_graph=True)[0][:, column]
    with warnings.catch_warnings(action="error"), torch.inference_mode():
        value, error = fk.derivative(family, points.detach(), *names.split())
    assert error.max() < 0.02  # From seed to seed, the largest is 0.009 to 0.013.
    assert 0.02 < (value - exact).norm() / error.norm() < 2


def test_a_derivative_at_a_singular_corner_is_warned_of():
    shape = fk.Polygon([[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]])
    solution = fk.solve(fk.Problem(shape, -1, 0), tol=1e-4, seconds=AMPLE)
    with pytest.warns(fk.AccuracyWarning, match="d2u_dx1_dx1 cannot be trusted at 1 of 2"):
        fk.derivative(solution, [[-1e-7, 1e-7], [-0.4, 0.4]], "x", "x")


@pytest.mark.parametrize("told", [True, False])
def test_intervals_cover_the_truth_95_times_in_100(family, told):
    generator, covered, points = torch.Generator().manual_seed(0), 0, places(6)
    for _ in range(100):
        values = wave(at(points, 1.6, 2)) + 0.005 * torch.randn(6, generator=generator)
        with warnings.catch_warnings(action="ignore"):
            found = fk.calibrate(family, points, values, 0.005 if told else None)
        covered += abs(found["a"].value - 1.6) < 1.96 * found["a"].stderr
    assert 89 <= covered <= 99


def test_exact_data_leave_the_models_own_error(family):
    value, stderr = fk.calibrate(family, places(20), wave(at(places(20), 1.6, 2)))["a"]
    assert abs(value - 1.6) < 2 * stderr < 1e-3


@pytest.mark.parametrize(
    ("points", "truth", "noise", "message"),
    [
        ([[0.5, 0.1], [0.5, 0.4], [0.5, 0.9]], (1.5, 2), None, "cannot tell a and q apart"),
        (places(9), (1.5, 3.2), None, "edge of q's range"),
        ([[0, 0.1], [0, 0.4], [0, 0.9]], (1.5, 2), 0.01, "cannot tell|do not determine"),
    ],
)
def test_what_the_data_cannot_show_is_said(family, points, truth, noise, message):
    points = torch.as_tensor(points, dtype=torch.float64)
    with pytest.warns(fk.AccuracyWarning, match=message):
        fk.calibrate(family, points, wave(at(points, *truth)), noise)


def test_a_poor_fit_is_said_and_widens_the_errors(family):
    values = wave(at(places(30), 1.5, 2)) + 0.01 * (-1) ** torch.arange(30)
    with pytest.warns(fk.AccuracyWarning, match="misses them by 1?[09]"):
        assert fk.calibrate(family, places(30), values, 0.001)["a"].stderr > 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((places(2), [1, 1]), "and the noise"),
        ((places(3), [1, 1]), "there are 3 points"),
        ((places(3), [1, math.nan, 1]), "row 2"),
        ((places(3), [1, 1, 1], 0), "positive"),
        ((places(3) + 1, [1, 1, 1]), "row 1.*outside"),
    ],
)
def test_bad_data(family, arguments, message):
    with pytest.raises(fk.InputError, match=message):
        fk.calibrate(family, *arguments)


def test_measurements_as_a_spreadsheet_saves_them(fktorch, folder, tmp_path):
    points = torch.cat([at(places(4), 1.4, 1.5), at(places(4, 1), 1.4, 2.5)])
    rows = [
        f"s;{u};0.001;{q};{t};{x}"
        for (x, t, _, q), u in zip(points.tolist(), wave(points).tolist(), strict=True)
    ]
    text = "\r\n".join(["Readings", "", "name;U [°C];Std Err;Q;Time (s);X", *rows, ";;;;;"])
    (path := tmp_path / "data.csv").write_text(text.replace(".", ","), "utf-16")
    header, row = fktorch("calibrate", folder, path).out.split()
    assert header == "parameter,value,stderr"
    assert row.startswith("a,") and float(row.split(",")[1]) == pytest.approx(1.4, abs=1e-3)


def test_commands_take_set(fktorch, folder, tmp_path):
    (path := tmp_path / "p.csv").write_text("A,t,x\n1.5,0.5,0.3\n")
    flags = "--set", "q=2", "--derivative", "q", "--derivative", "x1, a", "--gradient"
    found = fktorch("predict", folder, path, *flags)
    assert found.header == ["x1", "t", "a", "q", "u", "du_dx1", "du_dq", "d2u_dx1_da"]
    assert found.table[0, 6] == pytest.approx(math.sin(0.45) * math.exp(-0.5), abs=1e-4)
    assert "du_dq: its error is about" in found.err
    for flags, message in [
        ((), "no column q"),
        (("--set", "q=2", "--set", "a=1.2"), "column a holds 1.5"),
        (("--set", "q"), "NAME=NUMBER"),
        (("--set", "q=2", "--derivative", "c"), "train over a range"),
        (("--set", "q=2", "--derivative", "t,t,t"), "one or two"),
    ]:
        refused = fktorch("predict", folder, path, *flags)
        assert refused.code == 2 and message in refused.err
    assert "give q a value" in fktorch("measure", folder, "--set", "a=1").err
    assert "mean,nan,nan" in fktorch("measure", folder, "--set", "a=1", "--set", "q=9").out
    assert "a = 1.5" in fktorch("export", folder, "--set", "q=1", "--out", tmp_path / "u.npz").err
    saved = np.load(tmp_path / "u.npz")
    assert saved["u"] == pytest.approx(wave(at(torch.tensor(saved["points"]), 1)).numpy(), abs=1e-3)


def test_set_changes_a_files_parameters(fktorch, tmp_path):
    (path := tmp_path / "p.yaml").write_text(
        "domain: {box: {low: [0], high: [1]}}\nparameters: {q: 1, g: [0, 1]}\n"
        "forcing: -2*q\nboundary: g"
    )
    flags = "--set", "q=[1,2]", "--set", "g=5"
    short = "--degree", 3, "--steps", 1, "--update", "gauss-newton", "--estimate-seconds", 0
    assert fktorch("train", path, "--out", tmp_path / "run", *flags, *short).code == 0
    assert fk.load(tmp_path / "run")([0.5, 2]) == pytest.approx(5.5)
    (tmp_path / "x.csv").write_text("0.5,2")
    flags += "--control", tmp_path / "run", "--walks", 100
    found = fktorch("estimate", path, tmp_path / "x.csv", *flags)
    assert found.header == ["x1", "q", "u", "stderr"] and found.table[0, 2] == pytest.approx(5.5)


def test_a_program_takes_the_parameters_as_inputs(family, tmp_path):
    fk.export(family.at(a=1.1), tmp_path / "u.pt2")
    found = torch.export.load(tmp_path / "u.pt2").module()(at(places(5), 2.2))
    torch.testing.assert_close(found, family(at(places(5), 1.1, 2.2)))


def test_materials_are_solved_member_by_member(members):
    summary = members.summary
    assert isinstance(members.model, Members) and summary["tol_met"]
    assert summary["error"] < summary["estimated_error_interval"][1] < 3e-3
    flux = members.measure(parameters={"k": 3, "hot": 2})["flux[hot]"]
    assert abs(flux.value - 3) < flux.error < 0.5
    x = torch.linspace(0.1, 0.9, 5).double()
    values = fk.monte_carlo(WALL, at(x[:1, None], 3, 2), 2000)
    assert abs(values.mean - 1.7) < 4 * values.stderr
    found = fk.calibrate(members, x, (2 - 3 * x).maximum(1 - x))
    assert abs(found["k"].value - 3) < 2 * found["k"].stderr < 0.2
    assert fk.plan(WALL).methods == fk.plan(WALL, method="members").methods
    with pytest.raises(fk.InputError, match="each member of this family"):
        fk.solve(WALL, model="mlp")


def test_leja_nodes_keep_interpolation_stable():
    nodes, z = np.array(leja()), np.linspace(-1, 1, 999)
    table = np.polynomial.chebyshev.chebvander
    for count in (5, 12, 25):
        cardinal = table(z, count - 1) @ np.linalg.inv(table(nodes[:count], count - 1))
        assert np.abs(cardinal).sum(1).max() < count


@pytest.mark.filterwarnings("ignore:there is no estimated error.*skipped")
def test_a_surface_of_barrier_options():
    problem = fk.load_problem(PROBLEMS / "call-family.yaml")
    solution = fk.solve(problem, method="network", steps=40, estimate_seconds=0)
    points = problem.scaled.frame.to_user(problem.scaled.support.sample(999, torch.Generator()))
    exact = down_and_out(*points.T)
    assert (solution(points) - exact).norm() < 0.01 * exact.norm()


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize(
    ("rise", "most"),
    [
        ("5 * max(a + b - 1.5, 0)", 0.1),  # Without the kink, the error would be 0.19.
        ("b + exp(-((a - 0.3) / 0.03)^2)", 1),  # It is seen, but takes more steps to resolve.
        ("b + sin(2 * pi * a)", 1e-9),
    ],
)
def test_what_the_first_members_miss_is_fitted_or_counts_as_error(rise, most):
    ranges, u = {"a": [0, 1], "b": [0, 1]}, f"1 + x * ({rise})"
    problem = fk.Problem(LINE, 0, u, parameters=ranges, exact=u)
    summary = fk.solve(problem, method="galerkin", steps=30).summary
    assert summary["error"] < summary["estimated_error_interval"][1] < most


def test_a_members_derivative_in_a_parameter_knows_its_error(members):
    k = torch.logspace(-0.69, 0.69, 50).double()
    with warnings.catch_warnings(action="ignore"):
        value, error = fk.derivative(members, torch.stack([0 * k + 0.5, k, 0 * k + 2], 1), "k")
    assert 0.02 < (value + 2 / (1 + k) ** 2).norm() / error.norm() < 2


@pytest.mark.parametrize("steps", [6, 7, 9])
@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_data_that_no_member_has_seen_count_in_the_error(steps):
    u = "1 + 5*x*max(a + b - 1.5, 0)"
    problem = fk.Problem(fk.Box([0], [1]), 0, u, exact=u, parameters={"a": [0, 1], "b": [0, 1]})
    summary = fk.solve(problem, method="members", steps=steps).summary
    assert 0.01 < summary["error"] < summary["estimated_error_interval"][1]


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_harmless_datum_hides_no_other_from_the_checks():
    u, faint = "1 + 5*x*exp(-((a - 0.7)/0.03)^2)", "1e-9*exp(-((a - 0.35)/0.02)^2)"
    problem = fk.Problem(fk.Box([0], [1]), faint, u, exact=u, parameters={"a": [0, 1]})
    summary = fk.solve(problem, method="members", steps=14).summary
    assert 0.01 < summary["error"] < summary["estimated_error_interval"][1]
