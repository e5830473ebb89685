"""The discontinuous Galerkin fit converges at the order that its degree promises."""

import math

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.estimators.galerkin import fit_at_fixed_point
from fktorch.estimators.weak_form import WeakForm
from fktorch.models.polytopes import Polytopes
from fktorch.problems.body import body_of
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import rules_for
from fktorch.samplers.splitting import bisected

#: u = sin(3x + 2y + 1), with y = 0 on the line. One wall is given its flux, the others their value.
ANGLES = {1: "3*x + 1", 2: "3*x + 2*y + 1"}
WAVE = torch.tensor([3.0, 2.0], dtype=torch.float64)


def wave_problem(dim, drift):
    u, slope = f"sin({ANGLES[dim]})", f"3 * cos({ANGLES[dim]})"
    forcing = f"-{float(WAVE[:dim].square().sum())} * {u} + {drift} * {slope}"
    walls = [{"where": "x == 1", "flux": slope}, {"value": u}]
    more = {"drift": [drift, 0][:dim]} if drift else {}
    return fk.Problem(fk.Box(0, 1, dim=dim), forcing, walls, **more)


def grid(problem, halvings):
    cells = Dissection.whole(body_of(problem.scaled))
    for _ in range(halvings * problem.dim):
        cells = bisected(cells, torch.arange(len(cells)))
    assert len(cells) == 2 ** (halvings * problem.dim)
    torch.testing.assert_close(cells.spread, cells.spread[:1].expand_as(cells.spread))
    return cells


def l2_error(problem, degree, halvings):
    """By six of Gauss's points along each axis of each cell, which the fit never saw."""
    cells, count, dim = grid(problem, halvings), 2**halvings, problem.dim
    model = Polytopes.of(cells, degree)
    rules = rules_for(cells, degree)
    fit_at_fixed_point(WeakForm(cells.body, model, cells.solid, *rules))

    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(6))
    nodes = (torch.arange(count)[:, None] + (nodes + 1) / 2).flatten() / count
    weights = weights.repeat(count) / 2 / count
    x, weight = (torch.cartesian_prod(*[v] * dim).view(-1, dim) for v in (nodes, weights))
    with torch.no_grad():
        found = model((x - model.frame.center) / model.frame.scale)
    return float(weight.prod(1) @ (found - (x @ WAVE[:dim] + 1).sin()).square()) ** 0.5


@pytest.mark.parametrize("drift", [0, 2])
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(("dim", "halvings"), [(1, (3, 4, 5)), (2, (2, 3, 4))])
def test_the_l2_error_falls_one_order_faster_than_the_degree(dim, halvings, degree, drift):
    problem = wave_problem(dim, drift)
    coarse, middle, fine = (l2_error(problem, degree, count) for count in halvings)
    orders = [math.log2(coarse / middle), math.log2(middle / fine)]
    assert orders == pytest.approx([degree + 1] * 2, abs=0.25)
