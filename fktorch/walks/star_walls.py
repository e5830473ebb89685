"""How large a star may be around each walker, and where its rays end."""

import math
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from fktorch.geometry.facets.base import Facets
from fktorch.geometry.facets.beads import Beads
from fktorch.geometry.facets.nearby import Nearby
from fktorch.geometry.facets.pairs import Pairs
from fktorch.geometry.facets.shapes import facets_of
from fktorch.geometry.periodic import Periodic
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.star_survey import WallSurvey, survey_walls, wall_condition

MOST_FACETS = 50_000
#: The most local time that one ray may earn on a wall with a flux, in thicknesses of the domain.
_LOCAL_TIME = 2.0
#: The largest Robin coefficient may lie between the points that were read.
_SAFETY = 1.1
#: Stars are measured this share of the thickness from the walls, to judge their cost.
_BESIDE = 0.003


class Star(NamedTuple):
    """The stars around N points: what each sees of the ball of its `radius` [N]."""

    x: Tensor  # [d, N]
    pairs: Pairs
    radius: Tensor
    gap: Tensor  # for each of the pairs, as in a `View`
    height: Tensor


class StarWalls:
    """A problem's facets, with what their conditions mean for a star."""

    def __init__(self, scaled: ScaledProblem, facets: Facets, survey: WallSurvey) -> None:
        self.facets, self._junctions = facets, Beads(survey.junctions, survey.radii)
        self._low, self._high = scaled.domain.low, scaled.domain.high
        # A ray earns at most this times R²/height of local time; see `Stars`.
        self._peak = _peak(scaled.dim)
        rate = (_SAFETY * survey.robin).maximum(survey.earns / (_LOCAL_TIME * scaled.thickness))
        self._stiffness = (self._peak * rate).clamp_min(1e-30).where(survey.reflects, torch.inf)
        self._mixed = survey.absorbs & survey.reflects
        self._widest = float(scaled.domain.size().norm())
        periodic = list(scaled.frame.periodic)
        if periodic:  # No star may reach the ends of the tiles.
            self._widest = 0.49 * float(scaled.frame.period[periodic].min())
        spots = [width for _, _, width in scaled.survey.gaps(scaled.probes[:1], survey.robin[:1])]
        smallest = min([float(facets.size.min()), *spots])
        #: The length on which u may change: the thickness, or less if there are small features.
        self.detail = min(scaled.thickness, max(30 * smallest, 1e-4 * scaled.thickness))
        if survey.robin.any():
            self.detail = min(self.detail, 1e3 / float(survey.robin.max()))

    @cached_property
    def nearby(self) -> Nearby:
        return Nearby(self.facets, self._low, self._high)

    def star(self, scaled: ScaledProblem, state: Tensor, all_earn: bool = False) -> Star:
        """The largest stars around states [N, d] that hold no absorbing wall and no shadow.

        A facet may reach into a star only with its inner side, and only so far that no ray earns
        too much local time on it. That spares insulated walls, unless `all_earn`.
        """
        x = state.T.contiguous()
        pairs = self.nearby.pairs(x)
        gap, height, bend = self.facets.view(pairs, x)
        softest = all_earn * self._peak / (_LOCAL_TIME * scaled.thickness)
        stiffness = pairs.of_facets(self._stiffness.to(x).clamp_min(softest))
        bound = x.new_full((len(state),), self._widest) if pairs.cover is None else pairs.cover
        bound = bound.clamp_max(self._widest) if scaled.frame.periodic else bound
        # Stars close in on a spot by degrees, so that walks can split on the way.
        for spot, away, width in scaled.survey.gaps(state, bound):
            bound = bound.minimum(away.clamp_min(width))
            if spot.datum.on_wall:
                local = self._peak / (2 * _LOCAL_TIME * (away + width))
                stiffness = stiffness.maximum(pairs.of_points(local))
        limit = height.clamp_min(0).div_(stiffness + bend).sqrt_()
        radius = pairs.least(torch.maximum(limit, gap, out=limit)).minimum(bound)
        if len(self._junctions):
            # The nearest absorbing point of a facet is its nearest point, or lies on a junction.
            # Over a junction's beads the facet is further than they are, and walkers would stall.
            mixed = pairs.of_facets(self._mixed.to(x.device))
            to_mixed = pairs.least(gap.where(mixed, torch.inf))
            radius = radius.minimum(self._to_junctions(x).maximum(to_mixed))
            within = mixed & (gap < pairs.of_points(radius))
            row, facet = pairs.where(within)
            if len(row):
                # A walk may start above a round number, where a formula may be 0/0.
                foot = self.facets.foot(facet, state[row] + 1e-10)
                absorbing = wall_condition(scaled, foot).absorbing
                radius.scatter_reduce_(0, row[absorbing], gap[within][absorbing], "amin")
        return Star(x, pairs, radius, gap, height)

    def cast(self, star: Star, way: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each ray's length [N] along `way` [d, N]; the rows [Q] that hit, and their facets [Q]."""
        each = self.facets.cast(star.pairs, star.x, way)
        far = star.pairs.least(each).minimum(star.radius)
        row, facet = star.pairs.where(each <= star.pairs.of_points(far))
        first = torch.full_like(far, -1, dtype=torch.long).scatter_reduce_(0, row, facet, "amax")
        row = (first >= 0).nonzero()[:, 0]
        return far, row, first[row]

    def room(self, point: Tensor, inward: Tensor, most: float) -> Tensor:
        """[Q] how far, up to `most`, walkers can hop from wall points [Q, d] and stay inside."""
        if self.facets.roomy:
            return point.new_full((len(point),), most)
        x = point.T.contiguous()
        pairs = self.nearby.pairs(x)
        return (pairs.least(self.facets.cast(pairs, x, inward.T.contiguous())) / 2).clamp_max(most)

    def wall_cost(self, scaled: ScaledProblem) -> float:
        """About how many steps it takes to go a thickness along the flux walls, weighed by cost.

        It is large where the stars beside those walls are small, as they are among tiny facets.
        """
        point, depth = scaled.walls.probes[:512], _BESIDE * scaled.thickness
        absorbing, _, robin = wall_condition(scaled, point)
        state = point - depth * scaled.domain.project(point).normal
        radius = self.star(scaled, state).radius.clamp_min(depth)
        # A walk does not last long on a Robin wall.
        steps = ~absorbing / (radius * (1 / scaled.thickness + robin))
        return float(steps.mean()) * max(1, self.nearby.width / self.facets.few)

    @cached_property
    def _near_junctions(self) -> Nearby:
        return Nearby(self._junctions, self._low, self._high)

    def _to_junctions(self, x: Tensor) -> Tensor:
        """[N] lower bounds on the distance from points [d, N] to the nearest junction."""
        pairs = self._near_junctions.pairs(x)
        gap = pairs.least(self._junctions.view(pairs, x).gap)
        return gap if pairs.cover is None else gap.minimum(pairs.cover)


_KNOWN: WeakKeyDictionary[ScaledProblem, StarWalls | str] = WeakKeyDictionary()


def star_walls(scaled: ScaledProblem) -> StarWalls | str:
    """Those of a steady problem, which are worked out once, or why stars cannot have them."""
    if scaled not in _KNOWN:
        _KNOWN[scaled] = _worked_out(scaled)
    return _KNOWN[scaled]


def _worked_out(scaled: ScaledProblem) -> StarWalls | str:
    facets = facets_of(scaled.statement.domain, scaled.frame.center, scaled.frame.scale)
    domain = scaled.domain
    if isinstance(domain, Periodic) and facets is not None:
        facets = facets_of(domain.tiled(), torch.zeros_like(domain.low), 1.0)
    if facets is None:
        return (
            "Stars needs exact walls: a bounded box, a ball, a shell, a polygon, a mesh, a 2-D "
            "combination of those, or a 3-D one of boxes"
        )
    if len(facets) > MOST_FACETS:
        return f"Stars can do {MOST_FACETS:,} faces or sides, and the domain has {len(facets):,}"
    survey = survey_walls(scaled, facets)
    if survey is None:
        if scaled.dim > 3:
            return "above 3-D, Stars needs one kind of condition on each face, and no small patch"
        return "the border between `value` and `flux` walls is too long for Stars to trace"
    return StarWalls(scaled, facets, survey)


def _peak(dim: int) -> float:
    """The maximum of s²(1 − s^(d−2))/(d − 2) for s up to 1."""
    return 1 / (2 * math.e) if dim == 2 else (2 / dim) ** (2 / (dim - 2)) / dim
