"""Tables of integrals, against closed forms."""

import pytest
import torch

from fktorch.formulas.antiderivative import Antiderivative

KNOTS = torch.linspace(-4, 4, 65, dtype=torch.float64)


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (torch.exp, torch.exp),
        (lambda u: 1 + 9.0 * (u > 0.3), lambda u: u + 9 * (u - 0.3).relu()),
        (lambda u: u.abs().sqrt(), lambda u: u * u.abs().sqrt() / 1.5),
    ],
)
def test_smooth_functions_jumps_and_cusps(function, integral):
    table = Antiderivative(lambda u: function(u).double(), KNOTS, 0.0)
    u = 8 * torch.rand(500, generator=torch.Generator().manual_seed(0), dtype=torch.float64) - 4
    torch.testing.assert_close(table(u).diff(), integral(u).diff(), rtol=0, atol=1e-7)
    torch.testing.assert_close(table.slope(u), function(u).double(), rtol=1e-6, atol=1e-6)
    beyond = table(u.new_tensor([4.0, 6.0])).diff()
    assert float(beyond) == pytest.approx(2 * float(function(KNOTS[-1])))
