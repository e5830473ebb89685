"""What steps earn from point sources, by Itô's formula for the potential of each.

A step earns the potential at its start less that at its end. Along a walk those terms cancel, so
the variance stays finite however close a walker comes to a source.
"""

import functools
import math

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.geometry.ball import log_ball_volume
from fktorch.geometry.vectors import distances
from fktorch.problems.medium import widened
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import body_length
from fktorch.walks.pacing import Pace, widest
from fktorch.walks.sources import potential
from fktorch.walks.transition import Transition

#: A state this close to a source is on it.
_ON_POLE = 1e-12


def pole_strengths(scaled: ScaledProblem, state: Tensor, pole: Tensor) -> Tensor:
    """[N] the strength of each `pole` [N] at the time of each state [N, D]."""
    values = torch.zeros_like(pole, dtype=torch.float64)
    t = scaled.support.user(state)[1]
    for number in pole.unique().tolist():
        (at, strength), rows = scaled.statement.point_sources[number], pole == number
        x = at.to(values).expand(int(rows.sum()), -1)
        values[rows] = strength(x, t=None if t is None else t[rows].clamp_min(0))
    return values


def infinite_values(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """[N] ±∞ at the states [N, D] that lie on a source while it acts, and 0 at the others."""
    total = torch.zeros_like(state[:, 0])
    if scaled.statement.point_sources and scaled.dim > 1:
        gaps = distances(scaled.frame.position(state), scaled.pole_places)
        row, pole = (gaps < _ON_POLE).nonzero().unbind(1)
        total.index_add_(0, row, pole_strengths(scaled, state[row], pole))
    return (total * torch.inf).where(total != 0, 0)


def with_free_poles(scaled: ScaledProblem, step: Transition) -> Transition:
    """Add what sphere steps earn: the free-space potential, less its mean at their successors."""
    if not scaled.statement.point_sources:
        return step
    points = torch.cat([step.state[:, None], step.next_state], 1).double()
    places = scaled.pole_places.to(points)
    strengths = pole_strengths(scaled, places, torch.arange(len(places), device=places.device))
    whiten = _whitening(_conductivity(scaled, places[:1])[0])
    values = torch.zeros_like(points[..., 0])
    for place, strength in zip(places, strengths, strict=True):
        gaps = ((points - place) @ whiten).norm(dim=2)
        values += strength * potential(gaps.clamp_min(1e-30), scaled.dim)
    values *= whiten.det() * scaled.frame.scale ** (2 - scaled.dim)
    weight = step.weight.double()
    return step._replace(reward=step.reward + values[:, 0] - (weight * values[:, 1:]).sum(1))


class Poles:
    """For Euler steps, each source is spread into a bump on an ellipsoid clear of all surfaces.

    The source's potential less the bump's vanishes outside it, so walls and interfaces never see
    it. That is exact where k is constant and nothing drifts. Elsewhere the bump shrinks with the
    step, and leaves a bias of the order of its radius squared. On an interface the bump is
    weighted by k, for which the mean value property holds there.

    Attributes:
        place: [P, d].
        radius: [P] each ellipsoid's long axis.
    """

    def __init__(self, scaled: ScaledProblem, pace: Pace) -> None:
        self._scaled, self._share, self.place = scaled, pace.share, scaled.pole_places
        dim, parts = scaled.dim, [_bump(scaled, pace, place[None]) for place in self.place]
        self.radius, self._width, self._whiten, self._tilt = map(
            torch.stack, zip(*parts, strict=True)
        )
        # With k̄ whitened to the identity, a unit of the ellipsoid is so long.
        unit = self.radius * torch.linalg.eigvalsh(self._whiten)[:, 0]
        self._size = self._whiten.det() * (unit * scaled.frame.scale) ** (2 - dim)
        self._whiten = self._whiten / unit[:, None, None]
        self._area = dim * math.exp(log_ball_volume(dim, 1.0))
        self._height = 1 / (1 / dim - 2 / (dim + 2) + 1 / (dim + 4)) / self._area

    def shortened(self, state: Tensor, span: Tensor) -> Tensor:
        """[N] the clock times `span`, cut so that steps resolve each bump."""
        x = self._scaled.frame.position(state)
        gap = distances(x, self.place) - self.radius.to(x)
        reach = (gap / 4).maximum(self._share * self._width.to(x)).amin(1)
        speed = self._scaled.velocity(state).norm(dim=-1)
        return span.minimum((reach / widest(self._scaled, state)).square()).minimum(reach / speed)

    def reward(
        self, state: Tensor, read: Tensor, end: Tensor, elapsed: Tensor, kept: Tensor
    ) -> Tensor:
        """[N] for steps from `state` to `end` [N, D], which `kept` [N] discounts.

        `read` [N, D] is the state, moved to the side of an interface that the step took.
        """
        frame, total = self._scaled.frame, torch.zeros_like(elapsed, dtype=torch.float64)
        for points, side, sign in ((state, read, 1), (end, end, -1)):
            x = frame.position(points)
            row, pole = (distances(x, self.place) < self.radius.to(x)).nonzero().unbind(1)
            if len(row):
                value, rate = self._read(points[row], side[row], pole)
                strength = self._strength(state[row].lerp(end[row], 0.5), pole)
                total.index_add_(0, row, strength * (sign * value + rate * elapsed[row] / 2))
        return total * (1 + kept) / 2

    def heights(self) -> Tensor:
        """[P] about what a walker earns by passing through each bump."""
        state = self._scaled.probes[:64].repeat(len(self.place), 1)
        pole = torch.arange(len(self.place), device="cpu").repeat_interleave(64)
        return self._strength(state, pole).abs().view(-1, 64).amax(1) / self._area

    def _strength(self, state: Tensor, pole: Tensor) -> Tensor:
        scaled = self._scaled
        strength = pole_strengths(scaled, state, pole) * self._size.to(state)[pole]
        if "t" not in scaled.statement.medium.reads("conductivity"):
            return strength
        x, whiten = self.place.to(state)[pole], self._whiten.to(state)[pole]
        usual, now = (
            (whiten @ _conductivity(scaled, at) * whiten).sum((1, 2))
            for at in (_midway(scaled, x), scaled.frame.moved(state, x))
        )
        return strength * usual / now

    def _read(self, state: Tensor, side: Tensor, pole: Tensor) -> tuple[Tensor, Tensor]:
        """[M] the potential of a unit source less that of its bump, and the bump's reward rate."""
        dim, whiten = self._scaled.dim, self._whiten.to(state)[pole]
        way = self._scaled.frame.position(state) - self.place.to(state)[pole]
        r = (way[:, None] @ whiten)[:, 0].norm(dim=1).clamp(1e-30, 1)
        spread = (1 - r**2) / (2 * dim) - (1 - r**4) / (2 * dim + 4) + (1 - r**6) / (6 * dim + 24)
        value = potential(r, dim) - potential(r.new_ones(()), dim) - self._height * spread
        volatility = self._scaled.volatility(side)
        variance = sum(volatility.along(row) for row in whiten.unbind(1)) / dim
        # A drift, and so the slope of k, tilts the potential by this factor.
        tilt = (way * self._tilt.to(state)[pole]).sum(1).exp()
        return tilt * value, tilt * self._height * (1 - r**2).square() * variance / 2


@functools.lru_cache(16)
def poles_of(scaled: ScaledProblem, pace: Pace) -> Poles:
    return Poles(scaled, pace)


def _bump(scaled: ScaledProblem, pace: Pace, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For a source at `x` [1, d]: the bump's long axis, its width, k̄^(−½) and its tilt [d]."""
    medium, faces, state = scaled.statement.medium, scaled.interfaces, _midway(scaled, x)
    radius = min(-0.9 * float(scaled.domain.distance(x)), body_length(scaled) / 2)
    if scaled.timed:
        radius = min(radius, 0.5 * float(widest(scaled, state)))
    own = medium.materials[int(medium.which(scaled.support.user(state)[0]))].fields["conductivity"]
    if (own if medium.conducts else medium.diffusion.field).reads or not medium.drift.is_zero:
        radius = min(radius, 4 * pace.stride)
    gap = math.inf if faces is None else float(faces.distances(x).abs().min())
    k, tilt = _conductivity(scaled, state)[0], torch.zeros_like(x[0])
    if faces is not None and gap < min(pace.stride, radius, faces.finest) / 64:
        point, normal = faces.project(x, faces.distances(x).abs().argmin(1))
        most = x.new_full((1,), 4 * radius)
        room = min(float(faces.room(point, side * normal, most)) for side in (-1, 1))
        radius = min(radius, max(2 * pace.share * room, min(pace.stride, faces.finest) / 4))
        k = _mean_conductivity(scaled, x, radius, k)
        if not torch.allclose(k, k[0, 0] * torch.ones_like(tilt).diag()):
            radius /= 8  # The sides' potentials then differ in shape, a fault of first order.
            k = _mean_conductivity(scaled, x, radius, k)
    else:
        root = scaled.volatility(state).apply(torch.ones_like(tilt).diag())
        tilt = -(root.T @ root).pinverse() @ scaled.velocity(state).flatten()
        radius = min(radius, 0.9 * gap, pace.share / (1.5 * float(tilt.norm()) + 1e-300))
    values = torch.linalg.eigvalsh(k)
    # Steps that an interface cuts short integrate the bump less well.
    width = radius * (values[0] / values[-1]).sqrt() * (0.6 if gap < radius else 1)
    return x.new_tensor(radius), width, _whitening(k), tilt


def _mean_conductivity(scaled: ScaledProblem, x: Tensor, radius: float, k: Tensor) -> Tensor:
    """[d, d] over the bump at `x` [1, d], whose shape follows from it; `k` is a first guess."""
    cube = torch.quasirandom.SobolEngine(scaled.dim + 1, True, 0).draw(8192, dtype=torch.float64)
    way = torch.special.ndtri(cube[:, 1:].clamp(1e-9, 1 - 1e-9))
    z = way / way.norm(dim=1, keepdim=True) * cube[:, :1] ** (1 / scaled.dim)
    z = torch.cat([z, -z])
    weight = (1 - z.square().sum(1)).square()[:, None, None]
    for _ in range(3):
        root = _whitening(k).inverse()
        points = x + z @ root * (radius / torch.linalg.matrix_norm(root, 2))
        k = (_conductivity(scaled, _midway(scaled, points)) * weight).sum(0) / weight.sum()
    return k


def _midway(scaled: ScaledProblem, x: Tensor) -> Tensor:
    """States at the positions [N, d], half-way to the horizon."""
    return torch.cat([x, torch.full_like(x[:, :1], 0.5)], 1) if scaled.timed else x


def _conductivity(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """[N, d, d] k, or A, in the user's units."""
    return widened(scaled.statement.medium.conductivity(*scaled.support.user(state)), 3, scaled.dim)


def _whitening(k: Tensor) -> Tensor:
    """k^(−½) [d, d]."""
    values, vectors = torch.linalg.eigh(k)
    if values[0] <= 1e-12 * values[-1]:
        raise InputError(
            "walks cannot do a point source where the diffusion is singular, since they would "
            "never meet it; spread it into a `source`"
        )
    return vectors * values.rsqrt() @ vectors.T
