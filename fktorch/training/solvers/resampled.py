"""The objective of a network, which takes fresh points at every step."""

import torch
from torch import Tensor, nn

from fktorch.models.model import declared
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.smoothness import starts_sharp
from fktorch.processes import parallel
from fktorch.samplers.points import Points
from fktorch.training.solvers.objective import Objective

#: The candidates for each interior row, where rows are drawn by their residuals.
CANDIDATES = 4
#: Up to this many ranks divide a step's rows. Further ones add rows.
SHARES = 4
#: A stencil's 2d values cost too much beyond this, and SOAP on noisy steps gains faster.
STENCIL_DIMENSIONS = 24
_GOLDEN = (5**0.5 - 1) / 2


def has_few_inputs(scaled: ScaledProblem) -> bool:
    """Then rows are cheap, and are drawn by residual, as u may have fronts between even ones."""
    return scaled.frame.moving <= 3


def rows_for(scaled: ScaledProblem, weights: int, walled: bool = False) -> tuple[int, int]:
    """One rank's interior and other rows. In many dimensions, most volume is near the boundary."""
    few = has_few_inputs(scaled)
    weights = max(weights, 300) // min(parallel.world_size(), SHARES)
    if walled:
        return int(weights * (2 if few else min(1, STENCIL_DIMENSIONS / scaled.dim))), 0
    # Walkers on an unbounded domain thin out in tails, which take more rows to cover.
    inside = 2 if few else 1.5 if not scaled.domain.bounded else min(1, 10 / scaled.dim)
    walls = 0.6 if scaled.dim <= 6 and scaled.domain.bounded else 0.9
    return int(inside * weights), int(walls * weights) * scaled.support.has_conditions


class Resampled(Objective):
    """The mean square of the interior rows plus that of the others, in the model's own units.

    Args:
        tempered: Whether the residual has no finite mean square, so that far-off rows count less.

    Attributes:
        least: It takes rows for at least so many weights.
    """

    def __init__(
        self,
        value: Value,
        scaled: ScaledProblem,
        equations: nn.ModuleDict | None = None,
        tempered: bool = False,
    ) -> None:
        super().__init__(value, scaled, equations)
        self._tempered, self.least = tempered, 0
        absorbing = scaled.support.has_walls and not scaled.walls.reflects
        # An option's greeks are wanted right up to its barrier.
        self._spares_walls = scaled.dim <= 3 and absorbing and not starts_sharp(scaled)

    def take(self, batch: dict[str, Points], theta: Tensor, step: int) -> None:
        walled = declared(self.value.model).walled
        inside, others = rows_for(self.scaled, max(len(theta), self.least), walled)
        unit = parallel.world_size() ** -0.5 / self.value.spread
        interior = self._interior(batch["interior"], inside, theta)
        chosen = {"interior": interior.weighted(unit / len(interior.state) ** 0.5)}
        offered = sum(len(points.state) for kind, points in batch.items() if kind != "interior")
        for kind, points in batch.items():
            if kind != "interior" and others:
                count = max(1, len(points.state) * others // offered)
                chosen[kind] = points.take(slice(count)).weighted(
                    unit / min(others, offered) ** 0.5
                )
        super().take(chosen, theta, step)
        if self._tempered:
            self._temper(theta)

    def _temper(self, theta: Tensor) -> None:
        """Let far-off interior rows count by their size, and not by its square (Huber, 1964)."""
        rows = self.groups["interior"]
        size = rows.errors(self.values(theta)[0]).norm(dim=1)
        rows.points = rows.points.weighted((1 + (size / size.mean()).nan_to_num(0) ** 2) ** -0.25)

    def loss(self, errors: Tensor) -> Tensor:
        return self.total(errors) * self.value.spread**2

    def _interior(self, points: Points, count: int, theta: Tensor) -> Points:
        points = points.take(slice(CANDIDATES * count))
        if self._spares_walls:
            # Walkers spend little time beside a wall that absorbs them. Counted in full, the
            # residuals there would keep a layer or a corner's singularity from forming.
            depth = -self.scaled.domain.distance(self.scaled.frame.position(points.state))
            points = points.weighted((depth / (0.1 * self.scaled.thickness)).clamp(0.01, 1))
        if not has_few_inputs(self.scaled) or len(points.state) < 2 * count:
            return points.take(slice(count))
        rows = self._group("interior", points)
        size = rows.errors(self._read(self._use(theta), rows)).norm(dim=1)
        density = 0.5 + 0.5 * (size / size.mean()).nan_to_num(1)
        # A draw without replacement (Efraimidis and Spirakis, 2006). The candidates are random
        # already, so evenly spread numbers serve for its own.
        turns = torch.arange(1, len(size) + 1, device=size.device, dtype=size.dtype) * _GOLDEN % 1
        picks = (turns.log() / density).topk(count).indices
        return points.take(picks).weighted(density[picks].rsqrt())
