"""A first guess of u, for a conductivity, a capacity or a flux that depends on it."""

import torch
from torch import Tensor

from fktorch.geometry.domain import Domain
from fktorch.problems.boundary import Boundary
from fktorch.problems.fields import Field
from fktorch.problems.medium import Medium
from fktorch.problems.parameters import Ranges
from fktorch.randomness import make_generator, normal


def typical_value(
    domain: Domain,
    boundary: Boundary,
    initial: Field | None,
    infinity: float | None,
    ranges: Ranges,
) -> float:
    """The mean of the values that the data hold u to, or else one at which no heat is gained."""
    generator = make_generator(0, "level")
    if domain.bounded:
        x, inside = domain.sample_boundary(1024, generator), domain.sample(256, generator)
    else:
        x = inside = domain.project(normal(generator, 1024, domain.dim)).point.nan_to_num(0, 0, 0)
    middle = x.new_tensor(
        ([0.0] if initial is not None else []) + [sum(r) / 2 for r in ranges.values()]
    )

    def at(x: Tensor) -> Tensor | None:
        return middle.expand(len(x), -1) if ranges else None

    if initial is not None:
        return float(initial(inside, check=False, t=at(inside)).nanmean())
    index, known = boundary.which(x, at(x)), []
    for number, part in enumerate(boundary.parts):
        field = part.fields.get("value") or part.fields.get("ambient")
        if field is not None and (rows := index == number).any():
            known.append(float(field(x[rows], check=False, t=at(x[rows])).nanmean()))
    if known or infinity is not None:
        return sum(known) / len(known) if known else float(infinity or 0)
    for u in (10 ** (power / 8) for power in range(-24, 64)):
        _, flux, robin = boundary.of_parts(index, x, at(x), torch.full_like(x[:, 0], u))
        if (flux - robin * u).mean() < 0:
            return u
    return 1.0


def sound_level(level: float, domain: Domain, medium: Medium, ranges: Ranges) -> float:
    """The u nearest to `level` at which the medium conducts and stores, as a dry soil does not."""
    x = domain.sample(16, make_generator(0, "level")) if domain.bounded else None
    x = normal(make_generator(0, "level"), 16, domain.dim) if x is None else x
    known = x.new_tensor([0.0] + [sum(ends) / 2 for ends in ranges.values()]).expand(len(x), -1)
    fields = medium.fields_of("conductivity") + medium.fields_of("capacity")
    steps = [sign * 10.0**power for power in (-0.5, 0, -1, 1, -2, 2, -4, 4) for sign in (1, -1)]
    for u in (level + step * (abs(level) or 1) for step in (0, *steps)):
        given = {"t": known if ranges else known[:, 0], "u": torch.full_like(x[:, 0], u)}
        values = (f(x, check=False, **given).reshape(len(x), -1) for f in fields if "u" in f.reads)
        if all(each.amax(1).nan_to_num(0, 0).max() > 0 for each in values):
            return u
    return level
