"""Marches through time, against closed forms and conservation laws."""

import math

import pytest
import torch
from scipy.optimize import brentq

import fktorch as fk

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
LINE, SEALED = fk.Box([0], [1]), {"flux": 0}


def until(horizon, initial):
    return {"horizon": horizon, "initial": initial}


def marched(problem, tol):
    solution = fk.solve(problem, tol=tol, steps=400, method="galerkin")
    assert solution.summary["tol_met"]
    return solution


def test_a_steep_front_to_many_digits_with_its_rate_of_change():
    front = "0.5 - 0.5*tanh((x - 0.2 - t/2) / 0.04)"
    terms = {"diffusion": 0.01, "exact": front, "time": until(1, front.replace("t/2", "0"))}
    solution = marched(fk.Problem(LINE, "u*grad[0]", front, **terms), 1e-6)
    error, (_, high) = solution.summary["error"], solution.summary["estimated_error_interval"]
    assert high / 300 < error < high
    rate = fk.derivative(solution, [[0.45, 0.5]], "t").value
    assert float(rate) == pytest.approx(0.25 / 0.04, rel=1e-4)


def test_marches_that_take_the_same_steps_do_not_vouch_for_each_other():
    exact = "sin(3*t) + x"
    problem = fk.Problem(LINE, "-3*cos(3*t)", exact, exact=exact, time=until(1, "x"))
    summary = fk.solve(problem, steps=2, method="galerkin").summary
    assert summary["error"] < summary["estimated_error_interval"][1]


def test_a_blob_goes_round_with_no_diffusion():
    blob = "exp(-20 * sin(pi*(x - t))^2)"
    terms = {"diffusion": 0, "drift": [-1], "periodic": ["x"], "exact": blob}
    problem = fk.Problem(LINE, time=until(3, blob.replace("t)", "0)")), **terms)
    assert marched(problem, 1e-3).summary["error"] < 1e-3


def test_a_shock_moves_at_the_speed_that_conserves_u():
    walls = [{"where": "x == 0", "value": 1}, {"value": 0}]
    start = until(1, "where(x < 0.2, 1, 0)")
    problem = fk.Problem(LINE, "u*grad[0]", walls, diffusion=2e-3, time=start)
    solution = fk.solve(problem, method="galerkin", steps=12)
    assert solution.measure()["integral"].value == pytest.approx(0.7, abs=1e-3)


def test_latent_heat_sets_the_front_of_neumanns_solution():
    root = brentq(lambda k: k * math.exp(k * k) * math.erf(k) - math.pi**-0.5, 0.1, 2)
    walls = [{"name": "hot", "where": "x == 0", "value": 1}, SEALED]
    capacity = "1 + where(-0.02 < u < 0, 49, 0)"
    problem = fk.Problem(LINE, 0, walls, conductivity=1, capacity=capacity, time=until(0.2, -0.02))
    solution = marched(problem, 3e-2)
    liquid = 1 - math.erf(0.25 / (2 * 0.2**0.5)) / math.erf(root)
    assert float(solution([0.25, 0.2])) == pytest.approx(liquid, abs=0.01)
    flux = solution.measure()["flux[hot]"]
    assert flux.value == pytest.approx(1 / (math.erf(root) * (0.2 * math.pi) ** 0.5), rel=0.02)


def test_a_narrow_latent_heat_is_taken_up_in_full():
    """It is a hundred-thousandth of u's range wide, and so lies between any even samples."""
    capacity = "1 + where(700 < u < 700.01, 2e4, 0)"
    problem = fk.Problem(LINE, -1000, SEALED, capacity=capacity, time=until(1, 0))
    assert float(marched(problem, 1e-3)([0.5, 1])) == pytest.approx(800, abs=0.5)


def test_a_latent_heat_in_the_middle_of_the_data_leaves_the_start_as_it_is():
    capacity, start = "1 + where(-1e-4 < u < 0, 1e4, 0)", until(1e-3, "where(x < 0.5, -1, 1)")
    problem = fk.Problem(LINE, 0, SEALED, capacity=capacity, time=start)
    solution = fk.solve(problem, method="galerkin", steps=3)
    assert solution([[0.1, 0], [0.9, 0]]).tolist() == pytest.approx([-1, 1], abs=1e-6)


def test_a_latent_heat_may_fill_a_part_of_the_domain_but_not_move_with_it():
    def heated(peak):
        terms = {"diffusion": 1e-9, "capacity": f"1 + {peak}", "time": until(1, 0)}
        return fk.Problem(LINE, -1000, SEALED, **terms)

    solution = fk.solve(heated("where(x > 0.5 and 700 < u < 700.01, 2e4, 0)"), steps=8)
    assert solution([[0.2, 1], [0.8, 1]]).tolist() == pytest.approx([1000, 800], abs=2)
    with pytest.raises(fk.InputError, match="peak at different values of u"):
        fk.solve(heated("where(700 < u + 9*x < 700.01, 2e4, 0)"), steps=8)


def test_each_formula_has_its_own_range_where_it_applies():
    walls = [{"where": "x == 0", "flux": "100*(1 - sqrt(u))"}, SEALED]
    cooled = fk.Problem(LINE, "u + 1", walls, diffusion=0.01, time=until(2, 1))
    assert float(marched(cooled, 1e-3)([0.9, 2])) == pytest.approx(2 / math.e**2 - 1, abs=1e-4)
    following = fk.Problem(LINE, "u - x - sqrt(u - x + 0.01) + 0.1", "x", time=until(1, "x"))
    assert float(marched(following, 1e-3)([0.05, 1])) == pytest.approx(0.05)
    inner = [{"domain": fk.Box([0.5], [1]), "conductivity": "2 - u"}]
    walls = [{"where": "x == 0", "value": 10}, {"value": 0}]
    shielded = fk.Problem(LINE, 0, walls, conductivity=0.01, materials=inner, time=until(1, 0))
    assert float(marched(shielded, 1e-2)([0.1, 1])) == pytest.approx(10 * math.erfc(0.5), rel=1e-3)


def test_an_ignition_is_no_blow_up():
    solution = marched(fk.Problem(LINE, "-exp(u)*(1 - u/15)", SEALED, time=until(2, 0)), 1e-2)
    assert float(solution([0.5, 2])) == pytest.approx(15)


def test_a_run_that_kept_no_step_has_no_values(tmp_path):
    problem = fk.Problem(LINE, 0, 5, time=until(1, "5 + sin(200*x)"))
    solution = fk.solve(problem, method="galerkin", steps=1, out=tmp_path)
    assert solution([0.5, 0]).isnan().all()
    with pytest.raises(fk.InputError, match="before its first step"):
        solution.measure()


def test_a_mound_spreads_as_barenblatts_and_keeps_its_mass():
    exact = "max(1 - x^2 / (1 + 6*t)^(2/3), 0) / (1 + 6*t)^(1/3)"
    terms = {"conductivity": "u", "exact": exact, "time": until(1, "max(1 - x^2, 0)")}
    solution = marched(fk.Problem(fk.Box([-3], [3]), 0, SEALED, **terms), 1e-2)
    assert solution.summary["error"] < 3e-3
    masses = [table["integral"].value for table in solution.measure(time=[0.1, 1])]
    assert masses == pytest.approx([4 / 3] * 2, rel=1e-5)


def test_a_formula_is_read_only_where_it_holds():
    """u reaches 0 at t = 2 and stays there, and iterates pass below."""
    solution = marched(fk.Problem(LINE, "sqrt(u)", SEALED, time=until(3, 1)), 1e-3)
    assert solution([[0.5, 1], [0.5, 3]]).tolist() == pytest.approx([0.25, 0], abs=1e-3)


def test_a_solution_that_leaves_a_formulas_range_is_refused():
    heated = fk.Problem(LINE, -4, SEALED, conductivity="2 - u", time=until(1, "x"))
    with pytest.raises(fk.InputError, match="conductivity has no sound value beyond u = 2,"):
        fk.solve(heated, steps=100)
    with pytest.raises(fk.InputError, match="beyond u = 2, but the data give it 3"):
        fk.solve(fk.Problem(LINE, 0, 3, conductivity="2 - u", time=until(1, 0)), steps=1)


def test_a_front_runs_into_an_unstable_state():
    """Any error ahead of it has e^45 times to grow."""
    wave = "1 / (1 + exp(x/sqrt(6) - 5*t/6))^2"
    terms = {"exact": wave, "time": until(45, wave.replace("5*t/6", "0"))}
    walls = [{"where": "x < 0", "value": wave}, SEALED]
    problem = fk.Problem(fk.Box([-20], [120]), "-u*(1 - u)", walls, **terms)
    assert marched(problem, 1e-2).summary["error"] < 1e-3


@pytest.mark.parametrize(("forcing", "start", "end"), [("-u^2", 1, "1"), ("-exp(u)", 1, "0.3679")])
def test_a_blow_up_is_refused_with_its_time(forcing, start, end):
    with pytest.raises(fk.TrainingError, match=f"no solution beyond t = {end}:"):
        fk.solve(fk.Problem(LINE, forcing, SEALED, time=until(2, start)), steps=200)


def test_a_faded_solution_is_still_right_at_the_end():
    problem = fk.Problem(LINE, 0, 0, time=until(0.7, "sin(pi*x)"))
    assert float(marched(problem, 1e-3)([0.5, 0.7])) == pytest.approx(
        math.exp(-0.7 * math.pi**2), rel=1e-3
    )


def test_a_short_wave_gets_cells_across_it_and_few_along_it():
    exact = "sin(12*pi*x) * exp(-t)"
    terms = {"diffusion": [1 / (12 * math.pi) ** 2, 1], "exact": exact}
    walls = [{"where": "x == 0 or x == 1", "value": 0}, SEALED]
    problem = fk.Problem(fk.Box(0, 1, dim=2), 0, walls, time=until(1, "sin(12*pi*x)"), **terms)
    solution = marched(problem, 1e-2)
    widths = solution.model.values[-1].model.axes.inverse().diagonal(dim1=1, dim2=2).mean(0)
    assert solution.summary["error"] < 3e-3 and widths[1] > 2 * widths[0]


def test_a_run_that_is_cut_short_is_right_as_far_as_it_got(tmp_path):
    exact = "sin(2*pi*t)"
    problem = fk.Problem(LINE, "-2*pi*cos(2*pi*t)", exact, time=until(300, 0))
    with pytest.warns(fk.AccuracyWarning, match="got only as far as t ="):
        fk.solve(problem, method="galerkin", steps=1, out=tmp_path)
    solution = fk.load(tmp_path)
    assert 1 < solution.reached < 300
    with pytest.warns(fk.AccuracyWarning, match="1 later points get nan"):
        early, late = solution([[0.5, 0.25], [0.5, 299]]).tolist()
    assert early == pytest.approx(1, abs=0.03) and math.isnan(late)


def test_polynomials_march_out_of_an_unstable_state(tmp_path):
    exact = "1 / (1 + 9999*exp(-8*t))"
    problem = fk.Problem(LINE, "-8*u*(1 - u)", SEALED, exact=exact, time=until(2, 1e-4))
    solution = fk.solve(problem, method="polynomial", tol=1e-3, steps=400, out=tmp_path)
    assert solution.summary["choices"]["method"] == "slabs" and solution.summary["error"] < 1e-3
    points = torch.rand(9, 2, generator=torch.Generator().manual_seed(0))
    assert torch.equal(fk.load(tmp_path)(points), solution(points))
    assert solution.measure()["mean"].value == pytest.approx(1 / (1 + 9999 / math.e**16), abs=1e-3)
