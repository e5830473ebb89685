"""A quick slice of the gauntlet: the first few problems with up to two inputs."""

import pytest
import torch

from experiments.benchmarks.gauntlet import run
from experiments.benchmarks.kinds import KINDS, draw

SEEDS = [seed for seed in range(100) if draw(seed).dim + draw(seed).timed <= 2][:4]
#: Each run settles long before this, however slow the machine.
AMPLE = 1e4


@pytest.mark.parametrize("seed", SEEDS)
def test_the_answer_is_right_and_within_its_interval_with_no_warning(seed):
    threads = torch.get_num_threads()
    outcome = run(seed, seconds=AMPLE)
    torch.set_num_threads(threads)
    assert not outcome.warned and outcome.verdict == "right", outcome
    assert outcome.error < outcome.high < 1e-6, outcome


@pytest.mark.parametrize("kind", dict.fromkeys(KINDS))
def test_every_kind_states_a_problem(kind):
    drawn = kind(1)
    assert drawn.problem().dim == drawn.dim
