"""Let the transforms of torch.func see through a function that treats each point by itself.

Finding a point's cell, or whether it is inside a mesh, takes branches and NumPy, which `vmap`
cannot follow. So the function gets plain tensors, with any batch dimension as more points.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

#: From points [N, D] to values [N, ...].
Function = Callable[[Tensor], Tensor]


def is_transformed() -> bool:
    """Whether this runs within `vmap`, `grad` or another transform."""
    return bool(torch._C._are_functorch_transforms_active())


def pointwise(function: Function, points: Tensor) -> Tensor:
    return _Pointwise.apply(points, function) if is_transformed() else function(points)


def jacobian(function: Function, points: Tensor) -> Tensor:
    """[N, ..., D] the derivatives of each point's values, differentiable if the points are."""
    again = points.requires_grad and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        points = points if again else points.detach().clone().requires_grad_()
        values = function(points)
        if not values.requires_grad:
            return points.new_zeros(*values.shape, points.shape[1])
        options: Any = {"retain_graph": True, "create_graph": again, "materialize_grads": True}
        columns = values[..., None].flatten(1).T
        slopes = [torch.autograd.grad(column.sum(), points, **options)[0] for column in columns]
        return torch.stack(slopes, 1).view(*values.shape, points.shape[1])


class _Pointwise(torch.autograd.Function):
    @staticmethod
    def forward(points: Tensor, function: Function) -> Tensor:
        return function(points)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Function], output: Tensor) -> None:
        points, ctx.function = inputs
        ctx.save_for_backward(points)
        ctx.save_for_forward(points)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return torch.einsum("n...,n...d->nd", weights, _Pointwise._slopes(ctx)), None

    @staticmethod
    def jvp(ctx: Any, way: Tensor, _: None) -> Tensor:
        return torch.einsum("nd,n...d->n...", way, _Pointwise._slopes(ctx))

    @staticmethod
    def vmap(
        _: Any, dims: tuple[int, None], points: Tensor, function: Function
    ) -> tuple[Tensor, int]:
        points = points.movedim(dims[0], 0)
        return _Pointwise.apply(points.flatten(0, 1), function).unflatten(0, points.shape[:2]), 0

    @staticmethod
    def _slopes(ctx: Any) -> Tensor:
        return _Pointwise.apply(ctx.saved_tensors[0], partial(jacobian, ctx.function))
