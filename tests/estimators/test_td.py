"""The TD target, and the weights that the updates put on its errors."""

import pytest
import torch
from torch import nn

import fktorch as fk
from fktorch.estimators.least_squares import td_errors, td_rows
from fktorch.estimators.td import sphere_weights, td_target
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.walks.transition import interleave

DISK = fk.Ball([3, -1], 2)


class Product(nn.Module):
    """x·y, by way of a parameter."""

    def __init__(self, frame):
        super().__init__()
        self.frame, self.factor = frame, nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, state):
        return self.factor * self.frame.to_user(state).prod(-1)


@pytest.mark.parametrize("successors", ["single", "antithetic"])
@pytest.mark.parametrize(
    ("nonlinear", "written_out"), [("u^2", "(x * y)^2"), ("dot(grad, grad)", "x^2 + y^2")]
)
def test_a_nonlinear_target_is_that_of_its_forcing_written_out(nonlinear, written_out, successors):
    targets = []
    for forcing in (nonlinear, written_out):
        scaled = fk.Problem(DISK, forcing, "x").scaled
        step = fk.Euler(0.1, successors=successors).step(scaled, scaled.probes, make_generator(0))
        targets.append(td_target(Value(Product(scaled.frame)), step, scaled))
    assert not any(target.requires_grad for target in targets)
    torch.testing.assert_close(*targets)


@pytest.mark.parametrize("dim", [2, 10])
def test_sphere_weights_go_as_one_over_the_radius_and_give_the_walls_their_share(dim):
    pool = fk.WalkerPool(fk.Problem(fk.Ball(0, 1, dim=dim), 1, 0), fk.Spheres(), 2000)
    batch = interleave(pool.step(), pool.boundary_transitions(500), 1)
    weight, inside = sphere_weights(batch, dim), batch.inside
    assert float(weight[inside].mean()) == pytest.approx(1, rel=1e-4)
    assert float(weight[~inside].sum() / weight[inside].sum()) == pytest.approx(0.5 / dim, rel=0.25)
    radius = 1 - pool.to_user(batch.state).norm(dim=1)
    product = (weight * radius)[radius > radius[inside].mean()]
    assert product.max() < 1.1 * product.min()
    assert weight.max() < 5  # the tiniest steps must not take all the weight


def test_rows_give_the_td_errors_times_their_importance():
    problem, generator = fk.Problem(DISK, "x", "y"), make_generator(0)
    model = fk.Chebyshev(problem, 3)
    model.coefficients.data.normal_(generator=generator)
    step = fk.Euler(0.1).step(problem.scaled, problem.scaled.probes, generator)
    step = step._replace(importance=torch.empty_like(step.reward).uniform_(generator=generator))
    error = td_target(Value(model), step, problem.scaled) - model(step.state).detach()
    torch.testing.assert_close(td_errors(model, td_rows(model, step)[1]), step.importance * error)
