"""A model's values at a few states, by which a checkpoint knows it again.

Weights alone do not fix a function: a user passes their own code again, and it may have changed.
"""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.models.value import Value

_MOST = 32


def witness(value: Value, states: Tensor | None) -> dict[str, Tensor] | None:
    """What `check_witness` needs; None if there are no `states` [N, D], or the model is random."""
    if states is None:
        return None
    once, again = _outputs(value, states), _outputs(value, states)
    return {"states": states, "outputs": once} if torch.equal(once, again) else None


def check_witness(value: Value, saved: dict[str, Any] | None) -> None:
    if saved is None:
        return
    gap = _outputs(value, saved["states"][:_MOST]) - saved["outputs"][:_MOST]
    if not gap.abs().max() <= 1e-5 * saved["outputs"].abs().max():
        raise InputError(
            "the model gives other values than it did when it was saved. Pass the same code, and "
            "features in the same order; keep a module's own tensors in registered buffers"
        )


def _outputs(value: Value, states: Tensor) -> Tensor:
    with torch.no_grad():
        return Value(value.model)(states.to(next(value.parameters(), states).device)).cpu()
