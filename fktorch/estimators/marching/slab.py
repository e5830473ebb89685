"""Steps in time on one set of polytopes, for as long as those resolve u."""

import math
from functools import partial
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.attention import Attention
from fktorch.estimators.marching.allowance import ErrorAllowance, local_scales
from fktorch.estimators.marching.evolution import Evolution
from fktorch.estimators.marching.roughness import Gauge, Roughness
from fktorch.estimators.marching.storage import State
from fktorch.estimators.marching.timetable import Timetable
from fktorch.estimators.terms import Iterate
from fktorch.problems.knots import BRACKET

#: The most steps of a slab, and the share of the time since a jump below which steps make no way.
_MOST_STEPS, _SHORTEST = 64, 1e-11
_SOARING = 1e3
#: Steps whose squared error in space is over so many times the allowed say little of what follows.
_HOPELESS = 1e4
#: Below this share of it, fewer polytopes would do.
_SPARE = 2e-3
#: A slab may always take this work, or six times that of setting it up.
_BRIEF = 0.3
#: The highest terms in space exceed the error about so many times, as those in time do too.
_SURPLUS = 3.0
#: The share of the horizon within which a young error must have faded.
_SOON = 0.01
#: How fast steps may grow again after Newton's method has failed.
_RECOVERY = 1.15


class Step(NamedTuple):
    end: float
    stages: Iterate
    #: [s + 1, P, n] and [s + 1, S] at its start and its stages.
    coefficients: Tensor
    strengths: Tensor


class Slab:
    """Once the polytopes fail, it goes on a little, to see where they are to be cut.

    Args:
        span: The length of the first step that is tried. Times run from 0 to 1.
        ceiling: The longest step for which Newton's method is expected to converge.
        slack: A factor on the allowed error in space, where polytopes cannot be cut further.

    Attributes:
        steps: Those that are kept. `state` and `time` are at their end.
        roughness: The worst of the last step that was kept, and of any after it.
        failed: Whether the polytopes failed; `stuck`, whether the steps have shrunk to nothing.
        used: The integrals of the squared shares of the tolerance that space and time took.
        weights: [P] the most that an error in each polytope has counted for.
        decay: The usual ratio of a step's highest term in time to the one below.
    """

    def __init__(
        self,
        evolution: Evolution,
        timetable: Timetable,
        allowance: ErrorAllowance,
        state: State,
        time: float,
        span: float,
        slack: float,
        ceiling: float,
    ) -> None:
        self._evolution, self._timetable, self._allowance = evolution, timetable, allowance
        self._form, self.gauge, self._slack = evolution.form, Gauge(evolution.form), slack
        self.state, self.time, self.span = state, time, span
        self._horizon = self._form.model.frame.horizon or 1.0
        self.steps: list[Step] = []
        self.roughness: Roughness | None = None
        self.failed = self.stuck = False
        self.used, self.ceiling = [0.0, 0.0], ceiling
        self._decays, self._waste, self._last_span = list[float](), 0.0, span
        self._wanted, self._error = span, 0.0
        self.weights = torch.zeros_like(self.gauge.volumes)
        ones = torch.ones_like(state.strengths).diag()
        singular = [self._form.volume.trace.singular(row).value for row in ones]
        self._singular = self._form.projected(torch.stack(singular)) if singular else None

    @property
    def decay(self) -> float | None:
        return median(self._decays) if len(self._decays) > 2 else None

    @property
    def soars(self) -> bool:
        """Whether the steps that were kept, and not only failed ones, had shrunk to nothing."""
        return self.span < _SOARING * self._shortest(self.time)

    def run(self, misfit: Tensor, setup: float, lavish: bool) -> None:
        """
        Args:
            misfit: [P] the squared error with which the polytopes hold the start.
            setup: The work that new polytopes take. It looks ahead for about as much.
            lavish: Whether there may be far more polytopes than are needed.
        """
        evolution, state, time, span = self._evolution, self.state, self.time, self.span
        last, until = None, max(_BRIEF, 6 * setup)
        while time < 1 and len(self.steps) < _MOST_STEPS:
            taken = self._step(state, time, span, last)
            if taken is None:
                self.stuck = not self.failed
                return
            last, span, allowed, variation = taken
            end = last.stages.moment(-1)
            found = self.gauge.roughness(end, allowed := allowed * self._slack * _SURPLUS)
            if self.roughness is None:
                young = self._allowance.share(self._age(last.end, time)) / self._allowance.tolerance
                lasting = (young / self._fading(end)).clamp_min(1)
                found.terms.add_(misfit * (lasting * _SURPLUS / allowed).square())
            evolution.work += 1.5e-3 + 2e-8 * self._form.weight.numel()
            state, time, total = evolution.storage.state(end), last.end, float(found.errors.sum())
            if not (self.failed or total <= 1):
                self.failed, until = True, evolution.work + setup + evolution.factor_work
                self.span = self.span if self.steps else span
            self.roughness = found.worst(self.roughness if self.failed else None)
            if not self.failed:
                shares = total * self._slack**2, self._error**2
                self.used = [
                    part + each * (time - self.time)
                    for part, each in zip(self.used, shares, strict=True)
                ]
                self.steps.append(last)
                # The next slab needs new factors in any case.
                self.state, self.time, self.span = state, time, max(span, 0.8 * self._wanted)
                self._allowance.record(time, variation)
            spare = lavish and total < _SPARE and evolution.work > 2 * setup
            if (
                evolution.work > until + 2 * evolution.factor_work * (not self.failed)
                or spare
                or not total < _HOPELESS
            ):
                return

    def _step(
        self, state: State, time: float, span: float, last: Step | None
    ) -> tuple[Step, float, Tensor, float] | None:
        """A step that meets the tolerance in time, the next one's length, the allowed error [P],
        and u's variation.
        """
        evolution, gauge, scheme = self._evolution, self.gauge, self._evolution.scheme
        (begin, stop), degree = self._timetable.between(time), len(scheme.nodes)
        longest, work = self._timetable.longest(time, degree), evolution.work
        blank = self._form.blank(
            scheme.nodes.new_tensor(self._horizon * min(time + 2 * BRACKET, 1))
        )
        here = blank._replace(coefficients=state.coefficients, strengths=state.strengths)
        spread, weights = gauge.variation, torch.ones_like(gauge.volumes)
        if self._form.body.scaled.focus is not None:
            attention = Attention(self._form, state.coefficients, time)
            spread, weights = attention.spread, attention.weights
        self.weights = self.weights.maximum(weights)
        mean, variation = spread(self._whole(state.coefficients, state.strengths))
        scale = self._allowance.scale(time, mean, max(variation, self._allowance.latest))
        left = self._horizon * (1 - time)
        scales = local_scales(self._form, evolution.storage, gauge, here, scale, left) / scale
        least, scales = float(scales.min()), scales / weights
        tried = False
        while span > self._shortest(time):
            span = min(span, longest)
            span = (stop - time) / math.ceil((stop - time) / span - 1e-6)
            end = stop if stop - time < 1.5 * span else time + span
            times = (time + span * scheme.nodes).clamp_max(
                stop - (2 * BRACKET if stop < 1 else 1e-15)
            )
            share = self._allowance.share(self._age(end, time))
            guess = self._guess(state, last if time > begin else None, span)
            norm = partial(gauge.norm, share * scale * scales)
            stages = evolution.step(state, self._horizon * times, self._horizon * span, guess, norm)
            again, tried = tried, True
            if stages is None:
                self.ceiling, span = span / 2, span / 2.5
                continue
            nodes = (torch.cat([a[None], b]) for a, b in zip(state[:2], stages[:2], strict=True))
            step = Step(end, stages, *nodes)
            whole = self._whole(step.coefficients, step.strengths)
            shift, change = spread(whole[-1] - whole[0])
            variation = max(spread(whole[-1])[1], math.hypot(shift, change) * least**0.5)
            allowed = share * scales * self._allowance.scale(end, mean, variation)
            terms = (scheme.terms[-2:] @ whole.flatten(1)).view(2, *whole.shape[1:])
            below, error = (gauge.norm(allowed, term) / (2 * degree + 1) ** 0.5 for term in terms)
            if time == begin:  # The jump itself is in that term, and not in the step's end.
                error /= _SURPLUS
            wanted = span * min(10.0, 0.9 * max(error, 1e-30) ** (-1 / degree))
            if error <= 1:
                self._error = error
                self._decays += [error / below] if error > 0.01 else []
                if again and last is not None:  # Steps that had to shrink may well go on so.
                    wanted = min(wanted, span * max(0.2, min(1.0, span / self._last_span)))
                self._last_span, self.ceiling = span, self.ceiling * _RECOVERY
                wanted = min(wanted, max(span, self.ceiling))
                return (
                    step,
                    self._next_span(span, wanted, evolution.work - work),
                    allowed,
                    variation,
                )
            span = min(span / 1.5, max(wanted, span / 30) * (0.9 if time > begin else 0.3))
        return None

    def _fading(self, at: Iterate) -> Tensor:
        """[P] by how much diffusion soon lessens an error in the start."""
        form = self._form
        k = form.volume.conductivity(at).diagonal(dim1=-2, dim2=-1).amin(-1).mean(1)
        steepness = form.model.degree * form.model.axes.abs().amax((1, 2)) / form.model.frame.scale
        rate = k / self._evolution.storage.capacity(at).mean(1) * steepness.square()
        return 1 + _SOON * self._horizon * rate.nan_to_num(0)

    def _age(self, end: float, time: float) -> float:
        """The share of the time between the data's jumps at which a step ends."""
        begin, stop = self._timetable.between(time)
        return (end - begin) / (stop - begin)

    def _shortest(self, time: float) -> float:
        begin, stop = self._timetable.between(time)
        return max(_SHORTEST * max(time - begin, 1e-4 * (stop - begin)), 64 * math.ulp(time))

    def _next_span(self, span: float, wanted: float, work: float) -> float:
        """A longer step needs new factors, so it waits until the short ones have cost as much."""
        self._wanted = wanted
        self._waste += self._step_work(work) * max(0.0, 1 - span / wanted)
        cost = self._evolution.factor_work if self._evolution.keeps_factors else 0.0
        if 0.92 * span <= wanted and (wanted < 1.2 * span or self._waste < 0.6 * cost):
            return span
        self._waste = 0.0
        return wanted * (0.8 if cost > self._step_work(work) else 1)

    def _step_work(self, work: float) -> float:
        factors = self._evolution.factor_work
        return (
            2e-3 + 2e-8 * self._form.weight.numel() + (work - factors if work > factors else work)
        )

    def _guess(self, state: State, last: Step | None, span: float) -> Tensor:
        """[s, P, n] the last step's polynomial, less the terms that would swing wildly."""
        scheme = self._evolution.scheme
        if last is None:
            return state.coefficients.expand(len(scheme.nodes), -1, -1)
        ahead = (scheme.nodes * span / self._last_span).clamp_max(2)
        table = scheme.extrapolation(ahead, 1 if self._evolution.coupled else 3)
        return (table @ last.coefficients.flatten(1)).view_as(last.coefficients[1:])

    def _whole(self, coefficients: Tensor, strengths: Tensor) -> Tensor:
        """With the polynomials that lie nearest to the point sources' part."""
        if self._singular is None:
            return coefficients
        return coefficients + (strengths @ self._singular.flatten(1)).view_as(coefficients)
