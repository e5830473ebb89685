import numpy as np
import pytest
import torch
from scipy import stats

import fktorch as fk

DISK = fk.load_problem("disk-poisson")


def test_seeds_and_ranks_give_different_streams():
    pools = [fk.WalkerPool(DISK, walkers=8, seed=seed) for seed in (1, 1, 2, 2**32 + 1)]
    pools.append(fk.WalkerPool(DISK, walkers=8, seed=1, rank=1))
    first, *others = (pool.step().next_state for pool in pools)
    assert [torch.equal(first, other) for other in others] == [True, False, False, False]


def test_walkers_settle_to_the_occupation_density_of_uniform_starts():
    pool = fk.WalkerPool(DISK, fk.Euler(0.002), 4000)
    for _ in range(600):
        pool.step()
    # The density is proportional to 1 − r², so r² has the distribution function 2s − s².
    assert stats.kstest(pool.state.square().sum(1), lambda s: 2 * s - s * s).pvalue > 0.001


def test_walkers_end_at_the_rate_of_absorption():
    pool = fk.WalkerPool(fk.Problem(fk.Box([-1], [1]), 0, 1, absorption=25), fk.Euler(0.002), 8000)
    for _ in range(250):
        pool.step()
    # The density solves p″ − 25p = −const, and is 0 on the walls: 1 − cosh 5x / cosh 5.
    depth = pool.to_user(pool.state)[:, 0].abs()

    def mass(x):
        return x - np.sinh(5 * x) / (5 * np.cosh(5))

    assert stats.kstest(depth, lambda x: mass(x) / mass(1)).pvalue > 0.001


def test_a_lifetime_keeps_sphere_walkers_off_the_boundary():
    depths = []
    for lifetime in (2, 1000):
        pool = fk.WalkerPool(DISK, fk.Spheres(), 2000, lifetime=lifetime)
        for _ in range(40):
            pool.step()
        depths.append(float((1 - pool.state.norm(dim=1)).median()))
    assert depths[0] > 0.15 > 3 * depths[1]


@pytest.mark.parametrize(
    "where",
    [{"domain": fk.Box([0], [1]), "boundary": 0}, {"domain": fk.Space(1), "region": {"point": 0}}],
)
def test_walkers_cover_all_times_from_the_first_step_on(where):
    problem = fk.Problem(**where, time={"horizon": 0.2, "initial": 1})
    pool = fk.WalkerPool(problem, fk.Euler(0.008), 5000)
    for _ in range(40):
        times = pool.to_user(pool.step().state)[:, -1]
        assert stats.kstest(times, stats.uniform(0, 0.2).cdf).statistic < 0.07


def test_a_small_piece_of_the_boundary_gets_its_share():
    pool = fk.WalkerPool(fk.load_problem("committor-10d"), fk.Spheres(), 4000)
    walls = pool.boundary_transitions(4000)
    inner = pool.to_user(walls.state).norm(dim=1) < 1.5
    assert not walls.weight.any() and torch.equal(walls.reward, (~inner).double())
    assert inner.float().mean() > 0.1  # by area it would be 0.002
    assert (pool.to_user(pool.state).norm(dim=1) < 1.2).float().mean() > 0.04
