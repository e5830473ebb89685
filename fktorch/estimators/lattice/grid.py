"""A lattice's nodes, and the differences between them."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from fktorch.errors import InputError
from fktorch.estimators.lattice.axes import Axis
from fktorch.problems.scaled import ScaledProblem


def matrix_of(index: Tensor, weight: Tensor, columns: int) -> sparse.csr_array:
    """[N, columns] whose rows hold these weights [N, K] in these columns."""
    starts = np.arange(len(index) + 1) * index.shape[1]
    entries = weight.flatten().numpy().copy(), index.flatten().numpy().copy(), starts
    found = sparse.csr_array(entries, (len(index), columns))
    found.sum_duplicates()
    found.eliminate_zeros()
    return found


class Grid:
    """All T nodes are numbered in a row. N of them are `inner`, and the others are ghosts.

    No node lies on a wall, where a term may vanish or be infinite.

    Attributes:
        x: [T, d] in the user's coordinates.
        place: [T, d] each one's number along each axis.
        gaps: [2, N, d] from each inner node to the one below and the one above.
    """

    def __init__(self, scaled: ScaledProblem, axes: Sequence[Axis], counts: Sequence[int]) -> None:
        self.scaled, self.axes, self.dim = scaled, list(axes), scaled.dim
        self.nodes = [axis.nodes(count) for axis, count in zip(axes, counts, strict=True)]
        self.shape = [len(own) for own in self.nodes]
        self.x = torch.cartesian_prod(*self.nodes).view(-1, self.dim)
        numbers = (torch.arange(count, device="cpu") for count in self.shape)
        self.place = torch.cartesian_prod(*numbers).view(-1, self.dim)
        self.strides = torch.empty(self.shape, device="cpu").stride()
        inside = ((self.place > 0) & (self.place < self.place[-1])).all(1)
        inside[inside.clone()] = scaled.statement.domain.distance(self.x[inside]) < 0
        self.inside, self.inner = inside, inside.nonzero()[:, 0]
        if not len(self.inner):
            raise InputError("the domain is too thin for a lattice; use --method network")
        self.gaps = torch.stack([self._gaps(self.inner, side) for side in (-1, 1)])

    def __len__(self) -> int:
        return len(self.x)

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Those of axes whose noises may be correlated."""
        dynamics, x = self.scaled.dynamics, self.x[self.inner[:2]]
        t = 0 * x[:, 0] + 1e-3 * self.scaled.dt_unit if self.scaled.timed else None
        chosen = dynamics.controls.rest.expand(len(x), -1)
        full = dynamics.terms(x, t, chosen, u=0 * x[:, 0], grad=0 * x).matrix is not None
        return list(itertools.combinations(range(self.dim), 2)) * full

    @cached_property
    def differences(self) -> sparse.csr_array:
        """[k·N, T]. First comes u itself. Each axis then has its second difference, the central
        slope, and the slopes from below and above. Each of `pairs` has its two mixed differences.

        All are of the second order. A one-sided slope keeps to the first beside a wall, and where
        there are controls, which could gain without end from a negative rate.
        """
        rows = [self._matrix([0], torch.ones_like(self.gaps[0, :, :1]))]
        for axis, stride in enumerate(self.strides):
            below, above = self.gaps[:, :, axis]
            second = torch.stack([above, -below - above, below], 1)
            second = 2 * second / (below * above * (below + above))[:, None]
            forward = torch.stack([0 * above, -1 / above, 1 / above], 1)
            around = [-stride, 0, stride]
            rows += [
                self._matrix(around, own) for own in (second, forward - above[:, None] / 2 * second)
            ]
            rows += [self._one_sided(axis, side) for side in (-1, 1)]
        for one, other in self.pairs:
            for turn in (1, -1):  # along the diagonal on which a positive or a negative one moves
                rows.append(
                    (self._quadrant(one, 1, other, turn) + self._quadrant(one, -1, other, -turn))
                    / 2
                )
        return sparse.vstack(rows, "csr")

    def limiters(self, differences: Tensor) -> tuple[Tensor, Tensor]:
        """[k, N] factors and terms that take the one-sided differences to the second order.

        They use the smaller of two second differences, as ENO schemes do (Osher and Shu, 1991).
        The factors leave no rate negative, and the terms are needed only where u is all but level.
        """
        gains = torch.zeros_like(differences)
        for axis, stride in enumerate(self.strides):
            own = differences[1 + 4 * axis]
            whole = own.new_zeros(len(self)).index_put((self.inner,), own)
            for side, sign in enumerate((-1, 1)):
                other = whole[self.inner + sign * stride]
                least = own.clamp(other.clamp_max(0), other.clamp_min(0))
                gains[3 + 4 * axis + side] = -sign * self.gaps[side, :, axis] / 2 * least
        shares = (gains / differences).nan_to_num(0).clamp(-0.5, 0.5)
        return 1 + shares, gains - shares * differences

    def _gaps(self, nodes: Tensor, side: int) -> Tensor:
        steps = (self.x[nodes + side * n, axis] for axis, n in enumerate(self.strides))
        return (torch.stack(list(steps), 1) - self.x[nodes]).abs()

    def _matrix(self, offsets: list[int], weight: Tensor) -> sparse.csr_array:
        index = (self.inner[:, None] + self.inner.new_tensor(offsets)).clamp(0, len(self) - 1)
        return matrix_of(index, weight, len(self))

    def _one_sided(self, axis: int, side: int) -> sparse.csr_array:
        stride, near = side * self.strides[axis], self.gaps[int(side > 0), :, axis]
        beyond = (self.inner + 2 * stride).clamp(0, len(self) - 1)
        far = (self.x[beyond, axis] - self.x[self.inner, axis]).abs()
        third = (-near / (far * (far - near))).where(self.inside[self.inner + stride], 0)
        third = third.where(self.inside[beyond], 0) * (not self.scaled.dynamics.controls)
        second = (1 - third * far) / near
        return self._matrix(
            [0, stride, 2 * stride], side * torch.stack([-second - third, second, third], 1)
        )

    def _quadrant(self, one: int, way: int, other: int, turn: int) -> sparse.csr_array:
        first, second = way * self.strides[one], turn * self.strides[other]
        area = self.gaps[int(way > 0), :, one] * self.gaps[int(turn > 0), :, other] * way * turn
        weight = area.new_tensor([1, -1, -1, 1]) / area[:, None]
        return self._matrix([0, first, second, first + second], weight)
