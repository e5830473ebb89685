"""Run whole walks from many points in bounded memory, and tally what they earn."""

from collections.abc import Callable
from typing import NamedTuple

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


class Tally(NamedTuple):
    """For each of P points, in float64."""

    walks: Tensor
    mean: Tensor
    squares: Tensor  # Σ (result − mean)²
    cut: Tensor  # walks that met the step limit
    left: Tensor  # the sum of their discounts then

    @property
    def variance_of_mean(self) -> Tensor:
        return self.squares / (self.walks * (self.walks - 1))

    def merged(self, other: "Tally") -> "Tally":
        """Both tallies' walks together (Chan, Golub and LeVeque's update, which is stable)."""
        count = self.walks + other.walks
        share, gap = other.walks / count.clamp_min(1), other.mean - self.mean
        squares = self.squares + other.squares + gap.square() * self.walks * share
        return Tally(
            count, self.mean + gap * share, squares, self.cut + other.cut, self.left + other.left
        )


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
    progress: Callable[[int], None] | None = None,
    spare: int = 0,
) -> tuple[Tally, int]:
    """Walk `walks` times from each of `starts` [P, D]; also count the steps taken.

    A walk adds up its rewards or, with a `control` û, its TD errors, whose mean is u − û at the
    start whatever û is. The last `stragglers` walks are cut off, as are those that reach
    `max_steps`. `progress` is told how many walks have just ended.

    Up to `spare` times, a walker whose discount has grown is split in two, which keeps the variance
    finite where the absorption is negative. Each half is tallied as a walk.
    """
    dtype, device = stepper.dtype(scaled), starts.device
    tally = Tally(*starts.new_zeros(5, len(starts)))
    capacity = max(256, min(2**16, 2**20 // starts.shape[1]))
    if control is not None:
        capacity = max(16, min(2**13, 2**22 // starts.shape[1] ** 2))
    state = starts[:0].to(dtype)
    # For each walker: its point, the step at which it set out, what it has earned, its discount.
    ledger = starts.new_zeros(4, 0)
    ended: list[Tensor] = []
    launched = waiting = clock = steps = 0
    discounts = scaled.walls.reflects or not scaled.equation.absorption.is_zero
    while launched < len(starts) * walks or len(state):
        if len(state) <= capacity // 2 and (
            new := min(capacity - len(state), len(starts) * walks - launched)
        ):
            point = torch.arange(launched, launched + new, device=device) // walks
            fresh = starts.new_tensor([0, clock, 0, 1])[:, None].repeat(1, new)
            fresh[0] = point
            state, ledger = (
                torch.cat([state, starts[point].to(dtype)]),
                torch.cat([ledger, fresh], 1),
            )
            launched += new
        _, born, earned, discount = ledger
        if control is None:
            move = stepper.step(scaled, state, generator)
            earned.addcmul_(discount, move.reward)
        else:
            move, checks = stepper.control_step(scaled, state, generator)
            for rows, factor, check in checks:
                with torch.no_grad():
                    error = td_target(control, check, scaled) - control(check.state)
                earned[rows] += discount[rows] * factor * error
        discount *= move.survival
        if discounts and len(faint := ((discount < _ROULETTE) & (discount > 0)).nonzero()[:, 0]):
            lucky = uniform(generator, len(faint)) * 2 * _ROULETTE < discount[faint]
            discount[faint] = lucky.double() * 2 * _ROULETTE
        state, clock, steps = move.next_state[:, 0], clock + 1, steps + len(state)
        done = discount == 0
        if clock >= max_steps:
            done |= born <= clock - max_steps
        if launched == len(starts) * walks and len(state) <= stragglers:
            done[:] = True
        if done.any():
            going = (~done).nonzero()[:, 0]
            ended.append(ledger[:, done])
            state, ledger = state[going], ledger[:, going]
            waiting += ended[-1].shape[1]
        if spare and len(heavy := (ledger[3] > _SPLIT).nonzero()[:spare, 0]):
            ledger[3, heavy] /= 2
            twins = ledger[:, heavy]
            twins[2] = 0
            state, ledger = torch.cat([state, state[heavy]]), torch.cat([ledger, twins], 1)
            spare -= len(heavy)
        if waiting >= capacity // 8 or (waiting and not len(state)) or len(ended) >= 256:
            _record(tally, torch.cat(ended, 1))
            if progress is not None:
                progress(waiting)
            ended, waiting = [], 0
    return tally, steps


def _record(tally: Tally, ledger: Tensor) -> None:
    """Add ended walks to the tallies of their points, in place."""
    point, _, earned, discount = ledger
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
    )
    for whole, part in zip(tally, Tally._make(v[rows] for v in tally).merged(batch), strict=True):
        whole[rows] = part
