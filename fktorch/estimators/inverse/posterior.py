"""The posterior of a linearised problem, whose noise and smoothness follow from the evidence.

It is empirical Bayes (MacKay, 1992), but for an average over the fields' priors, each by its
evidence. One best prior alone would make the errors too narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.inverse.misfit import is_significant
from fktorch.estimators.inverse.prior import SMOOTHNESS, Prior, Shape

#: The priors that are averaged, and the most rounds in which they and the noise follow each other.
_DRAWS, _ROUNDS = 8, 5
#: A search along the lengths ends where the log of the evidence has fallen by this much.
_NEGLIGIBLE = 3.0
#: The deviations that the logarithm of a positive field may have.
_AMPLITUDES = 0.01, 10.0
#: A number with no prior may move by so many of its own errors or, as a logarithm, by this much.
_FREE, _FREE_LOG, _FREE_LOG_LEVEL = 1e4, 30.0, 2.0
#: The factor on that part of an error which only the prior bounds. Where fields of many shapes fit
#: alike, the search and the evidence both settle on the smoothest, and so trust the prior too much.
_MISTRUST = 1.4
#: A field that the readings do not see is uncertain by this share of its size.
_UNSEEN = 0.5


class Normal(NamedTuple):
    """The normal equations of G columns of readings, each already divided by any stated noise."""

    grams: Tensor  # [G, P + 1, P + 1]  of the Jacobian, and last of the residuals
    counts: Tensor  # [G]
    stated: Tensor  # [G]  whether its noise is known

    def weighted(self, noise: Tensor) -> Tensor:
        return torch.tensordot(noise**-2, self.grams, 1)

    def squares(self, step: Tensor) -> Tensor:
        """[G] what would be left of the residuals after this step [P]."""
        way = torch.cat([step, -step.new_ones(1)])
        return (self.grams @ way @ way).clamp_min(0)


class Block(NamedTuple):
    """Some of the P numbers: a field's coefficients, or with no prior one constant."""

    place: slice
    positive: bool
    prior: Prior | None


class Choice(NamedTuple):
    shape: Shape
    amplitude: float


class Posterior(NamedTuple):
    step: Tensor  # [P]  to its mean
    covariance: Tensor  # [P, P]
    noise: Tensor  # [G]
    #: [G] how many numbers each column's readings determine.
    determined: Tensor
    #: For each block, its likeliest prior.
    choices: list[Choice | None]


def posterior(
    normal: Normal,
    theta: Tensor,
    blocks: Sequence[Block],
    least: Tensor,
    noise: Tensor,
    shapes: Sequence[Shape | None],
) -> Posterior:
    """From the present numbers `theta`. The `noise` [G] and the `shapes` are where to start.

    No column's noise is taken to be below its `least`.
    """
    choices = [
        Choice(shape or Shape(1, min(4, block.prior.lengths - 1)), 0.0) if block.prior else None
        for block, shape in zip(blocks, shapes, strict=True)
    ]
    noise, draws = noise.maximum(least), dict[int, list[Choice]]()
    for _ in range(_ROUNDS):
        fit = _Fit(normal.weighted(noise), theta, blocks)
        for number in (number for number, choice in enumerate(choices) if choice):
            choices[number], draws[number] = fit.searched(number, choices)
        step, root = fit.solved(choices)
        determined = (normal.grams[:, :-1, :-1] * (root @ root.T)).sum((1, 2)) / noise**2
        before, noise = noise, _noise(normal, step, determined).maximum(least)
        if draws and (noise / before).log().abs().max() < 0.03:
            break
    fit = _Fit(normal.weighted(noise), theta, blocks)
    varied = [[*choices[:n], each, *choices[n + 1 :]] for n, own in draws.items() for each in own]
    steps, roots = zip(*map(fit.solved, varied or [choices]), strict=True)
    step = torch.stack(steps).mean(0)
    root = torch.cat([*roots, (torch.stack(steps) - step).T], 1)
    covariance = root @ root.T / len(steps)
    if draws:
        # Of each whitened direction, the share of its variance that the prior decides.
        root = roots[len(roots) // 2]
        shares, ways = torch.linalg.eigh(root.T @ normal.weighted(noise)[:-1, :-1] @ root)
        root = root @ ways * (1 - shares).clamp(0, 1).sqrt()
        covariance += (_MISTRUST**2 - 1) * root @ root.T
    return Posterior(step, covariance, noise, determined, choices)


def unseen(
    normal: Normal, theta: Tensor, blocks: Sequence[Block], found: Posterior, number: int
) -> tuple[float, Tensor]:
    """A size that a field's details might have, and [P, P] the share of their variance that the
    readings would leave. The evidence cannot tell that of places which no reading sees.
    """
    place, positive, prior = blocks[number]
    assert prior is not None
    size = _UNSEEN * (1.0 if positive else float(theta[place].abs().quantile(0.95)))
    fit, root = _Fit(normal.weighted(found.noise), theta, blocks), prior.root(prior.detail)
    gram = fit.marginal(number, found.choices)[:-1, :-1]
    root = _whitened(root, size**2 * root.T @ gram @ root)
    return size, root @ root.T


def _noise(normal: Normal, step: Tensor, determined: Tensor) -> Tensor:
    """[G]. One that was stated stands, unless the residuals are far too large for it."""
    squares, spare = normal.squares(step), (normal.counts - determined).clamp_min(0.5)
    found = (squares / spare).sqrt()
    return found.where(~normal.stated | is_significant(squares, spare), 1.0)


def _whitened(root: Tensor, information: Tensor) -> Tensor:
    """[P, r] the root of the covariance that is left of that of this one."""
    diagonal = information.diagonal()
    whole = information + (1 + 1e-13 * diagonal.abs() + 1e-15 * diagonal.max()).diag()
    factor, failed = torch.linalg.cholesky_ex(whole)
    if failed:  # Rounding has left the information indefinite.
        sizes, ways = torch.linalg.eigh(information)
        return root @ ways / (1 + sizes.clamp_min(0)).sqrt()
    return torch.linalg.solve_triangular(factor.T, root, upper=True, left=False)


class _Fit:
    """At one noise. A step is an offset, which takes fields to their means, plus root·normal."""

    def __init__(self, gram: Tensor, theta: Tensor, blocks: Sequence[Block]) -> None:
        self._blocks, self._offset, free = blocks, torch.zeros_like(theta), [theta[:, None][:, :0]]
        for place, positive, prior in blocks:
            if prior is not None:
                self._offset[place] = gap = prior.mean - theta[place]
                self._offset[place] -= gap.mean() * prior.has_free_level
            if prior is None or prior.has_free_level:
                way = torch.zeros_like(theta)
                way[place] = 1
                seen = float(way @ gram[:-1, :-1] @ way)
                size = (
                    _FREE / math.sqrt(seen)
                    if seen > 0
                    else _FREE * (1 + float(theta[place].abs().max()))
                )
                size = (_FREE_LOG_LEVEL if prior else _FREE_LOG) if positive else size
                free.append(size * way[:, None])
        self._free, self._gram = torch.cat(free, 1), gram.clone()
        self._gram[:-1, -1] -= gram[:-1, :-1] @ self._offset

    def solved(self, choices: Sequence[Choice | None]) -> tuple[Tensor, Tensor]:
        """The step [P], and the root [P, r] of its covariance."""
        root = self._left(choices)
        return self._offset + root @ (root.T @ self._gram[:-1, -1]), root

    def marginal(self, number: int, choices: Sequence[Choice | None]) -> Tensor:
        """The normal equations of one field's coefficients, with all else left to its prior."""
        rows = torch.arange(len(self._gram), device="cpu")
        rows = torch.cat([rows[self._blocks[number].place], rows[-1:]])
        others = self._left([*choices[:number], None, *choices[number + 1 :]])
        cross = others.T @ self._gram[:-1, rows]
        return self._gram[rows][:, rows] - cross.T @ cross

    def searched(
        self, number: int, choices: Sequence[Choice | None]
    ) -> tuple[Choice, list[Choice]]:
        """A field's likeliest prior, and some that are drawn by their evidence."""
        (_, positive, prior), start = self._blocks[number], choices[number]
        assert prior is not None and start is not None
        gram, tried = self.marginal(number, choices), dict[Shape, Tensor]()

        def evidence(shape: Shape) -> float:
            if shape not in tried:
                tried[shape] = _evidence(gram, prior.root(shape), positive)
            return float(tried[shape][1].max())

        for kind in sorted(range(len(SMOOTHNESS)), key=lambda n: abs(n - start.shape.smoothness)):
            first = min(max(tried, key=evidence, default=start.shape).length, prior.lengths - 1)
            for lengths in (range(first, prior.lengths), range(first, -1, -1)):
                last = -math.inf
                for length in lengths:
                    now = evidence(Shape(kind, length))
                    if now <= last and now < max(map(evidence, tried)) - _NEGLIGIBLE:
                        break
                    last = now
        amplitudes, logs = torch.cat([tried[shape] for shape in sorted(tried)], 1)
        shares = (torch.arange(_DRAWS).to(logs) + 0.5) / _DRAWS
        picked = [logs.argmax(), *torch.searchsorted(logs.softmax(0).cumsum(0), shares)]
        each = len(logs) // len(tried)
        found = [Choice(sorted(tried)[int(n) // each], float(amplitudes[n])) for n in picked]
        return found[0], found[1:]

    def _left(self, choices: Sequence[Choice | None]) -> Tensor:
        roots = [self._free]
        for (place, _, prior), choice in zip(self._blocks, choices, strict=True):
            if prior and choice:
                own = prior.root(choice.shape)
                roots.append(own.new_zeros(len(self._offset), own.shape[1]))
                roots[-1][place] = choice.amplitude * own
        root = torch.cat(roots, 1)
        return _whitened(root, root.T @ self._gram[:-1, :-1] @ root) if root.shape[1] else root


def _evidence(gram: Tensor, root: Tensor, positive: bool) -> Tensor:
    """[2, A] amplitudes of a process, evenly in their logarithm, and the log of their evidence."""
    sizes, ways = torch.linalg.eigh(root.T @ gram[:-1, :-1] @ root)
    pulls = (ways.T @ (root.T @ gram[:-1, -1])).square() * (sizes > 1e-15 * sizes[-1])
    ends = (
        _AMPLITUDES
        if positive
        else [each / math.sqrt(sizes[-1] if sizes[-1] > 1e-200 else 1) for each in (0.3, 3e7)]
    )
    amplitudes = torch.linspace(
        math.log(ends[0]), math.log(ends[1]), 128, dtype=gram.dtype, device="cpu"
    ).exp()
    variances = amplitudes[:, None] ** 2
    gains = 1 + variances * sizes.clamp_min(0)
    return torch.stack([amplitudes, (variances * pulls / gains - gains.log()).sum(1) / 2])
