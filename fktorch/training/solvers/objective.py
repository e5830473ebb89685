"""The residuals of a batch of points, and their Jacobian, as functions of one vector of weights."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacfwd

from fktorch.equations.conditions import equations_of
from fktorch.estimators.least_squares import ridge_solve
from fktorch.estimators.residuals import Residuals
from fktorch.models.model import declared
from fktorch.models.tangents import Tangent
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.processes import parallel
from fktorch.samplers.points import Points


class Objective:
    """θ holds the model's weights, and then the unknown coefficients of the equations.

    Args:
        equations: One for each kind of points; by default those of the problem.
        high_order: Whether jets are found by the finer stencil.
    """

    def __init__(
        self,
        value: Value,
        scaled: ScaledProblem,
        equations: nn.ModuleDict | None = None,
        high_order: bool = False,
    ) -> None:
        self.value, self.scaled, self.high_order = value.double(), scaled, high_order
        self.equations: Any = equations_of(scaled) if equations is None else equations
        #: Whether the residuals are linear in θ, so that one step finds their minimum.
        self.linear = equations is None and scaled.statement.linear and self._is_linear()
        self.tangent = declared(value.model).tangent() or Tangent(value.model)
        self.groups: dict[str, Residuals] = {}
        self._known: tuple[Tensor, list[Tensor]] | None = None

    def get(self) -> Tensor:
        unknown = [weights.detach().flatten() for weights in self.equations.parameters()]
        return torch.cat([self.tangent.get(), *unknown])

    def set(self, theta: Tensor) -> None:
        self.tangent.set(self._use(theta))

    def take(self, batch: dict[str, Points], theta: Tensor, step: int) -> None:
        """Make this batch the one whose residuals are asked for."""
        # Dropout or batch statistics would swamp the differences within a stencil.
        self.value.eval()
        own = {kind: part.points for kind, part in self.equations.items() if part.points}
        self.groups = {kind: self._group(kind, points) for kind, points in (batch | own).items()}
        self._known = None

    def record(self, errors: Tensor) -> None:
        """Hear of the batch's residuals [N] after a step."""

    def release(self) -> None:
        """Let go of the batch, which may be large."""
        self.groups, self._known = {}, None

    def errors(self, theta: Tensor) -> Tensor:
        """[N] every weighted residual."""
        pairs = zip(self.groups.values(), self.values(theta), strict=True)
        return torch.cat([rows.errors(values).T.flatten() for rows, values in pairs])

    def values(self, theta: Tensor) -> list[Tensor]:
        """For each group, [B, K, m] those of û less its level."""
        weights = self._use(theta)
        if self._known is None or self._known[0] is not theta:
            self._known = theta, [self._read(weights, rows) for rows in self.groups.values()]
        return self._known[1]

    def jacobian(self, theta: Tensor) -> Any:
        """[N, P], or anything that can multiply θ and that `newton_step` takes."""
        groups, values, weights = list(self.groups.values()), self.values(theta), self._use(theta)
        factors = [rows.sensitivities(known) for rows, known in zip(groups, values, strict=True)]
        counts = [len(part) * len(part[0]) for part in factors]
        jacobian = theta.new_empty(sum(counts), len(theta))
        for rows, known, parts, block in zip(
            groups, values, factors, jacobian.split(counts), strict=True
        ):
            for part, out in zip(parts, block.chunk(len(parts)), strict=True):
                part = part * self.value.spread
                self.tangent.jacobian(weights, rows.states, part, out[:, : len(weights)])
            if len(weights) < len(theta):
                block[:, len(weights) :] = self._in_coefficients(rows, known)
        return jacobian

    def newton_step(self, jacobian: Any, errors: Tensor) -> Tensor:
        """The δ that minimises ‖errors + jacobian·δ‖ over all the ranks.

        It goes by QR, since a Gram matrix would lose half the digits of an ill-conditioned basis.
        """
        if parallel.world_size() == 1:
            return ridge_solve(jacobian, -errors)
        own = torch.linalg.qr(torch.column_stack([jacobian, -errors]), mode="r").R
        rows = torch.cat(parallel.gather(own.cpu())).to(errors)
        return ridge_solve(rows[:, :-1], rows[:, -1])

    def total(self, errors: Tensor) -> Tensor:
        """The sum of squares over all the ranks."""
        return parallel.total(errors @ errors)

    def loss(self, errors: Tensor) -> Tensor:
        """Their mean square, in the units of u."""
        return self.total(errors) / len(errors) / parallel.world_size()

    def _is_linear(self) -> bool:
        return bool(declared(self.value.model).bases)

    def _group(self, kind: str, points: Points) -> Residuals:
        options = self.value.level, self.high_order, self.tangent.exact
        return Residuals(self.equations[kind], points, *options)

    def _read(self, weights: Tensor, rows: Residuals) -> Tensor:
        return self.tangent.values(weights, rows.states) * self.value.spread

    def _use(self, theta: Tensor) -> Tensor:
        """Give the equations their coefficients, and return the model's weights."""
        unknown = list(self.equations.parameters())
        sizes = [each.numel() for each in unknown]
        weights, *parts = theta.split([len(theta) - sum(sizes), *sizes])
        for each, part in zip(unknown, parts, strict=True):
            each.data.copy_(part.view_as(each))
        return weights

    def _in_coefficients(self, rows: Residuals, values: Tensor) -> Tensor:
        """[r·B, Q] the derivatives of a group's residuals in the equations' coefficients."""
        names = {id(each): name for name, each in rows.equation.named_parameters()}
        unknown, jet = list(self.equations.parameters()), rows.jet(values)

        def errors(coefficients: Tensor) -> Tensor:
            parts = zip(unknown, coefficients.split([e.numel() for e in unknown]), strict=True)
            own = {names[id(e)]: part.view_as(e) for e, part in parts if id(e) in names}
            residuals = functional_call(rows.equation, own, (rows.points, jet))
            return (residuals * rows.points.weight[:, None]).T.flatten()

        return jacfwd(errors)(torch.cat([each.detach().flatten() for each in unknown]))
