"""Jumps at a rate, to places that depend on random draws, and rules that average over those."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from numpy.polynomial.legendre import leggauss
from torch import Generator, Tensor

from fktorch.errors import InputError, check_choice
from fktorch.problems.decisions.dates import entries_of
from fktorch.problems.fields import Field
from fktorch.problems.parameters import Free, Variables, check_free_name
from fktorch.randomness import sobol, uniform

MAX_DRAWS = 64
#: With more draws than this, a rule takes Sobol's points in place of a product.
_MOST_IN_PRODUCT = 3


class Law(NamedTuple):
    quantile: Callable[[Tensor], Tensor]
    density: Callable[[Tensor], Tensor]
    #: From even shares to the edges of panels, which reach further into the tails.
    edge: Callable[[Tensor], Tensor]


LAWS = {
    "normal": Law(
        torch.special.ndtri,
        lambda z: (-z * z / 2).exp(),
        lambda s: (2 * torch.special.ndtri(s)).clamp(-8, 8),
    ),
    "uniform": Law(torch.clone, torch.ones_like, lambda s: (1 - (math.pi * s).cos()) / 2),
    "exponential": Law(
        lambda s: -(-s).log1p(), lambda z: (-z).exp(), lambda s: (-4 * (-s).log1p()).clamp_max(40)
    ),
}


class Jump(NamedTuple):
    """It adds rate·(E u(to) − u) to the equation."""

    rate: Field
    to: Field
    #: The law of each draw, by its name.
    laws: dict[str, str]

    def drawn(self, count: int, generator: Generator) -> dict[str, Tensor]:
        return self._of_shares(uniform(generator, count, len(self.laws)).clamp_min(1e-16))

    def rule(self, count: int, x: Tensor, **known: Any) -> tuple[dict[str, Tensor], Tensor]:
        """About so many values [K] of each draw, and their weights [K].

        Panels end where `to` jumps in a draw, if that is the same at all the positions `x` [4, d].
        """
        if len(self.laws) > _MOST_IN_PRODUCT:
            count = 2 ** math.ceil(math.log2(max(count, 64)))
            draws = self._of_shares(sobol(0, count, len(self.laws)))
            return draws, x.new_full((count,), 1 / count)
        seen = {name: self._breaks(name, x, known) for name in self.laws}
        varying = sum(not flat for _, flat in seen.values())
        panels = max(2, round(count ** (1 / max(varying, 1)) / 2))
        rules = [
            _gauss(LAWS[self.laws[name]], 1 if flat else panels, breaks, flat)
            for name, (breaks, flat) in seen.items()
        ]
        if not rules:
            return {}, x.new_ones(1)
        nodes, weights = (torch.meshgrid(*own, indexing="ij") for own in zip(*rules, strict=True))
        draws = {name: own.flatten() for name, own in zip(self.laws, nodes, strict=True)}
        return draws, torch.stack(weights).prod(0).flatten()

    def describe(self) -> dict[str, Any]:
        return {"rate": self.rate.describe(), "to": self.to.describe(), "draw": dict(self.laws)}

    def _of_shares(self, shares: Tensor) -> dict[str, Tensor]:
        pairs = zip(self.laws.items(), shares.T, strict=True)
        return {name: LAWS[law].quantile(own) for (name, law), own in pairs}

    def _breaks(self, name: str, x: Tensor, known: dict[str, Any]) -> tuple[Tensor, bool]:
        """The values of one draw at which `to` jumps, and whether it is constant between them."""
        others = self._of_shares(sobol(0, 4, len(self.laws)))

        def places(values: Tensor) -> Tensor:
            rows = torch.arange(4 * len(values), device="cpu") % 4
            given = {k: v.repeat(len(values)) for k, v in others.items()}
            given |= {k: v[rows] for k, v in known.items() if v is not None}
            given[name] = values.repeat_interleave(4)
            return self.to(x[rows], check=False, **given).reshape(len(values), -1)

        z = LAWS[self.laws[name]].edge((torch.arange(2048, device="cpu").double() + 0.5) / 2048)
        steps = places(z).diff(dim=0).abs().nan_to_num(0).amax(1)
        around = torch.nn.functional.pad(steps, (1, 1), value=0)
        rough = steps > 8 * around[2:].maximum(around[:-2])
        low, high = z[:-1][rough], z[1:][rough]
        for _ in range(44 * bool(len(low))):
            left, middle, right = map(places, (low, (low + high) / 2, high))
            early = (middle - left).abs().amax(1) > (right - middle).abs().amax(1)
            low, high = low.where(early, (low + high) / 2), high.where(~early, (low + high) / 2)
        if len(low):  # A break that only one position has moves with it, and so ends no panel.
            sizes = (places(high) - places(low)).abs().view(len(low), 4, -1).amax(2)
            if ((sizes > 1e-6 * sizes.amax(1, keepdim=True)).sum(1) == 1).any():
                return low[:0], False
        return low, not steps[~rough].any()


def read_jumps(given: Any, dim: int, variables: Variables) -> list[Jump]:
    found, taken = [], [each if isinstance(each, str) else each.name for each in variables]
    for label, entry in entries_of("jumps", given, ("rate", "to", "draw")):
        missing = [key for key in ("rate", "to") if entry.get(key) is None]
        if missing:
            raise InputError(f"{label} needs `{missing[0]}`")
        laws = _laws(label, entry.get("draw") or {}, taken)
        draws = (*variables, *(Free(name, None) for name in laws))
        rate = Field(f"{label}: rate", entry["rate"], dim, variables)
        found.append(Jump(rate, Field(f"{label}: to", entry["to"], dim, draws, [(dim,)]), laws))
    return found


def draws_of(given: Any) -> list[Free]:
    """Those that `jumps` names, before it is read."""
    draws = (entry.get("draw") for _, entry in entries_of("jumps", given, ("rate", "to", "draw")))
    names = (name for own in draws if isinstance(own, Mapping) for name in own)
    return [Free(name, None) for name in dict.fromkeys(names) if isinstance(name, str)]


def _laws(label: str, given: Any, taken: list[str]) -> dict[str, str]:
    if not isinstance(given, Mapping) or len(given) > MAX_DRAWS:
        raise InputError(f"{label}: draw must map up to {MAX_DRAWS} names to {', '.join(LAWS)}")
    for name in given:
        check_free_name(f"{label}: draw", name, taken)
    return {name: check_choice(f"{label}: draw: {name}", law, LAWS) for name, law in given.items()}


def _gauss(law: Law, panels: int, breaks: Tensor, flat: bool) -> tuple[Tensor, Tensor]:
    """Nodes and weights: in each panel, Gauss's two for the law itself, or if `flat` its mean."""
    shares = torch.linspace(0, 1, panels + 1, dtype=torch.float64, device="cpu")
    edges = torch.cat([law.edge(shares), breaks]).unique()
    fine, widths = (torch.from_numpy(each) for each in leggauss(48))
    z = edges[:-1, None].lerp(edges[1:, None], (1 + fine) / 2)
    weight = law.density(z) * widths * edges.diff()[:, None]
    mass, share = weight.sum(1) / weight.sum(), weight / weight.sum(1, keepdim=True)
    mean = (share * z).sum(1)
    if flat:
        return mean, mass
    variance, third = ((share * (z - mean[:, None]) ** power).sum(1) for power in (2, 3))
    skew = (third / variance).nan_to_num(0) / 2
    root = (skew.square() + variance).sqrt()
    upper = (1 - (skew / root).nan_to_num(0)) / 2
    nodes = torch.cat([mean + skew - root, mean + skew + root])
    return nodes, torch.cat([mass * (1 - upper), mass * upper])
