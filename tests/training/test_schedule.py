"""The rate of a gradient update, step by step."""

import pytest
import torch

import fktorch as fk
from fktorch.models.value import Value
from fktorch.training.budget import Budget
from fktorch.training.solvers.descent import Descent
from fktorch.training.solvers.solver import Schedule


@pytest.mark.parametrize(("steps", "warm"), [(1000, 49), (100, 10)])
def test_the_rate_warms_up_and_falls_quadratically_to_0(steps, warm):
    problem = fk.load_problem("disk-poisson")
    pool, value = fk.WalkerPool(problem, walkers=4), Value(fk.Chebyshev(problem, 1))
    update = Descent(value, problem.scaled, lambda parameters: torch.optim.SGD(parameters, 2.0))
    optimizer, budget, batch = update.configure(), Budget(steps, None, None), pool.step()
    update.start(pool.stepper)
    budget.start()
    shares = []
    for step in range(steps):
        update.step(batch, Schedule(budget.steps, budget.progress, budget.left_of_cycle))
        shares.append(optimizer.param_groups[0]["lr"] / (2.0 * (1 - step / steps) ** 2))
        budget.count(0)
    assert shares[0] == pytest.approx(1 / 50)
    assert (torch.tensor(shares[: warm + 1]).diff() > 0).all()
    assert shares[warm:] == pytest.approx([1] * (steps - warm))
