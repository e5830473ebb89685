"""A solution's residuals at points vanish, for every term and wall."""

import pytest
import torch
from scipy import stats

import fktorch as fk
from experiments.benchmarks.manufactured import draw
from fktorch.equations.conditions import equations_of
from fktorch.equations.equation import Directions
from fktorch.equations.feynman_kac import FeynmanKac
from fktorch.equations.stencil import Stencil
from fktorch.estimators.linearised import ErrorProblem
from fktorch.estimators.residuals import Residuals
from fktorch.models.value import Value
from fktorch.randomness import make_generator, normal
from fktorch.samplers.points import interior_points
from fktorch.walks.paths import is_metastable


def batch_of(problem, boundary=150):
    return next(iter(fk.WalkerData(problem, fk.Cubature(), 300, boundary=boundary).dataset))


def weighted_errors(problem, high_order, change=lambda u: u):
    errors, equations, frame = [], equations_of(problem.scaled), problem.scaled.frame
    for kind, points in batch_of(problem).items():
        rows = Residuals(equations[kind], points, high_order=high_order)
        x, t = frame.split(frame.to_user(rows.states.flatten(0, 1)))
        values = change(problem.exact(x, t=t)).view(*rows.states.shape[:2], 1)
        errors.append(float(rows.errors(values).abs().max()))
    return errors


@pytest.mark.parametrize("seed", range(24))
def test_a_solution_leaves_no_error_and_another_function_does(seed):
    problem, _ = draw(seed)
    assert max(weighted_errors(problem, False)) < 2e-6
    assert max(weighted_errors(problem, True)) < 5e-8
    assert min(weighted_errors(problem, False, lambda u: u + u**2 / 100)) > 1e-5


def test_the_public_contract():
    fk.testing.check_stepper(fk.Cubature())


def test_extrapolation_resolves_short_waves():
    problem = fk.Problem(fk.Box([-1], [1]), "-3600 * sin(60 * x)", u := "sin(60 * x)", exact=u)
    plain, high = (weighted_errors(problem, order)[0] for order in (False, True))
    assert high < plain / 50


@pytest.mark.parametrize("diffusion", [[2, 0.5], [1, 0], [[2, 1], [1, 2]]])
@pytest.mark.parametrize("high_order", [False, True])
def test_the_jet_gives_the_gradient(diffusion, high_order):
    problem = fk.Problem(fk.Box([-1, -1], [1, 1]), "grad[1]", 0, diffusion=diffusion, drift=[1, 2])
    equation, state = FeynmanKac(problem.scaled), problem.scaled.probes[:50]
    rows = Residuals(equation, points := interior_points(problem.scaled, state), 0, high_order)
    slope = equation.slope(points, rows.jet(rows.states.exp().prod(2, keepdim=True)))
    torch.testing.assert_close(slope, state.exp().prod(1)[:, None].expand(-1, 2), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("high_order", "error"), [(False, 1e-6), (True, 2e-8)])
def test_a_jet_has_each_unknowns_derivatives_along_any_direction(high_order, error):
    scaled, generator = fk.Problem(fk.Box(-1, 1, dim=3), 0, 0).scaled, make_generator(0)
    points = interior_points(scaled, scaled.probes[:20])
    ways, waves = normal(generator, 20, 3, 3), normal(generator, 3, 2)
    stencil = Stencil(points, Directions(ways[:, :2], ways[:, 2:]), high_order)
    jet, angle = (
        stencil.jet((stencil.states @ waves).sin(), level=5),
        (points.state @ waves)[:, None],
    )
    expected = (
        5 + angle[:, 0].sin(),
        angle.cos() * (ways @ waves),
        -angle.sin() * (ways @ waves)[:, :2] ** 2,
    )
    torch.testing.assert_close(tuple(jet), expected, rtol=error, atol=error)


def test_some_axes_stand_for_all_without_bias():
    class Square(torch.nn.Module):
        def forward(self, state):
            return state[:, 0] ** 2

    problem = fk.Problem(fk.Box(-1, 1, dim=30), 0, 0)
    errors = ErrorProblem(problem.scaled, Value(Square()), make_generator(0))
    rate = errors.residuals(torch.zeros(4000, 30, dtype=torch.float64))[0]
    assert abs(rate.mean() - 1) < 4 * rate.std() / 4000**0.5 < 0.12


def test_on_an_unbounded_domain_the_initial_rows_lie_where_walks_end():
    problem = fk.Problem(
        fk.Space(2), time={"horizon": 2, "initial": "x"}, region=fk.Ball([5, 0], 1e-3)
    )
    x, _, t = problem.scaled.frame.to_user(batch_of(problem, 4000)["boundary"].state).T
    assert not t.any()
    # Half of the walks start at the horizon, and the others at any time: E[2t] = 3.
    assert stats.ttest_1samp((x - 5) ** 2, 3).pvalue > 0.001


def test_a_wall_across_which_nothing_diffuses_has_no_flux_rows():
    parts = [{"where": "x == 1", "value": 1}, {"flux": 0}]
    problem = fk.Problem(fk.Box([0], [1]), 0, parts, diffusion="x", drift=1, absorption=1)
    points = batch_of(problem)["boundary"]
    assert torch.equal(points.weight, problem.scaled.frame.to_user(points.state)[:, 0])


@pytest.mark.parametrize(("drift", "trapped"), [("-30 * x", True), ("30 * x", False), (30, False)])
def test_a_deep_well_is_metastable(drift, trapped):
    assert is_metastable(fk.Problem(fk.Box([-1], [1]), -1, 0, drift=drift).scaled) == trapped
