"""A potential's force, the states that follow it, and a committor's rate."""

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

import fktorch as fk
from fktorch.randomness import make_generator
from fktorch.samplers.gibbs import cooled, potential_of, weighted

WELLS = "4 * (x1^2 - 1)^2"
LINE = np.linspace(-2, 2, 40001)
DENSITY = np.exp(-4 * (LINE**2 - 1) ** 2)


@pytest.mark.parametrize(
    "potential",
    ["x^3 * y", lambda x: x[:, 0] ** 3 * x[:, 1], lambda x: x.numpy()[:, 0] ** 3 * x.numpy()[:, 1]],
)
def test_the_drift_gains_the_diffusion_times_the_force(potential):
    terms = {"diffusion": [[2, 1], [1, 3]], "drift": [1, 0], "potential": potential}
    problem = fk.Problem(fk.Box(0, 3, dim=2), 1, 0, **terms)
    found = problem.drift(torch.tensor([[1.0, 2.0]], dtype=torch.float64))
    assert found[0].tolist() == pytest.approx([1 - 13, -9], rel=1e-8)


def test_a_potential_that_jumps_is_refused():
    with pytest.raises(fk.InputError, match="potential jumps"):
        fk.Problem(fk.Box([0], [1]), 1, 0, potential="where(x < 0.4, 0, 3)")


def test_cooled_states_give_each_well_its_share_and_cover_the_barrier():
    potential = f"{WELLS} + 0.5*x1 + 8 * sum(X[1:]^2)"
    problem = fk.Problem(fk.Box(-2, 2, dim=6), 1, 0, potential=potential)
    scaled, tilted = problem.scaled, DENSITY * np.exp(-0.5 * LINE)
    state, weight = weighted(cooled(scaled, potential_of(scaled), 4096, make_generator(0, "test")))
    x = scaled.frame.to_user(state)
    for within, tolerance in ((lambda x: x > 0, 0.12), (lambda x: abs(x) < 0.3, 0.25)):
        share = tilted[within(LINE)].sum() / tilted.sum()
        assert weight[within(x[:, 0])].sum() == pytest.approx(share, rel=tolerance)
    assert weight @ x[:, 1:].square().mean(1) == pytest.approx(1 / 16, rel=0.06)
    pool = fk.WalkerPool(problem, fk.Cubature())
    x = pool.to_user(pool.step().state)
    # Of uniform states, one in 200 lies in this tube.
    in_tube = x[:, 1:].norm(dim=1) < 1
    assert in_tube.double().mean() > 0.3 and (in_tube & (x[:, 0].abs() < 0.3)).sum() > 20


@pytest.mark.parametrize("dim", [1, 4])
def test_a_committors_rate_counts_the_time_spent_in_both_states(dim):
    rest = dim - 1
    states = [fk.Box([a] + [-3] * rest, [a + 2.2] + [3] * rest) for a in (-3, 0.8)]
    walls = [{"where": "x1 == -0.8", "value": 0}, {"where": "x1 == 0.8", "value": 1}]
    domain = fk.Difference(fk.Box(-2, 2, dim=dim), *states)
    problem = fk.Problem(domain, 0, walls + [{"flux": 0}] * (dim > 1), diffusion=3, potential=WELLS)
    model = fk.Chebyshev(problem, indices=[[n] + [0] * rest for n in range(26)])
    solution = fk.solve(problem, model=model, stepper=fk.Cubature(), estimate_seconds=0.5)
    rate = solution.measure()["rate"]
    between = np.linspace(-0.8, 0.8, 40001)
    resistance = trapezoid(np.exp(4 * (between**2 - 1) ** 2), between)
    exact = 3 / resistance / trapezoid(DENSITY, LINE)
    assert abs(rate.value - exact) < rate.error < exact * (1e-3 if dim == 1 else 0.1)


@pytest.mark.parametrize(
    "domain", [fk.Shell(0, 1, 2, dim=2), fk.Ball(0, 2, dim=2) - fk.Ball(0, 1, dim=2)]
)
def test_the_rate_fills_a_hole_however_it_is_written_and_warns_of_an_outer_state(domain):
    walls = [{"where": "norm(X) < 1.5", "value": 0}, {"value": 1}]
    problem = fk.Problem(domain, 0, walls, conductivity=1, capacity=4, potential="dot(X, X) / 2")
    with pytest.warns(fk.AccuracyWarning, match="rate leaves out"):
        rate = fk.solve(problem, method="galerkin", tol=1e-3).measure()["rate"]
    radius = np.linspace(1, 2, 10001)
    exact = 1 / trapezoid(np.exp(radius**2 / 2) / radius, radius) / (1 - np.exp(-2)) / 4
    assert rate.value == pytest.approx(exact, rel=1e-3)
