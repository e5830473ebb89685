"""Above three dimensions, networks get right what even samples and least squares would miss."""

import math

import pytest
import torch
from scipy import integrate, special
from scipy.integrate import quad

import fktorch as fk
from fktorch.walks.cubature import Cubature

pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
BALL, CENTRE = fk.Ball([0] * 4, 1), [0.0] * 4


def solved(problem, steps, **options):
    return fk.solve(problem, steps=steps, **({"estimate_seconds": 0} | options))


def test_a_far_payoff_counts_beside_a_bond(tmp_path):
    time = {"horizon": 1, "initial": "1 + 1e4 * max(sum(X) / 2 - 5, 0)"}
    solution = solved(
        fk.Problem(fk.Space(4), time=time, region={"point": CENTRE}), 48, out=tmp_path
    )
    u = 1 + 1e4 * (math.exp(-6.25) / math.pi**0.5 - 2.5 * math.erfc(2.5))
    assert solution([*CENTRE, 1]).item() == pytest.approx(u, rel=0.05)
    assert fk.load(tmp_path)([*CENTRE, 1]) == solution([*CENTRE, 1])


def test_a_density_keeps_its_digits_over_many_orders_of_magnitude():
    time = {"horizon": 1, "initial": "exp(-2 * dot(X, X))"}
    region = fk.Box(-2, 2, dim=4)
    solution = solved(fk.Problem(fk.Space(4), diffusion=0.125, time=time, region=region), 40)
    for x in (0, 1.5):
        assert solution([x] * 4 + [1]).item() == pytest.approx(math.exp(-4 * x * x) / 4, rel=0.05)


def test_a_narrow_peak_has_its_height_and_an_error_that_covers_it():
    square = "dot(X - 0.2, X - 0.2)"
    problem = fk.Problem(BALL, f"(40000 * {square} - 800) * exp(-100 * {square}) - 8", 0)
    found = solved(problem, 40, estimate_seconds=None).measure()["max"]
    # The peak leans towards the centre, by the slope of 1 − |x|² there.
    assert abs(found.value - (1.84 + 0.8**2 / 404)) < found.error < 0.05


def test_little_diffusion_gives_the_viscosity_solution():
    problem = fk.Problem(BALL, "dot(grad, grad) - 1", 0, diffusion=0.03)
    u = 0.03 * math.log(0.06 * special.iv(1, 1 / 0.03))  # by Cole and Hopf's transform
    assert solved(problem, 45, method="network")(CENTRE).item() == pytest.approx(u, rel=0.02)


def test_a_long_wait_in_a_well_is_not_shrunk():
    def slope(r):
        return (math.expm1(10 * r * r) - 10 * r * r) / (10 * r**3)

    solution = solved(fk.Problem(BALL, -1, 0, diffusion=0.05, drift="-X"), 84)
    assert solution(CENTRE).item() == pytest.approx(integrate.quad(slope, 0, 1)[0], rel=0.03)


def test_a_wall_with_no_diffusion_holds_only_where_the_drift_leads_out():
    boundary = [{"where": "abs(x1) == 1", "value": 0}, {"flux": 0}]
    drift = ["x2", "-x1 - x2", "-x3", "-x4"]
    box = fk.Box(-1, 1, dim=4)
    scaled = fk.Problem(box, -1, boundary, diffusion=[0, 1, 1, 1], drift=drift).scaled
    state = torch.tensor([[1, 0.5, 0, 0], [1, -0.5, 0, 0], [-1, -0.5, 0, 0], [0, 1, 0, 0]])
    held = Cubature().sampler(scaled).importance(state.double(), on_wall=True)
    assert held.tolist() == [1, 0, 1, 1]


def test_a_wall_that_noise_reaches_against_the_drift_holds():
    terms = {"diffusion": "max(1 - dot(X, X), 0)", "drift": "-0.5 * X"}
    solution = solved(fk.Problem(BALL, "8 - 9 * dot(X, X)", 1, **terms), 1)
    assert solution(CENTRE).item() == pytest.approx(0, abs=1e-7)


def test_a_polynomial_in_a_well_is_found_exactly():
    terms = {"diffusion": 0.05, "drift": "-X", "exact": "x1^2"}
    problem = fk.Problem(fk.Ball([0] * 5, 1), "0.1 - 2 * x1^2", "x1^2", **terms)
    assert solved(problem, 3).summary["error"] < 1e-8


def test_a_network_with_ridges_starts_a_run_on_another_box(tmp_path):
    def least_time(high):
        return fk.Problem(fk.Box([0] * 4, high), "dot(grad, grad) - 1", 0, diffusion=0.03)

    longer, middle = least_time([1, 1, 1, 1.1]), [0.5] * 4
    first = solved(least_time([1] * 4), 12, method="network")
    second = solved(longer, 1, method="network", start=first, out=tmp_path)
    assert "ridges" in second.summary["choices"]["model"]
    # By Cole and Hopf's transform each face adds exp(−depth / 0.03). With no start, it is 0.06.
    u = 0.5 - 0.03 * math.log(7 + math.exp(-0.1 / 0.03))
    assert second(middle).item() == pytest.approx(u, rel=0.15)
    assert fk.load(tmp_path)(middle) == second(middle)


def test_a_wall_far_out_in_a_modes_tail_does_not_disturb_it():
    problem = fk.Problem(fk.Ball([0] * 6, 6), boundary=0, absorption="dot(X, X)")
    found = fk.eigen(problem, steps=26)
    assert abs(found.eigenvalues[0] - 6) < found.errors[0] < 1e-4


def test_formulas_are_not_read_a_rounding_error_outside_the_domain():
    pay = "max(100 - prod(X)^(1/3), 0)"
    problem = fk.Problem(
        fk.Box(0, math.inf, dim=3),
        boundary=100,
        diffusion="0.045 * X^2",
        drift="0.05 * X",
        obstacle=pay,
        time={"horizon": 1, "initial": pay},
        region={"point": [100] * 3},
    )
    assert problem.scaled.walls.user(problem.scaled.walls.probes)[0].min() == 0


def test_a_decaying_plume_in_all_of_space():
    problem = fk.Problem(
        fk.Space(6), absorption=0.1, source="exp(-dot(X, X) / 2)", region=fk.Ball(0, 2, dim=6)
    )
    with pytest.warns(fk.AccuracyWarning, match="grows without end"):
        solution = fk.solve(problem, steps=80, estimate_seconds=0)
    exact = quad(lambda t: math.exp(-t / 10) * (1 + 2 * t) ** -3, 0, math.inf)[0]
    assert float(solution([0.0] * 6)) == pytest.approx(exact, rel=5e-3)


def test_asking_for_a_network_gives_the_one_that_the_default_does():
    trapped = fk.Problem(fk.Ball([0] * 4, 1), -1, 0, diffusion=0.05, drift="-X")
    named, usual = (repr(fk.plan(trapped, method=name)) for name in ("network", None))
    assert named.splitlines()[0] in usual.splitlines()
