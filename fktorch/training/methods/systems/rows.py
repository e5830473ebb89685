"""The points of a steady system's polytopes."""

from fktorch.estimators.systems.elements import Elements
from fktorch.samplers.blocks import Blocks, blocks_of
from fktorch.samplers.dissection import Dissection
from fktorch.training.rows import Rows


class CellRows(Rows):
    def __init__(self, cells: Dissection, degree: int) -> None:
        self.cells, self.degree = cells, degree
        self._batch: dict[str, Blocks] | None = None
        self._elements: Elements | None = None

    def next(self) -> dict[str, Blocks]:
        self._batch = self._batch or blocks_of(self.cells, self.degree)
        return self._batch

    def elements(self) -> Elements:
        self._elements = self._elements or Elements(self.cells, self.degree, self.next())
        return self._elements

    def label(self) -> str:
        return "fixed points in each cell, on its facets and on its walls"
