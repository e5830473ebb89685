"""What `maximize`, `minimize`, `dates` and `jumps` add to a problem's statement.

The statement's own terms have each control at rest, and so serve frames, surveys and checks.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.problems.decisions.controls import Controls
from fktorch.problems.decisions.dates import read_dates
from fktorch.problems.decisions.jumps import read_jumps
from fktorch.problems.diffusion import Diffusion
from fktorch.problems.fields import Field
from fktorch.problems.parameters import Variables
from fktorch.randomness import make_generator

KEYS = ("maximize", "minimize", "dates", "jumps")
#: Terms that are folded into those four that a control may stand in.
_FOLDED = ("conductivity", "capacity", "source", "potential", "coordinates")
_UNSUPPORTED = ("materials", "point_sources", "normalize", "guess")


class Decisions:
    """`given` holds the arguments of a short form.

    Attributes:
        terms: If there are controls, the statement's four terms as functions of them.
    """

    def __init__(
        self,
        controls: Controls,
        given: Mapping[str, Any],
        dim: int,
        horizon: float | None,
        variables: Variables,
    ) -> None:
        self.controls, free = controls, (*variables, *controls.free)
        self.dates = read_dates(given.get("dates"), dim, horizon, variables)
        self.jumps = read_jumps(given.get("jumps"), dim, free)
        self.terms: dict[str, Any] = {}
        excluded = _UNSUPPORTED + (_FOLDED if controls else (("capacity",) if self.jumps else ()))
        if self and (clash := [key for key in excluded if given.get(key) is not None]):
            remedy = "; write it into diffusion, drift and forcing" if clash[0] in _FOLDED else ""
            raise InputError(f"{clash[0]} cannot go with {self.named}{remedy}")
        if not controls:
            return
        self.terms = {
            "diffusion": Diffusion(given.get("diffusion", 1.0), given["correlation"], dim, free),
            "drift": Field("drift", given.get("drift", 0.0), dim, free, [(dim,)]),
            "absorption": Field("absorption", given.get("absorption", 0.0), dim, free),
            "forcing": Field("forcing", given.get("forcing", 0.0), dim, (*free, "u", "grad")),
        }
        read = frozenset[str]().union(*(field.reads for field in self.fields()))
        unused = [control.name for control in controls.each if control.name not in read]
        if unused:
            raise InputError(
                f"{controls.key}: {unused[0]} is a control that nothing uses; put it into the "
                "diffusion, drift, absorption, forcing or jumps, or remove it"
            )

    def __bool__(self) -> bool:
        return bool(self.controls or self.dates or self.jumps)

    @property
    def named(self) -> str:
        """The first of its keys."""
        return self.controls.key if self.controls else "dates" if self.dates else "jumps"

    @property
    def times(self) -> list[float]:
        """Those of all its dates, in order."""
        return sorted({time for dates in self.dates for time in dates.times})

    def steers(self, field: Field | None) -> bool:
        """Whether this field reads a control."""
        return field is not None and any(c.name in field.reads for c in self.controls.each)

    def spreading(self, x: Tensor, t: Tensor | None) -> Tensor:
        """[d] the diffusion that would spread walkers from positions [N, d] as their jumps do."""
        resting, generator = self.controls.rest.expand(len(x), -1), make_generator(0, "jumps")
        known, total = {"t": t, **self.controls.split(resting)}, torch.zeros_like(x[0])
        for jump in self.jumps:
            leaps = jump.to(x, check=False, **known, **jump.drawn(len(x), generator)) - x
            rates = jump.rate(x, check=False, **known).clamp_min(0)
            total += (rates[:, None] * leaps.square()).nan_to_num(0, 0, 0).mean(0) / 2
        return total

    def fields(self) -> Iterator[Field]:
        for term in self.terms.values():
            both = (term.field, term.varying_correlation) if isinstance(term, Diffusion) else [term]
            yield from filter(None, both)
        yield from (field for jump in self.jumps for field in jump[:2])
        yield from (field for dates in self.dates for field in dates[1:] if field)

    def describe(self) -> dict[str, Any]:
        found = self.controls.describe()
        found["dates"] = [dates.describe() for dates in self.dates] or None
        found["jumps"] = [jump.describe() for jump in self.jumps] or None
        for key, term in self.terms.items():
            found[key] = (term.field if isinstance(term, Diffusion) else term).describe()
        if self.terms:
            found["correlation"] = self.terms["diffusion"].described_correlation()
        return found
