"""One contract for every stepper: the exact solution satisfies its transitions on average."""

import itertools
import math

import pytest
import torch
from scipy import stats

import fktorch as fk
from fktorch.randomness import make_generator
from fktorch.walks.directions import SUCCESSORS, draw_directions
from fktorch.walks.exits import EXITS
from fktorch.walks.hits import HITS

U = "exp(x / 4) * sin(y / 2)"
PROBLEM = fk.Problem(fk.Ball([3, -1], 2), f"-3 / 16 * {U}", U, exact=U)
#: Its forcing has one sign and outweighs its slope, so that a step's mean cannot do without it.
BOWL = fk.Problem(PROBLEM.domain, 4, V := "(x - 3)^2 + (y + 1)^2", exact=V)
STEPPERS = [
    *(fk.Spheres(successors=kind) for kind in SUCCESSORS),
    fk.Spheres(radius=0.5),
    *(fk.Euler(0.02, successors=kind) for kind in SUCCESSORS[:3]),
    *(fk.Euler(0.02, exit=e, hit=h, source="left") for e, h in itertools.product(EXITS, HITS)),
]


def td_errors(pool, step):
    def exact(states):
        return pool.scaled.statement.exact(pool.to_user(states))

    future = exact(step.next_state.flatten(0, 1)).view_as(step.weight)
    return step.reward + (step.weight * future).sum(1) - exact(step.state)


@pytest.mark.parametrize("stepper", STEPPERS)
def test_contract(stepper):
    pool = fk.WalkerPool(PROBLEM, stepper, 20_000)
    before = pool.state.clone()
    step = pool.step()
    kept = step.map(torch.clone)
    pool.step()
    assert all(a is b or torch.equal(a, b) for a, b in zip(step, kept, strict=True))
    assert step.next_state.shape == (20_000, step.weight.shape[1], 2)
    assert step.reward.dtype == torch.float64
    assert (step.state - before).abs().max() < 1e-4
    assert (step.weight >= 0).all() and (step.weight.sum(1) <= 1 + 1e-6).all()
    assert PROBLEM.domain.distance(pool.to_user(step.next_state[step.weight > 0])).max() < 1e-5
    assert PROBLEM.domain.distance(pool.to_user(pool.state)).max() < 1e-5


@pytest.mark.parametrize("stepper", STEPPERS)
def test_the_mean_td_error_is_0_and_would_not_be_without_the_forcing(stepper):
    pool = fk.WalkerPool(BOWL, stepper, 200_000 if stepper.dt else 20_000)
    step = pool.step()
    # The paper's cruder rules are biased at the wall; tests/estimators measures their orders.
    deep = BOWL.domain.distance(pool.to_user(step.state)) < -0.8
    best = stepper.dt is None or (stepper.exit, stepper.hit) == ("max-sampling", "exact")
    error = td_errors(pool, step)[deep | best]
    noise, earned = 4 * error.std() / len(error) ** 0.5, step.reward[deep].mean()
    assert abs(error.mean()) < noise + 1e-6 < 0.25 * abs(earned)


@pytest.mark.parametrize(
    "stepper",
    [
        fk.Euler(0.08, successors="antithetic"),
        *(fk.Spheres(successors=kind, order=8) for kind in SUCCESSORS),
        fk.Spheres(radius=0.5, epsilon=1e-3),  # Short steps take long to reach a thin shell.
    ],
)
def test_the_public_contract(stepper):
    fk.testing.check_stepper(stepper)


def test_more_successors_cancel_more_noise():
    noise = []
    for kind in SUCCESSORS:
        pool = fk.WalkerPool(PROBLEM, fk.Spheres(successors=kind), 2000)
        noise.append(float(td_errors(pool, pool.step()).std()))
    assert noise[0] > 4 * noise[1] > 16 * noise[2]
    assert noise[3] < 1e-14


@pytest.mark.parametrize(("kind", "dim"), [(k, d) for k in SUCCESSORS for d in (2, 3)])
def test_each_direction_alone_is_uniform(kind, dim):
    unit, weight = draw_directions(kind, 6, 5000, dim, make_generator(1), torch.float64)
    assert float(weight.sum()) == pytest.approx(1)
    law = stats.beta((dim - 1) / 2, (dim - 1) / 2)
    for successor, axis in ((0, 0), (-1, -1)):
        assert stats.kstest((unit[:, successor, axis] + 1) / 2, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_high_order_is_exact_below_its_order(dim):
    unit, weight = draw_directions("high-order", 8, 50, dim, make_generator(1), torch.float64)
    assert (unit[..., 0] ** 7 @ weight).abs().max() < 1e-14
    assert (unit[..., 0] ** 6 @ weight - 15 / (dim * (dim + 2) * (dim + 4))).abs().max() < 1e-14


def test_the_high_order_source_rule_is_unbiased_for_a_jump():
    problem = fk.Problem(fk.Ball([0, 0], 1), "-(norm(X) < 0.5)", 0)
    state = torch.zeros(40_000, 2, dtype=torch.float64)
    stepper = fk.Spheres(successors="high-order", order=6)
    reward = stepper.step(problem.scaled, state, make_generator(0)).reward
    assert abs(reward.mean() - (1 + 2 * math.log(2)) / 16) < 4 * reward.std() / 200


def test_spheres_take_a_constant_diffusion_matrix():
    u = "x^2 + 3 * x * y"
    problem = fk.Problem(
        fk.Box([0, 0], [1, 2]), 2 * 2 + 6 * 0.7, u, diffusion=[[2, 0.7], [0.7, 0.5]]
    )
    estimate = fk.monte_carlo(problem, [0.4, 1.0], 20_000)
    assert isinstance(estimate.stepper, fk.Spheres)
    assert abs(estimate.mean - 1.36) < 4 * estimate.stderr


@pytest.mark.parametrize(
    ("terms", "stepper", "message"),
    [
        ({}, lambda: fk.Euler(0), "dt must be"),
        ({}, lambda: fk.Euler(math.nan), "dt must be"),
        ({}, lambda: fk.Euler(exit="bubble"), "exit must be one of"),
        ({}, lambda: fk.Euler(theta=1), "theta must be between"),
        ({}, lambda: fk.Euler(4), "as large as the domain"),
        ({"drift": [1, 0]}, fk.Spheres, "a drift; use Euler"),
        ({"boundary": {"robin": 1}}, fk.Spheres, "flux conditions"),
        ({"boundary": {"robin": 1}}, lambda: fk.Euler(exit="naive"), "use max-sampling"),
    ],
)
def test_refusals(terms, stepper, message):
    problem = fk.Problem(PROBLEM.domain, **{"boundary": 0} | terms)
    with pytest.raises(fk.InputError, match=message):
        fk.WalkerPool(problem, stepper())
