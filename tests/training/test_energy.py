"""The Galerkin method against closed forms. Each stated error must cover the true one."""

import math
from pathlib import Path

import pytest
import torch
from lightning import Trainer

import fktorch as fk
from fktorch.randomness import make_generator

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
SQUARE, DISK, LINE = fk.Box(0, 1, dim=2), fk.Ball(0, 1, dim=2), fk.Box([0], [1])
ENDS = [{"where": "x == 0", "value": 0}, {"where": "x == 1", "value": 1, "name": "hot"}]
WAVE = "sin(x + 2*y)"
CYCLE = "exp(-x * sqrt(pi)) * sin(2*pi*t - x * sqrt(pi))"
CASES = {
    "inclusion": lambda: fk.Problem(
        DISK,
        boundary="x",
        materials=[{"domain": fk.Ball(0, 0.5, dim=2), "conductivity": 10}],
        exact="where(norm(X) < 0.5, 8*x, x * (44 - 9 / sum(X**2))) / 35",
    ),
    "point source": lambda: fk.Problem(
        DISK,
        boundary=0,
        point_sources=[{"at": [0.5, 0], "strength": 1}],
        exact="log(norm([x - 2, y]) / 2 / norm([x - 0.5, y])) / 2 / pi",
    ),
    "point source with a diffusion": lambda: fk.Problem(
        LINE,
        boundary=0,
        diffusion="1 + x",
        point_sources=[{"at": [0.4], "strength": 1}],
        exact="min(0.6*x, 0.4 * (1 - x)) / 1.4",
    ),
    "thin layer in a stack": lambda: fk.Problem(
        fk.Box(0, 1, dim=3),
        boundary=[*ENDS, {"flux": 0}],
        materials=[
            {"domain": fk.Box(0, [0.1 + 0.2, 1, 1]), "conductivity": 1000},
            {"domain": fk.Box([0.3, 0, 0], [0.301, 1, 1]), "conductivity": 0.01},
        ],
        exact="where(x < 0.3, x / 1000, where(x < 0.301, 100*x - 29.9997, x - 0.2007)) / 0.7993",
    ),
    "jumping formula": lambda: fk.Problem(
        SQUARE,
        boundary=[*ENDS, {"flux": 0}],
        conductivity="where(x < 0.3, 1, 10)",
        exact="where(x < 0.3, x / 0.37, 1 - (1 - x) / 3.7)",
    ),
    "conductivity of u": lambda: fk.Problem(
        SQUARE, 0, "sqrt(1 + 8*x*y)", conductivity="u", exact="sqrt(1 + 8*x*y)"
    ),
    "radiation alone": lambda: fk.Problem(
        fk.Ball(0, 0.1, dim=2),
        boundary={"flux": "5.67e-8 * (300**4 - u**4)"},
        conductivity=2,
        source=1e5,
        exact="(300**4 + 5e3 / 5.67e-8)**0.25 + 1e5 * (0.01 - sum(X**2)) / 8",
    ),
    "matrix conductivity": lambda: fk.Problem(
        SQUARE,
        boundary=[{"where": "y == 1", "flux": "5 * cos(x + 2*y)"}, {"value": WAVE}],
        conductivity=[[3, 1], [1, 2]],
        source=f"15 * {WAVE}",
        exact=WAVE,
    ),
    "matrix diffusion and drift": lambda: fk.Problem(
        SQUARE,
        f"-15 * {WAVE} + 4 * cos(x + 2*y)",
        [{"where": "y == 1", "flux": "2 * cos(x + 2*y)"}, {"value": WAVE}],
        diffusion=[[3, 1], [1, 2]],
        drift=[4, 0],
        exact=WAVE,
    ),
    "two bodies brought into contact": lambda: fk.Problem(
        fk.Box([-1], [1]),
        boundary={"flux": 0},
        materials=[{"domain": LINE, "conductivity": 4.5, "capacity": 2}],
        time={"horizon": 0.01, "initial": "x > 0"},
        exact="(3 + where(x > 0, erf(x / 3 / sqrt(t)), 3 * erf(x / 2 / sqrt(t)))) / 4",
    ),
    "daily cycle": lambda: fk.Problem(
        LINE, 0, CYCLE, time={"horizon": 1, "initial": CYCLE.replace("*t ", "*0 ")}, exact=CYCLE
    ),
    "pulse": lambda: fk.Problem(
        LINE,
        boundary={"flux": 0},
        capacity=2,
        source="100 * (0.3 < t < 0.31)",
        time={"horizon": 1, "initial": 0},
        exact="50 * min(max(t - 0.3, 0), 0.01)",
    ),
}


def fit(problem, tol, **options):
    return fk.solve(problem, tol=tol, method="galerkin", **options)


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    summary = fit(CASES[name](), 3e-3 if CASES[name]().horizon else 1e-4).summary
    assert summary["tol_met"]
    assert summary["error"] < summary["estimated_error_interval"][1]


def test_layers_and_nafems_t2_by_default():
    layer = {"domain": fk.Box([0.5], [2]), "conductivity": 10}
    solution = fk.solve(fk.Problem(LINE, boundary=ENDS, materials=[layer]))
    assert float(solution([0.5])) == pytest.approx(1 / 1.1, 1e-10)
    assert solution.measure()["flux[hot]"].value == pytest.approx(1 / 0.55, 1e-10)
    walls = [{"where": "x == 0", "value": 1000}, {"flux": "0.98 * 5.67e-8 * (300**4 - u**4)"}]
    solution = fk.solve(fk.Problem(fk.Box([0], [0.1]), boundary=walls, conductivity=55.6))
    assert float(solution([0.1])) == pytest.approx(927.0076, abs=1e-4)
    summary = solution.summary
    assert summary["estimated_error_of_variation"] / summary["estimated_error"] == pytest.approx(
        963.7 / 21.07, 0.05
    )


def test_the_capacitance_of_a_cube_and_its_far_field():
    solution = fit(fk.load_problem(PROBLEMS / "cube-capacitance.yaml"), 0.04)
    flux = solution.measure()["flux[cube]"]
    assert abs(flux.value - 4 * math.pi * 0.66067813) < flux.error < 0.2
    assert float(solution([0.5, 0.5, 1e4])) == pytest.approx(0.66068e-4, 0.05)


def test_pins_that_both_fits_are_too_coarse_for_still_count_as_error():
    problem = fk.load_problem(PROBLEMS / "heat-sink.yaml")
    solution = fit(problem, 0.01)
    found = solution.measure()
    # NGSolve gives 57.252 and is still rising.
    assert abs(found["mean[base]"].value - 57.253) < found["mean[base]"].error < 1
    assert found["flux[air]"].value == pytest.approx(-10, 1e-9)


def test_values_on_walls_that_are_flush_with_cuts():
    stairs = fk.Box(0, [2, 1, 1]) | fk.Box([1, 0, 1], [4, 1, 2]) | fk.Box([0, 0, 1], [0.5, 1, 3])
    exact = "sin(x) * exp(-z)"
    solution = fit(fk.Problem(stairs, 0, exact), 2e-3)
    x = stairs.sample_boundary(4000, make_generator(0))
    torch.testing.assert_close(solution(x), x[:, 0].sin() * (-x[:, 2]).exp(), rtol=0, atol=4e-3)


def test_a_run_in_time_with_callables_is_saved_resumed_and_exported(tmp_path):
    core = fk.Sdf(lambda x: (x - 0.5).abs()[:, 0] - 0.2, [0], [1])
    problem = fk.Problem(
        LINE,
        boundary={"name": "ends", "flux": 0},
        materials=[{"domain": core, "capacity": 3, "conductivity": lambda x: 1 + x[:, 0]}],
        point_sources=[{"at": [0.1], "strength": "2 * t"}],
        time={"horizon": 1, "initial": 0},
    )
    solution = fit(problem, 0.01, out=tmp_path)
    points = torch.rand(50, 2, generator=make_generator(0), dtype=torch.float64)
    assert torch.equal(fk.load(tmp_path)(points), solution(points))
    assert torch.equal(fit(problem, 0.01, out=tmp_path, resume=True)(points), solution(points))
    stored = fk.load(tmp_path).measure("u * where(0.3 < x < 0.7, 3, 1)", time=0.5)
    value, error, _ = stored["integral[u * where(0.3 < x < 0.7, 3, 1)]"]
    assert abs(value - 0.25) < error < 1e-2
    fk.export(solution := fit(CASES["two bodies brought into contact"](), 0.1), tmp_path / "u.pt2")
    points[:, 1] /= 100
    program = torch.export.load(tmp_path / "u.pt2").module()
    torch.testing.assert_close(program(points), solution(points))


def test_the_energy_update_is_another_name_for_it():
    problem = fk.load_problem("disk-smooth")
    named = fk.plan(problem, method="galerkin").methods
    assert fk.plan(problem, update="energy").methods == named != fk.plan(problem).methods


@pytest.mark.filterwarnings("ignore:::lightning")
def test_a_trainer_of_ones_own_makes_the_fit():
    plan = fk.plan(CASES["point source"](), method="galerkin", tol=1e-3)
    module = plan.module()
    assert not module.solution().model.coefficients.any()
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", max_epochs=-1, **options).fit(module, plan.data())
    assert float(module.solution()([-0.5, 0])) == pytest.approx(0.0355144, 1e-3)


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("conductivity of u", {"model": "mlp"}, "needs the Galerkin method"),
        ("inclusion", {"stepper": fk.Cubature()}, "cannot do an equation with materials"),
        ("inclusion", {"update": "energy", "degree": 3}, "leave out degree"),
        ("inclusion", {"method": "galerkin", "degree": 3}, "is for the polynomial method"),
        ("matrix conductivity", {"stepper": fk.Stars()}, "cannot train"),
    ],
)
def test_choices_that_would_miss_a_term_are_refused(case, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.solve(CASES[case](), **options)


def test_fitted_polytopes_are_not_passed_off_as_the_solution_of_another_problem():
    weak, strong = (fk.Problem(LINE, boundary=0, source=source) for source in (8, 80))
    assert float(fk.solve(strong, model=fit(weak, 1e-3).model)([0.5])) == pytest.approx(10)


SLAB = fk.Box(0, [1, 1, 0.2])


def test_a_narrow_beam_on_a_flat_wall_is_not_missed():
    beam = "1 + 2 / pi / 0.005^2 * exp(-2 * ((x - 0.43)^2 + (y - 0.57)^2) / 0.005^2)"
    parts = [
        {"where": "z == 0", "value": 0},
        {"name": "top", "where": "z > 0.199999", "flux": beam},
    ]
    solution = fit(fk.Problem(SLAB, boundary=[*parts, {"flux": 0}], conductivity=1), 0.15)
    assert float(solution.model.flows(None)[1]) == pytest.approx(2, 0.02)


def test_a_good_conductor_loses_no_heat_to_rounding():
    ends = [{"where": "x == 0", "value": 300}, {"where": "x == 1", "value": 301}, {"flux": 0}]
    metal = {"domain": fk.Box([0.3, 0], [0.6, 1]), "conductivity": 1e6}
    problem = fk.Problem(SQUARE, boundary=ends, conductivity=1e-6, materials=[metal])
    solution = fk.solve(problem, method="galerkin", steps=3)
    assert float(solution([0.5, 0.5])) == pytest.approx(300 + 3 / 7, abs=1e-7)


def test_a_thin_curved_coating():
    coat = {"domain": fk.Shell([0, 0], 0.999, 1), "conductivity": 0.001, "source": 0}
    solution = fit(fk.Problem(DISK, boundary=0, conductivity=100, source=1, materials=[coat]), 3e-3)
    rise = 0.999**2 * (1 / 400 - math.log(0.999) / 0.002)
    assert float(solution([0, 0])) == pytest.approx(rise, 1e-3)


def test_a_heated_body_that_radiates_to_cold_space():
    walls = {"flux": "5.67e-8 * (3**4 - u**4)"}
    solution = fk.solve(fk.Problem(LINE, boundary=walls, conductivity=10, source=1000))
    assert float(solution([0])) == pytest.approx((500 / 5.67e-8 + 81) ** 0.25, 1e-8)


def test_thermal_runaway_is_warned_of():
    """It runs away once the source's slope passes π²."""
    assert fk.solve(fk.Problem(LINE, boundary=0, source="9 * (1 + u)"))([0.5]) > 13
    with pytest.warns(fk.AccuracyWarning, match="would run away"):
        fk.solve(fk.Problem(LINE, boundary=0, source="11 * (1 + u)"))


def test_a_piece_with_no_way_out_is_refused():
    rooms = SQUARE | fk.Box([1.01, 0], [2, 1])
    with pytest.raises(fk.InputError, match="touches no other"):
        fit(fk.Problem(rooms, -1, [{"where": "x == 0", "value": 0}, {"flux": 0}]), 1e-3)
