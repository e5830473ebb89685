"""Steps with fixed shapes compile with no graph break, and do what the others do."""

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


@pytest.mark.parametrize("name", ["euler in a ball", "euler in a box", "spheres"])
def test_a_pool_on_a_gpu_picks_no_rows_by_their_values(name, monkeypatch):
    with simulated_gpu():
        pool = fk.WalkerPool(*WALKS[name], 512, device="cuda")
        pool.step()
        monkeypatch.setattr(torch.Tensor, "nonzero", None)
        assert (pool.step().survival == 0).any()
