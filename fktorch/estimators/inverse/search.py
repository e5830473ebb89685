"""Gauss-Newton on the readings. It says what to solve next, and is told the solution.

Each step goes to the posterior mean of the linearised problem. Once steps are small beside the
errors, fields get more coefficients, or the solver more work, for as long as that would matter.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from fktorch.estimators.inverse.comparison import Comparison, Sizes
from fktorch.estimators.inverse.differences import Differences
from fktorch.estimators.inverse.findings import findings
from fktorch.estimators.inverse.given import wall_values
from fktorch.estimators.inverse.layout import Layout
from fktorch.estimators.inverse.linearised import Changes, Linearised, linearised
from fktorch.estimators.inverse.posterior import Block, Normal
from fktorch.estimators.inverse.prior import Prior
from fktorch.estimators.inverse.progress import ROUGH, Progress, Solved
from fktorch.estimators.inverse.signs import must_be_positive
from fktorch.problems.inverse.inference import Estimates
from fktorch.problems.problem import Problem

#: By dimension, the coefficients that fields get in turn, with a tangent and by differences.
_SIZES, _FEW = ((35, 131), (169, 400, 841), (216, 512, 1000)), (14, 25, 64)
#: The longest step of a logarithm, and the most steps, and refused ones in a row, at one size.
_LONGEST, _MOST_STEPS, _MOST_REFUSED = 2.0, 24, 5
#: A step must bring this share of the fall in χ² that was foreseen.
_LEAST_GAIN = 0.05
#: The share of a standard error that the solver's error may cause, and the least that is asked.
_SOLVER, _FINEST = 0.3, 1e-7
#: The growth of a solve's work, where that was not enough.
_GROWTH = 3.0
#: After a poor fit, each constant is tried at these powers of ten of itself.
_DECADES = (-1, 1, -2, 2, -4, 4, -6, 6, -0.5, 0.5, -0.25, 0.25, -0.12, 0.12)


class Search:
    """It keeps nothing but what it can work out again, beside the `Progress` that it is given.

    Args:
        tangent: Whether `update` will be given the changes in fields.
    """

    def __init__(self, problem: Problem, tangent: bool) -> None:
        assert problem.inference is not None
        self.problem, self._inference, self._tangent = problem, problem.inference, tangent
        self._known: dict[tuple[int, ...], tuple[Layout, list[Block]]] = {}

    @cached_property
    def comparison(self) -> Comparison:
        return Comparison(self.problem)

    def begin(self, earlier: Estimates) -> Progress:
        """From these estimates, and from the guesses for any others."""
        sought, axis, blank = self._inference.sought, self.problem.dim - 1, self._inference.low[:0]
        fields = [each for each in sought if each.kind == "field"]
        sizes = (
            [0]
            if any(s.guess is None and not s.walls and s.name not in earlier for s in fields)
            else []
        )
        if fields:
            sizes += [n // len(fields) for n in _SIZES[axis]] if self._tangent else [_FEW[axis]]
        positive = [must_be_positive(self.problem, each) for each in sought]
        state = Progress(positive, sizes or [0], blank, blank, shapes=[None] * len(sought))
        self._enter(state, earlier, [s.name for s in fields if s.name not in earlier])
        return state

    def layout(self, positive: list[bool], size: int) -> Layout:
        return self._parts(positive, size)[0]

    def solved(self, state: Progress, solved: Solved | None) -> bool:
        """Take the solution at the trial, or None if there is none. Says if it is now the best."""
        differences = Differences(**state.differences)
        if state.task == "restart":
            return self._restarted(state, solved)
        if state.task == "variant":
            assert state.variants is not None
            state.variants = state.variants[1:]
            self._conclude(state)
            return False
        if state.task == "difference":
            change = (solved or state.best).values - state.best.values
            differences.take(state.theta, change, solved and self._sizes(state, solved))
            self._next(state, differences)
            return False
        gain = 1.0 if solved is None or state.task == "start" else self._gain(state, solved)
        if solved is None or gain is None:
            self._refuse(state, differences, failed=solved is None)
            return False
        if state.task == "step":
            state.refused, state.limits = 0, state.limits * 2.5
            if (
                gain > 0.3
                and len(differences.places) == len(state.theta)
                and not differences.two_sided
            ):
                differences.follow(state.trial - state.theta, solved.values - state.best.values)
            elif differences.moved_far(state.trial):
                differences.restart()
        state.theta, state.solved = state.trial, list(solved)
        self._next(state, differences)
        return True

    def update(self, state: Progress, changes: Changes) -> None:
        """Linearise at the best numbers, note what is known there, and choose what comes next."""
        differences = Differences(**state.differences)
        fit = linearised(self.comparison, *self._of(state), state, differences, changes)
        if fit is None:
            self._next(state, differences)
            return
        state.shapes = [choice and list(choice.shape) for choice in fit.posterior.choices]
        state.posterior, state.grams = list(fit.posterior[:4]), fit.normal.grams
        state.found = findings(self.problem, self.comparison, fit)
        wanted = _SOLVER / max(fit.solver_share, 1e-300) * state.best.relative
        state.tolerance = min(max(wanted, _FINEST), ROUGH)
        stuck = state.steps >= _MOST_STEPS or state.refused >= _MOST_REFUSED
        if not (stuck or fit.is_at_rest()):
            self._step(state)
            state.steps += 1
        elif differences.moved_far(state.theta):
            differences.restart()
            self._next(state, differences)
        else:
            self._rest(state, fit, stuck)

    def sharpen(self, state: Progress) -> None:
        """Solve again at the best numbers, with more work if the last solve used all of its own."""
        state.quota *= _GROWTH if state.best.work > state.quota / 2 else 1
        state.tolerance = min(state.tolerance, state.best.relative / 2)
        state.task, state.trial, state.refused = "start", state.theta, 0
        state.steps = min(state.steps, _MOST_STEPS - 3)

    def _enter(self, state: Progress, estimates: Estimates, unstarted: list[str]) -> None:
        """Begin at the first of the sizes. Fields that are `unstarted` take any walls' values."""
        layout, blocks = self._of(state)
        theta = layout.numbers(estimates)
        for piece, block in zip(layout.pieces, blocks, strict=True):
            if block.prior and piece.sought.walls and piece.sought.name in unstarted:
                theta[piece.place] = block.prior.mean
        state.theta, state.settled = theta, False
        self._afresh(state)
        state.task, state.trial = "start", theta

    def _afresh(self, state: Progress) -> None:
        state.steps, state.refused, state.limits = 0, 0, torch.full_like(state.theta, math.inf)
        for piece in self._of(state)[0].pieces:
            # A guess says what size a constant has. With none, it may be any.
            if piece.guess is None and piece.sought.guess and not piece.positive:
                state.limits[piece.place] = (
                    max(abs(piece.sought.guess), abs(float(state.theta[piece.place]))) / 2
                )
        self._next(state, Differences.of(self._of(state)[0], state.theta, not self._tangent))

    def _next(self, state: Progress, differences: Differences) -> None:
        state.differences = vars(differences)
        state.task = "difference" if differences.pending else "update"
        state.trial = differences.trial(state.theta) if differences.pending else state.theta

    def _limits(self, state: Progress) -> Tensor:
        limits = state.limits.clone()
        for piece in (piece for piece in self._of(state)[0].pieces if piece.positive):
            limits[piece.place] = limits[piece.place].clamp_max(_LONGEST)
        return limits

    def _step(self, state: Progress) -> None:
        step = _damped(state.posterior[0], state.posterior[1], self._limits(state))
        state.task, state.trial = "step", state.theta + step

    def _refuse(self, state: Progress, differences: Differences, failed: bool) -> None:
        """Renew the derivatives if they are old, and otherwise try a shorter step."""
        if state.task == "start":  # A finer solve has failed, so the last one must do.
            state.task = "over"
        elif not failed and not differences.is_fresh(state.theta):
            differences.restart()
            self._next(state, differences)
        else:
            wanted, state.limits = state.posterior[0].abs(), self._limits(state)
            for piece in self._of(state)[0].pieces:
                state.limits[piece.place].clamp_(max=wanted[piece.place].max())
            state.limits /= 6 if failed else 3
            state.refused += 1
            self._step(state)
            state.task = "step" if state.refused < _MOST_REFUSED else "update"

    def _rest(self, state: Progress, fit: Linearised, stuck: bool) -> None:
        """The steps have ended at this size and accuracy."""
        misfit, last = state.found["misfit"] and state.sizes[0] > 0, len(state.sizes) == 1
        if not last and state.sizes[0] and (misfit or fit.wants_detail()):
            return self._finer(state)
        state.settled = last or state.sizes[0] > 0
        state.settled &= not (stuck and fit.is_far(self.comparison))
        vague = any(own["vague"] for own in state.found["unknowns"].values())
        if state.restarts is None and (vague or (state.found["misfit"] and (last or stuck))):
            singles = [piece.place.start for piece in fit.layout.pieces if piece.is_single]
            state.restarts = [(place, power) for power in _DECADES for place in singles]
        if state.restarts:
            self._restart(state)
        elif not (last or state.sizes[0]):
            self._finer(state)
        else:
            if state.variants is None and state.settled:
                state.variants, state.stretch = fit.variants()
            self._conclude(state)
        return None

    def _conclude(self, state: Progress) -> None:
        """The variants are solved once, as soon as the steps have come to rest."""
        if state.variants is not None and len(state.variants):
            state.task, state.trial = "variant", state.theta + state.variants[0]
        elif state.best.improvable and state.best.relative > 1.5 * state.tolerance:
            self.sharpen(state)
        else:
            state.task = "done" if state.best.improvable else "over"

    def _finer(self, state: Progress) -> None:
        layout = self._of(state)[0]
        unstarted = [piece.sought.name for piece in layout.pieces if piece.is_single]
        state.sizes, state.restarts = state.sizes[1:], None
        self._enter(state, layout.estimates(state.theta), unstarted)

    def _restart(self, state: Progress) -> None:
        """A far start may see the readings, where a near one lies on a plateau or in a hollow."""
        assert state.restarts
        (place, power), layout = state.restarts[0], self._of(state)[0]
        piece = next(piece for piece in layout.pieces if piece.place.start == place)
        state.task, state.trial = "restart", state.theta.clone()
        if piece.positive:
            state.trial[place] += math.log(10) * power
        else:
            state.trial[place] = (float(state.trial[place]) or 1.0) * 10.0**power

    def _restarted(self, state: Progress, solved: Solved | None) -> bool:
        assert state.restarts
        (place, power), *others = state.restarts
        sizes = solved and self._sizes(state, solved)
        if solved and sizes and sizes.after < 0.99 * sizes.before - 3 * sizes.error:
            state.theta, state.solved = state.trial, list(solved)
            state.restarts, state.settled = None, False
            self._afresh(state)
            return True
        # Beyond a value with no solution, there is none either.
        state.restarts = [(n, p) for n, p in others if solved or n != place or p / power < 1]
        state.task = "update"
        if state.restarts:
            self._restart(state)
        return False

    def _gain(self, state: Progress, solved: Solved) -> float | None:
        """The fall in χ² over that which was foreseen, unless the step is to be refused."""
        comparison, layout, (*_, noise, determined) = (
            self.comparison,
            self._of(state)[0],
            state.posterior,
        )
        normal, moved = (
            Normal(state.grams, comparison.counts, comparison.stated),
            state.trial - state.theta,
        )
        before, foreseen = (float(normal.squares(each) @ noise**-2) for each in (0 * moved, moved))
        residuals = comparison.residuals(solved.values, layout.estimates(state.trial))
        after = float((comparison.rms(residuals) / noise).square() @ comparison.counts)
        pull = comparison.pull(solved.errors.maximum(state.best.errors), noise)
        # A prior may take a step away from the readings, and the solver's errors move χ² too.
        slack = 0.5 + 0.5 * max(foreseen - before, 0) + 0.1 * float(determined.sum())
        slack += 2 * pull + pull**2
        if not after < max(before + _LEAST_GAIN * (foreseen - before), foreseen) + slack:
            return None
        return (before - after + slack) / (max(before - foreseen, 0) + slack)

    def _sizes(self, state: Progress, solved: Solved) -> Sizes:
        comparison, layout = self.comparison, self._of(state)[0]
        before = comparison.residuals(state.best.values, layout.estimates(state.theta))
        after = comparison.residuals(solved.values, layout.estimates(state.trial))
        return comparison.sizes_of(before, after, solved.errors.maximum(state.best.errors))

    def _of(self, state: Progress) -> tuple[Layout, list[Block]]:
        return self._parts(state.positive, state.sizes[0])

    def _parts(self, positive: list[bool], size: int) -> tuple[Layout, list[Block]]:
        key = (*positive, size)
        if key not in self._known:
            layout, frame = Layout(self._inference, positive, size), self.problem.scaled.frame
            periods, blocks = frame.position(frame.period) * frame.scale, []
            for piece in layout.pieces:
                prior = None
                if piece.guess is not None and not piece.is_single:
                    prior = Prior(piece.guess, wall_values(self.problem, piece), periods)
                blocks.append(Block(piece.place, piece.positive, prior))
            self._known[key] = layout, blocks
        return self._known[key]


def _damped(step: Tensor, covariance: Tensor, limits: Tensor) -> Tensor:
    """Levenberg and Marquardt's step [P], as long as the limits allow."""
    limits = limits.minimum(1e3 * (step.abs() + covariance.diagonal().sqrt())).clamp_min(1e-150)
    own = step / limits
    if own.abs().max() <= 1:
        return step
    sizes, ways = torch.linalg.eigh(covariance / limits / limits[:, None])
    for damping in 0.1 / sizes[-1] * 2 ** torch.arange(64).to(sizes):
        own = ways @ (ways.T @ (step / limits) / (1 + damping * sizes.clamp_min(0)))
        if own.abs().max() <= 1:
            break
    return limits * own / own.abs().max().clamp_min(1)
