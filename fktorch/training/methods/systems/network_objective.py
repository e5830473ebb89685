"""A system's residuals at fresh points, as functions of a `JetMLP`'s weights."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.estimators.systems import balance
from fktorch.formulas.symbolic.nodes import Jet, jet
from fktorch.measures.level import volume
from fktorch.models.jet_mlp import JetMLP, closed
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import sketch_of, wall_tables
from fktorch.problems.system.continuity import differentiated_terms
from fktorch.problems.system.relations import Relations, Tables
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.training.rows import Rows
from fktorch.training.solvers.objective import Objective

#: What each kind of row counts for. A level's is one of very few.
_WEIGHTS = {"interior": 1.0, "walls": 4.0, "start": 3.0, "levels": 1.0}
#: The points of a mean, and the times at which a level is held.
_MEAN_POINTS, _LEVEL_TIMES = 2048, 16


class Sample(NamedTuple):
    state: Tensor  # [N, D]
    weight: Tensor  # [N]


class SystemPoints(Rows):
    """About so many points inside, and half as many on the walls and at the start."""

    def __init__(self, scaled: ScaledProblem, count: int, seed: int) -> None:
        self._scaled, self._count, self._seed, self._served = scaled, count, seed, 0

    def next(self) -> dict[str, Sample]:
        scaled, count = self._scaled, self._count
        generator = make_generator(self._seed, "system points", parallel.rank(), self._served)
        self._served += 1
        states = {"interior": scaled.support.sample_reach(count, generator)}
        states["walls"] = scaled.walls.sample(count // 2, generator)
        states["walls"] = states["walls"][
            ~scaled.walls.boundary.is_exempt(scaled.walls.user(states["walls"])[0])
        ]
        if scaled.timed:
            states["start"] = scaled.support.sample_reach(count // 2, generator)
            scaled.frame.time(states["start"]).zero_()
        return {
            kind: Sample(own, torch.full_like(own[:, 0], _WEIGHTS[kind] / len(own) ** 0.5))
            for kind, own in states.items()
            if len(own)
        }

    def label(self) -> str:
        return f"{self._count} interior points, and half as many on the walls and at the start"

    def state_dict(self) -> dict[str, Any]:
        return {"served": self._served}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self._served = saved["served"]


class Group:
    """Rows of one kind. With `averaged`, they are their means over the points."""

    def __init__(
        self,
        relations: Relations,
        scaled: ScaledProblem,
        state: Tensor,
        tables: Tables,
        averaged: bool = False,
    ) -> None:
        self.relations, self.state, self.tables, self.averaged = relations, state, tables, averaged
        axes = {key: (*key.axes, *[scaled.dim] * key.time) for key in relations.jets}
        self.channels = closed(list(axes.values()))
        numbers = {own: number for number, own in enumerate(self.channels)}
        self._places = {
            key: (numbers[own], 1 / float(scaled.frame.unit[list(own)].prod()))
            for key, own in axes.items()
        }
        #: [N, r].
        self.weights: Tensor | float = 1.0

    def reader(self, jets: Tensor) -> Any:
        return lambda key: jets[:, self._places[key][0], key.component] * self._places[key][1]

    def rows(self, model: JetMLP, layers: Sequence[Tensor]) -> Tensor:
        """[N, r]."""
        jets = model.jets(layers, self.state, self.channels)[0]
        found = self.relations(self.tables, self.reader(jets)) * self.weights
        return found.mean(0, keepdim=True) if self.averaged else found

    def jacobian(self, model: JetMLP, layers: Sequence[Tensor]) -> Tensor:
        """[r·N, P]. Each point's gradient is the product of a layer's input with its pull."""
        with torch.enable_grad():
            jets, tape = model.jets(
                [own.requires_grad_() for own in layers], self.state, self.channels
            )
        slopes = self.relations.slopes(self.tables, self.reader(jets.detach()))
        seeds, found = jets.new_zeros(len(self.relations), *jets.shape), []
        for (row, key), slope in slopes.items():
            seeds[row, :, self._places[key][0], key.component] = slope * self._places[key][1]
        for seed, weight in zip(
            seeds, (jets.new_ones(len(jets), len(seeds)) * self.weights).T, strict=True
        ):
            pulls = torch.autograd.grad(
                jets, [z for _, z in tape], seed * weight[:, None, None], retain_graph=True
            )
            blocks = [
                torch.cat([pull.mT @ given.detach(), pull[:, 0, :, None]], 2).flatten(1)
                for (given, _), pull in zip(tape, pulls, strict=True)
            ]
            own = torch.cat(blocks, 1)
            found.append(own.mean(0, keepdim=True) if self.averaged else own)
        return torch.cat(found)


class SystemObjective(Objective):
    """Rows are in units of the unknowns' sizes."""

    def __init__(self, value: Value, scaled: ScaledProblem) -> None:
        super().__init__(value, scaled, nn.ModuleDict())
        self.sketch, self._groups = sketch_of(scaled), list[Group]()
        self.system = system = self.sketch.system
        self._start = Relations(
            [jet(c, (), order) - given for (c, order), given in system.initial.items()]
        )
        #: [m] each equation's answer to a change of the model's sizes.
        self._answers = scales(scaled, self._model.size)[1]

    @property
    def _model(self) -> JetMLP:
        assert isinstance(self.value.model, JetMLP)
        return self.value.model

    def take(self, batch: dict[str, Any], theta: Tensor, step: int) -> None:
        scaled, system, layers, self._groups = self.scaled, self.system, self._layers(theta), []
        for kind, (state, weight) in batch.items():
            relations = {"interior": system.inside, "walls": system.walls, "start": self._start}[
                kind
            ]
            if kind == "walls":
                normal = scaled.domain.project(scaled.frame.position(state)).normal
                tables = wall_tables(scaled, *scaled.walls.user(state), normal)
            else:
                tables = system.tables(*scaled.support.user(state))
            if not relations.jets:
                continue
            group, answers = Group(relations, scaled, state, tables), self._answers.to(state)
            if kind != "interior":
                jets = self._model.jets(layers, state, group.channels)[0]
                slopes = relations.slopes(tables, group.reader(jets))
                answers = _gains(scaled, slopes, len(relations)).to(state) @ self._model.size
            group.weights = (weight[:, None] / answers).where(
                answers > 0, 0
            ) / parallel.world_size() ** 0.5
            self._groups.append(group)
        self._groups += self._levels(step, theta)

    def errors(self, theta: Tensor) -> Tensor:
        return torch.cat(
            [own.rows(self._model, self._layers(theta)).T.flatten() for own in self._groups]
        )

    def jacobian(self, theta: Tensor) -> Tensor:
        return torch.cat(
            [own.jacobian(self._model, self._layers(theta.detach())) for own in self._groups]
        )

    def loss(self, errors: Tensor) -> Tensor:
        return self.total(errors)

    def release(self) -> None:
        self._groups = []

    def residual(self, points: Tensor) -> Tensor:
        """[N, m] of the equations, at the user's points."""
        scaled, state = self.scaled, self.scaled.frame.to_state(points)
        group = Group(
            self.system.inside, scaled, state, self.system.tables(*scaled.support.user(state))
        )
        return group.rows(self._model, list(self._model.layers))

    def _layers(self, theta: Tensor) -> list[Tensor]:
        shapes = [layer.shape for layer in self._model.layers]
        return [
            own.view(shape)
            for own, shape in zip(theta.split([s.numel() for s in shapes]), shapes, strict=True)
        ]

    def _levels(self, step: int, like: Tensor) -> list[Group]:
        scaled, frame, found = self.scaled, self.scaled.frame, []
        for component, kind, value, at in self.sketch.levels:
            generator = make_generator(0, "levels", step * scaled.timed)
            if at is None:
                state = scaled.support.sample(_MEAN_POINTS, generator)
                value = value / volume(scaled)[0] if kind == "integral" else value
            else:
                x = ((at - frame.center) / frame.scale).expand(
                    _LEVEL_TIMES if scaled.timed else 1, -1
                )
                state = scaled.support.at_any_time(x, generator)
            state = state.to(like)
            tables = self.system.tables(*scaled.support.user(state))
            found.append(
                Group(Relations([jet(component) - value]), scaled, state, tables, at is None)
            )
            found[-1].weights = (
                _WEIGHTS["levels"]
                / float(self._model.size[component])
                / (len(state) if scaled.timed else 1) ** 0.5
            )
        return found


def check_network(scaled: ScaledProblem) -> None:
    sketch = sketch_of(scaled)
    if scaled.timed and any(level.at is None for level in sketch.levels):
        raise InputError("normalize: in time, a network needs the level `at` a point")
    if any(map(sketch.is_free, range(len(sketch.system), len(sketch.freedoms)))):
        raise InputError(
            "a network cannot fix a rotation; hold the body on a wall, or use elements"
        )
    if sketch.jumping(differentiated_terms(sketch.system.stated)):
        raise InputError("a network cannot follow a jump within a derivative; use elements")


def scales(scaled: ScaledProblem, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """[m] twice: natural sizes near these, and how much each equation answers the `sizes`."""
    sketch = sketch_of(scaled)
    slopes = sketch.slopes(sketch.system.inside, sketch.inside)[0]
    gains = _gains(scaled, {key: own.abs().mean() for key, own in slopes.items()}, len(sizes))
    return balance.natural_sizes(sketch.system, gains, sizes.cpu()), gains @ sizes.cpu()


def _gains(scaled: ScaledProblem, slopes: dict[tuple[int, Jet], Tensor], count: int) -> Tensor:
    """In many dimensions, one wave across the domain is spread over all the axes."""
    frame = scaled.frame
    waves = 2 / (frame.position(frame.reach) * frame.scale) / max(1, scaled.dim / 3) ** 0.5
    slopes = {key: slope.cpu() for key, slope in slopes.items()}
    return balance.gains(
        slopes, waves, 2 / (frame.horizon or 1), (count, len(sketch_of(scaled).system))
    )
