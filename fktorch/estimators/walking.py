"""Run whole walks from many points in bounded memory, and tally what they earn."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.estimators.td import td_target
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import uniform
from fktorch.walks.stepper import Stepper

MAX_STEPS = 200_000
#: A walk whose discount falls below this goes on with it, or ends, at random; that is unbiased.
_ROULETTE, _SPLIT = 0.05, 2.0
#: Walks that may split set out in batches of this many.
_ROOTS = 2**13


Stop = Callable[[], bool]


def after(seconds: float, sooner: Stop = bool) -> Stop:
    """Says to stop this long from now, or when `sooner` does."""
    deadline = time.perf_counter() + seconds
    return lambda: time.perf_counter() > deadline or sooner()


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
) -> tuple[Tally, int]:
    """Walk `walks` times from each of `starts` [P, D]; also count the steps taken.

    A walk adds up its rewards or, with a `control` û, its TD errors, whose mean is u − û at the
    start whatever û is. The last `stragglers` walks are cut off, as are those that reach
    `max_steps`, and all once `stop` says so. `progress` is told what share of the work is done.

    Up to `spare` times, a walker whose discount has grown is split in two, which keeps the variance
    finite where the absorption is negative. So is one whose `aim`, a function of states, has
    grown. Each part is tallied as a walk.
    """
    dtype, device = stepper.dtype(scaled), starts.device
    tally = Tally.empty(starts)
    capacity = max(256, min(2**16, 2**20 // starts.shape[1]))
    if control is not None:
        capacity = max(16, min(2**13, 2**22 // starts.shape[1] ** 2))
    state = starts[:0].to(dtype)
    # For each walker: its point, the step at which it set out, what it has earned, its discount,
    # its share of the walk that it was split from, and the aim at that walk's start.
    ledger = starts.new_zeros(6, 0)
    ended: list[Tensor] = []
    launched = waiting = clock = steps = 0
    discounts = scaled.walls.reflects or not scaled.equation.absorption.is_zero
    # All that a walk from far away can earn at the body is faint, so it is judged by its own start.
    far = scaled.far_field
    faintest = None if far is None else _ROULETTE * far.return_chance(starts)
    while launched < len(starts) * walks or len(state):
        if len(state) <= capacity // 2 and (
            new := min(capacity - len(state), len(starts) * walks - launched)
        ):
            point = torch.arange(launched, launched + new, device=device) // walks
            fresh = starts.new_tensor([0, clock, 0, 1, 1, 1])[:, None].repeat(1, new)
            fresh[0], fresh[5] = point, 1 if aim is None else aim(starts[point])
            state, ledger = (
                torch.cat([state, starts[point].to(dtype)]),
                torch.cat([ledger, fresh], 1),
            )
            launched += new
        _, born, earned, discount, share, _ = ledger
        if control is None:
            move = stepper.step(scaled, state, generator)
            earned.addcmul_(discount if aim is None else discount * share, move.reward)
        else:
            move, checks = stepper.control_step(scaled, state, generator)
            for rows, factor, check in checks:
                with torch.no_grad():
                    error = td_target(control, check.wrapped(scaled.frame), scaled)
                    error -= control(check.state)
                earned[rows] += discount[rows] * share[rows] * factor * error
        discount *= move.survival
        if faintest is not None:
            least = faintest[ledger[0].long()]
            lucky = uniform(generator, len(least)) * 2 * least < discount
            discount.copy_(discount.where(discount >= least, lucky * 2 * least))
        elif discounts:
            _roulette(discount, generator)
        state, clock = scaled.frame.wrapped(move.next_state[:, 0]), clock + 1
        steps += len(state)
        done = discount == 0
        if clock >= max_steps:
            done |= born <= clock - max_steps
        if launched == len(starts) * walks and len(state) <= stragglers:
            done[:] = True
        if stop is not None and stop():
            done[:], launched = True, len(starts) * walks
        if done.any():
            going = (~done).nonzero()[:, 0]
            ended.append(ledger[:, done])
            state, ledger = state[going], ledger[:, going]
            waiting += ended[-1].shape[1]
        if spare > 0 and len(state):
            heavy = 1 + (ledger[3] > _SPLIT).double()
            near = 1 if aim is None else (aim(state) * ledger[4] / ledger[5]).clamp(1, 16).floor()
            twins = torch.repeat_interleave((heavy * near - 1).long())
            ledger[3], ledger[4] = ledger[3] / heavy, ledger[4] / near
            fresh = ledger[:, twins]
            fresh[2] = 0
            state, ledger = torch.cat([state, state[twins]]), torch.cat([ledger, fresh], 1)
            spare -= len(twins)
        if waiting >= capacity // 8 or (waiting and not len(state)) or len(ended) >= 256:
            _record(tally, torch.cat(ended, 1))
            ended, waiting = [], 0
        if progress is not None and clock % 16 == 0:
            progress((launched - _remaining(scaled, starts, state, ledger)) / len(starts) / walks)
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


def _roulette(discount: Tensor, generator: Generator) -> None:
    """End or strengthen faint walks, in place. Stars can give a negative discount, if rarely."""
    if len(faint := ((discount.abs() < _ROULETTE) & (discount != 0)).nonzero()[:, 0]):
        lucky = uniform(generator, len(faint)) * 2 * _ROULETTE < discount[faint].abs()
        discount[faint] = discount[faint].sign() * lucky * 2 * _ROULETTE


def _remaining(scaled: ScaledProblem, starts: Tensor, state: Tensor, ledger: Tensor) -> float:
    """About how many whole walks the walkers under way still have to go."""
    point, _, _, discount, share, _ = ledger
    left = share * (1 - discount.abs().log() / math.log(_ROULETTE / 3)).clamp(0, 1)
    if scaled.timed:
        left *= scaled.frame.time(state) / scaled.frame.time(starts)[point.long()]
    return float(left.sum())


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
