"""Walks that measure a linear model's error where the problem has singular points."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from fktorch.estimators.td import td_target
from fktorch.geometry.vectors import nearest
from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.spheres import Spheres
from fktorch.walks.stepper import ControlStep, Stepper

#: A walker is on the wall only if it is this much nearer to it than to any singular point.
_GRADE = 0.1
#: With flux walls, the shell as a share of the thickness. Every bounce must come down to it again.
_BOUNCING = 0.03


@dataclass(frozen=True)
class _Graded(Spheres):
    """Sphere steps whose shell thins towards singular points; they check `harmonic` on walls."""

    #: [M + 1] the thinnest shell at each singular point.
    least: Any = None
    harmonic: Any = None

    def _shell(self, scaled: ScaledProblem, state: Tensor, depth: Tensor) -> Tensor:
        # In an even shell, a fixed share of the walks would end exactly on a re-entrant corner,
        # where the model misses by far more than anywhere else.
        shell = super()._shell(scaled, state, depth)
        rows = (depth < shell).nonzero()[:, 0]
        gap, site = nearest(state[rows], scaled.singular_points)
        shell[rows] = shell[rows].minimum((_GRADE * gap).maximum(self.least.to(gap)[site]))
        return shell

    def control_step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator
    ) -> ControlStep:
        step = super().control_step(scaled, state, generator)
        for number, (rows, factor, check) in enumerate(step.checks):
            if self.harmonic is not None and not check.inside.any():
                # One call for the state and its successors: late in a run, calls are the cost.
                both = check._replace(
                    next_state=torch.cat([check.state[:, None], check.next_state], 1),
                    weight=pad(check.weight, (1, 0), value=-1.0),
                )
                reward = td_target(self.harmonic, both, scaled)
                step.checks[number] = (rows, factor, check._replace(reward=reward))
        return step


def split_control(scaled: ScaledProblem, value: Value, stepper: Stepper) -> tuple[Value, Stepper]:
    """A control and a stepper whose TD errors add up to u − `value`, with less noise and work.

    A harmonic feature's mean over a sphere is its value at the centre, so it has no TD error
    inside. It is taken out of the control, and counted with the boundary data instead.
    """
    model = declared(value.model)
    if stepper.exits or not model.bases or scaled.singularities is None:
        return value, stepper
    sites = scaled.singularities
    least = sites.point.new_full((len(sites.point) + 1,), max(1e-10, 2 * scaled.domain.rounding))
    settings = stepper.settings()
    if scaled.walls.reflects:
        settings["epsilon"] = max(settings["epsilon"], _BOUNCING)
        # Between two flux walls nothing would end a walk that has strayed deep into the corner.
        least[:-1][sites.reflecting] = 1e-3 * scaled.thickness
    graded = partial(_Graded, least=least, **settings)
    if not any(basis.harmonic and basis.trusted for basis in model.bases):
        return value, graded()
    rest, harmonic = (_Part(model, harmonic) for harmonic in (False, True))
    return Value(rest, value.level, value.spread), graded(harmonic=Value(harmonic, 0, value.spread))


class _Part(torch.nn.Module):
    """The terms of a linear model that are harmonic, or the others."""

    def __init__(self, model: Any, harmonic: bool) -> None:
        super().__init__()
        shares = model.coefficients.detach().split([part.count for part in model.bases])
        pairs = zip(model.bases, shares, strict=True)
        self._pairs = [
            (part, share) for part, share in pairs if (part.harmonic and part.trusted) == harmonic
        ]

    def forward(self, state: Tensor) -> Tensor:
        return torch.stack([part.combine(state, share) for part, share in self._pairs]).sum(0)
