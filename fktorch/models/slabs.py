"""A solution in time as one model after another, each for a slab of time."""

import bisect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import counted
from fktorch.models.model import Float64Model, declared
from fktorch.models.polytopes import Polytopes
from fktorch.models.series import Series
from fktorch.models.value import Value
from fktorch.problems.frame import Frame


class Slabs(Float64Model):
    """Each of `values` sees its own slab's time run from 0 to 1. A slab holds its end.

    Args:
        tolerance: That to which it was marched.
        ends: Theirs, as rising shares of the horizon. Beyond the last, its values mean nothing.
        earlier: A coarser march, by which errors are told.
        share: That of its distance from this one which stands for this one's error.
    """

    continuous, in_units = False, True

    def __init__(
        self,
        frame: Frame,
        tolerance: float,
        values: Sequence[Value] = (),
        ends: Sequence[float] = (),
        earlier: "Slabs | None" = None,
        share: float = 1.0,
        outputs: int = 1,
    ) -> None:
        super().__init__()
        self.outputs = outputs
        self.frame, self.values, self.ends = frame, nn.ModuleList(values), list(ends)
        self.tolerance, self.earlier, self.share = tolerance, earlier, share

    @property
    def reached(self) -> float:  # type: ignore[override]
        return self.ends[-1] if self.ends else 0.0

    def append(self, value: Value, end: float) -> None:
        self.values.append(value)
        self.ends.append(end)

    def forward(self, state: Tensor) -> Tensor:
        state, several = state.double(), [self.outputs] if self.outputs > 1 else []
        values = state.new_zeros(state.shape[0], *several)
        if not self.ends:
            return values
        ends = state.new_tensor(self.ends[:-1])
        slab = torch.bucketize(self.frame.time(state).detach().contiguous(), ends)
        if torch.compiler.is_compiling():
            for number in range(len(self.ends)):
                own = (slab == number).view(-1, *[1] * len(several))
                values = self._within(number, state).where(own, values)
            return values
        slab, order = slab.sort(stable=True)
        numbers, counts = (each.tolist() for each in slab.unique_consecutive(return_counts=True))
        parts = map(self._within, numbers, state[order].split(counts))
        return values.index_put((order,), torch.cat([values[:0], *parts]))

    def during(self, time: float | None) -> tuple[Any, float | None]:
        number = bisect.bisect_left(self.ends[:-1], 1.0 if time is None else time)
        begin, end = self._bounds(number)
        own = None if time is None else min(1.0, (time - begin) / (end - begin))
        return declared(self.values[number].model), own  # type: ignore[arg-type]

    def second_fit(self) -> nn.Module | None:
        if self.earlier is None or not isinstance(self.during(None)[0], Polytopes | Series):
            return None
        return _Between(self, self.earlier, self.share)

    def flows(self, time: float | None) -> Tensor | None:
        model, moment = self.during(time)
        return model.flows(moment)

    def label(self) -> str:
        if not self.ends:
            return "no slab of time yet"
        last = self.during(None)[0].label()
        return f"{counted(len(self.ends), 'slab')} of time, the last by {last}"

    def describe(self) -> dict[str, Any]:
        return {
            "kind": "slabs",
            "tolerance": self.tolerance,
            "ends": list(self.ends),
            "share": self.share,
            "outputs": self.outputs,
        }

    def _bounds(self, number: int) -> tuple[float, float]:
        return self.ends[number - 1] if number else 0.0, self.ends[number]

    def _within(self, number: int, state: Tensor) -> Tensor:
        (begin, end), dim = self._bounds(number), self.frame.dim
        time = ((state[:, dim : dim + 1] - begin) / (end - begin)).clamp(-0.01, 1.01)
        return self.values[number](torch.cat([state[:, :dim], time, state[:, dim + 1 :]], 1))


class _Between(Float64Model):
    """A share of the way from one march to another."""

    def __init__(self, own: Slabs, other: Slabs, share: float) -> None:
        super().__init__()
        self.own, self.other, self.share, self.outputs = own, other, share, own.outputs

    def forward(self, state: Tensor) -> Tensor:
        return self.own(state).lerp(self.other(state), self.share)

    def flows(self, time: float | None) -> Tensor | None:
        own, other = self.own.flows(time), self.other.flows(time)
        return None if own is None or other is None else own.lerp(other, self.share)
