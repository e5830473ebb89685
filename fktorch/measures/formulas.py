"""Formulas of a solution's unknowns and their derivatives: at points, and integrated."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.formulas.symbolic.nodes import NORMAL, Jet, Node
from fktorch.measures.nodes import Cover, Nodes
from fktorch.problems.frame import Frame
from fktorch.problems.system.relations import Relations

#: From states [N, D] to [N] or [N, m].
Function = Callable[[Tensor], Tensor]
#: The model's error, as multiples of how far its second fit is off in sum and point by point.
_NET, _GROSS = 2.0, 0.1
_CHUNK, _ROUNDS = 2048, 3


class Evaluator(NamedTuple):
    value: Function
    frame: Frame

    def __call__(
        self, nodes: Sequence[Node], points: Tensor, normal: Tensor | None = None
    ) -> Tensor:
        """[N, K] at the user's points [N, D]."""
        relations, frame = Relations(nodes), self.frame
        names = frame.columns[frame.dim :]
        found = [points.new_zeros(0, len(nodes))]
        for rows in torch.arange(len(points), device=points.device).split(_CHUNK):
            part = frame.wrapped_points(points[rows].detach())
            tables = {
                "X": frame.position(part),
                **dict(zip(names, part[:, frame.dim :, None].unbind(1), strict=True)),
            }
            tables |= {} if normal is None else {NORMAL: normal[rows]}
            if len(rows):
                found.append(relations(tables, self._jets(part, relations.jets).__getitem__))
        return torch.cat(found)

    def _jets(self, points: Tensor, wanted: Sequence[Jet]) -> dict[Jet, Tensor]:
        frame, found = self.frame, {}
        with (
            torch.inference_mode(False),
            torch.set_grad_enabled(any(k.axes or k.time for k in wanted)),
        ):
            state = frame.to_state(points).clone().requires_grad_(torch.is_grad_enabled())
            values = self.value(state).view(len(state), -1)
            gradients: dict[tuple[int, ...], Tensor] = {}
            for key in wanted:
                axes, own = (
                    (*key.axes, *[frame.dim] * key.time),
                    values[:, key.component],
                )
                for order, axis in enumerate(axes):
                    known = (key.component, *axes[:order])
                    if known not in gradients:
                        gradients[known] = _gradient(own, state)
                    own = gradients[known][:, axis] / frame.unit[axis]
                found[key] = own.detach()
        return found


def _gradient(values: Tensor, state: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(state)
    return torch.autograd.grad(values.sum(), state, create_graph=True, materialize_grads=True)[0]


class Integrator(NamedTuple):
    """`others` differ from `own` as the true solution might."""

    own: Evaluator
    others: Sequence[Evaluator]
    time: float | None

    def points(self, x: Tensor) -> Tensor:
        return x if self.time is None else torch.cat([x, torch.full_like(x[:, :1], self.time)], 1)

    def __call__(
        self, nodes: Sequence[Node], cover: Cover, wall: Callable[[Nodes], Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """[K] integrals and their errors: inside, or where `wall` says that a part holds."""
        for _ in range(_ROUNDS):
            rules = cover.inside if wall is None else cover.walls
            if wall is not None:
                rules = [Nodes._make(v[held] for v in own) for own in rules for held in [wall(own)]]
            terms = [self._terms(self.own, nodes, own, wall is not None) for own in rules]
            sums = [
                t.new_zeros(cover.groups, len(nodes)).index_add_(0, r.group, t)
                for t, r in zip(terms, rules, strict=True)
            ]
            gaps, size = sums[0] - sums[1], terms[0].abs().sum(0)
            model = 0 * size
            for other in self.others:
                change = self._terms(other, nodes, rules[1], wall is not None) - terms[1]
                model += _NET * change.sum(0).abs() + _GROSS * change.abs().sum(0)
            rule = 4 * gaps.norm(dim=0) + gaps.sum(0).abs()
            floor = (cover.shared_error + cover.area_error * (wall is not None) + 1e-14) * size
            enough = (model / 2).maximum(floor).maximum(1e-8 * size).clamp_min(1e-300)
            if (
                not (rule > enough).any()
                or (finer := cover.finer((gaps.abs() / enough).nan_to_num(0).amax(1))) is None
            ):
                break
            cover = finer
        return sums[0].sum(0), model + rule + floor

    def _terms(self, read: Evaluator, nodes: Sequence[Node], rule: Nodes, on_wall: bool) -> Tensor:
        return (
            read(nodes, self.points(rule.x), rule.normal if on_wall else None)
            * rule.weight[:, None]
        )
