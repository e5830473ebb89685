"""Run whole walks from many points in bounded memory, and tally what they earn."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.td import td_target
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.walks.euler import Euler
from fktorch.walks.pilot import LIFETIMES
from fktorch.walks.stepper import Stepper
from fktorch.walks.tilts import Tilt
from fktorch.walks.transition import Transition

MAX_STEPS = 200_000
#: A walk whose discount falls below the first plays Russian roulette; above the second it splits.
_ROULETTE, _SPLIT = 0.05, 2.0
#: Walks that may split set out in batches of this many.
_ROOTS = 2**13
#: The rows of a ledger: a walker's point, the step at which it set out, what it has earned, its
#: discount, its share of the walk that it was split from, and the aim at that walk's start.
_POINT, _BORN, _EARNED, _DISCOUNT, _SHARE, _FIRST_AIM = range(6)


#: It is told how many walkers have just stepped, and says whether to give up.
Stop = Callable[[int], bool]


class Tally(NamedTuple):
    """For each of P points, in float64."""

    walks: Tensor
    mean: Tensor
    squares: Tensor  # Σ (result − mean)²
    cut: Tensor  # walks that met the step limit
    left: Tensor  # the sum of their discounts then
    least: Tensor  # of the results
    most: Tensor

    @classmethod
    def empty(cls, starts: Tensor) -> "Tally":
        zeros, far = starts.new_zeros(5, len(starts)), torch.full_like(starts[:, 0], torch.inf)
        return cls._make([*zeros, far, -far])

    @classmethod
    def of(cls, results: Tensor) -> "Tally":
        """From each point's results [P, walks], none of which was cut off."""
        mean, zero = results.mean(1), results.new_zeros(len(results))
        squares, (least, most) = (results - mean[:, None]).square().sum(1), results.aminmax(dim=1)
        return cls(zero + results.shape[1], mean, squares, zero, zero, least, most)

    @property
    def largest_share(self) -> Tensor:
        """The share of the variance that is owed to one walk."""
        return (self.most - self.mean).maximum(self.mean - self.least).square() / self.squares

    @property
    def variance_of_mean(self) -> Tensor:
        return self.squares / (self.walks * (self.walks - 1))

    def merged(self, other: "Tally") -> "Tally":
        """Both tallies' walks together (Chan, Golub and LeVeque's update, which is stable)."""
        count = self.walks + other.walks
        share, gap = other.walks / count.clamp_min(1), other.mean - self.mean
        squares = self.squares + other.squares + gap.square() * self.walks * share
        cut, left = self.cut + other.cut, self.left + other.left
        ends = self.least.minimum(other.least), self.most.maximum(other.most)
        return Tally(count, self.mean + gap * share, squares, cut, left, *ends)


def run_walks(
    scaled: ScaledProblem,
    stepper: Stepper,
    starts: Tensor,
    walks: int,
    generator: Generator,
    *,
    control: Value | None = None,
    max_steps: int = MAX_STEPS,
    stragglers: int = 0,
    progress: Callable[[float], None] | None = None,
    spare: int = 0,
    aim: Callable[[Tensor], Tensor] | None = None,
    stop: Stop | None = None,
    tilt: Tilt | None = None,
) -> tuple[Tally, int]:
    """Walk `walks` times from each of `starts` [P, D]; also count the steps taken.

    A walk adds up its rewards or, with a `control` û, its TD errors, whose mean is u − û at the
    start whatever û is. The last `stragglers` walks are cut off, as are those that reach
    `max_steps`, and all once `stop` says so. `progress` is told what share of the work is done.

    Up to `spare` times, a walker whose discount has grown is split in two, which keeps the variance
    finite where the absorption is negative. So is one whose `aim`, a function of states, has
    grown. Each part is tallied as a walk. A `tilt` pushes Euler steps, and weighs what they earn.
    """
    tally, total = Tally.empty(starts), len(starts) * walks
    capacity = max(256, min(2**16, 2**20 // starts.shape[1]))
    if control is not None:
        capacity = max(16, min(2**13, 2**22 // starts.shape[1] ** 2))
    walkers = _Walkers(scaled, stepper, starts, generator, aim, tilt)
    ended: list[Tensor] = []
    launched = waiting = clock = steps = 0
    while launched < total or len(walkers):
        if len(walkers) <= capacity // 2 and launched < total:
            new = min(capacity - len(walkers), total - launched)
            point = torch.arange(launched, launched + new, device=starts.device) // walks
            walkers.launch(point, clock)
            launched += new
        walkers.step(control)
        clock, steps = clock + 1, steps + len(walkers)
        done = walkers.ledger[_DISCOUNT] == 0
        if clock >= max_steps:
            done |= walkers.ledger[_BORN] <= clock - max_steps
        if launched == total and len(walkers) <= stragglers:
            done[:] = True
        if stop is not None and stop(len(walkers)):
            done[:], launched = True, total
        if done.any():
            ended.append(walkers.remove(done))
            waiting += ended[-1].shape[1]
        if spare > 0 and len(walkers):
            spare -= walkers.split()
        if waiting >= capacity // 8 or (waiting and not len(walkers)) or len(ended) >= 256:
            _record(tally, torch.cat(ended, 1))
            ended, waiting = [], 0
        if progress is not None and clock % 16 == 0:
            progress((launched - walkers.remaining()) / len(starts) / walks)
    return tally, steps


def run_split_walks(
    scaled: ScaledProblem,
    stepper: Stepper,
    starts: Tensor,
    walks: int,
    generator: Generator,
    progress: Callable[[float], None],
    **options: Any,
) -> tuple[Tally, int]:
    """The same for walks that split, each of which counts as one, with the sum of its parts."""
    tally, steps = Tally.empty(starts), 0
    each = max(1, min(walks, _ROOTS // max(len(starts), 1)))
    for done in range(0, walks if len(starts) else 0, each):
        count = min(each, walks - done)
        roots = starts.repeat_interleave(count, 0)

        def report(share: float, done: int = done, count: int = count) -> None:
            progress((done + share * count) / walks)

        parts, taken = run_walks(
            scaled, stepper, roots, 1, generator, spare=100 * len(roots), progress=report, **options
        )
        whole = Tally.of((parts.mean * parts.walks).view(-1, count))
        whole = whole._replace(cut=(parts.cut > 0).view(-1, count).sum(1).double())
        tally, steps = tally.merged(whole), steps + taken
    return tally, steps


class _Walkers:
    """The N walkers under way: their `state` [N, D], and their `ledger` [6, N] in float64."""

    def __init__(
        self,
        scaled: ScaledProblem,
        stepper: Stepper,
        starts: Tensor,
        generator: Generator,
        aim: Callable[[Tensor], Tensor] | None,
        tilt: Tilt | None,
    ) -> None:
        self._tilt = tilt
        self._memory = self._fresh_memory(torch.arange(0, device=starts.device))
        self._scaled, self._stepper, self._starts = scaled, stepper, starts
        self._generator, self._aim, self._dtype = generator, aim, stepper.dtype(scaled)
        self.state, self.ledger = starts[:0].to(self._dtype), starts.new_zeros(6, 0)
        self._discounts = scaled.walls.reflects or not scaled.statement.absorption.is_zero
        # All that a walk from far away can earn at the body is faint, so its start sets the bar.
        far = scaled.far_field
        self._faintest = None if far is None else _ROULETTE * far.return_chance(starts)
        if tilt is not None:  # What it sends them to may pay well for a faint discount.
            self._faintest = torch.full_like(starts[:, 0], _ROULETTE * math.exp(-LIFETIMES))

    def __len__(self) -> int:
        return len(self.state)

    def launch(self, point: Tensor, clock: int) -> None:
        """Add a walker at each of these starts [M]."""
        state = self._starts[point]
        ledger = state.new_ones(6, len(point))
        ledger[_POINT], ledger[_BORN], ledger[_EARNED] = point, clock, 0
        if self._aim is not None:
            ledger[_FIRST_AIM] = self._aim(state)
        self._add(state.to(self._dtype), ledger, self._fresh_memory(point))

    def step(self, control: Value | None) -> None:
        """Move them all, and book their rewards or the TD errors of the `control`."""
        scaled, generator = self._scaled, self._generator
        point, _, earned, discount, share, _ = self.ledger
        if control is None and self._tilt is not None:
            before, move = self._memory[:, 0], self._pushed(self._tilt)
            weight = self._memory[:, 0]
            # The weight's change has a mean of 0, so any multiple of it may be taken away.
            usual = self._tilt.usual(point.long()) * (weight - before)
            earned += share * (discount * weight * move.reward - usual)
        elif control is None:
            move = self._stepper.step(scaled, self.state, generator)
            earned.addcmul_(discount if self._aim is None else discount * share, move.reward)
        else:
            move, checks = self._stepper.control_step(scaled, self.state, generator)
            if self._tilt is not None:
                share, move = share * self._memory[:, 0], self._pushed(self._tilt)
            for rows, factor, check in checks:
                with torch.no_grad():
                    error = td_target(control, check.wrapped(scaled.frame), scaled)
                    error -= control(check.state)
                earned[rows] += discount[rows] * share[rows] * factor * error
        discount *= move.survival
        if self._faintest is not None:
            discount.copy_(_roulette(discount, self._faintest[point.long()], generator))
        elif self._discounts:
            faint = ((discount.abs() < _ROULETTE) & (discount != 0)).nonzero()[:, 0]
            if len(faint):
                discount[faint] = _roulette(discount[faint], _ROULETTE, generator)
        self.state = scaled.frame.wrapped(move.next_state[:, 0])

    def remove(self, done: Tensor) -> Tensor:
        """Take out those that are `done` [N], and return their ledger."""
        ended, going = self.ledger[:, done], (~done).nonzero()[:, 0]
        self.state, self.ledger = self.state[going], self.ledger[:, going]
        self._memory = self._memory[going]
        return ended

    def split(self) -> int:
        """Split those whose discount or aim has grown, and count the new walkers."""
        *_, discount, share, first_aim = self.ledger
        by_discount, by_aim = 1 + (discount > _SPLIT).double(), torch.ones_like(share)
        if self._aim is not None:
            by_aim = (self._aim(self.state) * share / first_aim).clamp(1, 16).floor()
        discount /= by_discount
        share /= by_aim
        twins = torch.repeat_interleave((by_discount * by_aim - 1).long())
        ledger = self.ledger[:, twins]
        ledger[_EARNED] = 0
        self._add(self.state[twins], ledger, self._memory[twins])
        return len(twins)

    def remaining(self) -> float:
        """About how many whole walks they still have to go."""
        point, _, _, discount, share, _ = self.ledger
        left = share * (1 - discount.abs().log() / math.log(_ROULETTE / 3)).clamp(0, 1)
        if self._scaled.timed:
            frame = self._scaled.frame
            left *= frame.time(self.state) / frame.time(self._starts)[point.long()]
        return float(left.sum())

    def _fresh_memory(self, point: Tensor) -> Tensor:
        return point.new_zeros(len(point), 0) if self._tilt is None else self._tilt.start(point)

    def _pushed(self, tilt: Tilt) -> Transition:
        assert isinstance(self._stepper, Euler)
        walkers = self.state, self.ledger[_POINT].long(), self._memory
        move, self._memory = tilt.step(self._scaled, self._stepper, *walkers, self._generator)
        return move

    def _add(self, state: Tensor, ledger: Tensor, memory: Tensor) -> None:
        self._memory = torch.cat([self._memory, memory])
        self.state = torch.cat([self.state, state])
        self.ledger = torch.cat([self.ledger, ledger], 1)


def _roulette(discount: Tensor, least: Tensor | float, generator: Generator) -> Tensor:
    """Russian roulette: a discount [N] below `least` becomes 0 or twice that, with the same mean.

    Stars can give a negative discount, if rarely.
    """
    lucky = uniform(generator, len(discount)) * 2 * least < discount.abs()
    return discount.where(discount.abs() >= least, discount.sign() * lucky * 2 * least)


def _record(tally: Tally, ledger: Tensor) -> None:
    """Add ended walks to the tallies of their points, in place."""
    point, _, earned, discount, _, _ = ledger
    rows, group = point.long().unique(return_inverse=True)

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(len(rows)).index_add_(0, group, values)

    # Measured from one of the results, equal results have exactly no variance.
    base = earned.new_zeros(len(rows)).scatter_reduce_(0, group, earned, "amin", include_self=False)
    count = total(torch.ones_like(earned))
    mean = base + total(earned - base[group]) / count
    batch = Tally(
        count,
        mean,
        total((earned - mean[group]).square()),
        total((discount != 0).double()),
        total(discount),
        base,
        base.scatter_reduce(0, group, earned, "amax"),
    )
    for whole, part in zip(tally, Tally._make(v[rows] for v in tally).merged(batch), strict=True):
        whole[rows] = part
