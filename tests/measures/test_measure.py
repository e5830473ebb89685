"""`measure` against closed forms, for every kind of model."""

import csv
import math
from pathlib import Path

import pytest

import fktorch as fk
from fktorch.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
ROOT = Path(__file__).parents[2]
SQUARE = fk.Box(0, 1, dim=2)


def check(found, truths, largest):
    for name, truth in truths.items():
        value, error, _ = found[name]
        assert abs(value - truth) <= error < largest, name


@pytest.mark.parametrize("options", [{"degree": 6}, {"method": "galerkin", "tol": 1e-4}])
def test_every_row_with_two_held_walls_and_a_source(options):
    """u = sin(2x)·e^y, with k = 3."""
    u = "sin(2*x) * exp(y)"
    parts = [
        {"name": "left", "where": "x == 0", "value": u},
        {"name": "right", "where": "x == 1", "value": u},
        {"name": "top", "where": "y == 1", "convection": 2, "ambient": f"2.5 * {u}"},
        {"name": "bottom", "flux": f"-3 * {u}"},
    ]
    problem = fk.Problem(SQUARE, boundary=parts, conductivity=3, source=f"9 * {u}")
    found = fk.solve(problem, **options).measure(["grad[0]", "x * y < 0.5"])
    across, up = (1 - math.cos(2)) / 2, math.e - 1
    truths = {"volume": 1, "integral": across * up, "mean": across * up, "min": 0, "max": math.e}
    truths |= {"area[left]": 1, "mean[right]": math.sin(2) * up, "mean[top]": across * math.e}
    truths |= {"flux[left]": -6 * up, "flux[right]": 6 * math.cos(2) * up}
    truths |= {"flux[top]": 3 * across * math.e, "flux[bottom]": -3 * across}
    truths["integral[grad[0]]"] = math.sin(2) * up
    truths["integral[x * y < 0.5]"] = (1 + math.log(2)) / 2
    check(found, truths, 0.03 if "degree" in options else 1e-3)
    assert found["max"].at == pytest.approx([math.pi / 4, 1], abs=0.01)
    flows = [row for name, row in found.items() if name.startswith("flux")]
    assert abs(sum(row.value for row in flows) + 9 * across * up) < 1e-5


def test_nafems_t4_and_its_balance_from_the_command(tmp_path, capsys):
    text = (ROOT / "experiments/problems/cooled-plate.yaml").read_text("utf-8")
    (tmp_path / "t4.yaml").write_text(
        text.replace("name: air", """name: '=air, "cold"'"""), "utf-8"
    )
    solution = fk.solve(fk.load_problem(tmp_path / "t4.yaml"), tol=1e-5)
    assert float(solution([0.6, 0.2])) == pytest.approx(18.2538, 1e-4)
    solution.save(tmp_path / "t4.ckpt")
    with pytest.raises(SystemExit) as ended:
        main(["measure", str(tmp_path / "t4.ckpt"), "--of", "max(x, y)"])
    out, err = capsys.readouterr()
    header, *rows = csv.reader(out.splitlines())
    assert (ended.value.code, header) == (0, ["quantity", "value", "error"])
    assert "the min is at (0.6, 1)" in err
    found = {name: (float(value), float(error), None) for name, value, error in rows}
    # The flow is the limit of Galerkin fits, which share only the geometry with this one.
    check(found, {"flux[hot]": 10287.949, 'flux[=air, "cold"]': -10287.949, "max": 100}, 10)
    check(found, {"integral[max(x, y)]": 0.336}, 1e-3)


def test_ten_dimensions():
    problem = fk.Problem(fk.Ball(0, 2, dim=10), 20, {"name": "rim", "value": 4})
    volume = math.pi**5 / 120 * 2**10
    found = fk.solve(problem, degree=2).measure()
    check(found, {"mean": 4 * 10 / 12, "min": 0, "max": 4}, 0.02)
    for name, truth in {
        "volume": volume,
        "area[rim]": 5 * volume,
        "flux[rim]": 20 * volume,
    }.items():
        check(found, {name: truth}, 1e-10 * truth)


def test_a_moment_in_time():
    time = {"horizon": 0.2, "initial": "sin(pi*x)"}
    ends = [{"name": "left", "where": "x == 0", "value": 0}, {"value": 0}]
    solution = fk.solve(fk.Problem(fk.Box([0], [1]), 0, ends, time=time), degree=14)
    faded = math.exp(-(math.pi**2) / 10)
    truths = {"mean": 2 / math.pi * faded, "max": faded, "flux[left]": -math.pi * faded}
    check(solution.measure(time=0.1), truths, 1e-5)
    with pytest.raises(fk.InputError, match=r"from 0 to the horizon, 0\.2"):
        solution.measure(time=0.3)


def test_what_a_checkpoint_cannot_know_is_nan_until_the_problem_is_given(tmp_path):
    def stated(name):
        return fk.Problem(SQUARE, 4, {"name": name, "value": lambda x: x.square().sum(1)})

    fk.solve(stated("rim"), degree=2).save(tmp_path / "u.ckpt")
    solution = fk.load(tmp_path / "u.ckpt")
    with pytest.warns(fk.AccuracyWarning, match=r"flux\[rim\]: not known"):
        found = solution.measure()
    assert math.isnan(found["flux[rim]"].value)
    check(found, {"mean": 2 / 3, "area[rim]": 4}, 1e-9)
    check(solution.measure(problem=stated("rim")), {"flux[rim]": 4}, 1e-9)
    with pytest.raises(fk.InputError, match="differ in boundary"):
        solution.measure(problem=stated("edge"))
    with pytest.raises(fk.InputError, match="steady"):
        solution.measure(time=0)


def test_a_released_checkpoint():
    solution = fk.load(ROOT / "checkpoints/cooled-plate.ckpt")
    check(solution.measure(), {"mean": 33.227363, "max": 100}, 0.01)


def test_with_no_estimate_the_model_has_no_error_to_give():
    with pytest.warns(fk.AccuracyWarning, match="no estimated error"):
        solution = fk.solve(fk.load_problem("disk-poisson"), degree=2, estimate_seconds=0)
    with pytest.warns(fk.AccuracyWarning, match="no error estimate"):
        mean = solution.measure()["mean"]
    assert mean.value == pytest.approx(-1 / 8, 1e-6)
    assert math.isnan(mean.error)


def test_a_point_source_outside_the_region_gives_no_extreme():
    terms = {"point_sources": [{"at": [0], "strength": 1}], "region": fk.Box([1], [2])}
    line = fk.solve(fk.Problem(fk.Space(1), absorption=1, **terms), tol=1e-4).measure()
    check(line, {"max": math.exp(-1) / 2, "min": math.exp(-2) / 2}, 1e-3)
    terms = {"point_sources": [{"at": [0, 0, 0], "strength": 1}], "region": fk.Box(1, 2, dim=3)}
    space = fk.solve(fk.Problem(fk.Space(3), infinity=0, **terms), tol=1e-2).measure()
    assert space["max"].value == pytest.approx(1 / (4 * math.pi * 3**0.5), rel=1e-3)
    assert space["max"].at == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_above_three_dimensions_only_the_walls_within_the_region_count():
    u, ball = "x2 + x3", fk.Ball(0, 1, dim=4)
    half_space = fk.Box([0] + [-math.inf] * 3, [math.inf] * 4)
    time = {"horizon": 1, "initial": u}
    problem = fk.Problem(half_space, 0, {"name": "wall", "value": u}, time=time, region=ball)
    found = fk.solve(problem, degree=1).measure()
    check(found, {"area[wall]": 4 * math.pi / 3}, 0.5)
    assert found["max"].value == pytest.approx(2**0.5, abs=1e-3)
