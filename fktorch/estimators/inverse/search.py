"""Gauss-Newton on the readings. It says what to solve next, and is told the solution.

Each step goes to the posterior mean of the linearised problem. Once steps are small beside the
errors, fields get more coefficients, or the solver more work, for as long as that would matter.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.inverse import findings
from fktorch.estimators.inverse.comparison import Comparison
from fktorch.estimators.inverse.differences import Differences, Sizes
from fktorch.estimators.inverse.misfit import pull, widening
from fktorch.estimators.inverse.posterior import Block, Normal, Posterior, posterior, unseen
from fktorch.estimators.inverse.prior import Prior, Shape
from fktorch.formulas.tables.profile import Profile
from fktorch.problems.inverse.inference import Estimates
from fktorch.problems.inverse.layout import Layout, must_be_positive, wall_values
from fktorch.problems.problem import Problem

#: By dimension, the coefficients that fields get in turn, with a tangent and by differences.
_SIZES, _FEW = ((35, 131), (169, 400, 841), (216, 512, 1000)), (14, 25, 64)
#: Fields get more once the readings determine this share of those that they see.
_CROWDED = 0.22
#: The longest step of a logarithm, and the most steps, and refused ones in a row, at one size.
_LONGEST, _MOST_STEPS, _MOST_REFUSED = 2.0, 24, 4
#: A step is small below these shares of a constant's standard error, and of a field's.
_SMALL, _SMALL_IN_FIELD = 0.1, 0.35
#: A field's step is taken as if the noise were at least this share of the present residuals.
_ANNEALING = 0.15
#: The share of a standard error that the solver's error may cause, and the least that is asked.
_SOLVER, _FINEST = 0.3, 1e-7
#: The work of a solve at first, and its growth.
_QUOTA, _GROWTH = 0.25, 3.0

#: Gives rows [n] of the points [R, D], with the derivatives [n, m, ·] in these fields' coefficients.
Changes = Callable[[list[Profile], Tensor], Iterator[tuple[Tensor, Tensor]]]


class Solved(NamedTuple):
    values: Tensor  # [R, m]  at the comparison's points
    errors: Tensor  # [m]  about the root mean square error of each component
    relative: float
    #: Whether more work would have lowered that.
    improvable: bool


@dataclass
class Progress:
    """Where a search stands, in plain data."""

    positive: list[bool]
    #: The sizes of the fields that are still to come, the present one first; see `Layout`.
    sizes: list[int]
    #: The best numbers so far, and those at which to solve next.
    theta: Tensor
    trial: Tensor
    #: "start" takes the trial whatever it gives, and "step" only if it is better. "difference" is a
    #: turn of the `Differences`, and "update" needs no solve. A search is "over" or "done", of
    #: which only the second can go on.
    task: str = "start"
    solved: Any = None
    differences: dict[str, Any] = field(default_factory=dict)
    #: The error that a solve aims at, and its most work.
    tolerance: float = 2e-3
    quota: float = _QUOTA
    #: The last update's `Posterior` and grams, the longest step [P] allowed, and the fields' shapes.
    posterior: Any = None
    grams: Any = None
    limits: Any = None
    shapes: Any = None
    steps: int = 0
    refused: int = 0
    #: Whether the steps have come to rest, at any accuracy.
    settled: bool = False
    found: dict[str, Any] = field(default_factory=dict)


class Search:
    """It keeps nothing but what it can work out again, beside the `Progress` that it is given.

    Args:
        tangent: Whether `update` will be given the changes in fields.
    """

    def __init__(self, problem: Problem, tangent: bool) -> None:
        assert problem.inference is not None
        self.problem, self._inference, self._tangent = problem, problem.inference, tangent
        self._known: dict[tuple[Any, ...], tuple[Layout, list[Block]]] = {}

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.problem)

    def begin(self, earlier: Estimates) -> Progress:
        """From these estimates, and from the guesses for any others."""
        sought, dim = self._inference.sought, self.problem.dim
        fields = [each for each in sought if each.kind == "field"]
        sizes = [0] * any(s.guess is None and not s.walls and s.name not in earlier for s in fields)
        if fields:
            sizes += (
                [n // len(fields) for n in _SIZES[dim - 1]] if self._tangent else [_FEW[dim - 1]]
            )
        blank = self._inference.low[:0]
        state = Progress(
            [must_be_positive(self.problem, s) for s in sought], sizes or [0], blank, blank
        )
        self._enter(state, earlier)
        return state

    def layout(self, positive: list[bool], size: int) -> Layout:
        return self._parts(positive, size)[0]

    def solved(self, state: Progress, solved: Solved | None) -> bool:
        """Take the solution at the trial, or None if there is none. Says if that is now the best."""
        differences, (layout, _) = Differences(**state.differences), self._of(state)
        better = state.task == "start" and solved is not None
        if state.task == "difference":
            change = (solved or Solved(*state.solved)).values - state.solved[0]
            better = differences.take(state.theta, change, solved and self._sizes(state, solved))
        elif state.task == "step" and solved and (ratio := self._gain(state, solved)) is not None:
            better, state.refused, state.limits = True, 0, state.limits * 2.5
            moved = state.trial - state.theta
            if ratio < 0.3 or differences.two_sided or len(differences.places) < layout.size:
                if differences.moved_far(state.trial):
                    differences.restart()
            elif (moved[differences.places].abs() > differences.steps).any():
                differences.follow(moved, solved.values - state.solved[0])
        if better:
            assert solved is not None
            state.theta, state.solved = state.trial, list(solved)
        elif state.task != "difference":
            self._refuse(state, differences, solved is None)
            if state.task == "step":
                return False
        self._next(state, differences)
        return better

    def update(self, state: Progress, changes: Changes) -> None:
        """Linearise at the best numbers, note what is known there, and choose what comes next."""
        (layout, blocks), comparison = self._of(state), self.comparison
        solved, differences = Solved(*state.solved), Differences(**state.differences)
        columns, blind = self._columns(state, differences)
        if differences.pending:
            self._next(state, differences)
            return
        slopes = self._changes(state, differences, columns, changes)
        normal, watched = comparison.normal(layout, state.theta, solved.values, slopes)
        errors = comparison.picked(solved.errors.expand(len(comparison.taken), -1))
        misfits = normal.squares(0 * state.theta).div(normal.counts).sqrt()
        least = comparison.rms(errors).maximum(1e-10 * comparison.sizes).clamp_min(1e-150)
        fields = any(block.prior for block in blocks)
        floor = least.maximum(_ANNEALING * misfits * fields)
        noise = misfits if state.posterior is None else state.posterior[2].minimum(2 * misfits)
        shapes = [shape and Shape(*shape) for shape in state.shapes]
        found = posterior(normal, state.theta, blocks, floor, noise, shapes)
        many = max(float(found.determined.sum()) * fields, 1.0)
        pulled = pull((errors * comparison.weights / found.noise).flatten())
        factor = 1 + pulled**2 / many
        if not (comparison.stated & (found.noise == 1)).all():
            factor *= widening(float(normal.counts.sum() - found.determined.sum())) ** 2
        found = found._replace(covariance=found.covariance * factor)
        state.shapes = [choice and list(choice.shape) for choice in found.choices]
        state.posterior, state.grams = list(found[:4]), normal.grams
        state.found = self._findings(state, normal, found, watched, errors, blind)
        wanted = _SOLVER * math.sqrt(many) / max(pulled, 1e-300) * solved.relative
        state.tolerance = min(max(wanted, _FINEST), 2e-3)
        stuck = state.steps >= _MOST_STEPS or state.refused >= _MOST_REFUSED
        if not (stuck or self._is_small(state, normal, found, factor)):
            self._step(state)
        elif differences.moved_far(state.theta):
            differences.restart()
            self._next(state, differences)
        else:
            self._rest(state, normal, found, stuck)

    def sharpen(self, state: Progress) -> None:
        """Solve again at the best numbers, with more work if the last solve used all of its own."""
        relative = Solved(*state.solved).relative
        state.quota *= _GROWTH if state.task == "done" or state.settled else 1
        state.tolerance = min(state.tolerance, relative / 4)
        state.task, state.trial, state.refused = "start", state.theta, 0
        state.steps = min(state.steps, _MOST_STEPS - 3)

    def _enter(self, state: Progress, estimates: Estimates) -> None:
        """Begin at the first of the sizes."""
        (layout, blocks), places, whole = self._of(state), list[int](), list[bool]()
        theta, sizes, logarithmic = layout.numbers(estimates), list[float](), list[bool]()
        for piece, block in zip(layout.pieces, blocks, strict=True):
            earlier = piece.sought.name in estimates and state.shapes is None
            if block.prior and piece.sought.walls and not (earlier or any(state.shapes or ())):
                theta[piece.place] = block.prior.mean
            if piece.is_single or not self._tangent:
                own = range(piece.place.start, piece.place.stop)
                places, whole = [*places, *own], whole + [piece.is_single] * len(own)
                field = layout.estimates(theta)[piece.sought.name]
                size = (
                    float(field.spline.coefficients.abs().max())
                    if isinstance(field, Profile)
                    else abs(field)
                )
                sizes, logarithmic = (
                    sizes + [size] * len(own),
                    logarithmic + [piece.positive] * len(own),
                )
        state.theta = state.trial = theta
        state.differences = vars(
            Differences.of(places, logarithmic, whole, theta.new_tensor(sizes))
        )
        state.task, state.steps, state.refused = "start", 0, 0
        state.limits, state.shapes = (
            torch.full_like(theta, math.inf),
            state.shapes or [None] * len(blocks),
        )

    def _next(self, state: Progress, differences: Differences) -> None:
        state.differences, state.task = (
            vars(differences),
            "difference" if differences.pending else "update",
        )
        state.trial = differences.trial(state.theta) if differences.pending else state.theta

    def _step(self, state: Progress) -> None:
        """Levenberg and Marquardt's, as long as the limits allow."""
        (step, covariance, *_), limits = state.posterior, state.limits.clone()
        for piece in (piece for piece in self._of(state)[0].pieces if piece.positive):
            limits[piece.place] = limits[piece.place].clamp_max(_LONGEST)
        limits = limits.minimum(1e3 * (step.abs() + covariance.diagonal().sqrt())).clamp_min(1e-150)
        sizes, ways = torch.linalg.eigh(covariance / limits / limits[:, None])
        own, damping = step / limits, 0.1 / float(sizes[-1])
        for _ in range(64):
            if own.abs().max() <= 1:
                break
            own = ways @ (ways.T @ (step / limits) / (1 + damping * sizes.clamp_min(0)))
            damping *= 2
        state.trial = state.theta + limits * own / own.abs().max().clamp_min(1)
        state.task, state.steps = "step", state.steps + 1

    def _refuse(self, state: Progress, differences: Differences, failed: bool) -> None:
        """Renew the derivatives if they are old, and otherwise try a shorter step."""
        if state.task == "start":  # A finer solve has failed, so the last one must do.
            state.task = "over"
            return
        if not failed and not differences.is_fresh(state.theta):
            differences.restart()
            state.task = "difference"
            return
        tried, state.limits = (state.trial - state.theta).abs(), state.limits.clone()
        for piece in self._of(state)[0].pieces:
            state.limits[piece.place] = tried[piece.place].max() / (6 if failed else 3)
        state.refused += 1
        if state.refused < _MOST_REFUSED:
            self._step(state)
            state.steps -= 1
        else:
            state.task = "update"

    def _rest(self, state: Progress, normal: Normal, found: Posterior, stuck: bool) -> None:
        """The steps have ended at this size and accuracy."""
        layout, blocks = self._of(state)
        seen = normal.weighted(found.noise).diagonal()[:-1]
        crowded = found.determined.sum() > _CROWDED * (seen > 1e-5 * seen.max()).sum()
        short = (
            b.prior and c and c.shape.length >= b.prior.lengths - 2
            for b, c in zip(blocks, found.choices, strict=True)
        )
        if len(state.sizes) > 1 and (
            not state.sizes[0] or crowded or any(short) or state.found["misfit"]
        ):
            estimates, state.sizes = layout.estimates(state.theta), state.sizes[1:]
            self._enter(state, estimates)
            return
        solved, now = Solved(*state.solved), normal.squares(0 * found.step)
        left = ((now - normal.squares(found.step)) / normal.counts).clamp_min(0).sqrt()
        far = (left > (0.5 * found.noise).maximum(2e-3 * self.comparison.spreads)).any()
        state.settled = not (stuck and far)
        if solved.improvable and solved.relative > 1.5 * state.tolerance:
            self.sharpen(state)
        else:
            state.task = "done" if solved.improvable else "over"

    def _is_small(self, state: Progress, normal: Normal, found: Posterior, factor: float) -> bool:
        shares, layout = found.step.square() / found.covariance.diagonal(), self._of(state)[0]
        rough = any(p.guess and p.is_single for p in layout.pieces)  # It is only a start.
        small = 1.0 if rough else _SMALL if layout.size == len(layout.pieces) else _SMALL_IN_FIELD
        seen = found.step @ normal.weighted(found.noise)[:-1, :-1] @ found.step / factor
        each = (shares[piece.place].nan_to_num(0).mean() for piece in layout.pieces)
        return bool(max(seen / found.determined.sum().clamp_min(1), *each) < small**2)

    def _gain(self, state: Progress, solved: Solved) -> float | None:
        """The fall in χ² over that which was foreseen, unless the step is to be refused."""
        comparison, (layout, _), noise = self.comparison, self._of(state), state.posterior[2]
        normal, moved = (
            Normal(state.grams, comparison.counts, comparison.stated),
            state.trial - state.theta,
        )
        before, foreseen = (float(normal.squares(each) @ noise**-2) for each in (0 * moved, moved))
        residuals = comparison.residuals(solved.values, layout.estimates(state.trial))
        after = float((comparison.rms(residuals) / noise).square() @ comparison.counts)
        errors = comparison.picked(
            solved.errors.maximum(state.solved[1]).expand(len(residuals), -1)
        )
        pulled = pull((errors * comparison.weights / noise).flatten())
        # A prior may take a step away from the readings, and the solver's errors move χ² too.
        slack = (
            0.5
            + 2 * pulled
            + pulled**2
            + 0.5 * max(foreseen - before, 0)
            + 0.1 * float(state.posterior[3].sum())
        )
        if not after < max(before, foreseen) + slack:
            return None
        return (before - after + slack) / (max(before - foreseen, 0) + slack)

    def _sizes(self, state: Progress, solved: Solved) -> Sizes:
        comparison, layout, base = self.comparison, self._of(state)[0], Solved(*state.solved)
        before = comparison.residuals(base.values, layout.estimates(state.theta))
        after = comparison.residuals(solved.values, layout.estimates(state.trial))
        errors = comparison.picked(base.errors.maximum(solved.errors).expand(len(before), -1))
        unit = comparison.spreads.maximum(comparison.rms(before)).clamp_min(1e-300)
        tables = [*map(comparison.rms, (after - before, errors)), comparison.spreads]
        tables += map(comparison.rms, (before, after))
        return Sizes(*(float((each / unit).norm()) for each in tables))

    def _columns(
        self, state: Progress, differences: Differences
    ) -> tuple[Tensor | None, list[int]]:
        """The differences with no part in directions that they cannot see, and the numbers in those."""
        if (columns := differences.columns) is None:
            return None, []
        comparison = self.comparison
        table = comparison.picked(columns[: len(comparison.taken)])
        table = (
            table * (comparison.weights / comparison.spreads.clamp_min(1e-300))[..., None]
        ).flatten(0, 1)
        ways, norms = differences.blind(table), table.norm(dim=0)
        if set(comparison.readings.columns) - set(
            self._inference.columns
        ):  # A field's own readings may see them.
            ways = ways[:, :0]
        blind = (ways.abs() > 0.05).any(1) | (norms == 0)
        norms = norms.where(norms > 0, 1)
        columns = columns - (columns / norms) @ ways @ ways.T * norms
        return columns, [place for place, own in zip(differences.places, blind, strict=True) if own]

    def _changes(
        self, state: Progress, differences: Differences, columns: Tensor | None, changes: Changes
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """In all the numbers."""
        layout, points, values = self._of(state)[0], self.comparison.points, state.solved[0]
        pieces = [p for p in layout.pieces if p.place.start not in differences.places]
        estimates: Any = layout.estimates(state.theta)
        places = [n for piece in pieces for n in range(piece.place.start, piece.place.stop)]
        chunks = torch.arange(len(points), device="cpu").split(2**14)
        parts = (
            changes([estimates[p.sought.name] for p in pieces], points)
            if pieces
            else ((rows, None) for rows in chunks)
        )
        for rows, own in parts:
            found = values.new_zeros(len(rows), values.shape[1], layout.size)
            if own is not None:
                found[..., places] = own
            if columns is not None:
                found[..., differences.places] = columns[rows]
            yield rows, found

    def _findings(
        self,
        state: Progress,
        normal: Normal,
        found: Posterior,
        watched: Tensor,
        errors: Tensor,
        blind: list[int],
    ) -> dict[str, Any]:
        (layout, blocks), comparison = self._of(state), self.comparison
        estimates, unknowns = layout.estimates(state.theta), {}
        covariance = found.covariance + found.step.outer(found.step)
        x = comparison.watched[:, : self.problem.dim]
        for number, (piece, block) in enumerate(zip(layout.pieces, blocks, strict=True)):
            own, block_covariance = (
                estimates[piece.sought.name],
                covariance[piece.place, piece.place],
            )
            if not isinstance(own, Profile):
                entry = findings.of_constant(
                    piece, own, float(block_covariance), piece.place.start in blind
                )
            elif block.prior is not None and (choice := found.choices[number]) is not None:
                left = unseen(normal, state.theta, blocks, found, number)
                entry = findings.of_field(self.problem, piece, own, block_covariance, left, x)
                entry["length"] = block.prior.length(choice.shape)
            else:
                entry = {"kind": "field", "vague": False}
            unknowns[piece.sought.name] = entry
        residuals = comparison.residuals(state.solved[0], estimates)
        cautions = findings.cautions(comparison, residuals, errors, found.determined, unknowns)
        noise = found.noise / comparison.rms(torch.ones_like(residuals))
        return {
            "unknowns": unknowns,
            "noise": dict(zip(comparison.readings.columns, noise.tolist(), strict=True)),
            "watched": comparison.watched,
            "deviations": (watched @ covariance * watched).sum(2).clamp_min(0).sqrt(),
            "cautions": cautions,
            "misfit": len(cautions) > any(each["vague"] for each in unknowns.values()),
        }

    def _of(self, state: Progress) -> tuple[Layout, list[Block]]:
        return self._parts(state.positive, state.sizes[0])

    def _parts(self, positive: list[bool], size: int) -> tuple[Layout, list[Block]]:
        if (key := (*positive, size)) not in self._known:
            layout, blocks, frame = (
                Layout(self._inference, positive, size),
                [],
                self.problem.scaled.frame,
            )
            for piece in layout.pieces:
                prior = None
                if piece.guess is not None and not piece.is_single:
                    periods = frame.position(frame.period) * frame.scale
                    prior = Prior(piece.guess, wall_values(self.problem, piece), periods)
                blocks.append(Block(piece.place, piece.positive, prior))
            self._known[key] = layout, blocks
        return self._known[key]
