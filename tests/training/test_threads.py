"""Tasks on threads."""

import threading

import pytest
import torch

import fktorch as fk
from fktorch.processes.threads import threaded, use_workers


@pytest.fixture
def workers():
    yield use_workers
    use_workers(None)


def test_tasks_keep_their_order_and_the_mode_of_autograd(workers):
    def task(n):
        return n, torch.is_grad_enabled(), threading.current_thread() is threading.main_thread()

    workers(3)
    with torch.no_grad():
        assert list(threaded(task, range(20))) == [(n, False, False) for n in range(20)]


def test_a_failure_reaches_the_caller_and_leaves_torch_its_threads():
    usual = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with pytest.raises(ZeroDivisionError):
            list(threaded(lambda n: 1 / n, range(4)))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(usual)


def test_workers_do_not_change_a_bit(workers):
    problem, found = fk.Problem(fk.Box(0, 1, dim=3), conductivity="1 + x", source=1, boundary=0), []
    for count in (1, 3):
        workers(count)
        found.append(fk.solve(problem, method="galerkin", steps=5).model.coefficients)
    assert len(found[0]) > 150 and torch.equal(*found)
