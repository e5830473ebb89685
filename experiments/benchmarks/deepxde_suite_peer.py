"""DeepXDE's physics-informed network for any case of the suite, with one recipe for all.

fktorch only reads the problem file and draws the points. The network, its derivatives and the
optimisers are DeepXDE's.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import fktorch as fk
from experiments.benchmarks.deepxde_peer import Clock, dde, train
from experiments.benchmarks.scoring import Function
from fktorch.formulas.symbolic.nodes import Jet, jet
from fktorch.problems.sketch import sketch_of, wall_tables
from fktorch.problems.system.relations import Jets, Relations

_LAYERS, _INSIDE, _ON_WALLS, _WALL_WEIGHT = (32, 32, 32), 2048, 512, 10.0


class Residuals(dde.data.Data):
    """The mean squares of the equations, and of the conditions on the walls and at the start."""

    def __init__(self, problem: fk.Problem) -> None:
        self.problem, scaled, generator = problem, problem.scaled, torch.Generator().manual_seed(0)
        self.inside = scaled.frame.to_user(scaled.support.sample(_INSIDE, generator))
        state = scaled.walls.sample(_ON_WALLS, generator)
        state = state[~problem.boundary.is_exempt(scaled.walls.user(state)[0])]
        self.walls = torch.column_stack(
            [own for own in scaled.walls.user(state) if own is not None]
        )
        self.normal = scaled.domain.project(scaled.frame.position(state)).normal
        self.levels = sketch_of(scaled).levels if problem.system else []
        self.start = self.inside[:_ON_WALLS].clone()
        self.start[:, problem.dim :] = 0

    def losses(
        self, targets: None, u: Tensor, loss: Callable, x: Tensor, model: dde.Model, aux: Any = None
    ) -> list[Tensor]:
        edges = [self._on_walls(model.net)] if len(self.walls) else []
        edges += [self._at_start(model.net)] if self.problem.horizon else []
        for component, _, value, at in self.levels:
            edges.append(model.net(at[None])[:, component] - value.value)
        return [self._inside(x, u).square().mean(), sum(own.square().mean() for own in edges)]

    def losses_test(self, *arguments: Any, **options: Any) -> list[Tensor]:
        return [torch.zeros(()), torch.zeros(())]

    def train_next_batch(self, batch_size: int | None = None) -> tuple[Any, None]:
        return self.inside.numpy(), None

    def test(self) -> tuple[Any, None]:
        return self.inside[:1].numpy(), None

    def _read(self, points: Tensor, u: Tensor) -> tuple[Tensor, Tensor | None, Jets]:
        dim, found = self.problem.dim, {(c,): u[:, c : c + 1] for c in range(u.shape[1])}

        def derivative(key: tuple[int, ...]) -> Tensor:
            if key not in found:
                found[key] = dde.grad.jacobian(derivative(key[:-1]), points, i=0, j=key[-1])
            return found[key]

        x, t = points.detach()[:, :dim], points.detach()[:, dim] if self.problem.horizon else None
        return x, t, lambda key: derivative((key.component, *key.axes, *[dim] * key.time))[:, 0]

    def _at(self, points: Tensor, net: Any) -> tuple[Tensor, Tensor | None, Jets]:
        points = points.clone().requires_grad_()
        return self._read(points, net(points))

    def _slope(self, jets: Jets, order: int = 1) -> Tensor:
        return torch.stack([jets(Jet(0, (a,) * order, 0)) for a in range(self.problem.dim)], 1)

    def _inside(self, points: Tensor, values: Tensor) -> Tensor:
        problem, (x, t, jets) = self.problem, self._read(points, values)
        if problem.system:
            return problem.system.inside(problem.system.tables(x, t), jets)
        # The suite's short forms have a diagonal diffusion and no drift.
        u, diffusion = values[:, 0], problem.diffusion.field(x, t=t).reshape(len(x), -1)
        found = (diffusion * self._slope(jets, 2)).sum(1) - problem.absorption(x, t=t) * u
        found = found - problem.forcing(x, t=t, u=u, grad=self._slope(jets), check=False)
        return found if t is None else found - jets(Jet(0, (), 1))

    def _on_walls(self, net: Any) -> Tensor:
        problem, (x, t, jets) = self.problem, self._at(self.walls, net)
        if problem.system:
            return problem.system.walls(wall_tables(problem.scaled, x, t, self.normal), jets)
        wall, u = problem.boundary(x, t), jets(Jet(0, (), 0))
        if wall.absorbing.all():
            return u - wall.data
        flux = (self._slope(jets) * self.normal).sum(1) + wall.robin * u
        return u.where(wall.absorbing, flux) - wall.data

    def _at_start(self, net: Any) -> Tensor:
        problem, (x, t, jets) = self.problem, self._at(self.start, net)
        if not (system := problem.system):
            return jets(Jet(0, (), 0)) - problem.initial(x)
        rows = [jet(c, (), order) - given for (c, order), given in system.initial.items()]
        return Relations(rows)(system.tables(x, t), jets)


def run(problem: fk.Problem, seconds: float) -> Function:
    """Train for `seconds` of CPU time. Call this in a process of its own, as `deepxde_peer.run`."""
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    data, periodic = Residuals(problem), list(problem.periodic)
    ends = [problem.horizon] if problem.horizon else []
    low = torch.cat([problem.domain.low, torch.zeros(len(ends))])
    high = torch.cat([problem.domain.high, torch.tensor(ends)])
    others = [axis for axis in range(len(low)) if axis not in periodic]

    def features(points: Tensor) -> Tensor:
        x = 2 * (points - low) / (high - low) - 1
        angles = math.pi * x[:, periodic]
        return torch.cat([x[:, others], angles.cos(), angles.sin()], 1)

    widths = [len(low) + len(periodic), *_LAYERS, len(problem.system or "u")]
    net = dde.nn.FNN(widths, "tanh", "Glorot normal")
    net.apply_feature_transform(features)
    train(dde.Model(data, net), Clock(seconds, dict), _WALL_WEIGHT)
    return net
