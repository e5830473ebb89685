"""Whether walks that gain weight, by absorption or at a wall, still have a mean and a variance."""

import torch

from fktorch.errors import InputError, warn
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import default_dt
from fktorch.randomness import choose, make_generator
from fktorch.walks.euler import Euler

#: The pilot's walkers and steps, and the blocks of steps that give its growth a standard error.
_WALKERS, _STEPS, _BLOCKS = 2048, 600, 6


def check_growth(scaled: ScaledProblem) -> None:
    """Refuse walks that have no mean, and warn of those that have no variance."""
    if not scaled.amplifies:
        return
    term = "robin" if scaled.walls.feeds else "absorption"
    if _may_grow(scaled, 1):
        raise InputError(
            f"{term} is so negative that walks gain weight as fast as they end, and have no "
            "finite mean; Monte Carlo cannot solve this, but `fktorch train` or fk.solve can"
        )
    if _may_grow(scaled, 2):
        warn(
            f"{term} is so negative that walks have no finite variance, so stderr means little; "
            "use `fktorch train` or fk.solve"
        )


def _may_grow(scaled: ScaledProblem, power: int) -> bool:
    """Whether this power of a walk's weight fails to decay, which is an eigenvalue's sign.

    A pilot population is resampled by weight at each step, as in diffusion Monte Carlo.
    """
    stepper, generator = Euler(default_dt(scaled, 4)), make_generator(0, "growth")
    state, rates = scaled.support.sample_reach(_WALKERS, generator), []
    for _ in range(_STEPS):
        move = stepper.step(scaled, state, generator)
        weight = move.survival**power
        if not weight.any():
            return False
        rates.append(weight.mean().log())
        state = move.next_state[choose(generator, weight, _WALKERS), 0]
    blocks = torch.stack(rates[_STEPS // 2 :]).view(_BLOCKS, -1).mean(1)
    return bool(blocks.mean() > -2 * blocks.std() / _BLOCKS**0.5)
