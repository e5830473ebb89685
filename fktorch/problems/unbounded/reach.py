"""How far out a problem matters to its region, and how much: by walkers, or by rates of decay."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from fktorch.errors import InputError
from fktorch.geometry.box import Box
from fktorch.geometry.chart import Chart
from fktorch.problems.medium import USUAL_SLOPE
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
#: The places on a line along which that is found, and the further lines.
_PLACES, _LINES = 513, 31
#: The powers of e by which a density is to have fallen.
_DENSITY = 30.0
_SLOW = "normalize: the density fades too slowly far away; bound the domain"
#: A density's particles take so many steps, each of this share of the region, with more noise.
_CARRIED, _STRIDE, _WARMED = 4000, 0.02, 1.5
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
    if scaled.statement.normalize and "singular-diffusion" in scaled.terms:
        low, high = map(chart.to_chart, _carried(scaled, x))
        return _clipped(chart, low, high), x.new_zeros([1] + [_BINS[dim - 1]] * dim)
    room = 0.03 * (x.amax(0) - x.amin(0))  # Samples fall short of the region's own ends.
    bounds = (x.amin(0) - room).maximum(chart.least), (x.amax(0) + room).minimum(chart.most)
    first, last = map(chart.to_chart, bounds)
    first, last = first.minimum(chart.low / chart.unit), last.maximum(chart.high / chart.unit)
    middle, rays = chart.to_chart(x[(x - x.mean(0)).norm(dim=1).argmin()]), []
    aside = normal(make_generator(0, "lines"), _LINES if dim > 1 else 0, dim)
    bases = torch.cat([middle[None], middle + aside * (last - first + chart.knee / chart.unit)])
    for axis in range(dim):
        length = math.log(_WIDEST[dim - 1]) * float(chart.knee[axis] / chart.unit[axis])
        ends = (float(first[axis]), -length), (float(last[axis]), length)
        rays.append([_ray(scaled, chart, bases, axis, *end) for end in ends])
    low, high = (middle.new_tensor([pair[side][0][-1] for pair in rays]) for side in (0, 1))
    window, table = _clipped(chart, low, high), middle.new_zeros([1] + [_BINS[dim - 1]] * dim)
    for axis, ((back, fading), (ahead, folds)) in enumerate(rays):
        shares = (torch.arange(_BINS[dim - 1], device="cpu").to(middle) + 0.5) / _BINS[dim - 1]
        y = window.low[axis].lerp(window.high[axis], shares)
        own = folds[torch.searchsorted(ahead, y).clamp_max(len(ahead) - 1)]
        own = own + fading[torch.searchsorted(-back, -y).clamp_max(len(back) - 1)]
        table = table.minimum(-own.view(-1, *[1] * (dim - 1 - axis)))
    return window, table


def _carried(scaled: ScaledProblem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds [d] of warmed particles from `x` [N, d], which move as a density's own do.

    With inertia a density falls along an axis only by way of the others, and no line shows how.
    """
    statement, generator = scaled.statement, make_generator(0, "particles")
    volatility, size, seen = statement.diffusion(x, None), x.amax(0) - x.amin(0), [x]
    size = size.maximum(scaled.frame.high - scaled.frame.low)
    longest = (_STRIDE * size / volatility.deviation).square().min()
    for _ in range(_CARRIED):
        speed = -statement.drift(x)
        dt = (_STRIDE * size / speed.abs()).amin(1, keepdim=True).clamp_max(longest)
        kick = volatility.apply(normal(generator, *x.shape)) * _WARMED * (2 * dt).sqrt()
        x = x + kick - dt * statement.drift(x + (kick + dt * speed) / 2)
        x = x.clamp(statement.domain.low, statement.domain.high)
        seen.append(x)
    early, whole = (torch.cat(seen[:count]).aminmax(dim=0) for count in (_CARRIED // 3, None))
    if (whole.max - whole.min > 1.4 * (early.max - early.min)).any():
        raise InputError(_SLOW)
    return whole.min, whole.max


def _clipped(chart: Chart, low: Tensor, high: Tensor) -> Box:
    """Within the domain, of which a bounded axis is kept whole."""
    least, most = chart.to_chart(chart.least), chart.to_chart(chart.most)
    whole = (most - least).isfinite()
    return Box(least.where(whole, low.maximum(least)), most.where(whole, high.minimum(most)))


def _starts(scaled: ScaledProblem, count: int) -> Tensor:
    return scaled.support.user(scaled.support.sample(count, make_generator(0, "reach")))[0]


def _ray(
    scaled: ScaledProblem, chart: Chart, bases: Tensor, axis: int, start: float, length: float
) -> tuple[Tensor, Tensor]:
    """Places [n] along an axis, as far as they matter, and the powers of e [n] lost by then.

    The decay is the slowest on the lines through the `bases` [B, d].
    """
    statement, needed = scaled.statement, _FOLDS[scaled.dim - 1]
    places = start + length * torch.linspace(0, 1, _PLACES, device="cpu").to(bases) ** 1.5
    y = bases.repeat(_PLACES, 1, 1)
    y[..., axis] = places[:, None]
    sizes, count = _data_along(scaled, x := chart.to_user(y))
    x, y, places = x[:count].flatten(0, 1), y[:count].flatten(0, 1), places[:count]
    inside = statement.domain.distance(x) <= 0
    rates = torch.full_like(x[:, 0], math.inf)
    rates[inside] = _decay(scaled, chart, x[inside], y[inside], axis, math.copysign(1, length))
    rates = rates.view(count, -1).amin(1).nan_to_num(-1, 0)
    folds = functional.pad((rates.clamp_min(0)[1:] * places.diff().abs()).cumsum(0), (1, 0))
    if (chart.most if length > 0 else -chart.least)[axis] == math.inf:
        if statement.normalize and folds[count // 2] < needed:
            raise InputError(_SLOW)
        if rates[-1] < 0 and folds[-1] < needed:
            raise InputError(
                "the problem is ill-posed: absorption is negative far away, so waves may come in "
                "from there, and each gives another solution; bound the domain"
            )
    # A source counts by what is felt of it.
    felt = sizes[:count].log() - folds
    last = ((folds < needed) | (felt > felt.max() - needed)).nonzero().max()
    return places[: last + 2], folds[: last + 2]


def _data_along(scaled: ScaledProblem, x: Tensor) -> tuple[Tensor, int]:
    """The size [n] of the sources at places [n, B, d], and for how many the data stay in bounds."""
    statement, flat = scaled.statement, x.flatten(0, 1)
    sources = [statement.medium.forcing, *statement.medium.fields_of("source")]
    data = [*sources, *statement.boundary.fields()]
    known = {"u": 0 * flat[:, 0] + statement.medium.level, "grad": 0 * flat + USUAL_SLOPE}
    inside = (statement.domain.distance(flat) < 0).view(x.shape[:2])
    total, sound = 0 * x[:, 0, 0], torch.ones_like(inside[:, 0])
    for field in (field for field in statement.fields() if "X" in field.reads):
        sizes = field(flat, check=False, **known).reshape(*inside.shape, -1).abs().amax(2)
        sizes = sizes.where(inside, 0)
        if field in data[len(sources) :]:  # It need have a value only on its own wall.
            sizes = sizes.nan_to_num(0, math.inf)
        sizes = sizes.amax(1)
        sound &= sizes.isfinite()
        if field in data and not sizes[-1] <= sizes[len(sizes) // 2].clamp_max(1e300):
            sound &= sizes <= _GROWTH[statement.nonlinear] * (sizes[:48].max() or math.inf)
        total = total + sizes * (field in sources)
    return total, max(2, int(sound.cumprod(0).sum()))


def _decay(
    scaled: ScaledProblem, chart: Chart, x: Tensor, y: Tensor, axis: int, sign: float
) -> Tensor:
    """[N] the rate κ along an axis of the chart, or NaN where u would oscillate."""
    statement, (k, drift) = scaled.statement, _coefficients(scaled, chart, x, y, None)
    loss, outward = statement.absorption(x), drift[:, axis] * sign
    if isinstance(statement.domain, Box) and not scaled.walls.reflects and not statement.periodic:
        widths = chart.to_chart(chart.most) - chart.to_chart(chart.least)
        loss = loss + k.diagonal(dim1=1, dim2=2) @ (math.pi / widths).square()
    k = k[:, axis, axis].clamp_min(1e-300)
    if statement.normalize:  # A density falls as fast as the drift leads out, and is wanted whole.
        return outward.clamp_min(0) / k * _FOLDS[scaled.dim - 1] / _DENSITY
    root = (outward.square() + 4 * k * loss).sqrt()
    rate = (2 * loss / (root + outward)).where(outward > 0, (root - outward) / (2 * k))
    return rate.clamp(0, 1e9)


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
        if (step + 1) % steps == 0:
            found.append(y)
    return torch.stack(found).view(_AGES + 1, len(heats), count, dim)


def _steps(scaled: ScaledProblem) -> int:
    """Between two ages, so that a drift which pulls walkers back does not throw them over."""
    state = scaled.probes[:256]
    x, reach = scaled.frame.position(state), scaled.frame.position(scaled.frame.reach)
    other = scaled.frame.moved(state, x.roll(1, 0))
    change = ((scaled.velocity(other) - scaled.velocity(state)) / reach).norm(dim=-1)
    rate = (change / ((x.roll(1, 0) - x) / reach).norm(dim=1)).nan_to_num(0).median()
    return min(max(math.ceil(2 * float(rate) / _AGES), _STEPS[0]), _STEPS[1])
