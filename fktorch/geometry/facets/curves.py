"""The segments and arcs of an outline."""

import torch
from torch import Tensor

from fktorch.geometry.facets.base import INSET, OVERLAP, Facets, View
from fktorch.geometry.facets.pairs import Pairs
from fktorch.geometry.facets.rounds import round_exit, round_view
from fktorch.geometry.outline import Outline


class Curves(Facets):
    """One facet for each piece of `outline`."""

    few = 24

    def __init__(self, outline: Outline) -> None:
        self._outlines, self._curved = {outline.start.device: outline}, outline.curved
        self.size = outline.length
        piece, middle = torch.arange(len(outline), device="cpu"), torch.full_like(self.size, 0.5)
        radius, half = outline.radius * outline.sweep.sign(), outline.sweep.abs() / 2
        # A piece's frame has its origin in the middle of a segment, or at the centre of an arc.
        origin = outline.point(piece, middle).where(radius[:, None] == 0, outline.center)
        rows = [*origin.T, *outline.tangent(piece, middle).T, self.size / 2]
        self._table = torch.stack(rows + ([radius, half.cos(), half.sin()] if self._curved else []))

    def view(self, pairs: Pairs, x: Tensor) -> View:
        x0, y0, cos, sin, half, *arc = pairs.of_facets(self._table.to(x))
        along, out = _local(pairs.of_points(x), cos, sin, x0, y0)
        along = along.abs_()
        gap = (along - half).clamp_min_(0).square_().addcmul_(out, out).sqrt_()
        if not arc:
            return View(gap, out.neg_())
        radius, end_cos, end_sin = arc
        spoke, size = out * radius.sign(), radius.abs()
        away = along.square().addcmul_(out, out).sqrt_()
        to_end = ((spoke - size * end_cos).square_() + (along - size * end_sin).square_()).sqrt_()
        beyond = along * end_cos > spoke * end_sin
        bent, flat = round_view(to_end.where(beyond, (away - size).abs_()), away, radius), size == 0
        bend = torch.where(flat, 0.0, bent.bend)
        return View(gap.where(flat, bent.gap), out.neg_().where(flat, bent.height), bend)

    def cast(self, pairs: Pairs, x: Tensor, way: Tensor) -> Tensor:
        x0, y0, cos, sin, half, *arc = pairs.of_facets(self._table.to(x))
        along, out = _local(pairs.of_points(x), cos, sin, x0, y0)
        slide, rise = _local(pairs.of_points(way), cos, sin)
        far = (out / rise).neg_()
        hit = (rise > 0) & (far >= 0) & (along.addcmul(far, slide).abs_() <= half + OVERLAP)
        if arc:
            radius, end_cos, end_sin = arc
            bent = round_exit(along * slide + out * rise, along.square() + out.square(), radius)
            along, spoke = along.addcmul(bent, slide).abs_(), out.addcmul(bent, rise)
            within = along * end_cos <= spoke * radius.sign() * end_sin + OVERLAP
            far, hit = far.where(radius == 0, bent), hit.where(radius == 0, within)
        return far.where(hit, torch.inf)

    def normal(self, facet: Tensor, point: Tensor) -> Tensor:
        x0, y0, cos, sin, _, *arc = self._table.to(point)[:, facet]
        flat = torch.stack([sin, -cos], 1)
        if not arc:
            return flat
        radius = arc[0][:, None]
        return flat.where(radius == 0, (point - torch.stack([x0, y0], 1)) / radius)

    def foot(self, facet: Tensor, x: Tensor) -> Tensor:
        x0, y0, cos, sin, half, *arc = self._table.to(x)[:, facet]
        along, out = _local(x.T, cos, sin, x0, y0)
        if arc:
            radius = arc[0]
            along = along.where(radius == 0, along.atan2(out * radius.sign()) * radius.abs())
        return self.point(facet, (0.5 + along / (2 * half))[:, None])

    def point(self, facet: Tensor, place: Tensor) -> Tensor:
        if place.device not in self._outlines:
            self._outlines[place.device] = next(iter(self._outlines.values())).to(place.device)
        return self._outlines[place.device].point(facet, place[:, 0].clamp(INSET, 1 - INSET))


def _local(
    vector: Tensor, cos: Tensor, sin: Tensor, x0: Tensor | None = None, y0: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The parts of `vector` [2, ...], less an origin, along the tangent and the outward normal."""
    x, y = vector if x0 is None or y0 is None else (vector[0] - x0, vector[1] - y0)
    return (cos * x).addcmul_(sin, y), (sin * x).addcmul_(cos, y, value=-1)
