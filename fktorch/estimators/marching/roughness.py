"""How far polytopes are from resolving u at one moment: by their highest terms, and their jumps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.terms import Iterate, Term, dot
from fktorch.estimators.traces import Trace
from fktorch.estimators.weak_form import WeakForm


class Roughness(NamedTuple):
    """Squared errors in each polytope, as shares of all that is allowed."""

    #: [2, P] those that the terms of the highest degree stand for, and those of the one below.
    terms: Tensor
    #: [P] those of the jumps in u and in its flux, at seams and at walls.
    jumps: Tensor
    #: [P, n] the coefficients of the highest terms, whose gradient says across what to cut.
    highest: Tensor

    @property
    def errors(self) -> Tensor:
        return self.terms[0] + self.jumps

    def worst(self, other: "Roughness | None") -> "Roughness":
        """For each polytope, that with the larger error."""
        if other is None:
            return self
        own = self.errors >= other.errors
        highest = self.highest.where(own[:, None], other.highest)
        return Roughness(
            self.terms.where(own, other.terms), self.jumps.where(own, other.jumps), highest
        )


class Gauge:
    """Norms and indicators for the polytopes of one weak form.

    Attributes:
        volumes: [P] their shares of the whole.
    """

    def __init__(self, form: WeakForm) -> None:
        self._form, model = form, form.model
        self.volumes = form.plain.sum(1) / form.plain.sum()
        #: [P] from each one's true volume to its share. An axis is as much wanted as any place.
        self._shares = self.volumes / form.weight.sum(1)
        self._root = form.gram_root.mT * self._shares.sqrt()[:, None, None]
        self._firsts = [
            math.comb(model.frame.dim + model.degree - n, model.frame.dim) for n in (1, 2)
        ]
        rules: list[tuple[Term, Trace]] = [(form.held, form.held.trace)]
        rules += [(form.seams, trace) for trace in form.seams.traces] if form.seams else []
        #: How deep a polynomial that is 1 on a facet must reach.
        self._depths = [
            1 / (trace.steepness(term.normal) * (model.degree + 1) ** 2) for term, trace in rules
        ]

    def orthonormal(self, coefficients: Tensor) -> Tensor:
        """[..., P, n] terms whose squares add up to the mean square, lowest degree first."""
        columns = coefficients.reshape(-1, *coefficients.shape[-2:]).permute(1, 2, 0)
        return (self._root @ columns).permute(2, 0, 1).reshape_as(coefficients)

    def norm(self, allowed: Tensor, change: Tensor) -> float:
        """The root mean square of functions [..., P, n], over the `allowed` error [P]."""
        return (
            float((self.orthonormal(change) / allowed[:, None]).square().sum((-2, -1)).mean())
            ** 0.5
        )

    def variation(self, coefficients: Tensor) -> tuple[float, float]:
        """The mean of a function [P, n], and its deviation from that."""
        terms, roots = self.orthonormal(coefficients), self.volumes.sqrt()
        mean = terms[:, 0] @ roots
        terms[:, 0] -= mean * roots
        return float(mean), float(terms.norm())

    def roughness(self, at: Iterate, allowed: Tensor) -> Roughness:
        terms, (top, below) = self.orthonormal(at.coefficients) / allowed[:, None], self._firsts
        squares = [part.square().sum(1) for part in (terms[:, top:], terms[:, below:top])]
        terms[:, :top] = 0
        return Roughness(torch.stack(squares), self._jumps(at, allowed) * self._shares, terms)

    def slopes(self, found: Roughness) -> Tensor:
        """[P, d, d] the mean of ∇e·∇eᵀ. What only jumps show has no direction."""
        form, highest = self._form, found.highest[..., None]
        coefficients = torch.linalg.solve_triangular(self._root, highest, upper=True)[..., 0]
        gradient = form.volume.trace.of(coefficients, 0 * form.blank().strengths).gradient
        products = gradient.mT @ (form.weight.abs()[..., None] * gradient)
        axes = form.model.axes @ form.model.axes
        size = (products @ axes.inverse()).diagonal(dim1=1, dim2=2).sum(1)
        unseen = (found.jumps - 10 * found.terms[0]).clamp_min(0) / found.errors.clamp_min(1e-300)
        even = torch.ones_like(axes[0, 0]).diag() / axes.inverse().amax((1, 2), keepdim=True)
        return products / size.clamp_min(1e-300)[:, None, None] + unseen[:, None, None] * even

    def _jumps(self, at: Iterate, allowed: Tensor) -> Tensor:
        form, at = self._form, self._form.completed(at)
        (depth, *depths), cell = self._depths, form.held.trace.cell
        contact, misfit, flux = form.inflows(at)
        across = dot(contact.conormal, form.held.normal)
        slip = ((contact.flux - flux) * depth / across).where(misfit == 0, misfit)
        squares = (form.held.weight.abs() * depth * slip.square()).where(across > 0, 0).sum(1)
        total = torch.zeros_like(allowed).index_add_(0, cell, squares / allowed[cell].square())
        if form.seams is None:
            return total
        (one, other), _, _ = form.seams.contacts(at)
        cells = [trace.cell for trace in form.seams.traces]
        across = dot(one.conormal + other.conormal, form.seams.normal)
        depth = depths[0].minimum(depths[1])
        kink = ((one.flux - other.flux) * depth / across).where(across > 0, 0)
        squares = (one.local.value - other.local.value).square() + form.unheld * kink.square()
        squares = (form.seams.weight.abs() * depth * squares).sum(1)
        squares /= allowed[cells[0]].maximum(allowed[cells[1]]).square()
        return total.index_add_(0, cells[0], squares).index_add_(0, cells[1], squares)
