import math

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.models.value import Value
from fktorch.randomness import make_generator, uniform


def box_problem(dim):
    return fk.Problem(fk.Box([1.0] * dim, [2.0 + axis for axis in range(dim)]), 0, 0)


@pytest.mark.parametrize(("dim", "degree"), [(1, 0), (1, 9), (2, 7), (3, 5), (6, 3)])
def test_chebyshev_products_match_their_definition(dim, degree):
    problem, generator = box_problem(dim), make_generator(0)
    model = fk.Chebyshev(problem, degree, features=["sin(x1)"])
    states = problem.scaled.support.sample(40, generator)
    x = problem.scaled.frame.to_user(states)
    angle = torch.acos(2 * (x - 1) / (problem.domain.high - 1) - 1)
    products = torch.cos(angle[:, None] * torch.tensor(model.indices)).prod(2)
    expected = torch.cat([products, x[:, :1].sin()], 1)
    assert expected.shape[1] == math.comb(dim + degree, dim) + 1
    torch.testing.assert_close(model.features(states), expected)

    model.coefficients.data = uniform(generator, expected.shape[1])
    torch.testing.assert_close(model(states), expected @ model.coefficients)
    weight = uniform(generator, 8, 5)
    mean = (expected.view(8, 5, -1) * weight[..., None]).sum(1)
    means = [part.mean(states.view(8, 5, dim), weight) for part in model.bases]
    torch.testing.assert_close(torch.cat(means, 1), mean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either a degree or indices"),
        ({"degree": -1}, "degree must be"),
        ({"degree": 10**6}, "the limit is"),
        ({"indices": [(1, 2, 3)]}, "lists of 2 degrees"),
        ({"indices": [(1, 2), (1, 2)]}, "twice"),
    ],
)
def test_chebyshev_refusals(arguments, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Chebyshev(box_problem(2), **arguments)


@pytest.mark.parametrize("gated", [True, False])
def test_a_solutions_gradient_is_in_the_users_units(gated):
    problem = fk.Problem(fk.Box([100, 0], [300, 50]), 0, 0, time={"horizon": 7, "initial": 0})
    value = Value(fk.MLP(problem, gated=gated).double(), 300, 20)
    solution = fk.Solution(value, problem.scaled.frame, problem.domain, problem.describe())
    point, step = np.array([150.0, 20.0, 3.0]), 1e-3 * np.eye(3)[:2]
    difference = (solution(point + step) - solution(point - step)) / 2e-3
    torch.testing.assert_close(solution.gradient(point)[0], difference, rtol=1e-6, atol=0)

    tracked = torch.tensor(point[None], requires_grad=True)
    solution(tracked).backward()
    torch.testing.assert_close(tracked.grad[0, :2], difference, rtol=1e-6, atol=0)
    with pytest.warns(fk.AccuracyWarning, match="2 of 3 points .* or the times 0 to 7"):
        values = solution([[100, 50, 7], [99, 0, 1], [200, 9, 7.1]])
    assert values.isnan().tolist() == [False, True, True]


def test_a_model_of_the_wrong_shape_is_refused():
    with pytest.raises(fk.InputError, match=r"must map \[B, D\] to \[B\]"):
        Value(torch.nn.Linear(2, 2))(torch.zeros(2, 2))
