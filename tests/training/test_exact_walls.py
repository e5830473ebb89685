"""Networks that meet round walls exactly, and those that start narrow."""

import pytest
import torch
from lightning import Trainer

import fktorch as fk
from fktorch.problems.held_spheres import held_spheres
from fktorch.randomness import make_generator
from tests.training.runs import QUIET

pytestmark = pytest.mark.filterwarnings(
    "ignore:::lightning", "ignore::fktorch.AccuracyWarning", "ignore:there is no estimated error"
)
QUICK = {"method": "network", "estimate_seconds": 0}


def shell(inner=300, outer=350):
    """Away from the origin, and of no round size."""
    parts = [{"where": "norm(X - 2) < 4", "value": inner}, {"value": outer}]
    exact = f"{inner} + ({outer} - {inner}) * (3**-3 - norm(X - 2)**-3) / (3**-3 - 5**-3)"
    return fk.Problem(fk.Shell(2, 3, 5, dim=5), boundary=parts, exact=exact)


def wall_misfit(solution, problem):
    x = problem.domain.sample_pieces(200, make_generator(1))
    return float((solution(x) - problem.exact(x)).abs().max())


def error(solution, problem):
    x = problem.domain.sample(2000, make_generator(2))
    return float((solution(x) - problem.exact(x)).std() / problem.exact(x).std())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    out = tmp_path_factory.mktemp("walled")
    return fk.solve(shell(), steps=40, out=out, **QUICK), out


def test_the_walls_are_met_to_rounding_and_the_inside_is_right(saved):
    for solution in (saved[0], fk.load(saved[1])):
        assert wall_misfit(solution, shell()) < 1e-10
        assert error(solution, shell()) < 1e-3


def test_soap_meets_them_too():
    assert wall_misfit(fk.solve(shell(), steps=20, update="soap", **QUICK), shell()) < 1e-10


def test_a_start_takes_the_walls_of_the_new_problem(saved):
    problem = shell(310, 340)
    solution = fk.solve(problem, steps=32, start=saved[0], **QUICK)
    assert wall_misfit(solution, problem) < 1e-10
    assert error(solution, problem) < 1e-3
    assert wall_misfit(saved[0], shell()) < 1e-10


def test_its_model_keeps_its_units_in_a_module_and_refuses_other_walls(saved):
    problem, model = shell(), fk.load(saved[1]).model
    module = fk.TDModule(problem, model, update="gauss-newton")
    Trainer(max_steps=2, **QUIET).fit(module, fk.WalkerData(problem, fk.Cubature()))
    assert wall_misfit(module.solution(), problem) < 1e-10
    with pytest.raises(fk.InputError, match="wall values of another problem"):
        fk.solve(shell(0, 1), model=model, steps=1)


@pytest.mark.parametrize(
    "boundary",
    [
        "x1",
        "max(x1 - 0.999, 0)",
        [{"where": "x1 > 0", "value": 1}, {"value": 0}],
        [{"where": "x1 > 0.995", "value": 1}, {"value": 0}],
        [{"where": "x1 > 0", "flux": 0}, {"value": 0}],
        {"flux": 0, "robin": 1},
    ],
)
def test_walls_that_are_not_one_constant_keep_their_rows(boundary):
    assert not held_spheres(fk.Problem(fk.Ball(0, 1, dim=8), boundary=boundary).scaled)


def test_a_cap_that_shares_a_part_with_the_other_wall_is_seen():
    parts = [{"where": "norm(X) < 1.5 or x1 > 1.99", "value": 1}, {"value": 0}]
    assert not held_spheres(fk.Problem(fk.Shell(0, 1, 2, dim=8), boundary=parts).scaled)


def test_a_start_is_imitated_where_the_new_walls_vary(saved):
    """One step alone would leave an error of about u's whole variation."""
    parts = [{"where": "norm(X - 2) < 4", "value": 300}, {"value": "350 + 1e-3*x1"}]
    problem = fk.Problem(shell().domain, boundary=parts)
    assert error(fk.solve(problem, steps=1, start=saved[0], **QUICK), shell()) < 0.3


@pytest.mark.parametrize(("u", "width"), [("sum(sin(3*X))", 16), ("sin(3*x1)", 8)])
def test_a_network_stays_narrow_only_if_u_has_few_directions(u, width):
    problem = fk.Problem(fk.Ball(0, 1, dim=10), forcing=f"-9*{u}", boundary=u, exact=u)
    solution = fk.solve(problem, steps=70, **QUICK)
    assert solution.model.width == width
    assert error(solution, problem) < 2e-2
    assert torch.isfinite(solution.gradient(torch.zeros(1, 10))).all()


def test_soap_is_right_at_the_centre_of_a_ball_in_many_dimensions():
    """No uniform point comes near it, and the walls see only the sine."""
    u = "cos(3 * dot(X, X)) + sin(2 * x1)"
    forcing = "-180 * sin(3 * dot(X, X)) - 36 * dot(X, X) * cos(3 * dot(X, X)) - 4 * sin(2 * x1)"
    problem = fk.Problem(fk.Ball(0, 1, dim=30), forcing, u)
    solution = fk.solve(problem, steps=2500, update="soap", **QUICK)
    assert float(solution([0.0] * 30)) == pytest.approx(1, abs=0.05)
