"""What few walks meet: aim walks at it, and say when it still leaves their mean in doubt."""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from fktorch.errors import warn
from fktorch.estimators.targets import find_targets
from fktorch.estimators.walking import Tally
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.spots import Spot
from fktorch.walks.pilot import Pilot, has_tails
from fktorch.walks.stepper import Stepper
from fktorch.walks.tails import find_tails
from fktorch.walks.tilts import Tilt


def aim_for(scaled: ScaledProblem, stepper: Stepper) -> Callable[[Tensor], Tensor] | None:
    """About the chance [N] that a walk from each state meets a spot; None if there is no need.

    Walkers that split as it rises (Kahn and Harris, 1951) meet the spot often, with small weights.
    """

    def power(spot: Spot) -> float:
        narrow = int(spot.narrow[: scaled.dim].sum())
        if spot.datum.initial:
            return narrow
        if spot.datum.on_wall:
            return max(narrow - scaled.walls.reflects, 0.3)
        # Sphere steps count a source from afar.
        return max(narrow - 2, 0.3 * (narrow == 2)) * (stepper.exits or stepper.meets_sources)

    def aim(state: Tensor) -> Tensor:
        chances = [torch.full_like(state[:, 0], 1e-12)]
        deviation = scaled.volatility(state).deviation.amax(1)
        for spot, gap, width in scaled.survey.gaps(state, deviation):
            exponent = power(spot)
            if exponent:
                chances.append((width / (gap + width)) ** exponent)
        chances += [target.chance(scaled, state) for target in targets]
        return torch.stack(chances).amax(0).double()

    targets = [target for target in find_targets(scaled, stepper) if target.power]
    return aim if targets or any(map(power, scaled.survey.places)) else None


def tilt_for(
    scaled: ScaledProblem, starts: Tensor, walks: int, controlled: bool, generator: Generator
) -> Tilt | None:
    """Pushes towards data in the tails of walks from `starts` [P, D]; None if there is no need."""
    if not (len(starts) and has_tails(scaled)):
        return None
    pilot, scouts = Pilot(scaled, generator), min(1024, max(32, walks // 16, 1024 // len(starts)))
    tails = find_tails(pilot, starts[:, None].expand(-1, scouts, -1))
    count = int((tails.missed > 0.1).sum())
    if count:
        warn(
            f"at {count} of {len(starts)} points the data lie in more of the walkers' tails than "
            "walks can be sent to, so u and stderr may be far too low; compare with `fktorch train`"
        )
    return tails.mixture(controlled) if tails.found.any() else None


def warn_of_blind_spots(scaled: ScaledProblem, stepper: Stepper) -> None:
    """Of what neither the standard error nor the check of the bias would show."""
    doubts, state = [scaled.survey.crowded], scaled.walls.probes[:2048]
    if stepper.exits and scaled.walls.reflects:
        outward = scaled.domain.project(scaled.frame.position(state)).normal
        idle = scaled.is_idle(state, outward) & ~scaled.walls.condition(state).absorbing
        roots = scaled.roots
        if roots is not None:  # Steps know those walls' laws.
            idle &= ~((state[:, None, roots.axes] - roots.faces).abs() < 1e-9).any(2).any(1)
        if idle.any():
            doubts.append(
                "the diffusion vanishes on a wall that reflects, so if walkers reach it the time "
                "step's bias can be many times what halving the step shows"
            )
    for doubt in filter(None, doubts):
        warn(f"{doubt}; compare with `fktorch train`")


def honest_variance(
    scaled: ScaledProblem,
    stepper: Stepper,
    tally: Tally,
    u: Tensor,
    controlled: bool,
    starts: Tensor,
    tilted: bool,
) -> Tensor:
    """[P] the variance of each mean, which estimates `u` [P]. Warns where that says too little."""
    variance, walks = tally.variance_of_mean, tally.walks
    # An outcome that no walk had may still have a chance of about one in their number.
    unseen = 0 * walks if controlled else _range(scaled, stepper) / walks
    if scaled.far_field is not None:
        unseen = unseen * scaled.far_field.return_chance(starts)
    alike = variance < (1e-3 * unseen) ** 2
    if tilted:  # Such walks have met what is rare, and weigh it down.
        alike &= variance <= (1e-12 * u) ** 2
    variance = unseen.square().where(alike, variance)
    # Even with a light tail, the largest of n walks lies about log n deviations out.
    few = tally.largest_share > (2 * walks.log().square() / walks).clamp_min(0.1)
    for doubtful, share, cause in (
        (alike, 0.01, "every walk gave the same value, so stderr is only a bound on what none met"),
        (
            few & ~alike,
            0.003,
            "a few walks carry most of the variance, so stderr may be far too low",
        ),
    ):
        count = int((doubtful & (variance.sqrt() > share * u.abs())).sum())
        if count:
            warn(f"at {count} of {len(u)} points {cause}; take more walks, or train a solution")
    return variance


def _range(scaled: ScaledProblem, stepper: Stepper) -> float:
    """About how much two walks can differ; 0 if walks that agree are exact."""
    statement, ends = scaled.statement, [scaled.probes[:0, 0]]
    if scaled.timed:
        ends.append(scaled.initial(scaled.probes))
    if len(scaled.walls.probes):
        absorbing, data, _ = scaled.walls.condition(scaled.walls.probes)
        ends.append(data[absorbing])
    values = torch.cat(ends)
    found = [float(values.max() - values.min()) if len(values) else 0.0]
    found += [s.contrast for s in scaled.survey.spots if s.datum.on_wall or s.datum.initial]
    found += [target.height for target in find_targets(scaled, stepper)]
    earning = (
        not (statement.forcing.is_zero and statement.absorption.is_zero) or scaled.walls.reflects
    )
    if scaled.survey.varying or (earning and stepper.exits and scaled.support.has_walls):
        found.append(value_scale(scaled)[1])
    return max(found) if math.isfinite(sum(found)) else 0.0
