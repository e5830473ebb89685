"""Integrals of a solution, with the errors of the quadrature and of the model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.measures.nodes import Cover, Nodes
from fktorch.measures.readings import Reader, Reading

Integrand = Callable[[Reading, Nodes], Tensor]
#: The model's error, as multiples of how far its second fit is off in sum and point by point.
_NET, _GROSS = 0.8, 0.1
#: Refinement of the quadrature stops once all its rounds together have had so many groups.
_MOST_GROUPS, _CHEAP_GROUPS = 6000, 1500
#: Or so many nodes on the walls, of which a finely curved mesh has many in every round.
_MOST_ON_WALLS = 250_000


class Integral(NamedTuple):
    """∫ inside + ∮ on_walls, over ∫ or ∮ of `per` if that is given."""

    inside: Integrand | None = None
    on_walls: Integrand | None = None
    per: "Integral | None" = None
    #: Whether it reads ∇u or ∂u/∂t.
    sloped: bool = False
    #: A factor on the model's error.
    doubt: float = 1.0


def integrate(
    integrals: dict[str, Integral], cover: Cover, reader: Reader, floor: float
) -> tuple[dict[str, tuple[float, float]], Cover]:
    """Each one's value and error, and the cover that was refined until the model's error led.

    `floor` is an error in u that no second fit shows.
    """
    groups, on_walls, sloped = 0, 0, any(i.sloped for i in integrals.values())
    before: dict[str, tuple[float, float]] = {}
    while True:
        sums, found, needs = _Sums(cover, reader, sloped, floor), {}, []
        for name, integral in integrals.items():
            value, gaps, model, size = sums.of(integral)
            rule = 4 * float(gaps.norm()) + abs(float(gaps.sum()))
            earlier, worse = before.get(name, (value, math.inf))
            before[name], slow = (value, rule), rule > worse / 3
            # A mean is little moved by what moves its area.
            shared_error = cover.shared_error + cover.area_error * (integral.on_walls is not None)
            shared_error *= size if integral.per is None else sums.spread(integral, value)
            # Across a jump, both rules can miss the same sliver.
            found[name] = (
                value,
                model + rule + shared_error + 1e-14 * size + abs(value - earlier) * slow,
            )
            enough = max(
                1e-6 * size if math.isnan(model) else model / 2, shared_error, 1e-10 * size
            )
            # At a singular point gains are slow but cheap, and along a jump they soon cost much.
            if rule > enough and not (slow and rule < 2e-4 * size and groups > _CHEAP_GROUPS):
                needs.append(gaps.abs() / enough)
        groups, on_walls = groups + cover.groups, on_walls + len(cover.walls[0].x)
        if not needs or groups > _MOST_GROUPS or on_walls > _MOST_ON_WALLS:
            return found, cover
        finer = cover.finer(torch.stack(needs).nan_to_num(0).amax(0))
        if finer is None:
            return found, cover
        cover = finer


class _Sums:
    def __init__(self, cover: Cover, reader: Reader, sloped: bool, floor: float) -> None:
        self._cover, self._rivalled = cover, reader.rival is not None
        self._places, self._unknown = [], math.isnan(floor)
        for on_wall, rules in enumerate((cover.inside, cover.walls)):
            readings = [reader(nodes.x, sloped) for nodes in rules]
            others = reader.others(readings[1], sloped, bool(on_wall))
            self._places.append(
                (rules, readings, [*others, readings[1]._replace(u=readings[1].u + floor)])
            )

    def of(self, integral: Integral) -> tuple[float, Tensor, float, float]:
        """Its value; the two rules' gap in each group [G]; the model's error; the sum of sizes."""
        sums = torch.zeros(2, self._cover.groups, dtype=torch.float64, device="cpu")
        model = size = net = 0.0
        for integrand, (rules, readings, others) in zip(integral[:2], self._places, strict=True):
            if integrand is None or not len(rules[1].x):
                continue
            for total, nodes, reading in zip(sums, rules, readings, strict=True):
                values = integrand(reading, nodes)
                total.index_add_(0, nodes.group, values * nodes.weight)
            size += float(values.abs() @ nodes.weight.abs())
            for number, other in enumerate(others):
                change = integrand(other, nodes) - values
                second = self._rivalled and not number
                model += math.nan if self._unknown and change.isnan().any() else 0
                gross = abs(float(change.abs().nan_to_num(0, 0) @ nodes.weight))
                model += gross * (_GROSS if second else 1)
                net += float(change.nan_to_num(0, 0, 0) @ nodes.weight) * second
        value = float(sums[0].sum())
        gaps = sums[0] - sums[1]
        model = integral.doubt * model + _NET * abs(net)
        if integral.per is None:
            return value, gaps, model, size
        whole, own, _, _ = self.of(integral.per)
        whole = whole or torch.nan
        return value / whole, (gaps - value / whole * own) / whole, model / whole, size / whole

    def spread(self, integral: Integral, mean: float) -> float:
        """How far u strays from this `mean` where the integral is taken."""
        _, readings, _ = self._places[integral.inside is None]
        return float((readings[1].u - mean).abs().mean())
