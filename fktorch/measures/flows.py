"""What flows in through a part of the boundary, from the balance and not from ∇u at a held wall."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from fktorch.measures.integrals import Integral
from fktorch.measures.nodes import Cover, Nodes
from fktorch.measures.readings import Reading
from fktorch.problems.boundary import Boundary
from fktorch.problems.medium import applied
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.monomials import derivatives, monomials, total_degree


@functools.lru_cache(4)
def parts_at(boundary: Boundary, x: Tensor, t: Tensor | None) -> Tensor:
    """`Boundary.which`, for the same tensors of nodes that every part's integrals ask about."""
    return boundary.which(x, t)


def flow(scaled: ScaledProblem, number: int, cover: Cover, time: float | None) -> Integral:
    """∮ n·k∇u over the part of this number, for a model whose fit did not find it.

    A flux wall gives it by its condition. At a held wall, the equation times a smooth ψ that is
    about 1 there and 0 on the other held walls gives it, and ∇u counts only where ψ is off.
    """
    statement, medium = scaled.statement, scaled.statement.medium
    constant = statement.diffusion.constant if not medium.conducts else None
    weak = medium.conducts or (constant is not None and "anisotropic-diffusion" not in scaled.terms)
    absorbing = statement.boundary.parts[number].absorbing
    weak &= absorbing and statement.domain.bounded and not statement.point_sources
    weak &= statement.obstacle is None  # It is a source of unknown strength.
    weak &= not statement.periodic  # ψ does not repeat.
    test = _TestFunction(scaled, number, cover.walls[0], time) if weak else None

    def on_walls(at: Reading, nodes: Nodes) -> Tensor:
        parts = parts_at(statement.boundary, at.x, at.t)
        read = parts if test else parts.where(parts == number, -1)
        held, data, robin = statement.boundary.of_parts(read, at.x, at.t, at.u)
        conormal = (
            applied(medium.conductivity(at.x, at.t, at.u), nodes.normal)
            if medium.conducts
            else nodes.normal
        )
        flux = (conormal * at.grad).sum(1).where(held, data - robin * at.u)
        return flux * ((parts == number).double() - (test(at.x)[0] if test else 0))

    def inside(at: Reading, nodes: Nodes) -> Tensor:
        assert test is not None
        psi, slope = test(at.x)
        known: Any = {"t": at.t, "u": at.u}
        k = medium.conductivity(at.x, at.t, at.u)
        rate = medium.forcing(at.x, grad=at.grad, **known)
        rate = rate - medium.value("source", at.x, None, **known)
        rate = rate + medium.value("absorption", at.x, t=at.t) * at.u
        rate = rate - (medium.drift(at.x, t=at.t) * at.grad).sum(1)
        rate = rate + medium.value("capacity", at.x, None, **known) * at.rate
        total = (applied(k, at.grad) * slope).sum(1) + rate * psi
        return total if medium.conducts else total / k.reshape(len(k), -1)[:, 0]

    # With no balance to lean on, all rests on the gradient at the wall, where a fit is worst.
    doubt = 20.0 if absorbing and not test else 1.0
    return Integral(inside if test else None, on_walls, sloped=absorbing, doubt=doubt)


class _TestFunction:
    """A polynomial ψ, fitted on the held walls, and damped so that it stays gentle inside."""

    def __init__(
        self, scaled: ScaledProblem, number: int, walls: Nodes, time: float | None
    ) -> None:
        self._frame, boundary, dim = scaled.frame, scaled.statement.boundary, scaled.dim
        self._degree = max(n for n in range(1, 6) if n == 1 or math.comb(dim + n, n) <= 60)
        parts = boundary.which(walls.x, None if time is None else 0 * walls.weight + time)
        held = parts.new_tensor([part.absorbing for part in boundary.parts] + [False]).bool()[parts]
        own, weight = (parts == number)[held].double(), walls.weight[held].abs()
        # The part and the others count alike, however small either is.
        weight = weight / torch.where(own > 0, weight @ own, weight @ (1 - own))
        table = self._features(walls.x[held])
        damping = table.new_tensor(
            [1e-5 * sum(index) ** 4 + 1e-300 for index in total_degree(dim, self._degree)]
        )
        gram = table.T @ (weight[:, None] * table) + damping.diag()
        self._coefficients = torch.linalg.solve(gram, table.T @ (weight * own))

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """ψ [N] and ∇ψ [N, d]."""
        table, frame = self._features(x), self._frame
        slopes = derivatives(frame.dim, self._degree) @ self._coefficients
        gradient = table[:, : slopes.shape[1]] @ slopes.T * 2 / (frame.high - frame.low)
        return table @ self._coefficients, gradient

    def _features(self, x: Tensor) -> Tensor:
        return monomials(
            2 * (x - self._frame.center) / (self._frame.high - self._frame.low), self._degree
        )
