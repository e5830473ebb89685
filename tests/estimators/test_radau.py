"""Radau's collocation, and the solvers of its equations."""

import math

import pytest
import torch

from fktorch.estimators.block_matrix import BlockMatrix, SparseLU
from fktorch.estimators.marching.radau import Blended, Coupled, Diagonalised, radau


def decayed(degree, rate):
    """One step of u′ = −rate·u from 1."""
    slopes = radau(degree).slopes
    return float(torch.linalg.solve(slopes + rate * torch.eye(degree).double(), slopes.sum(1))[-1])


@pytest.mark.parametrize(("degree", "span"), [(2, 0.05), (4, 0.4)])
def test_a_step_has_the_order_of_its_quadrature_and_damps_stiff_modes(degree, span):
    coarse, fine = (abs(decayed(degree, h) - math.exp(-h)) for h in (span, span / 2))
    assert math.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.4)
    assert abs(decayed(degree, 1e9)) < 1e-8


@pytest.mark.parametrize("degree", [2, 4, 8])
def test_every_solver_solves_the_stages_equations(degree):
    generator, span = torch.Generator().manual_seed(degree), 0.3
    pairs = torch.tensor([[0, 1], [1, 2], [0, 2]])

    def random(*shape):
        return torch.rand(*shape, generator=generator, dtype=torch.float64) - 0.5

    slope = BlockMatrix(pairs, random(3, 2, 2) + 9 * torch.eye(2), random(3, 2, 2, 2))
    mass, x = torch.eye(2).double().expand(3, 2, 2), random(degree, 3, 2)
    right = torch.tensordot(radau(degree).slopes / span, x, 1) + slope.times(x)
    stacked = BlockMatrix(pairs, *(part.expand(degree, *part.shape) for part in slope[1:]))
    for solver in (Diagonalised(slope, mass, degree, span), Coupled(stacked, mass, span)):
        torch.testing.assert_close(solver.solve(right), x, rtol=0, atol=1e-9)

    blended = Blended(lambda m: SparseLU(slope._replace(own=slope.own + m)), mass, degree, span)
    for _ in range(40):
        left = torch.tensordot(radau(degree).slopes / span, x, 1) + slope.times(x)
        x = x - blended.solve(left)
    assert x.abs().max() < 1e-9
