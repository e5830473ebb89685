"""Euler steps of a square-root diffusion, which beside its wall is far from Gaussian."""

import torch
from torch import Generator, Tensor

from fktorch.problems.diffusion import Volatility
from fktorch.problems.scaled import ScaledProblem
from fktorch.walks.passage import Passage

#: Beyond this noncentrality a Gaussian step is seven deviations from the wall.
_FAR = 200.0
#: Walkers keep this far from the wall, so that the diffusion's slope can be read where they are.
_LIFT = 1e-11


class RootPassage(Passage):
    """With its coefficients frozen, the distance from the wall is a squared Bessel process.

    Its step is a multiple of a noncentral χ² (Cox, Ingersoll and Ross, 1985), whether or not the
    Feller condition keeps it off the wall. Where the wall absorbs, a gamma variable gives the time
    of the first hit, and the step on the condition that there was none.
    """

    def __init__(self, scaled: ScaledProblem, state: Tensor, span: Tensor) -> None:
        super().__init__(scaled, state, span)
        assert scaled.roots is not None
        self._axes = scaled.roots.axes.to(state.device)
        faces, absorbing = (table.to(state.device) for table in scaled.roots[1:])
        x = state[:, self._axes]
        upper = faces[1] - x < x - faces[0]
        self._face, self._inward = faces[1].where(upper, faces[0]), 1 - 2 * upper.to(x)
        self._absorbing = absorbing[1].where(upper, absorbing[0])
        self._depth = (self._inward * (x - self._face)).clamp_min(_LIFT)
        drift = scaled.velocity(state).expand(len(x), scaled.dim)[:, self._axes]
        # Read half-way, the diffusion gives the step's true variance, also from the wall itself.
        middle = self._depth + self._inward * drift * span[:, None] / 2
        self._middle = middle.maximum(self._depth / 2)

    def volatility(self) -> Volatility:
        state = self.state.clone()
        state[:, self._axes] = (self._face + self._inward * self._middle).to(state)
        return self._scaled.volatility(state)

    def turn(self, way: Tensor) -> None:
        self._gaussian = way[:, self._axes]

    def stop(self, end: Tensor, volatility: Volatility, generator: Generator) -> Volatility:
        deviation = volatility.deviation.expand_as(end).clone()
        own, axes = deviation[:, self._axes].double(), self._axes
        unit = own.square() / (4 * self._middle)
        near = self._depth < _FAR * unit
        if not near.any():
            return volatility
        mean = end[:, axes] - self._gaussian
        depth, shift = self._depth[near], (self._inward * (mean - self._face) - self._depth)[near]
        drawn, inner = torch.zeros_like(own), unit[near]
        drawn[near] = inner * _bessel(
            depth / inner, shift / inner, self._absorbing[near], generator
        )
        placed = self._face + self._inward * drawn.where(drawn < 0, drawn.clamp_min(_LIFT))
        placed = placed.where(near, end[:, axes])
        mixing = volatility.mixing
        if mixing is not None:  # The other axes share this one's noise.
            stopped = self._face.where(drawn < 0, placed)
            change = ((stopped - end[:, axes]) / own).where(near, 0).to(end)
            end += volatility._replace(deviation=deviation).apply(
                (change[:, None] @ mixing[..., axes, :])[:, 0]
            )
        end[:, axes] = placed.to(end)
        # What happened at that wall is settled, so the exit rule must see a straight line.
        deviation[:, axes] = own.where(~near, 0).to(deviation)
        return volatility._replace(deviation=deviation)


def _bessel(start: Tensor, dimension: Tensor, absorbing: Tensor, generator: Generator) -> Tensor:
    """[N] squared Bessel processes after unit time.

    One that was absorbed ends below 0, on the straight line through its first hit.
    """
    killed = absorbing & (dimension < 2)
    # The first hit is at the time start / hit.
    hit = 2 * _gamma((1 - dimension / 2).where(killed, 1), generator)
    centrality = (start + dimension.clamp_max(0)).where(~killed, start - hit).clamp_min(0)
    shape = torch.poisson(centrality / 2, generator) + dimension.clamp_min(0).where(~killed, 2) / 2
    return (start - hit).where(killed & (hit > start), 2 * _gamma(shape, generator))


def _gamma(shape: Tensor, generator: Generator) -> Tensor:
    # torch's public Gamma takes no generator.
    return torch._standard_gamma(shape.clamp_min(1e-12), generator)
