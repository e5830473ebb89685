import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.models.value import Value
from fktorch.randomness import make_generator, uniform

DISK = fk.Problem(fk.Ball([0, 0], 1), 1, 0)


def solution_of(model):
    return fk.Solution(Value(model), DISK.scaled.frame, DISK.domain, DISK.describe())


def test_a_solution_made_double_sees_every_digit_of_a_point():
    solution = solution_of(fk.MLP(DISK)).double()
    near, far = solution([[0.3, 0], [0.3 + 1e-9, 0]]).tolist()
    slope = float(solution.gradient([0.3, 0])[0, 0])
    assert (far - near) / 1e-9 == pytest.approx(slope, rel=1e-4)


def test_a_large_linear_model_takes_its_gradient_in_blocks():
    model, sizes = fk.Chebyshev(DISK, 40), []
    model.coefficients.data[[1, 2]] = torch.tensor([2.0, 3.0], dtype=torch.float64)
    model.coefficients.data[4] = 1  # xy
    model.register_forward_pre_hook(lambda _, given: sizes.append(len(given[0])))
    points = uniform(make_generator(0), 6000, 2) / 2
    expected = points.flip(1) + torch.tensor([2, 3])
    torch.testing.assert_close(solution_of(model).gradient(points), expected)
    assert max(sizes) < 3000


def test_a_numpy_flag_does_not_spoil_the_checkpoint(tmp_path):
    solution_of(fk.MLP(DISK, gated=np.False_)).save(tmp_path / "u.ckpt")
    assert fk.load(tmp_path / "u.ckpt").model.gated is False


@pytest.mark.parametrize("model", [fk.MLP, fk.Chebyshev])
@pytest.mark.parametrize("given", ["disk-poisson", DISK.domain])
def test_a_model_needs_a_problem(model, given):
    with pytest.raises(fk.InputError, match="load_problem"):
        model(given, 3)


def test_a_linear_solution_keeps_its_digits_in_a_float32_model():
    model = fk.Chebyshev(DISK, 2, features=None)
    model.coefficients.data += 1 / 3
    solution = solution_of(model)
    before = solution([0.3, 0.4])
    assert torch.equal(torch.nn.Sequential(solution).float()([0.3, 0.4]), before)
    assert solution.to("meta", torch.float32).model.coefficients.is_meta
