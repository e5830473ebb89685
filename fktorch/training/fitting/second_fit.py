"""A model's error as its distance from a second fit, for problems on which walks cannot tell it."""

import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from fktorch.estimators.error import ErrorEstimate
from fktorch.estimators.levelled import levelled
from fktorch.measures.disagreement import rival_error
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.concerns import UNSTABLE
from fktorch.models.pieces import Pieces
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import local_lengths, telling_size
from fktorch.training.fitting.continuation import NoSolutionError
from fktorch.training.fitting.cuts import unresolved
from fktorch.training.fitting.linear import fit_linear, linear_recipe
from fktorch.training.fitting.pieces import PieceFit, PieceSearch, has_pieces, relative_misfit
from fktorch.walks.cubature import Cubature
from fktorch.walks.paths import is_metastable
from fktorch.walks.transition import Transition

Judgement = tuple[ErrorEstimate, str]

#: Two fits can agree more closely than this only by sharing the rounding of their steps.
_ROUNDING = 1e-10
_MOST_TERMS = 3500


class _Longer(Cubature):
    """Steps of twice the usual time, so that two fits share neither bias nor rounding."""

    def step(
        self, scaled: ScaledProblem, state: Tensor, generator: Generator, *_: Any
    ) -> Transition:
        lengths = pad(local_lengths(scaled), (0, int(scaled.timed)), value=0.7)
        lengths = pad(lengths, (0, len(scaled.frame.ranges)), value=1.0)
        return super().step(scaled, state, generator, None, 1.4 * lengths.expand_as(state))


def by_second_fit(problem: Problem, value: Value, seconds: float, lap: float) -> Judgement | None:
    """The estimate and how it was found, within `seconds`. A step of `value`'s fit took `lap`."""
    deadline, value = time.perf_counter() + seconds, value.frozen().cpu()
    model: Any = value.model
    if isinstance(model, Pieces):
        return _by_degree(problem, value, deadline, lap)
    if Cubature().refusal(problem.scaled):
        return None
    plain = type(model) is Chebyshev and len(model.bases) == 1 and not problem.scaled.survey.spots
    found = by_polynomial(problem, value, deadline, lap) if plain else None
    if found is None and has_pieces(problem.scaled) and time.perf_counter() < deadline:
        return _by_pieces(problem, value, deadline)
    return found


def by_rival(problem: Problem, value: Value) -> Judgement:
    """For a model that keeps a second fit of its own."""
    model: Any = value.model
    usual, most = rival_error(problem.scaled, model)
    doubt = problem.scaled.survey.crowded
    if (cells := model.dissection(problem.scaled)).body.incomplete or cells.too_thin:
        doubt = "a curved shape or layer is too thin for its polytopes to follow"
    if model.unstable:
        doubt = UNSTABLE
    note = f"measured against a second fit, of degree {model.degree - 1}"
    return ErrorEstimate(usual, usual / 10, most, doubt), note


def _by_degree(problem: Problem, value: Value, deadline: float, lap: float) -> Judgement:
    """The same cells with a higher degree or, if there is no time for that, a lower one."""
    model: Any = value.model
    width, cells = len(model.frame.reach), model.partition
    change = 2 if width <= 2 else 1
    growth = (count_terms(width, model.degree + change) / len(model.indices)) ** 2.5
    richer = time.perf_counter() + lap * growth * (1 + problem.nonlinear) < deadline
    degree = max(2, model.degree + (change if richer else -change))
    other = model.resized(degree, cells, torch.arange(len(cells), device="cpu"))
    if not problem.nonlinear:  # From the first fit, it would keep whatever neither can tell.
        other.coefficients.data.zero_()
    second = PieceFit(problem, other, deadline)
    gap = second.distance(value)
    own = relative_misfit(model.sampler(problem.scaled, 1), model.misfits, second.size)
    poor, rich = (own, second.misfit) if richer else (second.misfit, own)
    # Errors that fall by this ratio with each degree add up to a geometric series.
    ratio = rich / (poor or 1)
    rest = gap / (1 - min(ratio, 0.8)) * (1 if richer else max(min(ratio, 1), 0.1))
    middle = max(rest, 0.1 * rich, _ROUNDING)
    high = 2 * max(middle, gap) + rich
    doubt = unresolved(problem.scaled, cells)
    if max(rich, gap) > 1e-5 and is_metastable(problem.scaled):
        doubt = "a drift traps walkers for so long that the fit's misfit could leave any error"
    level = richer and abs(ratio - 1) < 0.03 and rich > max(1e-7, gap)
    if (richer and second.stuck) or (level and may_resonate(problem)):
        doubt = "the misfit does not fall as the degree rises, so the problem may have no solution"
    note = f"measured against a second fit, of degree {degree}"
    return ErrorEstimate(middle, gap / 2 if richer else 0.0, high, doubt), note


def by_polynomial(problem: Problem, value: Value, deadline: float, lap: float) -> Judgement | None:
    """One of a higher degree or, if that is too large, of a lower one, if it fits well."""
    model: Any = value.model
    width, terms = len(model.frame.reach), len(model.indices)
    degree = model.degree + max(2, model.degree // 6)
    growth = (count_terms(width, degree) / terms) ** 3
    richer = count_terms(width, degree) <= _MOST_TERMS
    if not (richer := richer and time.perf_counter() + 1.5 * lap * growth < deadline):
        degree = max(2, model.degree - max(2, model.degree // 6))
    if count_terms(width, degree) > _MOST_TERMS:
        return None
    other = Chebyshev(problem, degree)
    known = dict(zip(map(tuple, model.indices), model.coefficients.tolist(), strict=True))
    start = [known.get(tuple(index), 0.0) for index in other.indices]
    other.coefficients.data.copy_(other.coefficients.new_tensor(start))
    misfit = fit_linear(problem, linear_recipe(problem, _Longer(), other), 1, deadline).misfit
    with torch.no_grad():
        scaled = problem.scaled
        first, second = (levelled(scaled, own)(scaled.probes) for own in (value, Value(other)))
        gap = float((first - second).norm() / second.norm())
        size = float(second.square().mean().sqrt())
    # Both fits may have given up on the same part of u, unless little but rounding is left.
    rounding = misfit * telling_size(problem.scaled, size) < 1e-7 * size
    if not (rounding and misfit < 1e-4 and gap < 0.1):
        return None
    gap = max(gap, _ROUNDING)
    estimate = ErrorEstimate(gap, gap / 2 if richer else 0.0, 3 * gap + 30 * misfit)
    return estimate, f"measured against a second fit, of degree {degree}"


def _by_pieces(problem: Problem, value: Value, deadline: float) -> Judgement:
    note = "measured against a second fit, by pieces"
    try:
        search = PieceSearch(problem, deadline)
        while search.error > max(1e-7, search.fit.distance(value) / 20):
            if not search.refine(deadline, spare=3):
                break
    except NoSolutionError as error:
        return ErrorEstimate(math.inf, 0.0, math.inf, str(error)), note
    own, _ = _by_degree(problem, search.fit.value, deadline, search.fit.lap)
    gap = search.fit.distance(value)
    found = replace(own, value=max(gap, own.value), low=max(gap - own.high, 0), high=gap + own.high)
    return found, note


def may_resonate(problem: Problem) -> bool:
    """Whether it is of a kind that can have no solution."""
    return problem.nonlinear or problem.scaled.amplifies or bool(problem.normalize)
