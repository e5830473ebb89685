"""Cubature steps: a solution's TD errors vanish, for every term and wall."""

import pytest
import torch
from scipy import stats

import fktorch as fk
from experiments.benchmarks.manufactured import draw
from fktorch.estimators.residuals import Residuals
from fktorch.randomness import make_generator
from fktorch.walks.paths import is_metastable


def weighted_errors(problem, stepper, change=lambda u: u):
    data = fk.WalkerData(problem, stepper, 300)
    errors = []
    for rows in Residuals.of_kinds(problem.scaled, next(iter(data.dataset))):
        x, t = problem.scaled.frame.split(data.dataset.pool.to_user(rows.states.flatten(0, 1)))
        values = change(problem.exact(x, t=t)).view(rows.states.shape[:2])
        errors.append(float((rows.errors(values) * rows.importance).abs().max()))
    return errors


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.usefixtures("smooth_data")
def test_a_solution_leaves_no_error_and_another_function_does(seed):
    problem, _ = draw(seed)
    assert max(weighted_errors(problem, fk.Cubature())) < 2e-6
    assert max(weighted_errors(problem, fk.Cubature(successors="high-order"))) < 5e-8
    assert min(weighted_errors(problem, fk.Cubature(), lambda u: u + u**2 / 100)) > 1e-5


def test_the_public_contract():
    fk.testing.check_stepper(fk.Cubature())


def test_extrapolation_resolves_short_waves():
    problem = fk.Problem(fk.Box([-1], [1]), "-3600 * sin(60 * x)", u := "sin(60 * x)", exact=u)
    plain, high = (
        weighted_errors(problem, fk.Cubature(successors=s))[0] for s in (None, "high-order")
    )
    assert high < plain / 50


@pytest.mark.parametrize("diffusion", [[2, 0.5], [1, 0], [[2, 1], [1, 2]]])
@pytest.mark.parametrize("successors", ["cross-polytope", "high-order"])
def test_the_successors_give_the_gradient(diffusion, successors):
    problem = fk.Problem(fk.Box([-1, -1], [1, 1]), "grad[1]", 0, diffusion=diffusion, drift=[1, 2])
    state = problem.scaled.probes[:50]
    step = fk.Cubature(successors=successors).step(problem.scaled, state, make_generator(0))
    change = step.next_state.exp().prod(2) - state.exp().prod(1, keepdim=True)
    slope = (step.slope_weight @ change[..., None])[..., 0]
    torch.testing.assert_close(slope, state.exp().prod(1)[:, None].expand(-1, 2), rtol=1e-6, atol=0)


def test_some_axes_stand_for_all_without_bias():
    problem = fk.Problem(fk.Box(-1, 1, dim=6), 0, 0)
    state = torch.zeros(4000, 6, dtype=torch.float64)
    step = fk.Cubature().step(problem.scaled, state, make_generator(0), axes=2)
    rate = (step.weight * step.next_state[..., 0] ** 2).sum(1) / step.elapsed
    assert abs(rate.mean() - 1) < 4 * rate.std() / 4000**0.5 < 0.1


def test_on_an_unbounded_domain_the_initial_rows_lie_where_walks_end():
    problem = fk.Problem(
        fk.Space(2), time={"horizon": 2, "initial": "x"}, region=fk.Ball([5, 0], 1e-3)
    )
    pool = fk.WalkerPool(problem, fk.Cubature(), 8)
    rows = pool.boundary_transitions(4000)
    x, _, t = pool.to_user(rows.state).T
    assert not t.any() and torch.allclose(rows.reward, x)
    # Half of the walks start at the horizon, and the others at any time: E[2t] = 3.
    assert stats.ttest_1samp((x - 5) ** 2, 3).pvalue > 0.001


def test_a_wall_across_which_nothing_diffuses_has_no_flux_rows():
    parts = [{"where": "x == 1", "value": 1}, {"flux": 0}]
    problem = fk.Problem(fk.Box([0], [1]), 0, parts, diffusion="x", drift=1, absorption=1)
    pool = fk.WalkerPool(problem, fk.Cubature(), 8)
    rows = pool.boundary_transitions(100)
    assert torch.equal(rows.importance, pool.to_user(rows.state)[:, 0])


@pytest.mark.parametrize(("drift", "trapped"), [("-30 * x", True), ("30 * x", False), (30, False)])
def test_a_deep_well_is_metastable(drift, trapped):
    assert is_metastable(fk.Problem(fk.Box([-1], [1]), -1, 0, drift=drift).scaled) == trapped
