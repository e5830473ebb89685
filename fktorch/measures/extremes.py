"""The least and the greatest value of a solution."""

import math

import torch
from torch import Tensor

from fktorch.geometry.domain import Domain
from fktorch.measures.nodes import Cover
from fktorch.measures.readings import Reader
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal

INSIDE, WALL, BORDER = range(3)
#: A value's error, as multiples of the second fit's gap there, or of the root mean square error.
_LOCAL, _PEAK = 1.5, 8.0
_ROUNDS, _TRIES = 40, 96
#: The most nodes of one kind from which the search starts. A finely curved wall has far more.
_MOST_NODES = 2**15


class Extremes:
    """A model overshoots most at edges, where the maximum principle often rules an extreme out.

    Args:
        whole: Whether the problem's data are known.
        usual: The error in u that any place may have.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        region: Domain | None,
        reader: Reader,
        whole: bool,
        usual: float,
    ) -> None:
        self._scaled, self._region, self._reader, self._whole = scaled, region, reader, whole
        self._usual = usual if reader.rival is not None else _PEAK * reader.error

    def find(self, cover: Cover, sign: int) -> tuple[float, float, list[float]]:
        """The greatest value, or with the `sign` −1 the least; its error; and where it is."""
        statement, reader, region = self._scaled.statement, self._reader, self._region
        sources = [
            (at[None], strength)
            for at, strength in statement.point_sources
            if region is None or region.distance(at[None]) <= 0
        ]
        for x, strength in sources if statement.dim > 1 else ():
            t = None if reader.time is None else x.new_tensor([reader.time])
            if sign * strength(x, t=t) > 0 and reader.time != 0:
                return sign * math.inf, 0.0, x[0].tolist()
        corners, border = cover.rim()
        places = (
            torch.cat([_thinned(cover.inside[1].x), *(x for x, _ in sources)]),
            torch.cat([_thinned(cover.walls[1].x), corners]),
            border,
        )
        for strict in (self._whole and reader.time is None and statement.obstacle is None, False):
            found = []
            for kind, x in enumerate(places):
                if len(x):
                    scores = self._scores(x, kind, sign, strict)[0]
                    x = x[scores.topk(min(len(x), 256)).indices]
                    x = torch.cat([x, self._climbed(x[0], kind, sign, strict)[None]])
                    found.append((x, *self._scores(x, kind, sign, strict, errors=True)))
            x, scores, errors = map(torch.cat, zip(*found, strict=True))
            if scores.max() > -math.inf:
                break
        best = int(scores.argmax())
        error = torch.maximum(errors[best], (scores + errors).max() - scores[best])
        return (
            sign * float(scores[best]) + 0,
            float(error + 1e-12 * scores[best].abs()),
            x[best].tolist(),
        )

    def _scores(
        self, x: Tensor, kind: int, sign: int, strict: bool, errors: bool = False
    ) -> tuple[Tensor, Tensor]:
        """[N] sign × u, or −∞ where no extreme can lie; and [N] its error, if that is wanted."""
        statement, medium = self._scaled.statement, self._scaled.statement.medium
        at = self._reader(x, "grad" in medium.forcing.reads)
        u, error = at.u, torch.full_like(at.u, self._usual)
        if errors and self._reader.rival is not None:
            error += _LOCAL * (self._reader(x, False, rival=True).u - u).abs()
        possible = torch.ones_like(u, dtype=torch.bool)
        if strict and kind != BORDER and not (statement.point_sources and kind == INSIDE):
            gain = medium.value("source", x, u=u) - medium.forcing(x, check=False, u=u, grad=0 * x)
            possible = sign * (gain - medium.value("absorption", x) * u) > 0
        if kind == WALL and self._whole:
            held, data, robin = statement.boundary.of_parts(
                statement.boundary.which(x, at.t), x, at.t, u
            )
            held &= self._reader.time != 0
            flux = sign * (data - robin * u)
            possible = held | (flux > 0) | (possible & ((flux == 0) | (not strict)))
            spread = float(u.std().nan_to_num(0)) if len(u) > 1 else 0.0
            u, error = data.where(held, u), error.where(~held, 1e-6 * spread)
        return (sign * u).where(possible, -math.inf), error

    def _climbed(self, x: Tensor, kind: int, sign: int, strict: bool) -> Tensor:
        """The best that a shrinking random search finds near the point [d]."""
        scaled, generator = self._scaled, make_generator(0, "extremes")
        domain = scaled.statement.domain
        region = self._region
        radius = 0.1 * scaled.frame.scale / len(x) ** 0.5
        for _ in range(_ROUNDS * (1 + 2 * (len(x) > 3))):
            tries = x + radius * normal(generator, _TRIES, len(x))
            if kind == WALL:
                tries = domain.project(tries).point
            elif kind == BORDER and region is not None:
                tries = region.project(tries).point
            tries = tries if kind == WALL else tries[domain.distance(tries) < 0]
            tries = (
                tries if kind == BORDER or region is None else tries[region.distance(tries) <= 0]
            )
            tries = torch.cat([x[None], tries])
            best = int(self._scores(tries, kind, sign, strict)[0].argmax())
            x, radius = tries[best], radius * (0.8 if best else 0.5) ** min(1, 3 / len(x))
        return x


def _thinned(x: Tensor) -> Tensor:
    if len(x) <= _MOST_NODES:
        return x
    order = torch.randperm(len(x), generator=make_generator(0, "nodes"), device="cpu")
    return x[order[:_MOST_NODES]]
