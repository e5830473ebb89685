"""The facets of each kind of domain that has exact ones."""

import torch
from torch import Tensor

from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box
from fktorch.geometry.csg.tree import Combination
from fktorch.geometry.domain import Domain
from fktorch.geometry.facets.base import Facets
from fktorch.geometry.facets.curves import Curves
from fktorch.geometry.facets.faces import Faces
from fktorch.geometry.facets.rounds import Rounds
from fktorch.geometry.facets.triangles import Triangles
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.vectors import tolerance_of

_MOST_CELLS = 2**18


def facets_of(domain: Domain, center: Tensor, scale: float) -> Facets | None:
    """Those of `domain` in the coordinates (x − center) / scale, if it is bounded and has any."""
    if not domain.bounded:
        return None
    if isinstance(domain, Box) or (domain.dim == 1 and domain.convex):
        return Faces((domain.low - center) / scale, (domain.high - center) / scale)
    if isinstance(domain, Ball | Shell) and domain.dim > 1:
        radii = center.new_tensor([domain.outer, -domain.inner][: 1 + bool(domain.inner)])
        return Rounds((domain.center - center) / scale, radii / scale)
    outline = domain.outline()
    if outline is not None:
        return Curves(outline.rescaled(center, scale))
    corners = domain.vertices[domain.faces] if isinstance(domain, Mesh) else _of_boxes(domain)
    return None if corners is None else Triangles((corners - center) / scale)


def _of_boxes(domain: Domain) -> Tensor | None:
    """[M, 3, 3] triangles around a 3-D combination of boxes, from the grid of all their planes."""
    if domain.dim != 3 or not isinstance(domain, Combination):
        return None
    leaves = domain.leaves(lambda part: True)
    if not all(isinstance(leaf, Box) for leaf in leaves):
        return None
    ends = torch.stack([end for box in [domain, *leaves] for end in (box.low, box.high)])
    ends, same = ends.clamp(domain.low, domain.high), 8 * tolerance_of(domain.low, domain.high)
    grid = [line[line.diff(prepend=line[:1] - torch.inf) > same] for line in ends.sort(0)[0].T]
    if len(grid[0]) * len(grid[1]) * len(grid[2]) > _MOST_CELLS:
        return None
    middles = torch.cartesian_prod(*((line[1:] + line[:-1]) / 2 for line in grid))
    inside = (domain.distance(middles) < 0).view([len(line) - 1 for line in grid]).int()
    found, units = [], torch.eye(3, dtype=torch.long, device="cpu")
    for axis in range(3):
        outside = torch.zeros_like(inside.narrow(axis, 0, 1))
        change = inside.diff(dim=axis, prepend=outside, append=outside)
        one, other = units[(axis + 1) % 3], units[(axis + 2) % 3]
        for sign, (a, b) in ((-1, (one, other)), (1, (other, one))):
            halves = torch.stack([0 * a, a, a + b, 0 * a, a + b, b])
            found.append(((change == sign).nonzero()[:, None] + halves).reshape(-1, 3, 3))
    index = torch.cat(found)
    return torch.stack([line[index[..., axis]] for axis, line in enumerate(grid)], 2)
