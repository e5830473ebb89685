"""The axes along which a problem repeats: how they are named, and what must hold at their faces."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.domain import Domain
from fktorch.geometry.periodic import Periodic, box_and_holes
from fktorch.geometry.vectors import format_point
from fktorch.problems.frame import Frame
from fktorch.randomness import make_generator


def read_periodic(given: Any, domain: Domain) -> tuple[int, ...]:
    """The numbers, from 0, of the axes that are named, as in ["x", "y"] or "x3"."""
    if given is None:
        return ()
    if isinstance(given, str):
        given = re.split(r"[,;\s]+", given.strip())
    if not isinstance(given, list | tuple):
        raise InputError(f"periodic must be a list of axes, such as [x, y], not {given!r:.40}")
    dim, axes = domain.dim, set()
    for name in given:
        if not isinstance(name, str) or not re.fullmatch(r"[xyz]|x[0-9]{1,9}", name.lower()):
            raise InputError(
                f"periodic: {name!r:.40} names no axis; write x, y and z, or x1, x2, and so on"
            )
        axis = int(name[1:]) - 1 if name[1:] else "xyz".index(name.lower())
        if not 0 <= axis < dim:
            raise InputError(f"periodic: there is no {name} in {dim}-D")
        box = box_and_holes(domain)[0]
        if not (box.high - box.low)[axis].isfinite():
            raise InputError(f"periodic: the box has no two ends along {name}, so it has no period")
        if (domain.high - domain.low)[axis] < (1 - 1e-9) * (box.high - box.low)[axis]:
            raise InputError(f"periodic: a hole covers a whole face along {name}; shrink the box")
        axes.add(axis)
    return tuple(sorted(axes))


def on_faces(frame: Frame, state: Tensor) -> tuple[Tensor, Tensor]:
    """The states [N, D], each moved onto one low face, and [N, D] its period across that face."""
    turn = torch.arange(len(state), device="cpu") % len(frame.periodic)
    period = frame.period.diag()[turn.new_tensor(frame.periodic)[turn]].to(state)
    return state.where(period == 0, -period / 2), period


def jumps_at_faces(
    function: Callable[[Tensor], Tensor], frame: Frame, domain: Domain, state: Tensor
) -> bool:
    """Whether a function of states, from [N, D] to [N, ...], differs on opposite faces."""
    if not frame.periodic:
        return False
    low, period = on_faces(frame, state)
    inside = domain.distance(frame.position(low)) < 0
    low, period = low[inside], period[inside]
    if not len(low):
        return False
    one, other = (function(low + share * period) for share in (1e-11, 1 - 1e-11))
    return bool((one - other).abs().max() > 1e-7 * function(state).abs().max())


def check_faces(domain: Periodic, frame: Frame) -> None:
    """Refuse holes that do not fit together across the faces."""
    generator, tolerance = make_generator(0, "faces"), 1e-6 + 4 * domain.rounding
    if not domain.cell.bounded:
        return
    x = domain.cell.sample_boundary(4096, generator)
    x = torch.cat([x, domain.cell.sample_pieces(1024, generator), domain.sample(4096, generator)])
    x = x[domain.distance(x) > tolerance]
    if len(x):
        where = format_point(frame.center + frame.scale * x[domain.distance(x).argmax()])
        raise InputError(
            f"periodic: a hole that leaves through one face comes back in at {where}, where the "
            "domain has none; add its copy there, so that opposite faces match"
        )
