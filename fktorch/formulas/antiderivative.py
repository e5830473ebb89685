"""The integral of any function of one variable, as a table of polynomials."""

from collections.abc import Callable

import torch
from torch import Tensor

#: A piece's polynomial takes the function's values at these of Lobatto's points in [0, 1].
_NODES = [0.0, 0.5 - 0.5**1.5, 0.5, 0.5 + 0.5**1.5, 1.0]
#: A piece is halved while its highest term exceeds this share of the function there.
_ROUGH = 1e-7
_MOST_PIECES, _MOST_HALVINGS = 2**15, 36


class Antiderivative:
    """F with F′ = `function` and F(u) ≈ u at the `origin`. Beyond the `knots` [K] it is straight.

    Args:
        bounds: From the ends [N] of pieces to how much the function may vary within them. That
            finds a peak which lies between the points.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        knots: Tensor,
        origin: float,
        bounds: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        nodes = knots.new_tensor(_NODES)
        to_powers = torch.linalg.inv(nodes[:, None] ** torch.arange(len(nodes), device="cpu")).T
        low, high, found, count = knots[:-1], knots[1:], [], len(knots)
        for halvings in range(_MOST_HALVINGS + 1):
            values = function(low[:, None].lerp(high[:, None], nodes).flatten()).view(len(low), -1)
            powers, size = values @ to_powers, values.abs().amax(1)
            rough = powers[:, -1].abs() > 128 * _ROUGH * size + 1e-11
            if bounds is not None:
                seen = values.amax(1) - values.amin(1)
                rough |= bounds(low, high) > 1e-2 * size + 30 * seen + 1e-11
            rough &= halvings < _MOST_HALVINGS
            # Far from the origin, a function may swing without end.
            order = (low - origin).abs().argsort()
            rough[order] &= rough[order].cumsum(0) <= (_MOST_PIECES - count) // 4
            found.append(torch.column_stack([low, high - low, powers])[~rough])
            if not rough.any():
                break
            low, high, count = low[rough], high[rough], count + int(rough.sum())
            low, high = torch.cat([low, (low + high) / 2]), torch.cat([(low + high) / 2, high])
        table = torch.cat(found)
        table = table[table[:, 1] > 0]
        table = table[table[:, 0].argsort()]
        self.knots, width, powers = table[:, 0].contiguous(), table[:, 1], table[:, 2:]
        terms = powers * width[:, None] / torch.arange(1, len(nodes) + 1, device="cpu")
        # Summed outwards, so that large values far away cost no digits nearby.
        middle, areas = int(torch.searchsorted(self.knots, origin)), terms.sum(1)
        before, after = areas[:middle].flip(0).cumsum(0).flip(0), areas[middle:-1].cumsum(0)
        starts = torch.cat([-before, areas[:1] * 0, after]) + self.knots[middle]
        self._ends = float(knots[0]), float(knots[-1])
        self._slopes = torch.column_stack([self.knots, 1 / width, powers])
        self._values = torch.column_stack([self.knots, 1 / width, starts, terms])

    def __call__(self, u: Tensor) -> Tensor:
        within = u.clamp(*self._ends)
        values = self._read(self._values, within)
        return values if within.equal(u) else values + (u - within) * self.slope(u)

    def raise_by(self, constant: float) -> None:
        self._values[:, 2] += constant

    def slope(self, u: Tensor) -> Tensor:
        """The function itself."""
        return self._read(self._slopes, u.clamp(*self._ends))

    def _read(self, table: Tensor, u: Tensor) -> Tensor:
        flat = u.reshape(-1)
        piece = (torch.searchsorted(self.knots, flat, right=True) - 1).clamp_min(0)
        start, rate, *terms = table.index_select(0, piece).unbind(1)
        share, total = (flat - start) * rate, terms.pop()
        while terms:
            total = terms.pop().addcmul(total, share)
        return total.view(u.shape)
