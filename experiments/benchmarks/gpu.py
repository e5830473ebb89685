"""Steps on a GPU beside those on the CPU: `python -m experiments.benchmarks.gpu`.

Each is captured whole by `torch.compile`, checked against the CPU's plain step, and timed. With no
GPU, the compiled steps run on the CPU.
"""

import argparse
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import fktorch as fk
from fktorch.estimators.td import td_target
from fktorch.models.value import Value
from fktorch.training.methods.network.method import AtPoints, OnWalks
from fktorch.training.solvers.solver import Schedule

CPU = torch.device("cpu")
#: Turns a step into what is run in its place.
Capture = Callable[[Callable[..., Any]], Callable[..., Any]]


def whole(backend: str = "inductor") -> Capture:
    """A graph break is an error. Solvers call autograd within their steps."""
    patched = torch._dynamo.config.patch(trace_autograd_ops=True)
    return lambda step: patched(torch.compile(step, fullgraph=True, backend=backend))


class Run(ABC):
    """Steps of one kind on one device. Its first, which sets up its state, is not captured."""

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def gap(self, other: Any) -> float:
        """How far it is from another after as many steps. Below 1, they agree."""


class Training(Run):
    def __init__(
        self, kind: Any, stepper: fk.Stepper, problem: fk.Problem, device: Any, capture: Capture
    ) -> None:
        self._stage, self._device = kind(problem, 0, stepper).first(None), device
        self._problem, self._step = problem, self._stage.solver.step
        self._stage.to(device)
        self.step()
        self._step = capture(self._step)

    def step(self) -> None:
        batch = self._stage.rows.next()
        if isinstance(batch, dict):
            batch = {kind: points.to(self._device) for kind, points in batch.items()}
        else:
            batch = batch.map(lambda values: values.to(self._device))
        self._step(batch, Schedule(self._stage.taken))
        self._stage.taken += 1

    def gap(self, other: "Training") -> float:
        """With fixed shapes a step tries less, so its error may be some times larger."""
        return self.error() / other.error() / 5

    @torch.no_grad()
    def error(self) -> float:
        state = self._problem.scaled.probes
        x, t = self._problem.scaled.support.user(state)
        exact = self._problem.exact(x, t=t)
        return float(
            (self._stage.value(state.to(self._device)).cpu() - exact).norm() / exact.norm()
        )


class Walking(Run):
    """With `errors`, a step also reads a network's TD errors, as the error's walks do."""

    def __init__(
        self, stepper: fk.Stepper, errors: bool, problem: fk.Problem, device: Any, capture: Capture
    ) -> None:
        self._pool = fk.WalkerPool(problem, stepper, 2**15, device=device)
        self._value = Value(fk.MLP(problem)).to(device) if errors else None
        self._samples, self._step = self._moved(), capture(self._moved)

    def step(self) -> None:
        self._samples = self._step()

    def gap(self, other: "Walking") -> float:
        """That of their means, over five standard errors."""
        one, two = self._samples.cpu(), other._samples.cpu()
        noise = ((one.var(1) + two.var(1)) / one.shape[1]).sqrt()
        return float(((one.mean(1) - two.mean(1)).abs() / (5 * noise + 1e-12)).max())

    @torch.no_grad()
    def _moved(self) -> Tensor:
        move, value = self._pool.step(), self._value
        earned = move.reward
        if value is not None:
            earned = td_target(value, move, self._pool.scaled) - value(move.state)
        return torch.stack([earned, move.elapsed.double(), move.survival.double()])


#: For each, how it is run, on which problem, and for how many steps.
CASES: dict[str, tuple[Callable[..., Run], str, int]] = {
    "Gauss-Newton": (partial(Training, AtPoints, fk.Cubature()), "wave-10d", 40),
    "SOAP": (partial(Training, OnWalks, fk.Euler()), "poisson-50d", 600),
    "Euler steps": (partial(Walking, fk.Euler(), False), "committor-10d", 60),
    "Sphere steps": (partial(Walking, fk.Spheres(), False), "wave-10d", 60),
    "TD errors of walks": (partial(Walking, fk.Euler(), True), "wave-10d", 60),
}


def timed(run: Run, steps: int, device: torch.device) -> tuple[float, float]:
    """The seconds of the first half, which holds any compiling, and of each later step."""
    clocks = [time.perf_counter()]
    for _ in range(2):
        for _ in range(steps // 2):
            run.step()
        torch.get_device_module(device).synchronize()
        clocks.append(time.perf_counter())
    return clocks[1] - clocks[0], (clocks[2] - clocks[1]) / (steps // 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", default="inductor", help="that of torch.compile")
    backend, agreed = parser.parse_args().backend, True
    device = torch.device("cuda") if torch.cuda.is_available() else CPU
    print(
        torch.cuda.get_device_name() if device != CPU else "There is no GPU, so the CPU stands in."
    )
    print(
        "| Step | Plain on the CPU, ms | Compiled, ms | Compiling, s | Agrees |\n"
        + "|---" * 5
        + "|"
    )
    for name, (make, problem, steps) in CASES.items():
        torch.compiler.reset()
        plain = make(fk.load_problem(problem), CPU, lambda step: step)
        compiled = make(fk.load_problem(problem), device, whole(backend))
        usual, (first, each) = timed(plain, steps, CPU)[1], timed(compiled, steps, device)
        agreed &= (agrees := compiled.gap(plain) < 1)
        figures = f"{1e3 * usual:.2f} | {1e3 * each:.2f} | {first - each * (steps // 2):.0f}"
        print(f"| {name} | {figures} | {'yes' if agrees else 'NO'} |", flush=True)
    sys.exit(not agreed)


if __name__ == "__main__":
    main()
