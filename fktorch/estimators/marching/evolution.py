"""One step in time: Newton's method on the weak form at all of its stages."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from fktorch.errors import InputError, TrainingError
from fktorch.estimators.block_matrix import SparseLU
from fktorch.estimators.fixed_point import accelerated
from fktorch.estimators.marching.radau import Blended, Coupled, Diagonalised, StageSolver, radau
from fktorch.estimators.marching.storage import State, Storage
from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm

#: The share of a step's allowed error that its iteration may leave.
_SETTLED = 0.02
#: The most iterations in a step, and those that Anderson's method combines.
_MOST_ITERATIONS, _MEMORY = 30, 5
#: Without and with coupled stages: the most factorisations in a step, and the ratio of one
#: iteration's change to the last at which they are renewed.
_MOST_FACTORS, _SLOW = (3, 12), (0.8, 0.5)


class Evolution:
    """Its factors serve one step after another, until their length changes or they grow stale.

    Args:
        coupled: Whether each stage has its own derivative. It is set once that proves needed.

    Attributes:
        work, factor_work: In nominal seconds: all so far, and that of the last factors.
        keeps_factors: Whether one factorisation was enough for the last step.
        size: The real numbers in the largest of them.
    """

    def __init__(self, form: WeakForm, storage: Storage, degree: int, coupled: bool) -> None:
        self.form, self.storage, self.scheme, self.coupled = form, storage, radau(degree), coupled
        self._linear = form.linear and "u" not in form.volume.medium.reads("capacity")
        self._direct = form.constant and storage.constant
        self._solver: StageSolver | None = None
        #: Where its derivative was taken.
        self._known: Iterate | None = None
        self.keeps_factors, self._failed = True, False
        self._span, self.work, self.factor_work, self.size = 0.0, 0.0, 0.0, 0
        live = (not form.constant) + (form.kirchhoff is not None) + (not storage.constant)
        self._pass_work = (1.5e-4 + 2e-8 * form.weight.numel()) * (0.3 + live)

    def step(
        self, start: State, times: Tensor, span: float, guess: Tensor, norm: Callable[..., float]
    ) -> Iterate | None:
        """The stages at these times [s], `span` being in the same units; None if none are found.

        `norm` measures a change [s, P, n] in them by its allowed error.
        """
        blank = self.form.blank(times)
        if abs(span - self._span) > 1e-9 * span:
            self._solver, self._span = None, span
        try:
            found = self._iterated(blank, start, guess, norm)
        except TrainingError:  # The equations are singular at this iterate.
            found = None
        if found is None:
            # If a shorter step has not helped, the stages differ too much to share a derivative.
            self.coupled |= self._failed and not self._linear and self.form.model.frame.dim == 1
            self._solver = None
        self._failed = found is None
        return None if found is None else blank._replace(coefficients=found)

    def _iterated(
        self, blank: Iterate, start: State, x: Tensor, norm: Callable[..., float]
    ) -> Tensor | None:
        residual = partial(self._residual, blank, start)
        errors = residual(x)
        if not errors.isfinite().all():
            x = start.coefficients.expand_as(x)
            errors = residual(x)
        least, setbacks, factors = torch.inf, 0, 0
        before, past = torch.inf, list[tuple[Tensor, Tensor]]()
        for _ in range(_MOST_ITERATIONS):
            step = None if self._solver is None else self._solved(errors)
            size = torch.inf if step is None else norm(step)
            if step is None or not (self._direct or size < _SLOW[self.coupled] * before):
                factors = factors + 1
                if factors > _MOST_FACTORS[self.coupled]:
                    return None
                self._factorise(blank._replace(coefficients=x))
                step, past = self._solved(errors), []
                size = norm(step)
                least, setbacks = min(least, size), setbacks + (size > least)
                if setbacks > 2 or not size <= 30 * least:
                    return None
            assert self._solver is not None
            self.keeps_factors = factors < 2
            # A first step says nothing yet of how fast they shrink.
            left = size * min(1.0, 3 * size / before) if past else size
            if self._direct and self._solver.exact:
                return x + step
            # Within the range of a latent heat, much of it hardly changes u.
            if (
                left < _SETTLED
                and left * norm(self.storage.latent(blank._replace(coefficients=x), step))
                <= _SETTLED * size
            ):
                if norm(self._slip(blank._replace(coefficients=x + step))) < 1:
                    return x + step
                x, before, least = x + step, 0.0, torch.inf
                errors = residual(x)
                continue
            way, past = accelerated(x, step, past), [*past[-_MEMORY:], (x, step)]
            share, errors = self._searched(residual, x, way, errors)
            # A step that had to be cut short was taken with the wrong derivative.
            x, before = x + share * way, size if share == 1 else 0.0
        return None

    def _searched(
        self, residual: Callable[[Tensor], Tensor], x: Tensor, way: Tensor, errors: Tensor
    ) -> tuple[float, Tensor]:
        """The share of `way` after which the energy would rise again, and the residual there."""
        weighted = self.scheme.weights[:, None, None] * way
        first = float((weighted * errors).sum())
        low, high, share = 0.0, 1.0, 1.0
        for turn in range(10):
            found = residual(x + share * way)
            slope = float((weighted * found).sum())
            if self._linear or (first >= 0 and abs(slope) < torch.inf):
                break
            if abs(slope) <= -0.5 * first or (slope < 0 and share == 1) or turn == 9:
                break
            low, high = (share, high) if slope < 0 else (low, share)
            share = (low + high) / 2 if low else high / 3
        return share, found

    def _residual(self, blank: Iterate, start: State, x: Tensor) -> Tensor:
        at = blank._replace(coefficients=x)
        self.work += self._pass_work * (1 + len(x) * self.form.weight.numel() / 2e4) ** 0.3
        try:
            return self.form.residual(at) + self.storage.rates(
                at, start, self.scheme.slopes / self._span
            )
        except InputError:
            if self._linear:
                raise
            return x * torch.nan  # A formula has no value at this iterate.

    def _slip(self, at: Iterate) -> Tensor:
        """[s, P, n] about how far u is off, where the factors have an obstacle's contact wrong."""
        if not self.form.resting or self._known is None:
            return 0 * at.coefficients
        force = torch.stack([term.slip(self._known, at) for term in self.form.resting]).sum(0)
        mass = self.storage.mass(at.moment(-1))
        return torch.linalg.solve(mass, self._span * force.permute(1, 2, 0)).permute(2, 0, 1)

    def _solved(self, errors: Tensor) -> Tensor:
        assert self._solver is not None
        self.work += 2e-4 + 1.5e-9 * self._solver.size * (1 if self._solver.exact else 4)
        return -self._solver.solve(errors)

    def _factorise(self, at: Iterate) -> None:
        form, degree, self._solver = self.form, len(self.scheme.nodes), None
        at = at if self.coupled else at.moment(degree // 2)
        mass, self._known = self.storage.mass(at), at
        if form.model.frame.dim == 3:
            self._solver = Blended(partial(form.factors, at), mass, degree, self._span)
        elif self.coupled:
            self._solver = Coupled(form.slope(at), mass, self._span)
        elif form.model.frame.dim == 2 and not self._direct:  # Its factors will not last long.
            slope = form.slope(at)
            self._solver = Blended(
                lambda m: SparseLU(slope._replace(own=slope.own + m)), mass, degree, self._span
            )
        else:
            self._solver = Diagonalised(form.slope(at), mass, degree, self._span)
        assembly = 3 * self._pass_work
        self.factor_work = 1e-3 + assembly + 3e-8 * self._solver.size
        self.work, self.size = self.work + self.factor_work, max(self.size, self._solver.size)
