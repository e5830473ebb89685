"""Steps for a fit by energy, which needs of a reversible walk only where it spends its time."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.samplers.uniform import Rule
from fktorch.walks.stepper import Stepper
from fktorch.walks.transition import Transition

#: The length by which a row's successor shows the direction of its step.
_STEP = 2.0**-10


@dataclass(frozen=True)
class Increments(Stepper):
    """The limit of short steps, in which the mean squared increment of û is ∇û·k∇û.

    The update takes that limit itself. So a row inside has only its state and, as its importance,
    the volume that it stands for. A row on a facet steps across it, and has its area.
    """

    terms, infinitesimal = TERMS, True

    def refusal(self, scaled: ScaledProblem) -> str | None:
        medium = scaled.statement.medium
        if scaled.dim > MOST_DIMENSIONS:
            return f"a fit by energy works in 1 to {MOST_DIMENSIONS} dimensions"
        if scaled.statement.obstacle is not None:
            return "a fit by energy cannot do an obstacle"
        volatility = scaled.volatility(scaled.probes[:256])
        vanishes = "singular-diffusion" in scaled.terms or not volatility.deviation.all()
        if not medium.conducts and (vanishes or scaled.conductivity_jumps):
            return "a fit by energy needs a diffusion that neither jumps nor vanishes"
        return None

    def label(self) -> str:
        return "increments, on the states of an exact rule"

    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        zero = state.new_zeros(len(state), dtype=torch.float64)
        forcing = pad(zero[:, None], (0, 1)) if scaled.statement.nonlinear else None
        return Transition(state, state[:, None], 1 + zero[:, None], zero, 1 + zero, zero, forcing)


def as_transition(rule: Rule, width: int, on_wall: bool) -> Transition:
    """The rows of a rule, with states of this `width`. They stand for all times."""
    state, normal = (pad(values, (0, width - values.shape[1])) for values in (rule.x, rule.normal))
    zero = rule.weight.new_zeros(1).expand(len(state))
    step = state, (state + _STEP * normal)[:, None], 1 + zero[:, None], zero, 1 + zero, zero
    return Transition(
        *step, importance=rule.weight, on_wall=zero == (not on_wall), sides=rule.sides
    )


def as_rule(rows: Transition, dim: int) -> Rule:
    """The inverse of `as_transition`."""
    assert rows.importance is not None and rows.sides is not None
    x = rows.state[:, :dim]
    return Rule(x, rows.importance, (rows.next_state[:, 0, :dim] - x) / _STEP, rows.sides)
