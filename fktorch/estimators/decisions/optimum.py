"""Better controls at many points at once, for any formula: the greedy step of policy iteration."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from fktorch.errors import NoSolutionError
from fktorch.geometry.vectors import format_point
from fktorch.problems.decisions.controls import Control, Controls

#: From controls [C, N, m] to what is to be greatest, [C, N].
Gain = Callable[[Tensor], Tensor]
#: Up to so many entries of a vector are improved one by one, with no derivatives.
_FEW = 4
#: The shares of Newton's step that are tried.
_SHARES = (1.0, 0.4, 0.1, 2.5)
#: No control goes beyond this.
_HUGE = 1e14
#: An optimum is infinite if these multiples of a control gain ever more, at that share of points.
_FAR, _ENDLESS = (1e5, 1e10), 0.3
_MOST_CONJUGATE = 12


def improved(gain: Gain, controls: Controls, chosen: Tensor, scan: bool) -> Tensor:
    """[N, m] controls that gain no less than those `chosen`.

    Each takes a step of Newton's. With `scan`, it first tries values all over its range.
    """
    for control in controls.each:
        if control.among is not None:
            tries = control.among.to(chosen)[:, None].expand(-1, len(chosen), -1)
            chosen = _best(gain, chosen, control.place, tries)
        elif len(control.low) > _FEW:
            chosen = _vector_step(gain, control, chosen)
        else:
            for entry, low, high in zip(
                range(control.place.start, control.place.stop),
                control.low.tolist(),
                control.high.tolist(),
                strict=True,
            ):
                chosen = _scalar_step(gain, chosen, slice(entry, entry + 1), low, high, scan)
    return chosen


def check_finite(
    gain: Gain, controls: Controls, chosen: Tensor, x: Tensor, counted: Tensor
) -> None:
    """Refuse a control that gains without end at many of the `counted` positions [N, d]."""
    size, now = 1 + x.abs().amax(1, keepdim=True), gain(chosen[None])[0]
    for control in controls.each:
        entries = range(control.place.start, control.place.stop)
        for entry, sign in itertools.product(entries[:_FEW], (1, -1)):
            if not (controls.high if sign > 0 else controls.low)[entry].isinf():
                continue
            place = slice(entry, entry + 1)
            tries = sign * _column(x, *_FAR) * (size + chosen[:, place].abs())
            far, further = _gains(gain, chosen, place, tries)
            endless = (further > far) & (far > now) & (further - far > far - now) & counted
            if endless.sum() > _ENDLESS * counted.sum():
                raise NoSolutionError(
                    f"{controls.key}: the optimum is infinite, since ever larger values of "
                    f"{controls.columns[entry]} gain ever more at {format_point(x[endless][0])}; "
                    "give it bounds, or a cost that grows faster than its gain"
                )


def _gains(gain: Gain, chosen: Tensor, place: slice, tries: Tensor) -> Tensor:
    """[C, N] with the entries in `place` replaced by each of the `tries` [C, N, k]."""
    whole = chosen.repeat(len(tries), 1, 1)
    whole[..., place] = tries
    return gain(whole).expand(whole.shape[:2]).nan_to_num(-torch.inf, torch.inf, -torch.inf)


def _best(gain: Gain, chosen: Tensor, place: slice, tries: Tensor) -> Tensor:
    """A tie leaves the choice as it is."""
    tries = torch.cat([chosen[None, :, place], tries])
    best, found = _gains(gain, chosen, place, tries).max(0).indices, chosen.clone()
    found[:, place] = tries.take_along_dim(best[None, :, None], 0)[0]
    return found


def _scalar_step(
    gain: Gain, chosen: Tensor, place: slice, low: float, high: float, scan: bool
) -> Tensor:
    width = high - low
    if not width:
        return chosen
    if scan:
        chosen = _best(gain, chosen, place, _spread(chosen, low, high).expand(-1, len(chosen), 1))
    value = chosen[:, place]
    # Its size may differ by many orders from place to place, as that of a price does.
    size = (value - low).minimum(high - value).minimum(value.abs()).clamp_max(width)
    size = size.where(size > 0, min(width, 1.0) / 100)
    step = size / 200
    middle = value.clamp(low + step, high - step)
    below, here, above = _gains(gain, chosen, place, middle + _column(value, -1, 0, 1) * step)
    slope, bend = (above - below)[:, None] / 2, (above - 2 * here + below)[:, None]
    far = slope.sign() * (width if width < torch.inf else 4 * value.abs() + size)
    way = (-slope / bend * step).where(bend < 0, far).nan_to_num(0)
    way = way.clamp(-far.abs(), far.abs()) if width < torch.inf else way
    tries = middle + _column(value, *_SHARES) * way
    # A logarithm or a root has its optimum near the bound, which a step would pass.
    tries[2] = tries[2].where(
        (tries[2] > low) & (tries[2] < high), value.lerp(tries[2].clamp(low, high), 0.8)
    )
    return _best(gain, chosen, place, tries.clamp(max(low, -_HUGE), min(high, _HUGE)))


def _spread(like: Tensor, low: float, high: float) -> Tensor:
    """[C, 1, 1] values all over a range."""
    powers = 10 ** torch.arange(-4, 5).to(like)
    if high - low < torch.inf:
        even = torch.linspace(low, high, 9).to(like)
        found = torch.cat([even, low + (high - low) * powers[:3:2], like.new_zeros(1)])
    else:
        origin = min(max(0.0, low), high)
        found = origin + torch.cat([-powers, 0 * powers[:1], powers])
    return found.clamp(low, high).unique().view(-1, 1, 1)


def _column(like: Tensor, *values: float) -> Tensor:
    return like.new_tensor(values).view(-1, 1, 1)


@torch.inference_mode(False)
@torch.enable_grad()
def _vector_step(gain: Gain, control: Control, chosen: Tensor) -> Tensor:
    """Newton's step by conjugate gradients, among the entries that no bound holds."""
    place, low, high = control.place, control.low.to(chosen), control.high.to(chosen)
    value = chosen[:, place].clone().requires_grad_()
    whole = torch.cat([chosen[:, : place.start], value, chosen[:, place.stop :]], 1)
    (slope,) = torch.autograd.grad(gain(whole[None]).sum(), value, create_graph=True)
    start, rise = value.detach(), slope.detach().nan_to_num(0, 0, 0)
    free = ~(((start <= low) & (rise < 0)) | ((start >= high) & (rise > 0)))
    far = rise.sign() * (high - low).minimum(4 * start.abs() + 1)
    way, rest = torch.zeros_like(start), rise * free
    direction, first = rest, (squares := rest.square().sum(1, keepdim=True))
    for _ in range(_MOST_CONJUGATE * slope.requires_grad):
        options = {"retain_graph": True, "materialize_grads": True}
        image = -torch.autograd.grad(slope, value, direction, **options)[0].nan_to_num(0) * free
        bend = (direction * image).sum(1, keepdim=True)
        length = (squares / bend).where(bend > 0, 0)
        way, rest = way + length * direction, (rest - length * image) * (bend > 0)
        before, squares = squares, rest.square().sum(1, keepdim=True)
        if (squares <= 1e-8 * first).all():
            break
        direction = rest + (squares / before).nan_to_num(0) * direction
    way = way.where(way.any(1, keepdim=True), far)
    tries = torch.cat([start + _column(start, *_SHARES[:3]) * way, (start + far)[None]])
    with torch.no_grad():
        return _best(gain, chosen, place, tries.clamp(low.clamp_min(-_HUGE), high.clamp_max(_HUGE)))
