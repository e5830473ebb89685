"""The readings as a linear function of the numbers, about the best ones, and what that tells."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.inverse.comparison import Comparison
from fktorch.estimators.inverse.differences import Differences
from fktorch.estimators.inverse.layout import Layout
from fktorch.estimators.inverse.misfit import widening
from fktorch.estimators.inverse.posterior import Block, Normal, Posterior, posterior
from fktorch.estimators.inverse.prior import Shape
from fktorch.estimators.inverse.progress import Progress, Solved
from fktorch.formulas.tables.profile import Profile
from fktorch.randomness import make_generator, normal as gaussian

#: A field's step is taken as if the noise were at least this share of the present residuals.
_ANNEALING = 0.15
#: A step is small below these shares of a constant's standard error, and of a field's.
_SMALL, _SMALL_IN_FIELD = 0.1, 0.35
#: Fields want more coefficients once the readings determine this share of those that they see.
_CROWDED = 0.22
#: The most variants of a result that are solved, and their longest step in a logarithm.
_VARIANTS, _LINEAR = 5, 0.3
_CHUNK = 2**14

#: Gives rows [n] of the points [R, D], with derivatives [n, m, ·] in these fields' coefficients.
Changes = Callable[[list[Profile], Tensor], Iterator[tuple[Tensor, Tensor]]]


class Linearised(NamedTuple):
    layout: Layout
    blocks: list[Block]
    theta: Tensor
    solved: Solved
    normal: Normal
    #: Its covariance has been multiplied by the `inflation`.
    posterior: Posterior
    #: That is for a noise which is only estimated, and for the solver's error.
    inflation: float
    #: The most that this error could move the numbers, in their standard errors.
    solver_share: float
    watched: Tensor  # [K, m, P]  the derivatives at the watched points
    #: The places of numbers that the readings do not see, or not apart.
    blind: list[int]

    def is_at_rest(self) -> bool:
        """Whether the step is small beside the errors, in the readings and in each unknown."""
        found, pieces = self.posterior, self.layout.pieces
        small = _SMALL if self.layout.size == len(pieces) else _SMALL_IN_FIELD
        if any(piece.guess and piece.is_single for piece in pieces):  # That is only a start.
            small = 1.0
        shares = (found.step.square() / found.covariance.diagonal()).nan_to_num(0)
        seen = found.step @ self.normal.weighted(found.noise)[:-1, :-1] @ found.step
        seen = seen / self.inflation / found.determined.sum().clamp_min(1)
        return bool(max(seen, *(shares[piece.place].mean() for piece in pieces)) < small**2)

    def is_far(self, comparison: Comparison) -> bool:
        """Whether the step would still gain much, beside the noise and the readings' spread."""
        normal, (step, _, noise, *_) = self.normal, self.posterior
        gains = (normal.squares(0 * step) - normal.squares(step)) / normal.counts
        return bool((gains > (0.5 * noise).maximum(2e-3 * comparison.spreads).square()).any())

    def variants(self) -> tuple[Tensor, float]:
        """[V, P] steps whose effects on any quantity have squares that sum to about its variance,
        once divided by the factor. A few constants get one each, and otherwise they are drawn.
        """
        sizes, ways = torch.linalg.eigh(self.posterior.covariance)
        steps = (ways * sizes.clamp_min(0).sqrt()).T
        if len(steps) > _VARIANTS:
            draws = gaussian(make_generator(0, "variants"), _VARIANTS, len(steps))
            steps = draws @ steps * widening(_VARIANTS) / math.sqrt(_VARIANTS)
        logs = [steps[:, piece.place].abs().max() for piece in self.layout.pieces if piece.positive]
        # Long enough to stand out from the solver's errors, and short enough to act linearly.
        factor = min([1 + 3 * self.solver_share, *(_LINEAR / float(own) for own in logs)])
        return factor * steps, factor

    def wants_detail(self) -> bool:
        """Whether the fields' knots may be too few for what the readings show."""
        found = self.posterior
        seen = self.normal.weighted(found.noise).diagonal()[:-1]
        short = (
            block.prior and choice and choice.shape.length >= block.prior.lengths - 2
            for block, choice in zip(self.blocks, found.choices, strict=True)
        )
        return any(short) or bool(
            found.determined.sum() > _CROWDED * (seen > 1e-5 * seen.max()).sum()
        )


def linearised(
    comparison: Comparison,
    layout: Layout,
    blocks: list[Block],
    state: Progress,
    differences: Differences,
    changes: Changes,
) -> Linearised | None:
    """None if the `differences` turn out to need more solves."""
    theta, solved = state.theta, state.best
    columns, blind = _seen_part(comparison, differences)
    if differences.pending:
        return None
    slopes = _slopes(comparison, layout, state, differences.places, columns, changes)
    normal, watched = comparison.normal(layout, theta, solved.values, slopes)
    misfits, fields = (
        (normal.squares(0 * theta) / normal.counts).sqrt(),
        any(b.prior for b in blocks),
    )
    least = comparison.rms(comparison.spread_out(solved.errors)).maximum(1e-10 * comparison.sizes)
    least = least.maximum(_ANNEALING * misfits * fields).clamp_min(1e-100)
    noise = misfits if state.posterior is None else state.posterior[2].minimum(2 * misfits)
    found = posterior(
        normal, theta, blocks, least, noise, [own and Shape(*own) for own in state.shapes]
    )
    # The solver's error may all go to one constant, but a field's many numbers share it.
    share = comparison.pull(solved.errors, found.noise) / math.sqrt(
        max(float(found.determined.sum()) * fields, 1)
    )
    inflation = 1 + share**2
    if not (comparison.stated & (found.noise == 1)).all():
        inflation *= widening(float(normal.counts.sum() - found.determined.sum())) ** 2
    found = found._replace(covariance=found.covariance * inflation)
    return Linearised(
        layout, blocks, theta, solved, normal, found, inflation, share, watched, blind
    )


def _seen_part(comparison: Comparison, differences: Differences) -> tuple[Tensor | None, list[int]]:
    """The columns with no part in directions that they cannot see, and the numbers in those."""
    columns = differences.columns
    if columns is None:
        return None, []
    weights = comparison.weights / comparison.spreads.clamp_min(1e-300)
    table = (comparison.picked(columns[: len(weights)]) * weights[..., None]).flatten(0, 1)
    ways, norms = differences.blind(table), table.norm(dim=0)
    if comparison.reads_fields:  # Those may see what the solution does not.
        ways = ways[:, :0]
    blind = (ways.abs() > 0.05).any(1) | (norms == 0)
    norms = norms.where(norms > 0, 1)
    columns = columns - (columns / norms) @ ways @ ways.T * norms
    return columns, [place for place, own in zip(differences.places, blind, strict=True) if own]


def _slopes(
    comparison: Comparison,
    layout: Layout,
    state: Progress,
    differenced: list[int],
    columns: Tensor | None,
    changes: Changes,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows [n] of the comparison's points, with the derivatives [n, m, P] in all the numbers."""
    pieces = [piece for piece in layout.pieces if piece.place.start not in differenced]
    places = [n for piece in pieces for n in range(piece.place.start, piece.place.stop)]
    estimates: Any = layout.estimates(state.theta)
    parts: Any = (
        (rows, None) for rows in torch.arange(len(comparison.points), device="cpu").split(_CHUNK)
    )
    if pieces:
        parts = changes([estimates[piece.sought.name] for piece in pieces], comparison.points)
    for rows, own in parts:
        if columns is None:
            yield rows, own
            continue
        found = columns.new_zeros(len(rows), columns.shape[1], layout.size)
        found[..., differenced] = columns[rows]
        if own is not None:
            found[..., places] = own
        yield rows, found
