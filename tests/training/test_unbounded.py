"""Unbounded domains in stretched coordinates, against closed forms."""

import math

import pytest
import torch

import fktorch as fk
from experiments.benchmarks import options
from fktorch.geometry.chart import Chart
from fktorch.io.results.export import export

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
HALF_LINE = fk.Box([0], [math.inf])


def solved(problem, tol, **more):
    solution = fk.solve(problem, tol=tol, steps=200, **more)
    assert solution.summary["tol_met"]
    return solution


@pytest.mark.parametrize("seed", range(5))
def test_a_chart_is_undone_by_its_inverse_and_knows_its_slope(seed):
    generator = torch.Generator().manual_seed(seed)
    low, width, knee, unit = torch.rand(4, 3, generator=generator, dtype=torch.float64) + 0.1
    endless = torch.full_like(low, math.inf)
    chart = Chart(low, low + width * (seed % 2), knee, unit, -endless, endless)
    y = (8 * torch.randn(200, 3, generator=generator, dtype=torch.float64)).requires_grad_()
    x = chart.to_user(y)
    torch.testing.assert_close(chart.to_chart(x), y)
    torch.testing.assert_close(torch.autograd.grad(x.sum(), y)[0], chart.stretch(y))
    bend = torch.autograd.grad(chart.stretch(y).log().sum(), y)[0]
    torch.testing.assert_close(bend, chart.bend(y))


@pytest.mark.parametrize(
    "option", [(1, 220, 0.2, 1), (1, 100, 0.8, 20), (-1, 90, 0.15, 1 / 52), (-1, 250, 0.05, 20)]
)
def test_options_far_in_the_tails_and_far_ahead(option):
    solution, point = solved(options.problem(*option), 1e-4), [100, option[3]]
    miss = abs(float(solution(point)) - options.price(*option))
    assert miss < float(solution.error(point)) < 1e-3 * options.price(*option)


def test_the_greeks_of_a_call_come_through_the_chart():
    solution, above = (
        solved(options.problem(1, 110, 0.2, 1), 1e-6),
        math.log(100 / 110) / 0.2 + 0.35,
    )
    delta, gamma = (
        (1 + math.erf(above / 2**0.5)) / 2,
        math.exp(-(above**2) / 2) / (20 * math.tau**0.5),
    )
    assert float(solution.gradient([100, 1])) == pytest.approx(delta, rel=1e-5)
    assert float(fk.derivative(solution, [[100, 1]], "x1", "x1").value) == pytest.approx(
        gamma, 1e-3
    )


def test_a_half_plane():
    plane, region = fk.Box([-math.inf, 0], [math.inf] * 2), fk.Box([-2, 0], [2, 2])
    exact = "(y + 1) / (x^2 + (y + 1)^2)"
    solution = solved(fk.Problem(plane, 0, exact, exact=exact, region=region), 1e-3)
    assert solution.summary["error"] < 1e-4


def test_a_regulator_whose_value_grows_without_end():
    terms = {"diffusion": 0.125, "drift": "X", "absorption": 0.5, "region": fk.Box([-1], [1])}
    problem = fk.Problem(fk.Space(1), "dot(grad, grad)/4 - x^2", exact="1 + 2*x^2", **terms)
    assert solved(problem, 1e-3).summary["error"] < 1e-4


def test_a_shock_arrives_from_beyond_the_reach_of_walkers():
    time = {"horizon": 6, "initial": "1 - tanh(x/0.1)"}
    terms = {"diffusion": 0.05, "exact": "1 - tanh((x - t)/0.1)", "region": fk.Box([5], [7])}
    solution = solved(fk.Problem(fk.Space(1), "u*grad[0]", time=time, **terms), 3e-2)
    assert solution.summary["error"] < 1e-2


def test_the_heat_that_a_sphere_loses_to_infinity():
    wall, terms = (
        {"name": "skin", "convection": 3, "ambient": 80},
        {"conductivity": 2, "infinity": 20},
    )
    outside, region = fk.Box([1], [math.inf]), fk.Box([1], [4])
    problem = fk.Problem(outside, 0, wall, coordinates="spherical", region=region, **terms)
    flux = solved(problem, 1e-6).measure()["flux[skin]"]
    assert flux.value == pytest.approx(4 * math.pi * 60 / (1 / 3 + 1 / 2), rel=1e-5)


def test_the_flux_into_a_quenched_half_space():
    wall, time = {"name": "skin", "value": 100}, {"horizon": 4, "initial": 20}
    problem = fk.Problem(HALF_LINE, 0, wall, diffusion=0.25, time=time, region=fk.Box([0], [2]))
    start, end = (row["flux[skin]"] for row in solved(problem, 1e-5).measure(time=[0, 4]))
    assert start.value == math.inf
    assert abs(end.value - 80 / math.pi**0.5) < end.error < 0.05


def test_a_perpetual_put():
    exact = "where(x < 500/7, 100 - x, 200/7 * (7*x/500)^-2.5)"
    terms = {"diffusion": "0.02*x^2", "drift": "0.05*x", "absorption": 0.05, "exact": exact}
    problem = fk.Problem(
        HALF_LINE, 0, 100, obstacle="max(100 - x, 0)", region=fk.Box([50], [150]), **terms
    )
    assert solved(problem, 1e-5).summary["error"] < 1e-4


def test_a_capped_call_rests_on_its_cap():
    pay = "min(max(x - 100, 0), 20)"
    terms = {"volatility": "0.2*x", "drift": "0.05*x", "discount": 0.05, "boundary": 0}
    problem = fk.Problem.from_sde(
        HALF_LINE, payoff=pay, obstacle=pay, horizon=1, region=fk.Box([80], [120]), **terms
    )
    # It is a barrier option with a rebate.
    assert float(fk.solve(problem, steps=6)([100, 1])) == pytest.approx(9.229314, rel=1e-3)


def test_it_is_saved_resumed_and_exported(tmp_path):
    problem, points = options.problem(1, 150, 0.2, 1), [[100.0, 1.0], [100.0, 1.0]]
    fk.solve(problem, steps=2, out=tmp_path)
    resumed = fk.solve(problem, steps=6, out=tmp_path, resume=True)
    assert resumed(points).equal(fk.solve(problem, steps=6)(points))
    loaded = fk.load(tmp_path)
    assert loaded(points).equal(resumed(points))
    assert loaded.error(points).equal(resumed.error(points))
    export(loaded, tmp_path / "u.pt2")
    program = torch.export.load(tmp_path / "u.pt2").module()
    torch.testing.assert_close(program(torch.tensor(points).double()), loaded(points))


def test_walkers_that_a_drift_takes_away_earn_the_value_at_infinity():
    terms = {"diffusion": 2, "drift": [1], "region": fk.Box([0], [10])}
    for far, exact in ((None, "exp(-x/2)"), (3, "3 - 2*exp(-x/2)")):
        problem = fk.Problem(HALF_LINE, 0, 1, infinity=far, exact=exact, **terms)
        assert solved(problem, 1e-5).summary["error"] < 1e-5


def test_a_mean_time_that_is_infinite_is_refused():
    terms = {"region": fk.Box([0], [10]), "exact": "2*x"}
    assert solved(fk.Problem(HALF_LINE, -1, 0, drift=[-0.5], **terms), 1e-5).summary["error"] < 1e-6
    with pytest.raises(fk.TrainingError, match="infinite"):
        fk.solve(fk.Problem(HALF_LINE, -1, 0, **terms), steps=3)


def test_a_stationary_density_on_the_whole_line():
    terms = {"diffusion": 0.5, "drift": "X", "absorption": -1, "exact": "exp(-x^2) / sqrt(pi)"}
    problem = fk.Problem(fk.Space(1), normalize={"integral": 1}, region=fk.Box([-1], [1]), **terms)
    assert solved(problem, 1e-5).summary["error"] < 1e-5


def test_a_disk_of_microns_on_an_insulator():
    walls = [{"name": "disk", "where": "y == 0 and x <= 5e-6", "value": 0}, {"flux": 0}]
    terms = {"coordinates": "cylindrical", "conductivity": 7e-10, "region": fk.Box(0, 2e-5, dim=2)}
    problem = fk.Problem(fk.Box(0, math.inf, dim=2), 0, walls, infinity=2, **terms)
    flux = fk.solve(problem, steps=8).measure()["flux[disk]"]
    assert abs(flux.value + 4 * 7e-10 * 2 * 5e-6) < flux.error < 0.15 * abs(flux.value)


@pytest.mark.parametrize(
    ("terms", "exact"),
    [
        # Debye's encounters in a Coulomb potential, and a cylinder that is written out.
        (
            {"coordinates": "spherical", "potential": "-1/x", "infinity": 1},
            "(exp(1 - 1/x) - 1) / (e - 1)",
        ),
        ({"drift": ["1/x"], "boundary": 1}, "1"),
        ({"forcing": "u^3 - u"}, "tanh((x - 1) / sqrt(2))"),
    ],
)
def test_what_holds_far_away_follows_from_the_terms(terms, exact):
    given = {"boundary": 0, "region": fk.Box([1], [4]), "exact": exact} | terms
    assert fk.solve(fk.Problem(fk.Box([1], [math.inf]), **given), steps=8).summary["error"] < 1e-4


@pytest.mark.parametrize(
    ("terms", "cause"),
    [({"absorption": -1}, "waves"), ({"drift": [-1], "infinity": 2}, "comes back")],
)
def test_what_cannot_hold_far_away_is_refused(terms, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.solve(fk.Problem(HALF_LINE, 0, 1, region=fk.Box([0], [3]), **terms), steps=1)


def test_the_flux_through_an_endless_wall_is_that_in_the_region():
    walls = [{"name": "base", "where": "y == 0", "value": 1}, {"value": 0}]
    strip, region = fk.Box([-math.inf, 0], [math.inf, 1]), fk.Box([-1, 0], [1, 1])
    found = fk.solve(fk.Problem(strip, 0, walls, region=region), steps=1).measure()
    assert found["flux[base]"].value == pytest.approx(2, rel=1e-5)


def test_walks_refuse_a_value_at_infinity_that_a_drift_leads_to():
    line = fk.Box([0], [math.inf])
    problem = fk.Problem(line, 0, 1, drift=[1], infinity=2, region={"point": [1]})
    with pytest.raises(fk.InputError, match="infinity with a drift"):
        fk.monte_carlo(problem, [1], 100)


def test_a_density_with_inertia_is_gibbs():
    terms = {"diffusion": [0, 0.5], "drift": ["-y", "y + 4*x"], "absorption": -1}
    exact, region = "2 / pi * exp(-4*x^2 - y^2)", fk.Box(-1, 1, dim=2)
    problem = fk.Problem(
        fk.Space(2), normalize={"integral": 1}, region=region, exact=exact, **terms
    )
    assert solved(problem, 1e-3).summary["error"] < 1e-3


def test_a_plug_flow_down_an_endless_channel():
    walls = [{"where": "x == 0", "value": "sin(pi*y)"}, {"value": 0}]
    terms = {"diffusion": [0, 1], "drift": [-1, 0], "exact": "sin(pi*y) * exp(-pi^2 * x)"}
    problem = fk.Problem(
        fk.Box([0, 0], [math.inf, 1]), 0, walls, region=fk.Box(0, 1, dim=2), **terms
    )
    assert solved(problem, 1e-5).summary["error"] < 1e-5


@pytest.mark.parametrize(("xi", "method"), [(0.3, "polytopes"), (1, "network")])
def test_a_variance_that_reaches_0_goes_to_a_network(xi, method):
    problem = fk.Problem.from_sde(
        fk.Box(0, math.inf, dim=2),
        volatility=["sqrt(y) * x", f"{xi} * sqrt(y)"],
        drift=[0, "2 * (0.04 - y)"],
        payoff="max(x - 100, 0)",
        horizon=1,
        boundary=[{"where": "x == 0", "value": 0}, {"flux": 0}],
        region={"point": [100, 0.04]},
    )
    assert method in str(fk.plan(problem))


@pytest.mark.parametrize("end", [-1.1, -0.3, 0.7, 2.9])
def test_the_gradient_on_a_wall_survives_rounding(end):
    region = fk.Box([end - 1.3], [end])
    problem = fk.Problem(fk.Box([-math.inf], [end]), absorption=1, boundary=1, region=region)
    points = [[end], [math.nextafter(end, math.inf)], [end + 1e-14]]
    assert fk.solve(problem, steps=2).gradient(points)[:, 0] == pytest.approx([1] * 3, rel=1e-3)
