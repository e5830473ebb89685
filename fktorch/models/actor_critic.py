"""Two networks on the same inputs: one for the value, and one for the controls."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.models.model import Model
from fktorch.problems.decisions.controls import MAX_ENTRIES
from fktorch.problems.decisions.dates import MAX_DATES, SAME
from fktorch.problems.fields import Field
from fktorch.problems.frame import Frame
from fktorch.problems.parameters import as_variables

_WIDTH, _MOST_SQUARES, _MOST_RANKS = 64, 24, 6
#: Inputs of so many deviations are beyond all that it learns.
FAR = 30.0


def _layers(inputs: int, depth: int) -> nn.Sequential:
    sizes = [inputs] + [_WIDTH] * (depth - 1)
    return nn.Sequential(*(own for n in sizes for own in (nn.Linear(n, _WIDTH), nn.SiLU())))


class ActorCritic(Model):
    """The critic's outputs are factors on 1, on the `formulas` and on squares of linear forms. The
    actor's are controls, their factors on a linear feedback, and what u gains at a date.

    Args:
        entries: Those of the controls.
        geometric: The axes that enter by their logarithms.
        dates: As shares of the horizon.
        formulas: Of the position and time, such as a payoff, with the values of their `parameters`.
        ranked: Whether the largest and least coordinates are inputs too, which gives u kinks.

    Attributes:
        offset: What walks have found that u lacks at the horizon.
        mean, deviation: Of the inputs.
        sizes: [2 + m] the units of u, of its gain at a date, and of the controls.
        rest: [m] the controls where the actor's output is 0.
    """

    in_units = True
    mean: Tensor
    deviation: Tensor
    sizes: Tensor
    rest: Tensor

    def __init__(
        self,
        frame: Frame,
        entries: int,
        geometric: Sequence[int],
        dates: Sequence[float],
        formulas: Sequence[str],
        parameters: Mapping[str, float],
        ranked: bool,
    ) -> None:
        super().__init__()
        if entries > MAX_ENTRIES or len(dates) > 10 * MAX_DATES or len(formulas) > 4:
            raise InputError("the actor and critic are too large")
        self.frame, self.entries, self.ranked, like = frame, entries, ranked, frame.unit
        self._described = {"geometric": list(geometric), "dates": list(dates)}
        self._given = {"formulas": list(formulas), "parameters": dict(parameters)}
        variables = as_variables(dict(parameters), frame.horizon is not None)
        self._formulas = [Field("a feature", text, frame.dim, variables) for text in formulas]
        self._geometric = torch.tensor([n in geometric for n in range(frame.dim)], device="cpu")
        self._stops = like.new_tensor([0, *(date for date in dates if date > SAME)])
        # First and in float64, so that states stay exact enough to tell the two sides of a date.
        self.offset = nn.Parameter(like.new_zeros(()), requires_grad=False)
        inputs, squares = self.raw(frame.middle[None]).shape[1], min(frame.dim, _MOST_SQUARES)
        self.register_buffer("mean", like.new_zeros(inputs))
        self.register_buffer("deviation", like.new_ones(inputs))
        self.register_buffer("sizes", like.new_ones(2 + entries))
        self.register_buffer("rest", like.new_zeros(entries))
        self.critic, self.actor = _layers(inputs, 3), _layers(inputs, 2)
        self.forms = nn.Linear(frame.dim, squares)
        self.value_head = nn.Linear(_WIDTH, 1 + len(formulas) + squares)
        self.feedback = nn.Linear(frame.dim, 1 + entries, bias=False)
        self.policy_head = nn.Linear(_WIDTH, 2 * (1 + entries))
        for weights in (*self.value_head.parameters(), *self.policy_head.parameters()):
            nn.init.zeros_(weights)

    def raw(self, state: Tensor) -> Tensor:
        """[N, k] the inputs before they are scaled: the position, the formulas, and the rest."""
        frame, geometric = self.frame, self._geometric.to(state.device)
        x, t = frame.split(frame.to_user(frame.wrapped(state)))
        y = (
            x.clamp_min(1e-12 * frame.scale).log().where(geometric, x)
            if self._described["geometric"]
            else x
        )
        found = [
            y,
            *(own(x, check=False, t=t).nan_to_num(0, 0, 0)[:, None] for own in self._formulas),
        ]
        if frame.periodic:
            axes = list(frame.periodic)
            angle = 2 * torch.pi * state[:, axes] / frame.period[axes].to(state)
            found += [angle.sin(), angle.cos()]
            found[0] = y * (frame.position(frame.period) == 0).to(y)
        found.append(found[0].mean(1, keepdim=True))
        if self.ranked:
            count = min(frame.dim, _MOST_RANKS)
            found += [
                x.topk(count).values,
                (-x).topk(min(count, 2)).values,
                x.mean(1, keepdim=True),
            ]
        if t is not None:
            time, begin = frame.time(state), self._last_stop(state)
            since = (time - begin).clamp_min(0)
            found.append(
                torch.stack(
                    [time, since, (since + 1e-3 * self.ranked).sqrt() * self.ranked, begin], 1
                )
            )
        return torch.cat(found, 1)

    def inputs(self, state: Tensor) -> Tensor:
        return ((self.raw(state) - self.mean) / self.deviation).to(self.forms.weight.dtype)

    def going(self, inputs: Tensor) -> Tensor:
        """[N] u in its unit, before any date at this time."""
        dim, count = self.frame.dim, len(self._formulas)
        squares = self.forms(inputs[:, :dim]).square() / self.forms.out_features**0.5
        terms = torch.cat(
            [torch.ones_like(inputs[:, :1]), inputs[:, dim : dim + count], squares], 1
        )
        return (self.value_head(self.critic(inputs)) * terms).sum(1)

    def acting(self, inputs: Tensor) -> Tensor:
        """[N, 1 + m] the gain at a date and the controls, in their units."""
        inputs = inputs.clamp(
            -FAR, FAR
        )  # so that a poor feedback cannot throw walkers ever further
        own, factor = self.policy_head(self.actor(inputs)).chunk(2, 1)
        return own + factor * self.feedback(inputs[:, : self.frame.dim])

    def forward(self, state: Tensor) -> Tensor:
        inputs, timed = self.inputs(state), self.frame.horizon is not None
        u = self.sizes[0] * self.going(inputs) + self.offset * (
            self.frame.time(state) if timed else 1
        )
        if not self._described["dates"]:
            return u
        return u + self.sizes[1] * self.acting(inputs)[:, 0] * self.at_date(state)

    def policy(self, state: Tensor) -> Tensor:
        return self.rest + self.sizes[2:] * self.acting(self.inputs(state))[:, 1:]

    def at_date(self, state: Tensor) -> Tensor:
        """[N] whether there is one, after time 0."""
        time = self.frame.time(state)
        return self._last_stop(state, -SAME) > (time - SAME).clamp_min(0)

    def label(self) -> str:
        return "a network for u" + (", and one for the controls" if self.entries else "")

    def describe(self) -> dict[str, Any]:
        own = {"kind": "actor-critic", "entries": self.entries, "ranked": self.ranked}
        return own | self._described | self._given

    def _last_stop(self, state: Tensor, earlier: float = SAME) -> Tensor:
        stops, time = self._stops.to(state), self.frame.time(state).detach() - earlier
        return stops[(torch.searchsorted(stops, time.contiguous()) - 1).clamp_min(0)]
