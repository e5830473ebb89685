"""A model's relative L2 error, measured without the exact solution.

The TD errors along a walk from x add up, on average, to u(x) − û(x). So the square of their mean
over a few walks, less its variance, is an unbiased estimate of the squared error there.
"""

import math
from functools import partial

import torch
from torch import Generator, Tensor

from fktorch.estimators.effort import Effort, evaluation_work, step_work
from fktorch.estimators.harmonic import split_control
from fktorch.estimators.linearised import FADING, ErrorProblem, stencil_size
from fktorch.estimators.stopping import hindsight
from fktorch.estimators.walking import Tally, run_walks
from fktorch.geometry.box import Box
from fktorch.models.compressed import CompressedMLP
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import layer_thickness
from fktorch.randomness import choose
from fktorch.samplers.landmarks import landmarks_of
from fktorch.walks.defaults import for_validation
from fktorch.walks.euler import Euler
from fktorch.walks.stepper import Stepper
from fktorch.walks.tail_states import tails_of
from fktorch.walks.tilts import Guided, Tilt

_ROUNDING = 1e-13
#: Residual walks take steps this many times Monte Carlo's, and at most so many.
_COARSER, _MOST_STEPS = 10, 600
#: The most steps of any other walk.
_LONGEST = 20_000
#: The most states from which starts are chosen, and the walks of a first round.
_POOL, _WALKS = 8192, 1024
#: With an obstacle, the error is usually this share of the bound that hindsight gives.
_SLACK = 0.7
#: A step that checks a model is about as much work as so many plain ones.
_STEPS_EACH = 4
#: The share of the horizon that counts as its end, and the least share of u's size there.
_ENDING, FADED = 0.1, 1e-3
#: A peak's error is usually a few times the mean square's. So the estimate is at least the miss
#: there over the first, and its upper end at least the largest miss at a landmark over the second.
_PEAK = 3.0, 6.0
TOO_LONG = "most walks had not ended when the estimate had to"


def walks_residuals(scaled: ScaledProblem, trained: Stepper) -> bool:
    """Whether the error is found from the model's residual, and not from its TD errors.

    That sees a far smaller error than noisy steps do, and linearises a forcing that depends on u.
    """
    return trained.infinitesimal or not scaled.statement.linear or bool(scaled.statement.normalize)


class _Walker:
    """Takes walks whose mean is u − û at their start."""

    def __init__(
        self,
        scaled: ScaledProblem,
        value: Value,
        trained: Stepper,
        generator: Generator,
        walk: float,
        rough: bool,
        effort: Effort,
    ) -> None:
        self.scaled, self._generator, self.effort = scaled, generator, effort
        #: The share of the last walks' weight that came to an end.
        self.ended = 1.0
        self.control: Value | None = None
        #: An error below this needs no closer measure.
        self.floor, self._most_steps = _ROUNDING, _MOST_STEPS // (4 if rough else 1)
        if walks_residuals(scaled, trained):
            # A flux's misfit and the residual beside it largely cancel, which magnifies the bias.
            coarser = _COARSER / (3 if scaled.walls.reflects else 1)
            self.scaled = ErrorProblem(scaled, value, generator, coarser)
            self._stepper: Stepper = self.scaled.stepper
            self.floor, reads = 3e-8, stencil_size(scaled) * (2 if scaled.statement.obstacle else 1)
        else:
            stepper = for_validation(scaled, trained, walk)
            self.control, self._stepper = value, stepper
            if not scaled.support.at_points:
                self.control, self._stepper = split_control(scaled, value, stepper)
            reads = 1 + self._stepper.step(scaled, scaled.probes[:1], generator).weight.numel()
        self._tilt = _tilt(scaled, value) if isinstance(self._stepper, Euler) else None
        #: The work of the model's values for one step of one walker.
        self.reading = reads * evaluation_work((self.control or value).model)
        self._growing = bool(
            self.scaled.discount(scaled.probes[:512].to(generator.device)).min() < -3
        )

    def qualified(self, estimate: ErrorEstimate) -> ErrorEstimate:
        """With a wider interval if few walks ended, or if a few that grew carry their mean."""
        slack = max(1.0, 0.5 / max(self.ended, 0.03)) * (3 if self._growing else 1)
        slack *= 1 + FADING * bool(self.scaled.statement.normalize)
        return estimate._replace(
            high=estimate.high * slack, doubt=self.doubt, sure=self.ended > 0.7
        )

    def affordable(self, work: float, most: int) -> int:
        """So many walks of a usual length take about this work."""
        steps = 200 if self.scaled.walls.reflects else 20
        return int(min(most, max(96, work / (steps * (self.reading + 2e-6)))))

    def stop(self, walkers: int) -> bool:
        """Count one step of so many, and say whether to give up."""
        work = _STEPS_EACH * step_work(self.scaled, walkers) + walkers * self.reading
        return self.effort.spend(work)

    @property
    def doubt(self) -> str | None:
        return TOO_LONG if self.ended < 0.03 else None

    def __call__(self, starts: Tensor, walks: int, stragglers: int = 0) -> Tally:
        walk = partial(
            run_walks,
            self.scaled,
            self._stepper,
            generator=self._generator,
            stop=self.stop,
            tilt=self._tilt,
        )
        if self.control is not None:
            tally, _ = walk(
                starts, walks, control=self.control, stragglers=stragglers, max_steps=_LONGEST
            )
            self.ended = float((tally.walks - tally.left.clamp_max(tally.walks)).mean()) / walks
            # The stragglers' share is a known loss. More than that is made up for.
            whole = min(1.0, max(self.ended, 1e-9) / 0.97)
            return tally._replace(mean=tally.mean / whole, squares=tally.squares / whole**2)
        # Each walk is a point of its own, so that the parts into which it splits are added up.
        each, spare = starts.repeat_interleave(walks, 0), 8 * len(starts) * walks
        parts, _ = walk(each, 1, stragglers=stragglers, max_steps=self._most_steps, spare=spare)
        # Walks this long have forgotten their start, so the rest of each is like a new one.
        left = parts.left.sum() / len(each)
        ended = max(1 - float(left if left <= 1 else parts.cut.sum() / parts.walks.sum()), 1e-9)
        self.ended = ended if left <= 1 or self.scaled.timed else 0.0
        return Tally.of((parts.mean * parts.walks / ended).view(-1, walks))


def _tilt(scaled: ScaledProblem, value: Value) -> Tilt | None:
    """An error lies in the tails where the data do."""
    model = value.model
    # A model's size leads walks from anywhere in a region. From a point, they may start where it
    # is below its floor and has no slope to follow.
    if isinstance(model, CompressedMLP) and not (model.floor and scaled.support.at_points):
        return Guided(model.guide)
    tails = None if scaled.domain.bounded and scaled.dim <= 3 else tails_of(scaled)
    return None if tails is None else tails.mixture(controlled=True)


def estimate_error(
    scaled: ScaledProblem,
    value: Value,
    stepper: Stepper,
    generator: Generator,
    *,
    rounds: int = 8,
    walk: float = 0.0,
    effort: Effort | None = None,
) -> ErrorEstimate:
    """Walk in rounds until the estimate is good to about 10%, or `rounds` or `effort` run out.

    `value` should compute in float64, and was trained with `stepper`; see `for_validation`.
    A round is left unfinished only when the most effort is spent.
    """
    walker = _Walker(scaled, value, stepper, generator, walk, rounds == 1, effort or Effort())
    single = scaled.support.at_points and not scaled.frame.ranges
    above = None if scaled.statement.obstacle is None else _above(walker, value, generator)
    aim = max(walker.effort.aim - walker.effort.spent, walker.effort.aim / 2)
    found = (_at_point if single else _in_region)(scaled, value, walker, generator, rounds, aim)
    if not (single or found.doubt):
        found = _with_landmarks(scaled, value, walker, found, aim)
    if above is None:
        return found
    return found._replace(value=max(found.value, _SLACK * above), high=max(found.high, 1.3 * above))


@torch.no_grad()
def _above(walker: _Walker, value: Value, generator: Generator) -> float:
    """The most by which u can exceed û, relative to it, where there is an obstacle."""
    errors = walker.scaled
    assert isinstance(errors, ErrorProblem)
    state = errors.support.sample(128 if errors.dim <= 8 else 64, generator)
    gaps = hindsight(errors, state.repeat(4, 1), generator, walker.stop).view(4, -1)
    squared = gaps.mean(0).square() - gaps.var(0) / 4
    squared = squared.where(gaps.mean(0) > 0, 0).mean().clamp_min(0)
    return float(squared / value(state).square().mean().clamp_min(1e-300)) ** 0.5


def _in_region(
    scaled: ScaledProblem,
    value: Value,
    walker: _Walker,
    generator: Generator,
    rounds: int,
    aim: float,
) -> ErrorEstimate:
    """The relative L2 error, from points that are drawn where it tends to gather."""
    effort, started = walker.effort, walker.effort.spent
    count = min(_POOL, 2**18 // scaled.dim) // (1 if walker.control else 2)
    pool, shares = _pool(scaled, count, generator)
    values, chance = _importance(scaled, value, pool, shares, walker)
    effort.spend(0.01 + len(pool) * walker.reading)
    points, walks = (_WALKS // 4, 4) if scaled.dim <= 24 else (_WALKS // 8, 2)
    if walker.control is None and scaled.dim <= 24:
        # These have little noise, and an error may sit in a few corners.
        points, walks = _WALKS // 2, 2
        points = walker.affordable(aim, points * walks) // walks
    elif walker.control not in (value, None):
        # What is left is cheap to check, and its TD errors on the walls mostly cancel.
        walks = 8 if scaled.walls.reflects else 32
    sums, layers = pool.new_zeros(4), _in_thin_layers(scaled, value)
    late_parts: list[Tensor] = []
    for done in range(1, rounds + 1):
        lap = effort.spent
        rows = choose(generator, chance, points)
        # The longest walks take most of the time; cutting them loses that share of the error.
        tally = walker(pool[rows], walks, stragglers=points * walks // 40)
        if done > 1 and effort.spend(0):
            break
        weight, noise = shares[rows] / chance[rows], tally.variance_of_mean
        squared = weight * (tally.mean.square() - noise)
        size = weight * ((values[rows] + tally.mean).square() - noise)
        # Rounds count by their walks, which is how their variances go while noise dominates.
        sums += walks * torch.stack(
            [sums.new_ones(()), squared.mean(), walks * squared.var() / points, size.mean()]
        )
        taken, total, variance, norm = sums.tolist()
        estimate = _from_squares(total / taken + layers, variance**0.5 / taken, norm / taken)
        if scaled.timed:
            ending = scaled.frame.time(pool[rows]) > 1 - _ENDING
            late_parts.append(torch.stack([squared, size, weight])[:, ending])
            estimate = _with_ending(estimate, torch.cat(late_parts, 1), norm / taken)
        estimate = walker.qualified(estimate)
        now = effort.spent
        settled = estimate.high < walker.floor or (
            done > 1 and estimate.high < 1.2 * estimate.value
        )
        # One unlucky walk can triple a short estimate, so a doubtful one gets twice the time.
        allowed = aim * (2 if done == 1 or estimate.high > 1.3 * estimate.value else 1)
        late = now - started + 1.5 * (now - lap) > allowed
        if settled or late or estimate.doubt or not math.isfinite(estimate.value):
            break
        if (weight * noise).mean() > squared.mean():
            walks = min(2 * walks, 256)
    return estimate


def _with_ending(whole: ErrorEstimate, late: Tensor, norm: float) -> ErrorEstimate:
    """A u that fades could hide a bad last moment in the mean of all times.

    `late` [3, N] has the weighted squared errors and sizes near the horizon, and their weights.
    """
    if late.shape[1] < 8:
        return whole
    squared, size, weight = late.mean(1).tolist()
    stderr = float(late[0].std()) / late.shape[1] ** 0.5
    ending = _from_squares(squared, stderr, max(size, FADED**2 * norm * weight))
    if ending.low / 3 <= whole.value:
        return whole
    return whole._replace(value=ending.value / 3, high=max(whole.high, ending.high))


@torch.no_grad()
def _with_landmarks(
    scaled: ScaledProblem, value: Value, walker: _Walker, whole: ErrorEstimate, aim: float
) -> ErrorEstimate:
    """In many dimensions, a peak or the centre can be far off at no cost in the mean square."""
    marks = landmarks_of(scaled)
    if marks is None or walker.effort.spend(0):
        return whole
    places = marks.place[: marks.peaks + 1].to(scaled.probes)
    state = scaled.frame.moved(scaled.probes[: len(places)], places)
    if scaled.timed:
        scaled.frame.time(state).fill_(1)
    walks = max(16, walker.affordable(aim / 4, 256) // len(state))
    tally = walker(state, walks, stragglers=walks // 20)
    size = value(scaled.probes).square().mean().sqrt()
    miss, noise = tally.mean.abs(), 2 * tally.variance_of_mean.sqrt()
    if walker.doubt or not (size > 0 and (miss + noise).isfinite().all()):
        return whole
    shares = (miss - noise) / (value(state) + tally.mean).abs().maximum(size)
    least = max([whole.value, *(shares[: marks.peaks] / _PEAK[0]).tolist()])
    most = float((miss + noise).max() / size) / _PEAK[1]
    return whole._replace(value=least, high=max(whole.high, most, least))


def _pool(scaled: ScaledProblem, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """States [N, D], and the volumes [N] of mean 1 that they stand for.

    In a box of many dimensions the error gathers in corners, which even samples never reach. So
    half of the states are crowded towards the bounds, as Chebyshev's nodes are.
    """
    states = scaled.support.sample(count, generator)
    if not (isinstance(scaled.domain, Box) and scaled.domain.bounded and scaled.dim >= 4):
        return states, torch.ones_like(states[:, 0])
    middle, reach = scaled.frame.middle.to(states), scaled.frame.reach.to(states)
    unit = (states - middle) / reach
    unit[::2] = (unit[::2] * torch.pi / 2).sin().clamp(-1 + 1e-9, 1 - 1e-9)
    density = (2 / torch.pi / (1 - unit.square()).sqrt()).prod(1)
    return middle + reach * unit, 2 / (1 + density)


def _importance(
    scaled: ScaledProblem, value: Value, states: Tensor, shares: Tensor, walker: _Walker
) -> tuple[Tensor, Tensor]:
    """û [N], and sampling chances [N] of mean 1 that favour where its error tends to gather.

    That is where it is steep, has a large residual, or misses the boundary value. Uniform points
    would often miss an error that sits in a thousandth of the volume.
    """
    values, slope = value.with_slope(states)
    signs = [torch.ones_like(values), slope.square().sum(1)]
    if walker.control is None:
        residual = walker.scaled.reward_rate(states)
        signs += [residual.abs(), residual.square()]
    if scaled.support.has_walls:
        frame = scaled.frame
        wall = frame.moved(states, scaled.domain.project(frame.position(states)).point)
        absorbing, data, _ = scaled.walls.condition(wall)
        with torch.no_grad():
            signs.append((absorbing * (value(wall) - data)).square())
    signs = [sign * shares for sign in signs] + ([shares.sqrt()] if shares.std() else [])
    chance = torch.stack([(sign / sign.mean()).nan_to_num(1, 1, 1) for sign in signs]).mean(0)
    return values, chance / chance.mean()


@torch.no_grad()
def _in_thin_layers(scaled: ScaledProblem, value: Value) -> float:
    """The mean squared error in boundary layers that are too thin for any walk to start in."""
    if not scaled.domain.bounded:
        return 0.0
    state = scaled.walls.probes[:1024]
    normal = scaled.domain.project(scaled.frame.position(state)).normal
    share = layer_thickness(scaled, state, normal) / scaled.thickness
    absorbing, data, _ = scaled.walls.condition(state)
    thin = absorbing & (share * scaled.dim < 2e-3)
    if not thin.any():
        return 0.0
    squares = (value(state[thin]) - data[thin]).square() * share[thin] * scaled.dim / 2
    return float(squares.sum()) / len(state)


def _from_squares(squared: float, stderr: float, norm: float) -> ErrorEstimate:
    if norm <= 0:  # u is 0, or lost in the error: relative to the error itself, the error is 1
        norm = max(squared, stderr) or 1.0
    middle, low, high = max(squared, stderr), squared - 2 * stderr, max(squared, 0) + 2 * stderr
    middle, low, high = (math.sqrt(max(part, 0) / norm) for part in (middle, low, high))
    return ErrorEstimate(middle, low, high)


def _at_point(
    scaled: ScaledProblem,
    value: Value,
    walker: _Walker,
    generator: Generator,
    rounds: int,
    aim: float,
) -> ErrorEstimate:
    """For a region of one point: |u − û| / |u| there."""
    started, state, total = walker.effort.spent, scaled.support.sample(1, generator), None
    walks = walker.affordable(aim / 3, _WALKS)
    for _ in range(rounds):
        tally = walker(state, walks)
        if total is not None and walker.doubt:
            walker.ended = 1.0
            break
        total = tally if total is None else total.merged(tally)
        gap, stderr = abs(float(total.mean)), float(total.variance_of_mean.sqrt())
        if walker.doubt or stderr < 0.1 * gap or 2 * (walker.effort.spent - started) > aim:
            break
        walks = int(total.walks)
    assert total is not None
    with torch.no_grad():
        size = abs(float(value(state) + total.mean)) or 1.0
    low, high = max(gap - 2 * stderr, 0), gap + 2 * stderr
    return walker.qualified(ErrorEstimate(max(gap, stderr) / size, low / size, high / size))
