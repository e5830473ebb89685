"""Steps with fixed shapes compile with no graph break, and do what the others do."""

import copy

import pytest
import torch
from scipy import stats

import fktorch as fk
from experiments.benchmarks.gpu import CASES, CPU, whole
from tests.training.simulated_gpu import simulated_gpu

BALL = fk.load_problem("wave-10d")
#: It has corners, a time, a drift and a discount.
BOX = fk.Problem(
    fk.Box(-1, 1, dim=3),
    "sin(x)",
    "1 + t * y",
    drift=["-x", 0, 1],
    absorption=0.3,
    time={"horizon": 0.5, "initial": "cos(x)"},
)
WALKS = {
    "euler in a ball": (BALL, fk.Euler(0.002)),
    "euler in a box": (BOX, fk.Euler(0.05)),
    "euler in a shell": (fk.load_problem("committor-10d"), fk.Euler(0.002)),
    "spheres": (BALL, fk.Spheres(epsilon=0.05)),
}


@pytest.fixture(autouse=True)
def _afresh():
    torch.compiler.reset()


@pytest.mark.parametrize(("name", "steps"), [("Gauss-Newton", 24), ("SOAP", 100)])
def test_a_solver_compiles_whole_and_learns_as_much(name, steps):
    make, problem, _ = CASES[name]
    plain, compiled = (
        make(fk.load_problem(problem), CPU, c) for c in (lambda s: s, whole("eager"))
    )
    before = compiled.error()
    for _ in range(steps):
        plain.step(), compiled.step()
    assert compiled.error() < before / 5 and compiled.gap(plain) < 1


@pytest.mark.parametrize("name", WALKS)
def test_a_pool_compiles_whole_and_keeps_its_law(name):
    plain, fixed = (fk.WalkerPool(*WALKS[name], 20_000, seed=seed) for seed in (0, 1))
    plain.step(), fixed.step()
    step = whole("aot_eager")(fixed.step)
    for _ in range(3):
        one, other = plain.step(), step()
    assert 0.01 < (other.survival == 0).double().mean() < 0.9
    for read in (
        lambda move: move.reward,
        lambda move: move.elapsed,
        lambda move: move.survival,
        lambda move: move.next_state[:, 0].norm(dim=1).round(decimals=4),
    ):
        assert stats.ks_2samp(read(one), read(other)).pvalue > 1e-3


def test_a_compiled_pool_draws_from_its_own_stream():
    def third(seed):
        pool, state = fk.WalkerPool(BALL, fk.Euler(), 64, seed=seed), torch.get_rng_state()
        pool.step()
        step = whole("aot_eager")(pool.step)
        moves = [step().next_state for _ in range(2)]
        assert torch.equal(state, torch.get_rng_state()) and not torch.equal(*moves)
        return moves[1]

    assert torch.equal(third(0), third(0)) and not torch.equal(third(0), third(1))


def test_a_copy_of_a_pool_compiles_and_goes_on_alike():
    pool = fk.WalkerPool(BALL, fk.Euler(), 64)
    pool.step()
    twin = copy.copy(pool)
    twin.generator = copy.deepcopy(pool.generator)
    assert torch.equal(*(whole("eager")(each.step)().next_state for each in (pool, twin)))


def test_a_gpu_reads_no_data_where_they_do_not_apply():
    walls = "exp(-(x^2 + y^2) / (4 * t)) / t"
    problem = fk.Problem(fk.Box([1, 1], [2, 2]), 0, walls, time={"horizon": 1, "initial": 0})
    with simulated_gpu():
        pool = fk.WalkerPool(problem, fk.Euler(0.01), 2048, device="cuda")
        assert pool.step().reward.isfinite().all()
        assert pool.boundary_transitions(64).reward.isfinite().all()
