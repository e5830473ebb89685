"""The boundary as walkers see it."""

from functools import cached_property

import torch
from torch import Generator, Tensor

from fktorch.problems.boundary import Condition
from fktorch.problems.extent import snapped
from fktorch.problems.faces import on_faces
from fktorch.problems.medium import applied
from fktorch.problems.part_bounds import PartBounds
from fktorch.problems.statement import Statement
from fktorch.problems.support import Support
from fktorch.randomness import integers, make_generator, uniform

#: With more parts than this, each is read only within its bounds.
_MANY_PARTS = 8


class Walls:
    """Draws boundary states, and gives the condition at them."""

    def __init__(self, statement: Statement, support: Support) -> None:
        self.statement, self.support, self.boundary = statement, support, statement.boundary
        wheres = [part.fields.get("where") for part in self.boundary.parts]
        if len(wheres) > _MANY_PARTS and statement.domain.bounded and support.dim <= 3:
            self.boundary.bounds = PartBounds(wheres, statement.domain)
        count = max(512, 2 ** (17 if len(self.boundary.parts) > 1 else 12) // support.dim) + 3
        #: Boundary states [N, D], and the part [N] that applies at each, or -1.
        self.probes = self.sample(count, generator := make_generator(0, "walls"))
        # A face that was picked may be too small for samples to meet.
        picked = [faces.points for faces in map(on_faces, wheres) if faces]
        if picked:
            x = (torch.cat(picked) - support.frame.center) / support.frame.scale
            x = support.domain.project(x).point
            self.probes = torch.cat([self.probes, support.at_any_time(x, generator)])
        self.parts = self.boundary.which(*self.user(self.probes))
        # `checks` makes sure that walkers cannot get through a wall that has no condition.
        self._bare = bool((self.parts < 0).any())
        self.reflects = self.boundary.reflects or self._bare

    @cached_property
    def feeds(self) -> bool:
        """Whether `robin` is negative anywhere, so that walkers gain weight on that wall."""
        if not any("robin" in part.fields for part in self.boundary.parts):
            return False
        return bool(self.boundary(*self.user(self.probes[:4096]), lenient=True).robin.min() < 0)

    def user(self, state: Tensor) -> tuple[Tensor, Tensor | None]:
        """The user's positions and times, with a flat wall's coordinate just as it was given."""
        frame = self.support.frame
        x, t = frame.split(frame.to_user(frame.wrapped(state)))
        if any(field.reads for field in self.boundary.fields()):
            x = snapped(self.statement.domain, frame, x)
        # Past the bounds by a rounding error, a term such as √x has no value.
        within = x.clamp(self.statement.domain.low.to(x), self.statement.domain.high.to(x))
        return within.where((within - x).abs() < 1e-6 * frame.scale, x), t

    def condition(self, state: Tensor) -> Condition:
        """The condition at boundary states, with flux and robin per unit of scaled length.

        Both are divided by the conductivity across the wall, n·k·n.
        """
        x, t = self.user(state)
        absorbing, data, robin = self.boundary(x, t, lenient=self._bare)
        if self.statement.obstacle is not None and len(x):  # A walker may stop just before.
            data = data.maximum(self.statement.obstacle(x, t=t)).where(absorbing, data)
        if not self.boundary.reflects:
            return Condition(absorbing, data, robin)
        scale: Tensor | float = self.support.frame.scale
        if self.statement.medium.conducts and len(x):
            k = self.statement.medium.conductivity(x, t)
            if k.ndim > 1:
                normal = self.support.domain.project(self.support.frame.position(state)).normal
                k = (applied(k, normal.double()) * normal).sum(1)
            scale = scale / k
        return Condition(absorbing, torch.where(absorbing, data, data * scale), robin * scale)

    def sample(self, count: int, generator: Generator) -> Tensor:
        """[count, D] float64 boundary states: most by area, the rest evenly by piece.

        There are none in the whole space, or on a torus.
        """
        domain, few = self.support.domain, count // 4
        if domain.bounded:
            by_area = domain.sample_boundary(count - few, generator)
            x = torch.cat([by_area, domain.sample_pieces(few, generator)]) if few else by_area
        else:
            x = self._sample_open(count if self.support.has_walls else 0, generator)
        return self.support.at_any_time(x, generator)

    def _sample_open(self, count: int, generator: Generator) -> Tensor:
        """[count, d] points of an unbounded boundary within reach, and of its far sides too."""
        domain, frame = self.support.domain, self.support.frame
        reach = frame.position(frame.reach).to(generator.device)
        x = reach * (2 * uniform(generator, count, frame.dim) - 1)
        side = integers(generator, 2 * frame.dim, count)
        bound = torch.cat([domain.low, domain.high]).to(x)[side]
        rows = (bound.isfinite() & (uniform(generator, count) < 0.5)).nonzero()[:, 0]
        x[rows, side[rows] % frame.dim] = bound[rows]
        return domain.project(x).point
