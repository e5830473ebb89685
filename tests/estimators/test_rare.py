"""Monte Carlo meets small features and short events, and says when it cannot be trusted."""

import math
import warnings

import pytest

import fktorch as fk
from fktorch.estimators import waiting

LINE, DISK, BALL = fk.Box([0], [1]), fk.Ball([0, 0], 1), fk.Ball([0, 0, 0], 1)


def timed(forcing, horizon):
    time = {"horizon": horizon, "initial": 0}
    return fk.Problem(LINE, forcing, {"flux": 0}, diffusion=1e-4, time=time)


def estimate(problem, point, walks, **options):
    with warnings.catch_warnings(action="ignore"):
        found = fk.monte_carlo(problem, point, walks, check_bias=False, **options)
    return found.mean.item(), found.stderr.item()


@pytest.mark.parametrize(
    ("forcing", "horizon", "u", "stepper"),
    [
        ("-1e4 * (2.7 < t < 2.7001)", 10, 1, None),
        ("-1e4 * (2.7 < t < 2.7001)", 10, 1, fk.Euler(1)),
        ("-exp(-((t - 4) / 0.002)^2)", 10, 0.002 * math.pi**0.5, None),
        ("-cos(2*pi*t)", 30.25, 1 / (2 * math.pi), None),
    ],
)
def test_steps_follow_the_data_in_time(forcing, horizon, u, stepper):
    mean, stderr = estimate(timed(forcing, horizon), [0.5, horizon], 20, stepper=stepper)
    assert mean == pytest.approx(u, rel=0.006)
    assert stderr > 0


def test_spheres_count_a_small_source_from_afar():
    problem = fk.Problem(DISK, "-where(norm(X - [0.5, 0]) < 1e-4, 1 / (pi * 1e-8), 0)", 0)
    mean, stderr = estimate(problem, [-0.5, 0], 4000)
    assert abs(mean - 0.0355144) < 4 * stderr < 0.006
    # Stretching x by 2 turns this one into the unit ball with a source of 4π.
    stretched = fk.Sdf("norm([x/2, y, z]) - 1", [-2.1, -1.1, -1.1], [2.1, 1.1, 1.1])
    source = "-where(norm([x/2, y, z]) < 0.01, 3e6, 0)"
    mean, stderr = estimate(fk.Problem(stretched, source, 0, diffusion=[4, 1, 1]), [1, 0, 0], 1500)
    assert abs(mean - 1) < 4 * stderr < 0.4


def test_walks_split_towards_a_small_patch():
    problem = fk.Problem(fk.Box(0, 1, dim=3), 0, "norm(X - [0.3, 0.4, 1]) < 0.001")
    mean, stderr = estimate(problem, [0.3, 0.4, 0.98], 20_000)
    u = 1 - 1 / math.hypot(1, 0.05)
    # Plain walks would have a standard error of 0.2 u.
    assert abs(mean - u) < 4 * stderr < 0.6 * u


def test_walks_split_towards_a_spike_in_the_initial_value():
    time = {"horizon": 0.05, "initial": "5000 * (abs(x - 0.3) < 1e-4) + x"}
    mean, stderr = estimate(fk.Problem(LINE, 0, {"flux": 0}, time=time), [0.3, 0.05], 1000)
    assert abs(mean - 1.825) < 4 * stderr < 0.8


def test_each_of_many_sources_counts():
    problem = fk.Problem(LINE, "-where(cos(60*pi*x) < -cos(0.003*pi), 1 / 0.003, 0)", 0)
    mean, stderr = estimate(problem, [0.5], 200)
    assert abs(mean - 0.125) < 4 * stderr < 0.01


def test_a_diffusion_that_vanishes_on_a_flux_wall_is_warned_of():
    time = {"horizon": 0.1, "initial": "x"}
    problem = fk.Problem(LINE, 0, {"flux": 0}, diffusion="sqrt(abs(x))", drift=[0.3], time=time)
    with pytest.warns(fk.AccuracyWarning, match="diffusion vanishes"):
        fk.monte_carlo(problem, [0.1, 0.1], 10)


def test_no_error_bar_is_zero_unless_the_answer_is_exact():
    with pytest.warns(fk.AccuracyWarning, match="every walk gave the same"):
        found = fk.monte_carlo(fk.Problem(BALL, 0, "100 * (z > cos(0.001))"), [0, 0, 0], 100)
    assert abs(found.mean - 2.5e-5) < found.stderr
    assert fk.monte_carlo(fk.Problem(BALL, 0, 3), [0, 0.2, 0], 100).stderr == 0


def test_a_mean_that_few_walks_carry_is_warned_of():
    with pytest.warns(fk.AccuracyWarning, match="a few walks carry"):
        fk.monte_carlo(fk.Problem(BALL, 0, "z > 0.96"), [0, 0, -0.75], 4000)


def test_growing_walks_are_refused_or_warned_of_by_the_lowest_eigenvalue():
    def walk(share):
        problem = fk.Problem(LINE, 0, 1, absorption=-share * math.pi**2)
        return fk.monte_carlo(problem, [0.5], 200, check_bias=False, stepper=fk.Euler(0.01))

    with pytest.raises(fk.InputError, match="no finite mean"):
        walk(1.05)
    with pytest.warns(fk.AccuracyWarning, match="no finite variance"):
        walk(0.6)
    with warnings.catch_warnings(action="error"):
        found = walk(0.2)
    assert abs(found.mean - 1 / math.cos(0.2**0.5 * math.pi / 2)) < 4 * found.stderr


def test_a_long_wait_is_announced(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr("time.perf_counter", lambda: now)
    with waiting.waiting("walks", shown=True) as advance:
        for seconds in (1, 1, 1, 10):
            now += seconds
            advance(now / 40)
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["walks: 5% done, about 38 s to go", "walks: 32% done, about 27 s to go"]


def test_exits_have_the_sdes_own_time_too():
    problem = fk.Problem.from_sde(fk.Box([-1], [1]), volatility=2, boundary=0)
    times = fk.sample_exits(problem, [0], 4000, time_limit=20).sde_time
    assert abs(times.mean() - 0.25) < 4 * times.std() / 4000**0.5
