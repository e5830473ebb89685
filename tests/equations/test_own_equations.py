"""Problems that no key can state, each solved by writing an `Equation` for the one loop."""

import pytest
import torch
from lightning import Trainer
from torch import nn

import fktorch as fk
from fktorch.equations.equation import Directions, Equation
from fktorch.samplers.points import interior_points
from tests.training.runs import QUIET

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
#: On this line, states are the user's own coordinates.
LINE = fk.Problem(fk.Box([-1], [1]), boundary=0)
X = torch.linspace(-1, 1, 21, dtype=torch.float64)[:, None]


class AlongTheLine(Equation):
    def directions(self, points):
        return Directions(curved=torch.ones_like(points.state)[:, None])


def solved(model, steps, **equations):
    module = fk.TDModule(
        LINE, model, "gauss-newton", steps=steps, validate=False, equations=equations
    )
    Trainer(max_epochs=-1, **QUIET).fit(module, fk.WalkerData(LINE, fk.Cubature(), 1024))
    return module.solution().value(X).detach()


def test_a_system_of_two_unknowns():
    class Coupled(AlongTheLine):
        """u″ = −u·v / eˣ and v″ = v + u² − sin²x."""

        unknowns = 2

        def forward(self, points, jet):
            x, (u, v), (uxx, vxx) = points.state[:, 0], jet.value.T, jet.second[:, 0].T
            return torch.stack([uxx + u * v / x.exp(), vxx - v - u**2 + x.sin() ** 2], 1)

    class Ends(Equation):
        def forward(self, points, jet):
            return jet.value - torch.cat([points.state.sin(), points.state.exp()], 1)

    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 2))
    found = solved(model, 60, interior=Coupled(), boundary=Ends())
    torch.testing.assert_close(found, torch.cat([X.sin(), X.exp()], 1), rtol=0, atol=1e-4)


def test_a_controlled_diffusion():
    class LongestStay(AlongTheLine):
        """The largest over |a| ≤ 1 of (2 − a²)·u″/2 + a·u′ + 1 is 0."""

        def forward(self, points, jet):
            slope, bend = jet.first[:, 0], jet.second[:, 0]
            # Policy iteration: the best control is held fixed while the value is improved.
            a = torch.linspace(-1, 1, 2001).to(slope)
            best = a[((2 - a**2) * bend / 2 + a * slope).argmax(1, keepdim=True)]
            return (2 - best**2) * bend / 2 + best * slope + 1

    # Where u is concave the best control is −sign(x), so u″/2 + |u′| + 1 = 0.
    exact = (torch.e**2 - (2 * X.abs()).exp()) / 2 - (1 - X.abs())
    found = solved(fk.Chebyshev(LINE, 60), 8, interior=LongestStay())
    torch.testing.assert_close(found, exact[:, 0], rtol=0, atol=2e-3)


def test_an_unknown_coefficient():
    class Screened(AlongTheLine):
        """u″ = c·u − 1."""

        def __init__(self):
            super().__init__()
            self.c = nn.Parameter(torch.ones(1, dtype=torch.float64))

        def forward(self, points, jet):
            return jet.second[:, 0] - self.c * jet.value + 1

    class Readings(Equation):
        points = interior_points(LINE.scaled, X[5:16:5]).weighted(100.0)

        def forward(self, points, jet):
            return jet.value - exact(points.state)

    def exact(x):
        return (1 - (2 * x).cosh() / torch.tensor(2.0).double().cosh()) / 4

    found = solved(
        fk.Chebyshev(LINE, 16), 8, interior=(equation := Screened()), readings=Readings()
    )
    assert equation.c.item() == pytest.approx(4, rel=1e-6)
    torch.testing.assert_close(found, exact(X)[:, 0], rtol=0, atol=1e-7)
