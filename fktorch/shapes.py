"""When a step does the same work whatever its numbers are."""

import torch
from torch import Tensor


def has_fixed_shapes(like: Tensor) -> bool:
    """Whether arithmetic should: a GPU would be waited for, and a compiled graph would break."""
    return not like.is_cpu or reads_all_rows()


def reads_all_rows() -> bool:
    """Whether a problem's data are read also where they do not apply, and may have no value.

    So they are then not checked either, and only a compiled step does it.
    """
    return torch.compiler.is_compiling()


def rows_where(mask: Tensor) -> Tensor:
    """The rows at which `mask` [N] holds or, if a step `reads_all_rows`, all of them."""
    if reads_all_rows():
        return torch.arange(len(mask), device=mask.device)
    return mask.nonzero()[:, 0]
