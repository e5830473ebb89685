"""The constants and fields that were found from `data`, and how uncertain they leave a solution."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fktorch.formulas.tables.profile import Profile, profiles_in
from fktorch.formulas.tables.rows import rebuilt, rebuilt_tables
from fktorch.models.estimate import Summary, Z
from fktorch.models.model import Float64Model, declared
from fktorch.models.value import Value
from fktorch.problems.frame import Frame

#: The watched points whose uncertainty stands for that of any other.
_NEAREST = 4


class WithFindings(Float64Model):
    """A solution's values, and then those of each of the `estimates`.

    Args:
        problem: The description of the problem that was solved, with what was "found".
    """

    in_units, continuous = True, False

    def __init__(self, value: Value, frame: Frame, problem: Mapping[str, Any]) -> None:
        super().__init__()
        self.value, self.frame, self.found = value, frame, problem["found"]
        self.estimates = estimates_in(problem)
        self.outputs = value.unknowns + len(self.estimates)
        self.reached = declared(value.model).reached

    @property
    def fields(self) -> list[str]:
        return [name for name, own in self.estimates.items() if isinstance(own, Profile)]

    @property
    def has_errors(self) -> bool:
        """False if the run ended before its first update."""
        return "deviations" in self.found

    def forward(self, state: Tensor) -> Tensor:
        x, estimates = self._positions(state), self.estimates.values()
        found = [own(x) if isinstance(own, Profile) else 0 * x[:, 0] + own for own in estimates]
        return torch.column_stack([self.value(state), *found])

    def uncertainty(self, state: Tensor) -> Tensor:
        """[N, m] the 95% errors that the readings leave, at states [N, D] on the CPU."""
        gaps = torch.cdist(state, self.frame.to_state(self.found["watched"]))
        near, x = gaps.topk(_NEAREST, largest=False).indices, self._positions(state)
        found = [Z * self.found["deviations"][near].square().mean(1).sqrt()]
        for name, own in self.estimates.items():
            if "deviations" in (entry := self.found["unknowns"][name]):
                reach = Z * rebuilt(name, entry["deviations"])(*x.unbind(1))
                found.append(own(x) * reach.expm1() if own.positive else reach)
            else:
                found.append(torch.full_like(x[:, 0], Z * entry.get("stderr", math.inf)))
        return torch.column_stack(found)

    def during(self, time: float | None) -> tuple[Any, float | None]:
        return declared(self.value.model).during(time)

    def label(self) -> str:
        return declared(self.value.model).label()

    def _positions(self, state: Tensor) -> Tensor:
        return self.frame.position(self.frame.to_user(self.frame.wrapped(state)))


def estimates_in(problem: Mapping[str, Any]) -> dict[str, Any]:
    """A number for each constant and a `Profile` for each field, from such a description."""
    known = {**(problem["parameters"] or {}), **profiles_in(rebuilt_tables(problem["tables"]))}
    return {name: known[name] for name in problem["found"]["unknowns"]}


def summary_of(found: Mapping[str, Any], parameters: Mapping[str, Any]) -> Summary:
    """What a summary says of them. JSON has no infinity, so an unbounded stderr is None."""
    constants, fields = {}, {}
    for name, entry in found["unknowns"].items():
        own = {key: entry[key] for key in ("stderr", "length", "true_error") if key in entry}
        own["stderr"] = own["stderr"] if math.isfinite(own.get("stderr", math.inf)) else None
        if entry["kind"] == "constant":
            constants[name] = {"value": parameters[name], **own}
        else:
            fields[name] = own
    return {"constants": constants, "fields": fields, "noise": found.get("noise", {})}
