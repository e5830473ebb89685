import lightning
import pytest
import torch

import fktorch as fk

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def fit(problem, model, update, stepper, walkers, steps):
    module = fk.TDModule(problem, model, update, steps=steps, validate=False)
    lightning.Trainer(
        accelerator="cpu",
        max_epochs=-1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, fk.WalkerData(problem, stepper, walkers))
    return module.solution()


@pytest.mark.parametrize(
    ("degree", "stepper", "walkers", "steps", "bound"),
    [
        (6, fk.Euler(0.01), 512, 200, 0.15),
        (2, fk.Spheres(), 512, 100, 0.05),
        # A small pool: its noise bounds the rate, and the run ends before the calibration does.
        (2, fk.Euler(0.01), 8, 200, 0.5),
    ],
)
def test_default_rates_converge(degree, stepper, walkers, steps, bound):
    problem = fk.Problem(fk.Ball([100, -50], 1), forcing=1000, boundary=0)
    model = fk.Chebyshev(problem, degree)
    solution = fit(problem, model, fk.GeometricDescent(), stepper, walkers, steps)
    x = problem.domain.sample(1000, torch.Generator().manual_seed(0))
    exact = 250 * ((x - torch.tensor([100, -50])).square().sum(1) - 1)
    assert (solution(x) - exact).norm() < bound * exact.norm()


def test_each_coefficient_follows_its_own_geometric_rate():
    problem, stepper = fk.load_problem("disk-poisson"), fk.Euler(0.01)
    model = fk.Chebyshev(problem, indices=[(0, 0), (2, 0)])
    rate, decay = torch.tensor([[2.0, 3.0], [0.5, 0.1]], dtype=torch.float64)
    fit(problem, model, fk.GeometricDescent(rate.tolist(), decay.tolist()), stepper, 64, 5)

    def basis(x):
        return torch.stack([torch.ones_like(x[:, 0]), 2 * x[:, 0] ** 2 - 1], 1)

    pool, c = fk.WalkerPool(problem, stepper, 64), torch.zeros_like(rate)
    for step in range(5):
        move = pool.step()
        old, new = basis(pool.to_user(move.state)), basis(pool.to_user(move.next_state[:, 0]))
        error = move.reward + move.weight[:, 0] * (new @ c) - old @ c
        c += rate * decay ** (step / 5) * (error @ old) / 64
    torch.testing.assert_close(model.coefficients.data, c)


@pytest.mark.parametrize("options", [{"rate": 0}, {"rate": [1, -1]}, {"decay": 0}, {"decay": 2}])
def test_bad_rates_are_refused(options):
    with pytest.raises(fk.InputError, match=next(iter(options))):
        fk.GeometricDescent(**options)
