"""A box, cut by planes into cells (a binary space partition)."""

from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError


class Partition(nn.Module):
    """Every point lies in one cell. A cell's own box, in `boxes`, bounds the part that matters.

    Args:
        planes: [M, D + 1] each node's unit normal and offset; 0 at a leaf.
        branches: [M, 2] the nodes behind and ahead of that plane; a leaf names itself.
        leaves: [C] the node of each cell.
        boxes: [C, 2, D] the low and high corners.
    """

    planes: Tensor
    branches: Tensor
    leaves: Tensor
    boxes: Tensor
    #: [M] the cell of each node that is a leaf.
    cells: Tensor

    def __init__(self, planes: Tensor, branches: Tensor, leaves: Tensor, boxes: Tensor) -> None:
        super().__init__()
        cells = torch.zeros_like(branches[:, 0])
        cells[leaves] = torch.arange(len(leaves), device=leaves.device)
        tables = {"planes": planes, "branches": branches, "leaves": leaves, "boxes": boxes}
        for name, table in (tables | {"cells": cells}).items():
            self.register_buffer(name, table, persistent=False)
        depths = [0] * len(branches)
        for node, pair in enumerate(branches.tolist()):
            if min(pair) < node:
                raise InputError("the model's cells do not form a tree")
            for branch in set(pair) - {node}:
                depths[branch] = depths[node] + 1
        self._depth = max(depths)

    @classmethod
    def whole(cls, low: Tensor, high: Tensor) -> "Partition":
        root = torch.zeros(1, 2, dtype=torch.long, device=low.device)
        return cls(
            low.new_zeros(1, len(low) + 1), root, root[0, :1], torch.stack([low, high])[None]
        )

    def __len__(self) -> int:
        return len(self.leaves)

    @property
    def middle(self) -> Tensor:
        return self.boxes.mean(1)

    @property
    def reach(self) -> Tensor:
        """[C, D] the boxes' half-widths."""
        return (self.boxes[:, 1] - self.boxes[:, 0]) / 2

    def forward(self, x: Tensor, root: Tensor | None = None) -> Tensor:
        """[N] the cell of each point [N, D]; if there are several trees, in that of its `root`."""
        node = torch.zeros_like(x[:, 0], dtype=torch.long) if root is None else root
        branches = self.branches.flatten()
        # Column by column, which is several times faster than sums along so short an axis.
        columns, (*normals, offsets) = x.T.contiguous(), self.planes.T.contiguous()
        for _ in range(self._depth):
            height = -offsets.index_select(0, node)
            for normal, column in zip(normals, columns, strict=True):
                height = height.addcmul(normal.index_select(0, node), column)
            node = branches.index_select(0, 2 * node + (height > 0))
        return self.cells[node]

    def split(self, cells: Tensor, planes: Tensor) -> "Partition":
        """A copy in which `cells` [n] keep what is behind `planes` [n, D + 1]; new cells follow."""
        count, nodes = len(cells), self.leaves[cells]
        new = len(self.planes) + torch.arange(2 * count, device=cells.device)
        behind, ahead = self.boxes[cells], self.boxes[cells]
        along, place = planes[:, :-1] == 1, planes[:, -1:]
        behind[:, 1], ahead[:, 0] = (
            place.where(along, behind[:, 1]),
            place.where(along, ahead[:, 0]),
        )
        return Partition(
            torch.cat([self.planes.index_put((nodes,), planes), 0 * planes, 0 * planes]),
            torch.cat(
                [self.branches.index_put((nodes,), new.view(2, -1).T), new[:, None].repeat(1, 2)]
            ),
            torch.cat([self.leaves.index_put((cells,), new[:count]), new[count:]]),
            torch.cat([self.boxes.index_put((cells,), behind), ahead]),
        )

    def pruned(self, errors: Tensor, growth: float, kept: int) -> "Partition":
        """A copy with two cells joined wherever their `errors` [C] add up to under 1 / `growth`.

        `growth` times that sum is then the joint cell's error. The first `kept` nodes stay.
        """
        branches, cells = self.branches.tolist(), self.cells.tolist()
        found = dict(zip(self.leaves.tolist(), errors.tolist(), strict=True))
        boxes, gone = self.boxes.clone(), torch.zeros_like(self.cells, dtype=torch.bool)
        for node, pair in reversed(list(enumerate(branches))):
            if min(pair) < kept or node in pair or not all(child in found for child in pair):
                continue
            joint = growth * sum(found[child] for child in pair)
            if joint < 1:
                one, other = (cells[child] for child in pair)
                boxes[one, 1] = boxes[one, 1].maximum(boxes[other, 1])
                found[node], branches[node], cells[node], gone[pair] = (
                    joint,
                    [node, node],
                    one,
                    True,
                )
        numbers, table = (~gone).cumsum(0) - 1, self.branches.new_tensor(branches)
        ends = (table[:, 0] == torch.arange(len(table), device=table.device)) & ~gone
        owners, order = self.cells.new_tensor(cells)[ends].sort()
        planes = self.planes.masked_fill(ends[:, None], 0)[~gone]
        return Partition(planes, numbers[table[~gone]], numbers[ends][order], boxes[owners])

    def order(self) -> Tensor:
        """[C] each cell's rank, when those behind any plane come before those ahead of it."""
        branches, ranks = self.branches.tolist(), []
        children = {child for node, pair in enumerate(branches) for child in pair if child != node}
        waiting = [node for node in range(len(branches)) if node not in children]
        while waiting:
            if branches[node := waiting.pop()][0] == node:
                ranks.append(node)
            else:
                waiting += branches[node]
        return self.cells[ranks].argsort()

    def faces(self) -> tuple[Tensor, Tensor]:
        """Cells [F], and planes [F, D + 1] that may bound them, with outward normals."""
        count, width = self.middle.shape
        unit = self.boxes.new_ones(width).diag()
        normals = torch.cat([-unit, unit]).repeat(count, 1)
        offsets = (self.boxes * self.boxes.new_tensor([[-1], [1]])).reshape(-1, 1)
        cells, planes = [n for n in range(count) for _ in range(2 * width)], []
        oblique = ((self.planes[:, :-1] != 1).all(1) & self.planes.any(1)).tolist()
        above: list[list[Tensor]] = [[] for _ in oblique]
        for node, pair in enumerate(self.branches.tolist()):
            for branch, sign in zip(pair, (1, -1), strict=True):
                if branch != node:
                    above[branch] = above[node] + (
                        [sign * self.planes[node]] if oblique[node] else []
                    )
        for cell, node in enumerate(self.leaves.tolist()):
            cells += [cell] * len(above[node][-3:])
            planes += [plane[None] for plane in above[node][-3:]]
        return self.leaves.new_tensor(cells), torch.cat([torch.cat([normals, offsets], 1), *planes])

    def describe(self) -> dict[str, Any]:
        return {name: table.cpu() for name, table in self.named_buffers() if name != "cells"}
