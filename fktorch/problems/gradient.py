"""The gradient of a user's scalar field."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import Field

#: A difference of fourth order may be this many times longer than one of second.
_LONGER = 50


class Gradient:
    """By autograd or, for a callable that does not compute in torch alone, by differences.

    Args:
        step: That of a central difference, in the user's units.
    """

    def __init__(self, field: Field, step: float) -> None:
        self._field, self._step = field, step
        self._traceable = None if field.is_callable else True

    def __call__(self, x: Tensor, t: Tensor | None) -> Tensor:
        """[N, d] at the user's positions [N, d]."""
        if not len(x):
            return torch.zeros_like(x)
        if self._traceable is None:
            self._traceable = self._agrees(x[:64], None if t is None else t[:64])
        slope = self._traced(x, t) if self._traceable else self._differenced(x, t)
        finite = slope.isfinite().all(1)
        if not finite.all():
            raise InputError(
                f"{self._field.name} has no finite gradient at {format_point(x[~finite][0])}; "
                "it must be smooth in the domain and on its walls"
            )
        return slope

    def _agrees(self, x: Tensor, t: Tensor | None) -> bool:
        try:
            traced = self._traced(x, t)
        except (RuntimeError, TypeError, InputError):  # NumPy takes no tensor with a gradient.
            return False
        rough = self._differenced(x, t)
        close = (traced - rough).norm(dim=1) <= 1e-3 * rough.norm(dim=1).nan_to_num(0).mean()
        return bool(close.double().mean() >= 0.9)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _traced(self, x: Tensor, t: Tensor | None) -> Tensor:
        x = x.detach().clone().requires_grad_()
        values = self._field(x, t=None if t is None else t.clone())
        return torch.autograd.grad(values.sum() + 0 * x.sum(), x)[0]

    def _differenced(self, x: Tensor, t: Tensor | None) -> Tensor:
        size, columns = _LONGER * self._step, []
        for step in size * x.new_ones(x.shape[1]).diag():
            near, far = (
                self._field(x + n * step, check=False, t=t)
                - self._field(x - n * step, check=False, t=t)
                for n in (1, 2)
            )
            columns.append((8 * near - far) / (12 * size))
        return torch.stack(columns, 1)
