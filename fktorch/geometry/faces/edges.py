"""The faces of a 2-D domain: the stretches of its outline between sharp corners."""

import torch
from torch import Tensor

from fktorch.geometry.faces.base import SHARP, Faces
from fktorch.geometry.mesh.mending import components
from fktorch.geometry.outline import Outline
from fktorch.geometry.planar.region import Region


class Edges(Faces):
    def __init__(self, outline: Outline) -> None:
        self.outline, self._region = outline, Region(outline, {})
        pieces = torch.arange(len(outline), device="cpu")
        smooth = -outline.angle.cos() > SHARP
        label = components(len(outline), pieces[smooth].numpy(), outline.next[smooth].numpy())
        middle, chord = self._middles(pieces), outline.end - outline.start
        # An arc's centroid lies towards its centre, by the ratio of its chord to its length.
        center = outline.center.lerp(middle, (outline.sweep / (2 * torch.pi)).sinc()[:, None])
        center = center.where(outline.sweep[:, None] != 0, middle)
        normal = torch.stack([chord[:, 1], -chord[:, 0]], 1) / outline.length[:, None]
        super().__init__(torch.from_numpy(label), outline.length, center, normal)
        self._sort()

    def bounds(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        pieces = chosen[self.label].nonzero()[:, 0]
        middle, reach = self._middles(pieces), self.outline.length[pieces, None] / 2
        return (middle - reach).amin(0), (middle + reach).amax(0)

    def _nearest(self, x: Tensor) -> Tensor:
        return self._region.piece_at(x)

    def _middles(self, elements: Tensor) -> Tensor:
        return self.outline.point(elements, torch.full_like(self.outline.sweep[elements], 0.5))
