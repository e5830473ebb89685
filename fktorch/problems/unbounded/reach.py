"""How far out a problem matters to its region, and how much: by walkers, or by rates of decay."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.chart import Chart
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.unbounded.influence import influence
from fktorch.problems.unbounded.terms import charted_diffusion, charted_drift
from fktorch.randomness import integers, make_generator, normal, uniform

#: Factors on the walkers' noise. The strongest takes them some ten deviations out.
_HEAT = (1.0, 1.6, 2.7)
#: By dimension, the walkers at each of those, and the bins along an axis.
_WALKERS, _BINS = (2048, 6144, 6144), (96, 48, 20)
#: The ages at which walkers are counted, and the least and the most steps between two.
_AGES, _STEPS = 16, (3, 48)
#: By dimension, the powers of e by which a steady window's influence is to have decayed.
_FOLDS = (25.0, 16.0, 11.0)
#: The same by which a density is to have fallen.
_DENSITY = 30.0
#: A steady window ends before the data of a linear or a nonlinear problem have grown so many times.
_GROWTH = (1e7, 1e3)
#: By dimension, the most knees that it is wide.
_WIDEST = (1e9, 3e6, 1e5)


def in_time(scaled: ScaledProblem, chart: Chart) -> tuple[Box, Tensor]:
    """The window, and [ages, bins, …] the logarithm of the chance that walkers have got there.

    A place that walkers with h times the noise find with the chance p has about p^(h²) for true
    ones (Freidlin and Wentzell), so a few thousand of them tell chances of 1e-20.
    """
    dim, (speeds, growth, spreading) = scaled.dim, influence(scaled)
    heats = [heat * (1 + growth / 25) ** 0.5 if heat > 1 else heat for heat in _HEAT]
    paths = _paths(scaled, chart, [heat * spreading**0.5 for heat in heats], speeds)
    low, high = paths.amin((0, 1, 2)), paths.amax((0, 1, 2))
    room = 0.03 * (high - low) + 1e-6 * chart.knee / chart.unit
    window, bins = _clipped(chart, low - room, high + room), _BINS[dim - 1]
    index = ((paths - window.low) / window.size() * bins).long().clamp(0, bins - 1)
    flat = (index * bins ** torch.arange(dim - 1, -1, -1, device="cpu")).sum(-1)
    counts = paths.new_zeros(*flat.shape[:2], bins**dim)
    counts = counts.scatter_add_(2, flat, torch.ones_like(paths[..., 0]))
    counts = counts.view(*flat.shape[:2], *[bins] * dim)
    for axis in range(2, 2 + dim):
        padded = functional.pad(counts.movedim(axis, -1), (1, 1))
        counts = (padded[..., 2:] + 2 * padded[..., 1:-1] + padded[..., :-2]).movedim(-1, axis)
    shares = counts / counts.flatten(2).amax(2).view(*flat.shape[:2], *[1] * dim)
    powers = paths.new_tensor(heats).square().view(1, -1, *[1] * dim)
    ages = torch.linspace(0, 1, _AGES + 1, device="cpu").to(paths).view(-1, *[1] * dim)
    table = ((powers * shares.log()).amax(1) + growth * ages).clamp_max(0)
    return window, table.cummax(0).values.clamp_min(-200)


def steady(scaled: ScaledProblem, chart: Chart) -> tuple[Box, Tensor]:
    """The window, and [1, bins, …] the logarithm of the share of a change there that is felt.

    Along each axis that fades at the rate κ with A·κ² + b·κ = c, as it does where those are even.
    """
    dim, x = scaled.dim, _starts(scaled, 256)
    first, last = (chart.to_chart(v) for v in (x.amin(0), x.amax(0)))
    first, last = first.minimum(chart.low / chart.unit), last.maximum(chart.high / chart.unit)
    middle, rays = chart.to_chart(x[(x - x.mean(0)).norm(dim=1).argmin()]), []
    for axis in range(dim):
        length = math.log(_WIDEST[dim - 1]) * float(chart.knee[axis] / chart.unit[axis])
        ends = (float(first[axis]), -length), (float(last[axis]), length)
        rays.append([_ray(scaled, chart, middle, axis, *end) for end in ends])
    low, high = (middle.new_tensor([pair[side][0][-1] for pair in rays]) for side in (0, 1))
    window, table = _clipped(chart, low, high), middle.new_zeros([1] + [_BINS[dim - 1]] * dim)
    for axis, ((back, fading), (ahead, folds)) in enumerate(rays):
        shares = (torch.arange(_BINS[dim - 1], device="cpu").to(middle) + 0.5) / _BINS[dim - 1]
        y = window.low[axis].lerp(window.high[axis], shares)
        own = folds[torch.searchsorted(ahead, y).clamp_max(len(ahead) - 1)]
        own = own + fading[torch.searchsorted(-back, -y).clamp_max(len(back) - 1)]
        table = table.minimum(-own.view(-1, *[1] * (dim - 1 - axis)))
    return window, table


def _clipped(chart: Chart, low: Tensor, high: Tensor) -> Box:
    """Within the domain, of which a bounded axis is kept whole."""
    least, most = chart.to_chart(chart.least), chart.to_chart(chart.most)
    whole = (most - least).isfinite()
    return Box(least.where(whole, low.maximum(least)), most.where(whole, high.minimum(most)))


def _starts(scaled: ScaledProblem, count: int) -> Tensor:
    return scaled.support.user(scaled.support.sample(count, make_generator(0, "reach")))[0]


def _ray(
    scaled: ScaledProblem, chart: Chart, middle: Tensor, axis: int, start: float, length: float
) -> tuple[Tensor, Tensor]:
    """Places [n] along an axis, as far as they matter, and the powers of e [n] lost by then."""
    statement, y = scaled.statement, middle.repeat(513, 1)
    y[:, axis] = start + length * torch.linspace(0, 1, len(y), device="cpu").to(y) ** 1.5
    x = chart.to_user(y)
    fields = [f for f in (*statement.medium.fields(), statement.obstacle) if f and "X" in f.reads]
    level = torch.full_like(x[:, 0], statement.medium.level)
    sound = torch.ones_like(level, dtype=torch.bool)
    for field in fields:
        sizes = field(x, check=False, u=level, grad=0 * x + 0.3).reshape(len(x), -1).abs().amax(1)
        sound[1:] &= sizes[1:].isfinite() | (x[1:, axis] == x[:-1, axis])
        if field in (statement.medium.forcing, *statement.medium.fields_of("source")):
            sound &= ~(
                sizes
                > _GROWTH[statement.nonlinear] * (sizes[:48].nan_to_num(0, 0).max() or math.inf)
            )
    count = max(2, int(sound.cumprod(0).sum()))
    x, y = x[:count], y[:count]
    k, drift = _coefficients(scaled, chart, x, y, None)
    k, outward = k[:, axis, axis], drift[:, axis] * math.copysign(1, length)
    loss = statement.absorption(x).clamp_min(0)
    root = (outward.square() + 4 * k * loss).sqrt()
    rate = (2 * loss / (root + outward)).where(outward > 0, (root - outward) / (2 * k))
    if statement.normalize:  # A density falls as fast as the drift leads out, and is wanted whole.
        rate = outward.clamp_min(0) / k * _FOLDS[scaled.dim - 1] / _DENSITY
    folds = (rate.nan_to_num(0, 1e9)[1:] * y[:, axis].diff().abs()).cumsum(0)
    open_ended = bool(x[-1, axis] != x[-2, axis])
    if statement.normalize and open_ended and folds[len(folds) // 2] < _FOLDS[scaled.dim - 1]:
        raise InputError("normalize: the density fades too slowly far away; bound the domain")
    count = int((folds < _FOLDS[scaled.dim - 1]).sum()) + 2
    return y[:count, axis].contiguous(), functional.pad(folds, (1, 0))[:count]


def _coefficients(
    scaled: ScaledProblem, chart: Chart, x: Tensor, y: Tensor, t: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The diffusion [N, d, d] and the drift [N, d] in the chart."""
    root = scaled.statement.diffusion(x, t).columns(scaled.dim).expand(len(x), -1, -1)
    k = root.mT @ root
    drift = charted_drift(scaled.statement.drift(x, t=t), k, chart, y)
    return charted_diffusion(k, chart, y), drift


def _paths(scaled: ScaledProblem, chart: Chart, heats: list[float], speeds: Tensor) -> Tensor:
    """[ages, heats, walkers, d] in the chart, by Euler steps that no wall ends."""
    statement, dim, generator = scaled.statement, scaled.dim, make_generator(0, "paths")
    horizon, count = statement.horizon or 1.0, _WALKERS[dim - 1]
    y = chart.to_chart(_starts(scaled, count)).repeat(len(heats), 1)
    heat = y.new_tensor(heats).repeat_interleave(count)[:, None]
    least, most = chart.to_chart(chart.least), chart.to_chart(chart.most)
    carried = speeds[integers(generator, len(speeds), len(y))]
    longest, found = 1.5 * chart.knee / chart.unit, [y]
    # u is wanted at all times, unless it is wanted at one point.
    clock = horizon * (1 - uniform(generator, len(y)) * (not scaled.support.at_points))
    steps = _steps(scaled)
    dt = horizon / (_AGES * steps)
    for step in range(_AGES * steps):
        x, t = chart.to_user(y), (clock - (step + 0.5) * dt) % horizon
        volatility, stretch = statement.diffusion(x, t), chart.stretch(y)
        variance = volatility.deviation.square().expand_as(x)
        drift = charted_drift(statement.drift(x, t=t) + carried, variance, chart, y)
        noise = volatility.apply(normal(generator, len(y), dim)) / stretch * heat * (2 * dt) ** 0.5
        moved = y + (drift * dt + noise).clamp(-longest * heat, longest * heat)
        y = moved.clamp(least, most).clamp(-200 * longest, 200 * longest)
        found += [y] * ((step + 1) % steps == 0)
    return torch.stack(found).view(_AGES + 1, len(heats), count, dim)


def _steps(scaled: ScaledProblem) -> int:
    """Between two ages, so that a drift which pulls walkers back does not throw them over."""
    state = scaled.probes[:256]
    x, reach = scaled.frame.position(state), scaled.frame.position(scaled.frame.reach)
    other = scaled.frame.moved(state, x.roll(1, 0))
    change = ((scaled.velocity(other) - scaled.velocity(state)) / reach).norm(dim=-1)
    rate = (change / ((x.roll(1, 0) - x) / reach).norm(dim=1)).nan_to_num(0).median()
    return min(max(math.ceil(2 * float(rate) / _AGES), _STEPS[0]), _STEPS[1])
