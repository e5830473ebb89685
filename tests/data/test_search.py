"""Constants and fields that are found from readings of closed forms."""

import math

import numpy as np
import pytest
import torch

import fktorch as fk
from experiments.benchmarks.inverse import CASES, LINE, SQUARE, problem_of
from fktorch.estimators.inverse.misfit import unexplained
from fktorch.estimators.inverse.signs import must_be_positive
from fktorch.estimators.inverse.system_tangent import SystemTangent
from fktorch.estimators.inverse.weak_tangent import WeakTangent
from fktorch.formulas.tables.profile import profiles_in
from fktorch.problems.problem import with_estimates

pytestmark = pytest.mark.filterwarnings("error::fktorch.AccuracyWarning")
INSULATED = [{"where": "x == 0", "flux": 0}, {"value": 0}]


def on_line(u, noise, count=40, end=1.0):
    generator = np.random.default_rng(0)
    x = end * generator.random(count)
    return {"x": x, "u": u(x) + noise * generator.normal(size=count)}


def test_a_linear_constant_has_the_standard_error_of_least_squares():
    data = on_line(lambda x: 3e5 * (1 - x * x) / 2, 1e3) | {"stderr": 1e3}
    problem = fk.Problem(LINE, "-q", INSULATED, unknowns={"q": "constant"}, data=data)
    found, shape = fk.solve(problem).summary["constants"]["q"], (1 - data["x"] ** 2) / 2
    assert found["stderr"] == pytest.approx(1e3 / np.linalg.norm(shape), rel=0.05)
    assert found["value"] == pytest.approx(
        shape @ data["u"] / (shape @ shape), abs=0.2 * found["stderr"]
    )


def test_a_diffusivity_is_found_five_decades_from_its_start():
    generator = np.random.default_rng(0)
    x, t = generator.random((2, 50)) * [[0.1], [300]]
    u = np.sin(10 * math.pi * x) * np.exp(-1.2e-5 * (10 * math.pi) ** 2 * t)
    terms = {"diffusion": "D", "time": {"horizon": 300, "initial": "sin(10*pi*x)"}}
    data = np.c_[x, t, u + 1e-3 * generator.normal(size=50)]
    problem = fk.Problem(fk.Box([0], [0.1]), 0, 0, unknowns={"D": "constant"}, data=data, **terms)
    summary = fk.solve(problem).summary
    assert summary["constants"]["D"]["value"] == pytest.approx(1.2e-5, rel=3e-3)
    assert summary["noise"]["u"] == pytest.approx(1e-3, rel=0.3)


def test_a_width_is_positive_and_a_search_starts_at_its_guess():
    data = on_line(lambda x: (1 - x * x) / 2 * 0.25, 1e-4)
    terms = {"unknowns": {"w": "constant"}, "data": data, "guess": {"w": 40}}
    problem = fk.Problem(LINE, "-w^2", INSULATED, **terms)
    with pytest.warns(fk.AccuracyWarning, match="has not settled"):
        assert fk.solve(problem, steps=1).summary["constants"]["w"]["value"] == pytest.approx(40)
    assert must_be_positive(problem, problem.inference.sought[0])
    assert fk.solve(problem).summary["constants"]["w"]["value"] == pytest.approx(0.5, rel=1e-3)


def test_one_reading_gives_a_constant_but_no_error():
    terms = {"unknowns": {"k": "constant"}, "data": [[0.5, 0.0625]], "conductivity": "k"}
    with pytest.warns(fk.AccuracyWarning, match="too few to tell their noise"):
        found = fk.solve(fk.Problem(LINE, -1, 0, **terms)).summary["constants"]["k"]
    assert found == {"value": pytest.approx(2), "stderr": None}


def test_a_field_may_be_a_logarithm_by_name_or_play_no_part():
    terms = {"unknowns": {"log_k": "field"}, "data": on_line(lambda x: (1 - x * x) / 4, 1e-4)}
    solution = fk.solve(fk.Problem(LINE, -1, INSULATED, conductivity="exp(log_k)", **terms))
    assert solution["log_k"]([[0.6]]).item() == pytest.approx(math.log(2), abs=0.01)
    with pytest.warns(fk.AccuracyWarning, match="do not determine log_k"):
        fk.solve(fk.Problem(LINE, -1, INSULATED, conductivity=2, **terms))


def test_constants_that_act_only_together_are_told_of():
    data, kinds = on_line(lambda x: 1 - x * x, 1e-3), {"k": "constant", "q": "constant"}
    problem = fk.Problem(
        LINE, 0, INSULATED, conductivity="k", source="q", unknowns=kinds, data=data
    )
    with pytest.warns(fk.AccuracyWarning, match="cannot tell k and q apart"):
        found = fk.solve(problem).summary["constants"]
    assert found["q"]["value"] / found["k"]["value"] == pytest.approx(2, rel=1e-2)
    assert found["k"]["stderr"] is None


@pytest.mark.parametrize(
    ("stderr", "cause"), [(None, "in a pattern"), (1e-3, "times their stderr")]
)
def test_readings_of_another_equation_are_warned_of(stderr, cause):
    data = on_line(lambda x: np.cos(math.pi * x / 2), 1e-3) | ({"stderr": stderr} if stderr else {})
    problem = fk.Problem(LINE, "-q", INSULATED, unknowns={"q": "constant"}, data=data)
    with pytest.warns(fk.AccuracyWarning, match=f"does not explain the readings: .*{cause}"):
        fk.solve(problem)


@pytest.mark.parametrize("count", [12, 100, 2000])
def test_noise_alone_is_seldom_called_a_misfit_and_an_outlier_is(count):
    generator, alarms = torch.Generator().manual_seed(0), 0
    for _ in range(100):
        x = torch.rand(count, 2, generator=generator, dtype=torch.float64)
        noise = 0.01 * torch.randn(count, generator=generator, dtype=torch.float64)
        alarms += unexplained(x, x[:, 0] + noise, noise, None, 0 * noise, 1) is not None
    assert alarms <= 1
    noise[5] = 0.5
    assert "far more than most" in unexplained(x, x[:, 0] + noise, noise, None, 0 * noise, 1)


def test_a_conductivity_is_found_within_its_errors():
    case, points = CASES["conductivity"], np.random.default_rng(1).random((400, 2))
    field, truth = fk.solve(problem_of(case, 0))["k"], case.truth["k"](*points.T)
    misses, errors = np.abs(field(points).numpy() - truth), field.error(points).numpy()
    assert np.linalg.norm(misses) < 0.03 * np.linalg.norm(truth)
    assert (misses < errors).mean() > 0.8
    assert np.median(errors / truth) < 0.06


def test_a_fields_errors_are_wide_where_the_data_say_nothing():
    """With no flux at 0, heads on the left say of k on the right only what its resistance is."""
    data = on_line(lambda x: (1 - x * x) / 4, 1e-5, 100, 0.4)
    terms = {"conductivity": "k", "source": 1, "unknowns": {"k": "field"}, "guess": {"k": 1}}
    field = fk.solve(fk.Problem(LINE, 0, INSULATED, data=data, **terms))["k"]
    seen, unseen = field.error([[0.25], [0.75]]).tolist()
    assert field([[0.25]]).item() == pytest.approx(2, abs=seen)
    assert seen < 0.02 and unseen > 0.5


def test_a_fields_own_readings_and_walls_fix_a_level_that_u_does_not():
    data = on_line(lambda x: np.log2(1 + x), 1e-4, 80)
    terms = {"conductivity": lambda x, k: k, "unknowns": {"k": "field"}}
    walls = [{"where": "x == 0", "value": {"u": 0, "k": 3}}, {"value": 1}]
    probed = data | {"k": np.where(np.arange(80) < 3, 3 + 3 * data["x"], np.nan), "k_stderr": 0.01}
    for boundary, readings in ((walls, data), ("x", probed)):
        solution = fk.solve(fk.Problem(LINE, 0, boundary, data=readings, **terms))
        assert solution["k"]([[0.5]]).item() == pytest.approx(4.5, rel=0.01)
    with pytest.warns(fk.AccuracyWarning, match="do not determine k"):
        fk.solve(fk.Problem(LINE, 0, "x", data=data, **terms))


HEAT = {"horizon": 0.5, "initial": "k*sin(pi*x)"}
WELL = [{"at": [0.4, 0.6], "strength": 1}]


@pytest.mark.parametrize(
    ("domain", "terms"),
    [
        (SQUARE, {"conductivity": "k", "point_sources": WELL, "boundary": "x"}),
        (SQUARE, {"diffusion": "k", "drift": ["k", 0], "forcing": "u^3 - k", "boundary": "k"}),
        (
            LINE,
            {
                "conductivity": 0.2,
                "capacity": "k",
                "time": HEAT,
                "boundary": {"convection": "k", "ambient": 0},
            },
        ),
        (
            LINE,
            {"equations": {"u": "dx(dx(k*dx(dx(u)))) = 1"}, "boundary": {"value": 0, "flux": 0}},
        ),
        (
            LINE,
            {
                "equations": {"u": "dt(u) = dx(k*dx(u)) + v", "v": "dt(v) = -k*u"},
                "boundary": {"value": {"u": 0}},
                "time": {"horizon": 0.3, "initial": {"u": "sin(pi*x)", "v": "k"}},
            },
        ),
    ],
)
def test_the_tangent_is_the_change_in_the_solution(domain, terms):
    data = np.full((1, domain.dim + ("time" in terms) + len(terms.get("equations", "u"))), 0.2)
    problem = fk.Problem(domain, unknowns={"k": "field"}, guess={"k": "1 + x"}, data=data, **terms)
    field = problem.inference.guessed(problem.inference.sought[0], 36, True)
    own, change = field.spline.coefficients.flatten(), 0.01 * (3 * field.centres).sum(1).cos()
    problems = [with_estimates(problem, {"k": field.having(own + n * change)}) for n in (0, 1)]
    method = None if problem.system else "galerkin"
    before, after = (fk.solve(each, tol=1e-5, method=method).value for each in problems)
    scaled, kind = problems[0].scaled, SystemTangent if problem.system else WeakTangent
    state = scaled.probes[:200]
    with torch.no_grad():
        tangent = kind(scaled, before, list(profiles_in(problems[0].tables).values()))
        expected = (after(state) - before(state)).view(200, -1)
    found = torch.full_like(expected, torch.nan)
    for rows, slopes in tangent.at(state):
        found[rows] = slopes @ change
    assert (found - expected).norm() < 0.03 * expected.norm()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": None}, "q is found from readings; add `data"),
        ({"unknowns": None, "forcing": 1}, "nothing is to be found"),
        ({"unknowns": {"q": "constnat"}}, "constant"),
        ({"data": [[0.5, 1], [1.2, 1]]}, r"row 2, at \(1.2\), lies outside the domain"),
        ({"data": {"x": [0.5], "head": [1]}}, "no column u"),
        ({"data": {"x": [0.5, 0.6], "u": [1, 2], "stderr": [1, 0]}}, "row 2.*stderr above 0"),
        ({"parameters": {"a": [0, 1]}}, "a has a range"),
        ({"parameters": {"q": 1}}, "q is already taken"),
        ({"boundary": {"value": {"u": 0, "q": 1}}}, "only a field's `value`"),
        ({"conductivity": "0.5 - q"}, "with no `guess`, q starts at 1"),
    ],
)
def test_faults_are_named(changes, cause):
    given = {"forcing": "q", "boundary": 0, "unknowns": {"q": "constant"}, "data": [[0.5, 1]]}
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(LINE, **given | changes)
