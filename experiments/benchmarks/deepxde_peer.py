"""DeepXDE's physics-informed network for Δu = f with Dirichlet data, tuned for each problem."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import fktorch as fk
from experiments.benchmarks.scoring import Function

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde

ADAM_SHARE, ADAM_RATE = 0.05, 3e-3
#: torch's L-BFGS drops curvature pairs below an absolute size, so it stalls on a small loss.
LOSS_SCALE = 1e4
#: Callbacks run only between rounds of this many L-BFGS iterations; the history carries over.
ROUND = 40
#: The shares of the time at which the run is scored.
MARKS = (1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)


@dataclass(frozen=True)
class Recipe:
    layers: tuple[int, ...]
    activation: str
    interior: int
    boundary: int
    boundary_weight: float
    precision: str = "float32"
    centred: bool = False
    offset: float = 0.0


TUNED = {
    "disk-poisson": Recipe((20, 20, 20), "tanh", 384, 128, 10, "float64"),
    "disk-dirichlet": Recipe((32, 32, 32), "tanh", 2048, 512, 300),
    "laplace-10d": Recipe((48,), "silu", 512, 2048, 100, "float64", centred=True),
    "poisson-50d": Recipe((128,), "silu", 128, 12_000, 1000, centred=True, offset=50 / 3),
    "committor-10d": Recipe((32, 32), "silu", 2048, 4096, 100),
}
#: Problems that were not tuned for take the recipe of the one most like them.
BORROWED = {"disk-smooth": "disk-poisson", "wave-10d": "committor-10d", "bump-20d": "committor-10d"}


class Collocation(dde.data.Data):
    """The losses of `dde.data.PDE`, without the Hessians that it also takes on the boundary."""

    def __init__(self, problem: fk.Problem, recipe: Recipe, seed: int) -> None:
        interior, boundary = _points(problem, recipe, seed)
        dtype = torch.get_default_dtype()
        self.interior, self.boundary = interior.to(dtype).numpy(), boundary.to(dtype)
        self.forcing = problem.forcing(interior).to(dtype)[:, None]
        self.values = problem.boundary(boundary, None).data.to(dtype)[:, None]

    def losses(
        self, targets: None, u: Tensor, loss: Callable, x: Tensor, model: dde.Model, aux: Any = None
    ) -> list[Tensor]:
        laplacian = sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(x.shape[1]))
        return [loss(self.forcing, laplacian), loss(self.values, model.net(self.boundary))]

    def losses_test(self, *arguments: Any, **options: Any) -> list[Tensor]:
        return [torch.zeros(()), torch.zeros(())]  # No time goes on a test loss that nothing reads.

    def train_next_batch(self, batch_size: int | None = None) -> tuple[Any, None]:
        return self.interior, None

    def test(self) -> tuple[Any, None]:
        return self.interior[:1], None


class Clock(dde.callbacks.Callback):
    """Stops training at `limit` CPU seconds, and scores it on the way with the clock stopped."""

    def __init__(self, seconds: float, score: Callable[[], dict[str, float]]) -> None:
        super().__init__()
        self.seconds, self.limit, self.score = seconds, seconds, score
        self.curve: list[dict[str, float]] = []
        self.scored_at, self.origin = 0.0, time.process_time()

    def now(self) -> float:
        return time.process_time() - self.origin

    def on_epoch_end(self) -> None:
        now = self.now()
        if any(self.scored_at < mark * self.seconds <= now for mark in MARKS):
            self.curve.append({"cpu_seconds": now, **self.score()})
            self.scored_at, self.origin = now, time.process_time() - now
        if now >= self.limit:
            self.model.stop_training = True
        elif self.model.opt_name == "L-BFGS":  # Size the next round to end on time.
            left = int((self.limit - now) / now * self.model.train_state.step)
            self.model.opt.param_groups[0]["max_iter"] = max(2, min(ROUND, left))


def run(
    name: str, problem: fk.Problem, seconds: float, seed: int, score: Callable[[Function], dict]
) -> list[dict[str, float]]:
    """Train for `seconds` of CPU time, and give the scores along the way.

    DeepXDE sets torch's default dtype and global seed, so call this in a process of its own.
    """
    recipe = TUNED[BORROWED.get(name, name)]
    dde.config.set_default_float(recipe.precision)
    dde.config.set_random_seed(seed)
    dtype = torch.get_default_dtype()
    clock = Clock(seconds, lambda: score(lambda x: net(x.to(dtype))[:, 0].double()))
    net = dde.nn.FNN([problem.dim, *recipe.layers, 1], recipe.activation, "Glorot normal")
    if recipe.centred:
        centre = ((problem.domain.low + problem.domain.high) / 2).to(dtype)
        net.apply_feature_transform(lambda x: x - centre)
    if recipe.offset:
        net.apply_output_transform(lambda x, u: u + recipe.offset)
    train(dde.Model(Collocation(problem, recipe, seed), net), clock, recipe.boundary_weight)
    return clock.curve


def train(model: dde.Model, clock: Clock, boundary_weight: float) -> None:
    """By Adam and then L-BFGS, until the clock's time is up."""
    seconds = clock.seconds
    clock.limit = ADAM_SHARE * seconds
    model.compile("adam", lr=ADAM_RATE, loss_weights=[1.0, boundary_weight], verbose=0)
    model.train(iterations=10**9, display_every=10**9, callbacks=[clock], verbose=0)

    clock.limit = seconds
    dde.optimizers.set_LBFGS_options(gtol=0, maxiter=10**9)
    dde.optimizers.LBFGS_options.update(iter_per_step=2, fun_per_step=10 * ROUND)
    weights = [LOSS_SCALE, LOSS_SCALE * boundary_weight]
    while clock.scored_at < seconds:  # If the line search gives up early, start it afresh.
        model.compile("L-BFGS", loss_weights=weights, verbose=0)
        model.train(callbacks=[clock], verbose=0)
        clock.on_epoch_end()


def _points(problem: fk.Problem, recipe: Recipe, seed: int) -> tuple[Tensor, Tensor]:
    """Interior and boundary points, float64 [N, d]: evenly spread on a disk, otherwise random."""
    domain, generator = problem.domain, torch.Generator().manual_seed(seed)
    if isinstance(domain, fk.Ball) and domain.dim == 2:
        disk = dde.geometry.Disk(domain.center.tolist(), domain.radius)
        angle = (torch.arange(recipe.boundary).double() + 0.5) * 2 * math.pi / recipe.boundary
        return (
            torch.from_numpy(disk.random_points(recipe.interior, "Hammersley")).double(),
            domain.center + domain.radius * torch.stack([angle.cos(), angle.sin()], 1),
        )
    boundary = domain.sample_boundary(recipe.boundary, generator)
    if isinstance(domain, fk.Shell):
        # By area the inner sphere would get 0.2% of the points; it gets 1%.
        counts = {domain.inner: recipe.boundary // 100}
        counts[domain.outer] = recipe.boundary - counts[domain.inner]
        boundary = torch.cat(
            [fk.Ball(domain.center, r).sample_boundary(n, generator) for r, n in counts.items()]
        )
    return domain.sample(recipe.interior, generator), boundary
