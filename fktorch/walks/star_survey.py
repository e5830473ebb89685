"""Find out which condition holds on each facet, and where one kind of wall meets the other."""

from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.geometry.facets.base import INSET, Facets
from fktorch.geometry.vectors import length
from fktorch.problems.boundary import Condition
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, uniform

#: By the dimension: the size of the cells that are read everywhere, and of those on a junction.
#: The first is a share of the domain's size, and the second of its thickness.
_COARSE, _FINE = {2: 2**-12, 3: 2**-6}, {2: 1e-7, 3: 2e-3}
#: Beside a spot, cells are this share of its width, and in 3-D those on a junction this share.
_ON_SPOT, _ON_ITS_RIM = 1 / 2, 1 / 32
_MOST_CELLS = 2**18
_SAMPLES = 2**17
#: A wall whose Robin coefficient times the thickness is larger is as good as a Dirichlet one.
_STIFFEST = 1e5


class WallSurvey(NamedTuple):
    """For each of M facets, and for J small balls that cover the junctions within facets."""

    absorbs: Tensor  # [M] whether some of it does
    reflects: Tensor  # [M] likewise
    robin: Tensor  # [M] the largest coefficient
    earns: Tensor  # [M] whether it has a flux anywhere
    junctions: Tensor  # [J, d]
    radii: Tensor  # [J]


def wall_condition(scaled: ScaledProblem, point: Tensor) -> Condition:
    """The condition at boundary points [N, d], with the stiffest Robin walls made absorbing."""
    if scaled.frame.periodic:  # The ends of the tiles are no walls, and are never met.
        real = scaled.domain.distance(point) > -1e-7
        point = point.where(real[:, None], scaled.walls.probes[0].to(point))
    absorbing, data, robin = condition = scaled.walls.condition(point)
    stiff = robin > _STIFFEST / scaled.thickness
    if not stiff.any():
        return condition
    return Condition(absorbing | stiff, torch.where(stiff, data / robin, data), robin * ~stiff)


def survey_walls(scaled: ScaledProblem, facets: Facets) -> WallSurvey | None:
    """None if the junctions within facets cannot be traced, as they cannot above 3-D."""
    most = facets.size.new_zeros(4, len(facets))

    def read(facet: Tensor, place: Tensor) -> tuple[Tensor, Tensor]:
        """Points [C, K, d] at K places [C, K, d − 1] on each facet [C], and which absorb."""
        each = facet.repeat_interleave(place.shape[1])
        point = facets.point(each, place.flatten(0, 1).clamp(INSET, 1 - INSET))
        absorbing, data, robin = wall_condition(scaled, point)
        seen = torch.stack([absorbing, ~absorbing, robin, (data != 0) & ~absorbing])
        most.scatter_reduce_(1, each.expand(4, -1), seen, "amax")
        return point.view(*place.shape[:2], -1), absorbing.view(place.shape[:2])

    dim, facet = scaled.dim, torch.arange(len(facets), device="cpu")
    found = [scaled.probes.new_zeros(0, dim + 1)]
    if dim not in _COARSE:
        count = max(64, _SAMPLES // dim // len(facets)) if dim > 1 else 1
        read(facet, uniform(make_generator(0, "facets"), len(facets), count, dim - 1))
        patches = any(spot.datum.on_wall for spot in scaled.survey.places)
        if (most[0] * most[1]).any() or patches:
            return None
    else:
        middle = most.new_full((len(facets), dim - 1), 0.5)
        half, coarse = middle.clone(), _COARSE[dim] * float(scaled.domain.size().max())
        coarse = max(coarse, 8 * float(facets.size.sum()) / _MOST_CELLS)
        # Cells overlap, so that a junction which only clips one is still seen by it.
        offsets = torch.cartesian_prod(*[most.new_tensor([-1.4, 0, 1.4])] * (dim - 1))
        # They keep off round numbers, where a formula may be 0/0.
        offsets = offsets.view(-1, dim - 1) + most.new_tensor([0.0137, 0.0291][: dim - 1])
        while len(facet):
            if len(facet) > _MOST_CELLS:
                return None
            point, absorbing = read(facet, middle[:, None] + offsets * half[:, None])
            center = point[:, len(offsets) // 2]
            radius = length(point - center[:, None]).amax(1)
            mixed = absorbing.any(1) & ~absorbing.all(1)
            split = radius > _wanted(scaled, center, radius, mixed, coarse)
            found.append(torch.cat([center, radius[:, None]], 1)[mixed & ~split])
            cut = _longest_axis(point[split], dim - 1)
            facet, middle, half = facet[split].repeat(2), middle[split], half[split] / (1 + cut)
            middle, half = torch.cat([middle - cut * half, middle + cut * half]), half.repeat(2, 1)
    if dim == 2 and len(facet := (most[0] * most[1]).nonzero()[:, 0]):
        # Along an arc the distance can fall again, so an end may be the nearest absorbing point.
        point, absorbing = read(facet, most.new_tensor([[0], [1]]).expand(len(facet), 2, 1))
        found.append(torch.nn.functional.pad(point[absorbing], (0, 1)))
    balls = torch.cat(found)
    return WallSurvey(most[0] > 0, most[1] > 0, most[2], most[3] > 0, balls[:, :dim], balls[:, dim])


def _wanted(
    scaled: ScaledProblem, center: Tensor, radius: Tensor, mixed: Tensor, coarse: float
) -> Tensor:
    """[C] the radius that each cell should have at most."""
    wanted = torch.full_like(radius, coarse)
    wanted[mixed] = min(coarse, _FINE[scaled.dim] * scaled.thickness)
    for spot, gap, width in scaled.survey.gaps(center, radius):
        if spot.datum.on_wall:
            # A thin strip is too long for cells that fine.
            rim = mixed & bool(spot.narrow.sum() > 1)
            finer = wanted.minimum(width * torch.where(rim, _ON_ITS_RIM, _ON_SPOT))
            wanted = finer.where(gap < radius, wanted)
    return wanted


def _longest_axis(point: Tensor, axes: int) -> Tensor:
    """[C, axes] 1 for the axis along which each cell's grid of points [C, 3^axes, d] is longest."""
    grid = point.unflatten(1, [3] * axes)
    spans = [length(grid.diff(dim=1 + axis)).flatten(1).amax(1) for axis in range(axes)]
    return torch.nn.functional.one_hot(torch.stack(spans).argmax(0), axes).to(point)
