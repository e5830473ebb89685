"""No Euler step passes through a wall, however thin."""

import pytest
import torch

import fktorch as fk
from fktorch.randomness import make_generator


def rooms(gap):
    return fk.Box([-1, 0], [-gap, 1]) | fk.Box([gap, 0], [1, 1]), lambda x: x[:, 0] > 0


def rings(gap):
    domain = fk.Ball([0, 0], 0.5 - gap) | fk.Shell([0, 0], 0.5 + gap, 1)
    return domain, lambda x: x.norm(dim=1) > 0.5


@pytest.mark.parametrize("boundary", [0, {"flux": 0, "robin": 0.1}])
@pytest.mark.parametrize(("shape", "gap"), [(rooms, 1e-2), (rooms, 1e-7), (rings, 1e-3)])
def test_walkers_keep_to_their_side(shape, gap, boundary):
    domain, side = shape(gap)
    scaled, generator = fk.Problem(domain, 0, boundary, drift=[0, 1]).scaled, make_generator(0)
    stepper, state = fk.Euler().resolved(scaled, 8), scaled.support.sample(2000, generator)
    for _ in range(15):
        step = stepper.step(scaled, state, generator)
        assert torch.equal(side(step.next_state[:, 0]), side(state))
        state = step.next_state[:, 0].where(step.survival[:, None] > 0, state)


def test_a_thin_plate_absorbs_as_a_thick_one_does():
    domain, _ = rooms(1e-6)
    problem = fk.Problem(domain, 0, "where(x < 0, 100, x + y^2)", drift=["-2", 0])
    found = fk.monte_carlo(problem, [0.05, 0.5], 4000, check_bias=False, stepper=fk.Euler(0.004))
    assert abs(found.mean - 0.3) < 4 * found.stderr + 0.002
