"""A problem's own scales of time and value, to which every default is relative."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, normal


def crossing_time(scaled: ScaledProblem) -> float:
    """The clock time in which diffusion covers the domain's thickness, along one axis."""
    variance = scaled.volatility(scaled.probes[:256]).deviation.square().mean(0).clamp_min(1e-300)
    domain = scaled.domain
    if not isinstance(domain, Box) or scaled.far_field is not None:
        return body_length(scaled) ** 2 / float(variance.max())
    # Axis by axis, since the coordinates may be in unrelated units.
    half = (domain.high - domain.low) / 2 if scaled.timed else scaled.frame.reach
    return float((half.square() / variance).min())


def mixing_rate(scaled: ScaledProblem) -> float:
    """The rate at which walkers that never end forget their start, were the domain its bounds."""
    frame, deviation = scaled.frame, scaled.volatility(scaled.probes[:256]).deviation
    waves = math.pi / 2 * (1 + (frame.period > 0)) / frame.reach
    return float((deviation * frame.position(waves)).square().mean(0).min()) / 2


def body_length(scaled: ScaledProblem) -> float:
    """The length that steps must resolve: the domain's thickness, or the size of a body in it."""
    return scaled.thickness if scaled.far_field is None else scaled.far_field.length


@functools.lru_cache(8)
def slowness(scaled: ScaledProblem) -> float:
    """How many times slower diffusion is in the slowest material than it is on average."""
    if scaled.interfaces is None:
        return 1.0
    state = scaled.support.at_any_time(scaled.interfaces.inside, make_generator(0, "scales"))
    variance = scaled.volatility(state).deviation.square().amax(1)
    if not scaled.statement.medium.conducts:  # A diffusion may fade to nothing.
        variance = variance.clamp_min(1e-4 * _mean_variance(scaled))
    return max(1.0, _mean_variance(scaled) / (float(variance.min()) or math.inf))


def local_lengths(scaled: ScaledProblem) -> Tensor:
    """[d] the length along each axis over which u can be expected to change."""
    reach = scaled.frame.position(scaled.frame.reach)
    return reach * min(1.0, scaled.thickness / float(reach.min()) if scaled.domain.bounded else 1)


@functools.lru_cache(8)
def dwell_time(scaled: ScaledProblem) -> float:
    """A short measure of a walk's clock time: what a residual counts for, beside a wall's misfit.

    It errs on the side of the walls. If they weigh too little, a fit that meets the equation with
    other boundary values costs less than the layer that the true ones need.
    """
    state, lengths = scaled.probes[:512], local_lengths(scaled)
    spreading = (scaled.volatility(state).deviation / lengths).square().expand(-1, scaled.dim)
    speed = (scaled.velocity(state) / lengths).norm(dim=-1)
    rate = 1.5 * float(spreading.sum(1).mean()) + 6 * _rms(speed) + _rms(scaled.discount(state))
    return 1 / (rate + 3 * scaled.timed)


def layer_thickness(scaled: ScaledProblem, state: Tensor, outward: Tensor) -> Tensor:
    """[N] how deep a wall's value is felt, against a drift, an absorption or the end of time."""
    spreading = scaled.volatility(state).along(outward) / 2
    against = -(scaled.velocity(state) * outward).sum(1)
    rate = scaled.discount(state).clamp_min(0) + scaled.timed
    depth = 2 * spreading / (against + (against.square() + 4 * spreading * rate).sqrt())
    return depth.nan_to_num(0, math.inf)


def default_step(scaled: ScaledProblem) -> float:
    """A step of the clock whose bias is a few parts in a thousand of the solution, or less.

    Among materials it suits the slowest, and in the others steps are cut to `default_stride`.
    """
    diffusive, other = _step_rates(scaled)
    return 1 / max(diffusive / slowness(scaled), other)


def default_stride(scaled: ScaledProblem) -> float:
    """The deviation of a step that resolves the domain and its data."""
    rate = _step_rates(scaled)[0]  # which is 0 in open space
    return min(0.1, math.sqrt(_mean_variance(scaled) / rate) if rate else math.inf)


def _mean_variance(scaled: ScaledProblem) -> float:
    return float(scaled.volatility(scaled.probes[:256]).deviation.square().mean(0).max())


def _step_rates(scaled: ScaledProblem) -> tuple[float, float]:
    """The steps needed per unit of clock: for what goes with the diffusion, and for the rest."""
    state = scaled.probes[:512]
    reach = scaled.frame.reach[: scaled.dim]
    crossing = crossing_time(scaled)
    moved = _nudged(scaled, state)
    nudge = _rms(((moved - state)[:, : scaled.dim] / reach).norm(dim=1)) or 1.0

    def steepness(function: Callable[[Tensor], Tensor]) -> float:
        change = (function(moved) - function(state)) / reach
        return _usual(change.reshape(-1, scaled.dim).norm(dim=1)) / nudge

    def deviation(state: Tensor) -> Tensor:
        own = scaled.volatility(state).deviation
        if scaled.roots is None:
            return own
        # A square root is infinitely steep at its wall, where steps follow its own law.
        own = own.expand(len(state), scaled.dim).square()
        return own / (2 * typical)

    typical = scaled.volatility(state).deviation.square().mean(0).sqrt().clamp_min(1e-300)
    # Each entry is a rate; the step is a fixed share of the time in which that term acts.
    rates = [
        max(scaled.dim, 2) / crossing / 0.004,
        steepness(deviation) ** 2 / (0.001 if scaled.roots is None else 0.01),
    ]
    others = [
        max(100.0, 1.5 / scaled.survey.pace) * scaled.timed,
        steepness(scaled.velocity)
        / (0.006 if scaled.statement.diffusion.constant is None else 0.02),
        _usual(scaled.velocity(state) / reach) / 0.01,
        _rms(scaled.discount(state)) / 0.02,
    ]
    variance = _rms(scaled.volatility(state).deviation / reach) ** 2
    for term in [scaled.discount] + ([] if scaled.statement.nonlinear else [scaled.reward_rate]):
        values = term(state)
        if values.ndim and values.any():
            waves = _rms(term(moved) - values) / nudge / _rms(values)
            rates.append(waves**2 * scaled.dim * variance / 0.1)
    if scaled.statement.boundary.reflects:
        robin = scaled.walls.condition(scaled.walls.sample(512, make_generator(0, "scales"))).robin
        # Past a strong Robin wall's own length, it acts as a value, which needs no finer step.
        rates.append(
            min(float(robin.abs().max()) * body_length(scaled), 10.0) ** 2 / crossing / 0.05
        )
    return max(rates), max(others)


def default_dt(scaled: ScaledProblem, factor: float = 1.0) -> float:
    """`factor` times that step, in the user's units and in two digits."""
    return float(f"{factor * default_step(scaled) * scaled.dt_unit:.2g}")


def wanted_spread(scaled: ScaledProblem) -> float:
    """A rough spread of u where it is wanted, which in a window may be far below that over all."""
    return scaled.focus.spread if scaled.focus else value_scale(scaled)[1]


@functools.lru_cache(8)
def value_scale(scaled: ScaledProblem) -> tuple[float, float]:
    """A rough level and spread of u, from the data alone."""
    state = scaled.probes
    duration = min(crossing_time(scaled) / scaled.dim, 1.0 if scaled.timed else math.inf)
    duration = 1 / (1 / duration + _rms(scaled.discount(state)))
    values, spread = [state[:0, 0]], 0.0
    if scaled.timed:
        values.append(scaled.initial(state[scaled.frame.time(state) < 0.25]))
    walls = scaled.walls.sample(1024, make_generator(0, "scales"))
    if len(walls):
        absorbing, data, robin = scaled.walls.condition(walls)
        robin = robin.abs()
        length = robin + 1 / scaled.thickness
        values += [data[absorbing], (data / robin)[robin * scaled.thickness > 0.1]]
        spread = _rms(
            (data / length)[robin * scaled.thickness <= 0.1]
            * ~absorbing[robin * scaled.thickness <= 0.1]
        )
    known = torch.cat(values)
    far = scaled.statement.infinity
    if far is not None:  # It counts for as much as all the walls.
        known = torch.cat([known, known.new_full((max(1, len(known)),), far)])
    level = float(known.mean()) if len(known) else 0.0
    spread = max(spread, _rms(known - level))
    if scaled.statement.nonlinear:
        rate = scaled.reward_rate(
            state, state.new_full((len(state),), level), 0 * state[:, : scaled.dim]
        ).nan_to_num(0, 0, 0)
    else:
        rate = scaled.reward_rate(state)
    spread = max(spread, _rms(rate - level * scaled.discount(state)) * duration / 2)
    # With constant data the spread is rounding, which no model should be asked to resolve.
    return level, max(spread, 1e-9 * abs(level)) or 1.0


@functools.lru_cache(8)
def growth_rate(scaled: ScaledProblem) -> float:
    """How fast a nonlinear forcing can make a change in u grow, at values of u near the data's."""
    if not scaled.statement.nonlinear:
        return 0.0
    (level, spread), state = value_scale(scaled), scaled.probes[:256]
    slope, rates = 0 * scaled.frame.position(state), []
    for shift in (-1.0, -0.5, 0.0, 0.5, 1.0):
        u = torch.full_like(state[:, 0], level + shift * spread)
        rates.append(scaled.reward_rate(state, u, slope))
    return max(0.0, float(torch.stack(rates).diff(dim=0).nan_to_num(0, 0, 0).max()) * 2 / spread)


@functools.lru_cache(8)
def insulation(scaled: ScaledProblem) -> float:
    """About how many times longer walks last for their flux walls, if that is much; else 1."""
    if scaled.timed or not (scaled.domain.bounded and scaled.walls.reflects):
        return 1.0
    if scaled.statement.normalize:  # What walls keep in only moves the level.
        return 1.0
    absorbing, _, robin = scaled.walls.condition(scaled.walls.probes[:2048])
    # A wall with a value is found after a walk along the whole part, or by its share of the area.
    held = min(float(absorbing.double().mean()), scaled.thickness**2)
    leak = held + float((robin.abs() * scaled.thickness).clamp_max(1).mean())
    leak += float(scaled.discount(scaled.probes).abs().mean()) * crossing_time(scaled)
    return 1 / max(leak, 1e-12) if leak < 0.03 else 1.0


def telling_size(scaled: ScaledProblem, size: float) -> float:
    """What a misfit is to be compared with, for a model of this size.

    A misfit is magnified as much as u exceeds its data, and as long as walls keep walkers in.
    """
    level, spread = value_scale(scaled)
    return min(size / insulation(scaled), 10 * (abs(level) + spread)) or 1e-100


def _nudged(scaled: ScaledProblem, state: Tensor) -> Tensor:
    """The states moved a little, each in a random direction, and still inside."""
    moved = state.clone()
    noise = normal(make_generator(0, "nudge"), len(state), scaled.dim)
    moved[:, : scaled.dim] += (
        0.02 * scaled.thickness * noise * scaled.frame.reach[: scaled.dim] / scaled.dim
    )
    inside = scaled.domain.distance(moved[:, : scaled.dim]) < 0
    faces = scaled.interfaces
    if faces is not None:  # Steps stop at these, and need not resolve them.
        before, after = (faces.sides(scaled.frame.position(each)) for each in (state, moved))
        inside &= (before == after).all(1)
    return torch.where(inside[:, None], moved, state)


def _usual(values: Tensor) -> float:
    """Their root mean square, but for the few beside a pole, as that of a drift 1/r on an axis."""
    sizes = values.double().abs().flatten()
    most = 2 * float(sizes.nanquantile(0.9)) if len(sizes) else 0.0
    return _rms(sizes.clamp_max(most) if most else sizes)


def _rms(values: Tensor) -> float:
    return float(values.double().square().mean().sqrt()) if values.numel() else 0.0
