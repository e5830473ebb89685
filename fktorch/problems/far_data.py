"""Find features of the initial value that are too far out, and too small, for any walk to meet."""

import functools

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from fktorch.problems.data import Datum
from fktorch.problems.extent import DEVIATIONS
from fktorch.problems.scaled import ScaledProblem

#: The search reaches so many of a walk's deviations out, and halves each axis so many times.
_FURTHEST, _HALVINGS = 15.0, 9
_BEAM, _KEPT, _MOST_DIMENSIONS = 128, 8, 24


@functools.lru_cache(8)
def far_data(scaled: ScaledProblem) -> Tensor:
    """[M, d] positions at which its formulas stand out most, for the chance to get there."""
    searched = not scaled.domain.bounded and scaled.dim <= _MOST_DIMENSIONS
    data = [each for each in scaled.survey.varying if each.initial and each.field.formula]
    found = [scaled.probes[:0], *(_searched(scaled, datum) for datum in data if searched)]
    return scaled.frame.position(torch.cat(found))


def _searched(scaled: ScaledProblem, datum: Datum) -> Tensor:
    """By branch and bound, with interval arithmetic."""
    frame, usual = scaled.frame, datum.read(scaled.probes)[1].nanmedian()
    deviation = frame.position(frame.reach) / DEVIATIONS
    low = (-_FURTHEST * deviation).maximum(scaled.domain.low)[None]
    high = (_FURTHEST * deviation).minimum(scaled.domain.high)[None]

    def states(x: Tensor) -> Tensor:
        return frame.moved(0 * scaled.probes[:1].expand(len(x), -1), x)

    def score(gap: Tensor, x: Tensor) -> Tensor:
        return gap.nan_to_num(0, 1e300).log() - (x / deviation).square().sum(1) / 2

    middles = []
    for step in range(_HALVINGS * scaled.dim):
        cut = one_hot(torch.tensor(step % scaled.dim, device="cpu"), scaled.dim).bool()
        middle = low.lerp(high, 0.4931)  # off round numbers, where a formula may be 0/0
        low = torch.cat([low, middle.where(cut, low)])
        high = torch.cat([middle.where(cut, high), high])
        bounds = datum.enclose(states(low), states(high))
        gap = (bounds.high - usual).maximum(usual - bounds.low).expand(len(low))
        scores = score(gap, torch.zeros_like(low).clamp(low, high))
        rows = scores.argsort(descending=True, stable=True)[:_BEAM]
        low, high = low[rows], high[rows]
        middles.append((low + high)[::4] / 2)
    state, values = datum.read(states(torch.cat(middles)))
    scores, rows = score((values - usual).abs(), frame.position(state)).topk(_KEPT)
    return state[rows[scores.isfinite()]]
