"""Least squares on rows that each read the coefficients of one cell, or of two that meet."""

import torch
from torch import Tensor

#: Sets of up to this many cells are not dissected further.
_FEW = 3


class SparseRows:
    """A matrix of B rows, as `values` [E, n] at these rows [E] and cells [E].

    The first B entries are the rows in order, and the rest their second cells.
    """

    def __init__(self, row: Tensor, cell: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self._count, cells = shape
        order, self._sizes = cell.argsort(stable=True), cell.bincount(minlength=cells).tolist()
        self._row, self._parts = row[order], values.index_select(0, order).split(self._sizes)
        #: For each cell, its blocks [n, n] of the normal equations, by the other cell.
        self.gram = [{number: part.T @ part} for number, part in enumerate(self._parts)]
        first = row[self._count :]
        keys, order = (cell[first] * cells + cell[self._count :]).sort(stable=True)
        keys, sizes = (part.tolist() for part in keys.unique_consecutive(return_counts=True))
        pairs = (values[entries].split(sizes) for entries in (first[order], self._count + order))
        for key, left, right in zip(keys, *pairs, strict=False):
            one, other = divmod(key, cells)
            self.gram[one][other] = left.T @ right + self.gram[one].get(other, 0)
            self.gram[other][one] = self.gram[one][other].T

    def times(self, x: Tensor) -> Tensor:
        """[B] from coefficients [C, n]."""
        products = torch.cat(list(map(torch.mv, self._parts, x)))
        return x.new_zeros(self._count).index_add_(0, self._row, products)

    def transposed_times(self, y: Tensor) -> Tensor:
        """[C, n] from a number for each row [B]."""
        return torch.stack(list(map(torch.matmul, y[self._row].split(self._sizes), self._parts)))


def solve_sparse(rows: SparseRows, right: Tensor, places: Tensor) -> Tensor:
    """The x [C, n] that minimises ‖rows·x − right‖. `places` [C, k] say which cells lie together.

    Cholesky's factors of the normal equations lose half the digits. So they only precondition
    conjugate gradients on the rows themselves (CGLS), which win those back in a few rounds.
    """
    for ridge in (1e-13, 1e-11, 1e-8, 1e-4):
        try:
            factors = _Factors(rows.gram, places.cpu(), ridge)
            break
        except torch.linalg.LinAlgError:
            continue
    else:
        return torch.full_like(rows.transposed_times(right), torch.nan)
    x, residual = 0 * rows.transposed_times(right), right.clone()
    way, before = x.clone(), 1.0
    for _ in range(12):
        gradient = rows.transposed_times(residual)
        guess = factors.solve(gradient)
        gain = float((guess * gradient).sum())
        if not gain > (
            (1e-5 if len(x) > 50 else 1e-12) * float(residual @ residual) if x.any() else 0
        ):
            break
        way = guess + gain / before * way
        image, before = rows.times(way), gain
        length = (residual @ image) / (image @ image)
        x, residual = x + length * way, residual - length * image
    return x


class _Factors:
    """The multifrontal method, in the order of nested dissection (George, 1973)."""

    def __init__(self, blocks: list[dict[int, Tensor]], places: Tensor, ridge: float) -> None:
        self._blocks, self._places, self._ridge = blocks, places.T.tolist(), ridge
        #: The cells that each front eliminates, those on its border, and its columns of the factor.
        self._fronts: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
        self._eliminate(list(range(len(blocks))))

    def solve(self, right: Tensor) -> Tensor:
        x, size = right.clone(), right.shape[1]
        for own, border, corner, rest in self._fronts:
            part = torch.linalg.solve_triangular(corner, x[own].view(-1, 1), upper=False)
            x[own] = part.view(-1, size)
            x.index_add_(0, border, (rest.T @ part).view(-1, size), alpha=-1)
        for own, border, corner, rest in reversed(self._fronts):
            part = x[own].view(-1, 1) - rest @ x[border].view(-1, 1)
            x[own] = torch.linalg.solve_triangular(corner.T, part, upper=True).view(-1, size)
        return x

    def _eliminate(self, cells: list[int]) -> tuple[list[int], Tensor]:
        """The cells that border on these, and the Schur complement that is left on them."""
        own, halves = self._dissected(cells)
        children = [self._eliminate(half) for half in halves if half]
        border = sorted({other for cell in cells for other in self._blocks[cell]} - set(cells))
        slots = {cell: slot for slot, cell in enumerate(own + border)}
        like = self._blocks[0][0]
        size, count = len(like), len(own) * len(like)
        front = like.new_zeros(len(slots), size, len(slots), size)
        for cell in own:
            for other in self._blocks[cell].keys() & slots.keys():
                front[slots[cell], :, slots[other]] = self._blocks[cell][other]
        flat = front.view(len(slots) * size, len(slots) * size)
        diagonal = flat.diagonal()[:count].view(len(own), size)
        diagonal += self._ridge * (diagonal + 1e-8 * diagonal.mean(1, keepdim=True)) + 1e-290
        for edge, complement in children:
            where = torch.tensor([slots[cell] for cell in edge], device=like.device).long()
            strips = complement.view(len(edge), size, len(edge), size)
            for cell, strip in zip(edge, strips, strict=True):
                front[slots[cell]].index_add_(1, where, strip)
        corner = torch.linalg.cholesky(flat[:count, :count].T)
        rest = torch.linalg.solve_triangular(corner, flat[:count, count:], upper=False)
        indices = (torch.tensor(part, device=like.device).long() for part in (own, border))
        if own:  # Rooms that do not meet need no cells to part them.
            self._fronts.append((next(indices), next(indices), corner, rest))
        return border, torch.addmm(flat[count:, count:], rest.T, rest, alpha=-1)

    def _dissected(self, cells: list[int]) -> tuple[list[int], list[list[int]]]:
        """The fewest cells that part the others into two halves, and those halves."""
        if len(cells) <= _FEW:
            return cells, []
        best: tuple[list[int], list[list[int]]] = cells, []
        for place in self._places:
            ordered = sorted(cells, key=place.__getitem__)
            halves = ordered[: len(cells) // 2], ordered[len(cells) // 2 :]
            for near, far in (halves, halves[::-1]):
                beyond = set(far)
                cut = {cell: None for cell in near if not beyond.isdisjoint(self._blocks[cell])}
                if len(cut) < len(best[0]):
                    best = list(cut), [[cell for cell in near if cell not in cut], far]
        return best
