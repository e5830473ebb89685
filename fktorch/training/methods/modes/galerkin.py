"""The lowest modes by the Galerkin method. All of them share the polytopes."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from fktorch.errors import InputError
from fktorch.estimators.galerkin import record_fit
from fktorch.estimators.spectrum import Pairs, lowest_pairs
from fktorch.estimators.weak_form import WeakForm
from fktorch.measures.disagreement import Disagreement, disagreement
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.randomness import make_generator
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import Rule
from fktorch.training.methods.galerkin.method import Galerkin, refusal
from fktorch.training.methods.galerkin.solver import GalerkinFit
from fktorch.training.methods.modes.eigenpair import Eigenpair
from fktorch.training.stage import Notes

#: An eigenvalue with a larger relative error has few digits.
_FEW = 1e-4


class GalerkinModes(Galerkin):
    """A stage's notes hold its "modes", each of mean square 1, and its model is the first."""

    def __init__(self, problem: Problem, seed: int, count: int, coarse: bool) -> None:
        reason = refusal(problem.scaled)
        if reason:
            raise InputError(f"eigen uses the Galerkin method, and {reason}")
        super().__init__(problem, seed)
        self._count, self._least = count, max(2 * count, self._least)
        # An eigenvalue gains twice as many digits from a degree as a solution does.
        self.degree = ((6, 4, 3) if coarse else (6, 5, 4))[problem.dim - 1]
        self._firsts = (40,) if coarse else self._firsts

    def continues(self, model: nn.Module) -> bool:
        return False

    def _solver(self, value: Value, cells: Dissection, notes: Notes) -> GalerkinFit:
        return _Eigenpairs(value, cells, notes, self._count, self.seed)

    def _work(self, cells: float) -> float:
        return super()._work(cells) * (1.3 + 0.15 * self._count)


class _Eigenpairs(GalerkinFit):
    def __init__(
        self, value: Value, cells: Dissection, notes: Notes, count: int, seed: int
    ) -> None:
        super().__init__(value, cells, notes)
        self._count, self._generator = count, make_generator(seed, "modes", len(cells))
        self._found: list[tuple[complex, float, Any]] = []

    def _fit(self, batch: dict[str, Rule]) -> None:
        """A mode can have all its digits while its eigenvalue, which a small body sets, has few."""
        self._unfinished = False
        super()._fit(batch)
        if self._unfinished:
            self.notes |= {"enough": False, "at floor": False}

    def review(self, form: WeakForm) -> Disagreement:
        """Returns the largest disagreement of a mode with its coarse fit."""
        found, self._found = self._found, []
        gaps = [disagreement(self.scaled, model) for _, _, model in found]
        worst = max(gaps, key=lambda gap: gap.absolute)
        errors, slopes = 0 * self.cells.volume, 0 * self.cells.spread
        least = 1e-3 * max(abs(value) for value, _, _ in found) + 1e-6 * form.slowest_rate()
        doubts = [error / (abs(value) + least) + 1e-300 for value, error, _ in found]
        modes = []
        for (value, error, model), gap, doubt in zip(found, gaps, doubts, strict=True):
            own_errors, own_slopes = self._indicators(form, model)
            errors += own_errors * (
                (gap.absolute / (worst.absolute or 1)) ** 2 + doubt / max(doubts)
            )
            slopes += own_slopes
            pair = Eigenpair(value, error, Value(model), self.estimate(model, gap))
            modes.append(pair.describe(self.scaled.frame))
        tolerance = min(1e-5, max(1e-10, worst.absolute**2, 1e-4 * worst.absolute))
        self.notes.update(modes=modes, indicators=[errors, slopes], tolerance=tolerance)
        self.notes["next allowed"] = self.notes["allowed"]
        self.model.load_state_dict(found[0][2].state_dict())
        return worst._replace(variation=worst.size)

    @torch.no_grad()
    def solve(self, form: WeakForm) -> None:
        """The coarse fit comes first, and gives the model its start."""
        blank, terms = form.blank(), form.model.coefficients.shape[1]
        if form.model.rival is None:
            self._coarse = self._pairs(form, None)
            vectors = self._coarse.vectors.unbind(2)
            self._flows = torch.stack([form.flows(blank._replace(coefficients=v)) for v in vectors])
            return
        coarse = pad(self._coarse.vectors, (0, 0, 0, terms - self._coarse.vectors.shape[1]))
        fine = self._pairs(form, coarse)
        self._found = [self._mode(form, fine, coarse, number) for number in range(self._count)]

    def _pairs(self, form: WeakForm, start: Tensor | None) -> Pairs:
        near, tolerance = self.notes.get("near"), self.notes.get("tolerance", 1e-5)
        pairs = lowest_pairs(form, self._count, near, start, tolerance, self._generator)
        self.notes["near"] = pairs.values
        return pairs

    def _mode(
        self, form: WeakForm, fine: Pairs, coarse: Tensor, number: int
    ) -> tuple[complex, float, Any]:
        """The eigenvalue, the most that it should be off, and the model."""
        blank, mass, value = form.blank(), form.mass(), complex(fine.values[number])
        own, others = fine.vectors[..., number], self._coarse.values
        u = form.volume.trace.of(own, blank.strengths, False).value
        size = float((form.weight * u**2).sum() / form.weight.sum()) ** 0.5
        size *= 1 if (form.weight * u**3).sum() > 0 else -1
        at = blank._replace(coefficients=own)
        steep = form.energy(at)[0]
        change = abs(value - complex(others[number]))
        floor = (4 * form.body.blur + form.body.area_error) * (steep + abs(value))
        floor += float(fine.unsettled[number]) + 1e-12 * float(fine.values.abs().max())
        # Modes whose eigenvalues cannot be told apart are mixed at random in each fit.
        same = (others - value).abs() <= 3 * change + floor + 1e-4 * steep
        span = coarse[..., same]
        gram = torch.einsum("pik,pil->kl", span, mass @ span)
        mixing = torch.linalg.pinv(gram, rtol=1e-10) @ torch.einsum("pik,pi->k", mass @ span, own)
        # Two fits can agree on an eigenvalue by chance, but not on a mode.
        lost = form.energy(blank._replace(coefficients=own - span @ mixing))[0]
        lost += float(form.misfits(at).sum().abs() + 4 * form.leaks(at).sum())
        record_fit(form, blank._replace(coefficients=own / size), 0.0)
        model: Any = copy.deepcopy(form.model)
        model.rival.coefficients.data.copy_(self._coarse.vectors[..., same] @ mixing / size)
        model.rival.history.flows = (mixing @ self._flows[same] / size)[None]
        # The energy bounds nothing where a drift makes the operator far from normal.
        error = (2 * change + 0.8 * lost + floor) * (1 if form.symmetric else 3)
        self._unfinished |= error > max(9 * floor, _FEW * abs(value))
        return value, error, model
