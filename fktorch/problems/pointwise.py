"""Refuse a callable whose value at a point depends on the other points of its batch."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from fktorch.errors import InputError

#: The rows that are asked again by themselves. With few, torch's own functions act otherwise.
_FEW = 37
#: What a callable that works in float32 may differ by: shares of its values, and of their spread.
_OF_VALUE, _OF_SPREAD = 1e-6, 1e-4
#: Stand-ins for u are tried at this size too, where a threshold or a large constant hides less.
_LARGE = 400.0

#: The values at some rows of a batch, given a stand-in [N] for the solution at all of them.
Values = Callable[[slice, Tensor], Tensor]


def check_pointwise(name: str, at: Values, x: Tensor) -> None:
    """`x` [N, d] are the positions of the batch."""
    few = min(_FEW, len(x) // 2)
    few -= few in (3, x.shape[1])  # Either could pass for the length of a vector.
    if few < 1:
        return
    u = 0.5 + 0.4 * torch.linspace(0, 4, len(x), device="cpu").cos().to(x)
    mixes = _mixes(at, u, few)
    with suppress(Exception):  # A callable need not take a u that the problem never has.
        mixes = mixes or _mixes(at, _LARGE * u**3, few)
    if mixes:
        raise InputError(
            f"{name} gives a point another value when the other points change, as u.mean() or "
            "x.max() does; each row of its result may depend only on that row of its arguments"
        )


def _mixes(at: Values, u: Tensor, few: int) -> bool:
    whole, again, alone = (at(slice(n, None), u).detach().nan_to_num(0, 0, 0) for n in (0, 0, -few))
    if not torch.equal(whole, again):  # It is random.
        return False
    spread = float((whole - whole[0]).abs().max())
    close = torch.isclose(whole[-few:], alone, _OF_VALUE, _OF_SPREAD * spread)
    return int((~close).reshape(few, -1).any(1).sum()) > 1  # Rounding may move one over a jump.
