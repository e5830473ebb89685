"""Which of several steady solutions is found, and the problems that have none."""

import math

import pytest

import fktorch as fk

LINE = fk.Box([0], [1])
#: In the middle of the line, by a boundary value solver, for walls at 0.01.
LOGISTIC = 0.9042693939


def test_a_population_is_the_positive_one():
    solution = fk.solve(fk.Problem(LINE, "-50*u*(1 - u)", 0.01), steps=4)
    assert float(solution([0.5])) == pytest.approx(LOGISTIC, rel=1e-6)


def test_a_population_leaves_an_unstable_zero_against_a_drift():
    shape = "(sin(pi*x) * exp(-1.5*x))"
    forcing = f"u * (20*u - pi^2 - 2.25 - 20*{shape})"
    solution = fk.solve(fk.Problem(LINE, forcing, 0, drift=[3], exact=shape), steps=4)
    assert solution.summary["error"] < 1e-5


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_population_in_four_dimensions_is_positive_too():
    walls = [{"where": "x1 == 0 or x1 == 1", "value": 0.01}, {"flux": 0}]
    problem = fk.Problem(fk.Box(0, 1, dim=4), "-50*u*(1 - u)", walls)
    solution = fk.solve(problem, degree=6, estimate_seconds=0)
    assert float(solution([0.5] * 4)) == pytest.approx(LOGISTIC, rel=0.05)


@pytest.mark.parametrize("guess", [-0.2, 0.2])
def test_a_guess_chooses_among_stable_states(guess):
    problem = fk.Problem(LINE, "400 * (u^3 - u)", 0, guess=guess)
    assert float(fk.solve(problem, steps=5)([0.5])) == pytest.approx(math.copysign(1, guess), 1e-4)


@pytest.mark.parametrize("guess", [-0.8, 0.8])
def test_a_network_starts_at_the_guess(guess):
    problem = fk.Problem(fk.Ball([0] * 4, 1), "20 * (u^3 - u)", {"flux": 0}, guess=guess)
    solution = fk.solve(problem, method="network", steps=8, estimate_seconds=0)
    assert float(solution([0] * 4)) == pytest.approx(math.copysign(1, guess), 1e-2)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_forcing_in_u_fixes_the_level_between_insulated_walls(dim):
    u = "(300 + 20*cos(pi*x1))"
    forcing = f"1e-7 * (u^4 - {u}^4) - 20*pi^2*cos(pi*x1)"
    solution = fk.solve(fk.Problem(fk.Box(0, 1, dim=dim), forcing, {"flux": 0}, exact=u), steps=4)
    assert solution.summary["error"] < 1e-6


def test_a_guess_near_an_unstable_state_gives_it_with_a_warning():
    with pytest.warns(fk.AccuracyWarning, match="unstable"):
        solution = fk.solve(fk.Problem(LINE, "-exp(u)", 0, guess="4*sin(pi*x)"), steps=4)
    assert float(solution([0.5])) == pytest.approx(4.09146724, rel=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        fk.Problem(LINE, 1, 0, absorption=-(math.pi**2)),
        fk.Problem(LINE, "-4*pi^2*u + 1", 0),
        fk.Problem(fk.Box(0, 1, dim=2), "x", 0, absorption=-5 * math.pi**2),
    ],
)
def test_a_resonance_is_refused(problem):
    with pytest.raises(fk.TrainingError, match="resonates"):
        fk.solve(problem, steps=40)


def test_a_wave_near_a_resonance_is_solved():
    k = 0.999 * math.pi
    exact = f"(1 - cos({k}*(x - 0.5)) / cos({k / 2})) / {k**2}"
    solution = fk.solve(fk.Problem(LINE, 1, 0, absorption=-(k**2), exact=exact), steps=3)
    assert solution.summary["error"] < 1e-6


def test_a_piece_that_nothing_holds_is_refused():
    pieces = fk.Box([0, 0], [1, 1]) | fk.Box([1.2, 0], [2, 1])
    walls = [{"where": "x == 0", "value": 100}, {"where": "x == 2", "flux": 1}, {"flux": 0}]
    with pytest.raises(fk.InputError, match="touches no other"):
        fk.plan(fk.Problem(pieces, 0, walls))
    assert fk.plan(fk.Problem(pieces, 0, walls, absorption="x > 1.5")).methods


def test_an_absorber_nearby_does_not_fix_u_far_away():
    near = {"domain": fk.Ball([0, 0, 0], 2), "absorption": 1}
    outside, region = fk.Space(3) - fk.Ball([0, 0, 0], 1), fk.Box(-3, 3, dim=3)
    with pytest.raises(fk.InputError, match="infinity"):
        fk.Problem(outside, 0, 1, materials=near, region=region)


def test_a_term_that_acts_at_one_instant_is_refused_and_a_guard_is_not():
    time = {"horizon": 1, "initial": 0}
    with pytest.raises(fk.InputError, match="one instant"):
        fk.Problem(LINE, "where(t == 0.5, 1e9, 0)", 0, time=time)
    for guarded in ("where(x == 0.5, 1, sin(x - 0.5)/(x - 0.5))", "where(x == 0, 1e9, 1/x)"):
        assert not fk.Problem(LINE, guarded, 0, time=time).forcing.is_zero


def test_a_source_that_saturates_is_not_taken_for_a_linear_one():
    heater = "20 * min(max((1.1 - u) / 0.1, 0), 1)"
    solution = fk.solve(fk.Problem(LINE, 0, 0, source=heater), steps=6)
    assert 1 < float(solution([0.5])) < 1.1
