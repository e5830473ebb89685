"""Expressions that must vanish, with their slopes in the jets that they read."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from fktorch.formulas.symbolic.calculus import expanded, is_linear, slopes
from fktorch.formulas.symbolic.nodes import Jet, Node
from fktorch.formulas.symbolic.program import STATE, Known, Program, Read

#: For X, t, each ranged parameter and a wall's variables, the values [..., k] of its entries.
Tables = Mapping[str, Tensor]
Jets = Callable[[Jet], Tensor]


class Relations:
    """r rows.

    Attributes:
        jets: Those that they read, in order.
    """

    def __init__(self, rows: Sequence[Node]) -> None:
        self.rows = expanded(rows)
        self.jets = sorted(frozenset().union(*(row.jets for row in self.rows)))
        self.program = Program(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def entries(self) -> dict[tuple[int, Jet], Node]:
        """The slope of each row in each jet, unless that is 0."""
        rows = enumerate(map(slopes, self.rows))
        return {(number, key): slope for number, row in rows for key, slope in row.items()}

    @cached_property
    def linear(self) -> bool:
        return all(map(is_linear, self.rows))

    def __call__(
        self, tables: Tables, jets: Jets | None = None, known: Known | None = None, axis: int = -1
    ) -> Tensor:
        """[..., r], or with the rows on another `axis`. `known` holds all but the jets' part."""
        first, like = STATE * (known is not None), tables["X"]
        found = self.program(reading(tables, jets), like, known, first)
        shape = torch.broadcast_shapes(like.shape[:-1], *(each.shape for each in found))
        if not found:
            return like.new_zeros(*shape, 0)
        return torch.stack([each.expand(shape) for each in found], axis)

    def slopes(self, tables: Tables, jets: Jets) -> dict[tuple[int, Jet], Tensor]:
        """Those of `entries`, each in its own shape. One with no value, as at a kink, is 0."""
        found = self._slopes(reading(tables, jets), tables["X"])
        return dict(zip(self.entries, (each.nan_to_num(0, 0, 0) for each in found), strict=True))

    @cached_property
    def _slopes(self) -> Program:
        return Program(list(self.entries.values()))


def reading(tables: Tables, jets: Jets | None = None) -> Read:
    def read(leaf: Node) -> Tensor:
        if leaf.op == "variable":
            return tables[leaf.data[0]][..., leaf.data[1]]
        assert jets is not None
        return jets(leaf.data)

    return read
