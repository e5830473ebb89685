"""The stage that fits one linear model, at points or to steps, and a second fit to judge it by."""

import math
from typing import Any

import torch
from torch import nn

from fktorch.estimators.effort import Effort
from fktorch.estimators.levelled import levelled
from fktorch.estimators.linearised import stencil_size
from fktorch.models.chebyshev import Chebyshev, count_terms
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import telling_size
from fktorch.samplers.points import Points
from fktorch.training.methods.elements.method import by_elements
from fktorch.training.rows import Collocation, Steps
from fktorch.training.solvers.gauss_newton import Backtracking, GaussNewton
from fktorch.training.solvers.least_squares import LeastSquares
from fktorch.training.solvers.objective import Objective
from fktorch.training.stage import Notes, Stage
from fktorch.walks.cubature import Cubature
from fktorch.walks.defaults import COARSER, least_noisy, with_successors
from fktorch.walks.stepper import Stepper

#: The most steps of Newton's method.
_NEWTON_STEPS = 20
#: The most terms of a second fit, and the closest that two can agree but by sharing their rounding.
_MOST_TERMS, _CLOSEST = 3500, 1e-10


def at_points(problem: Problem, stepper: Stepper, model: Any, seed: int, notes: Notes) -> Stage:
    """Collocation. One step fits a linear equation."""
    scaled, terms = problem.scaled, len(model.coefficients)
    inside, walls = _points(scaled, terms)
    sampler = model.sampler(scaled, walls / inside) if walls else None
    rows = Collocation(sampler or stepper.sampler(scaled), inside, walls, seed)
    objective = Objective(Value(model), scaled, high_order=stepper.successors == "high-order")
    steps = 1 if problem.linear else _NEWTON_STEPS
    solver = GaussNewton(objective, Backtracking(), any_device=problem.linear)
    return Stage(solver, rows, steps, work_at_points(scaled, terms), notes)


def to_steps(problem: Problem, stepper: Stepper, model: Any, seed: int, notes: Notes) -> Stage:
    """Least-squares TD, with a few rows for each coefficient. With no noise, one step is enough."""
    terms, harmonic = len(model.coefficients), sum(b.count for b in model.bases if b.harmonic)
    sizes = _walkers(problem.dim, stepper, terms, harmonic)
    sampler = model.sampler(problem.scaled, sizes[1] / sizes[0]) if sizes[1] else None
    solver = LeastSquares(Value(model), problem.scaled)
    solver.start(stepper)
    rows = Steps.of(problem, stepper, sizes, seed, sampler)
    return Stage(solver, rows, 1, work_on_steps(problem.dim, stepper, terms, harmonic), notes)


def suited(problem: Problem, stepper: Stepper, degree: int) -> Stepper:
    """With the successors that leave a polynomial of this degree the least noise."""
    if stepper.infinitesimal:
        rule = "high-order" if problem.dim <= 10 else "cross-polytope"
        return with_successors(stepper, rule).resolved(problem.scaled)
    order = max(degree + 2, 24 if problem.dim < 3 else 10)
    return least_noisy(stepper, problem.dim, order).resolved(problem.scaled, COARSER)


def work_at_points(scaled: ScaledProblem, terms: int) -> float:
    inside, walls = _points(scaled, terms)
    reading = _reading(len(scaled.frame.reach), terms)
    return _work(inside + walls, terms) + inside * stencil_size(scaled) * reading


def work_on_steps(dim: int, stepper: Stepper, terms: int, harmonic: int) -> float:
    inside, walls, _ = _walkers(dim, stepper, terms, harmonic)
    order = stepper.settings().get("order", 2)
    successors = (
        2 if stepper.exits else order ** (dim - 1) // (dim - 1) if 1 < dim <= 3 else 2 * dim
    )
    reading = inside * successors * _reading(dim, terms - harmonic) + 1e-7 * walls * harmonic
    return _work(inside + walls, terms) + reading


@torch.no_grad()
def misfit_scale(scaled: ScaledProblem, model: nn.Module) -> float:
    """The size to which a linear model's TD errors are relative."""
    return telling_size(scaled, float(model(scaled.probes[:512]).square().mean().sqrt()))


@torch.no_grad()
def misfit_at_points(stage: Stage) -> float:
    """The relative residual on a fresh batch."""
    solver: Any = stage.solver
    objective, theta = solver.objective, solver.objective.get()
    objective.take(stage.rows.next(), theta, 0)
    misfit = float(objective.errors(theta).square().mean().sqrt().nan_to_num(math.inf, math.inf))
    objective.release()
    return misfit / misfit_scale(solver.scaled, solver.model)


def with_degree(problem: Problem, model: Any, degree: int) -> Chebyshev:
    """A polynomial of another degree, with those of the model's coefficients that it has too."""
    other = Chebyshev(problem, degree)
    known = dict(zip(map(tuple, model.indices), model.coefficients.tolist(), strict=False))
    start = [known.get(tuple(index), 0.0) for index in other.indices]
    other.coefficients.data.copy_(other.coefficients.new_tensor(start))
    return other


def by_second_fit(problem: Problem, value: Value, effort: Effort) -> ErrorEstimate | None:
    """By a polynomial if the model is one and that fits well, and otherwise by elements."""
    model: Any = value.model
    if Cubature().refusal(problem.scaled):
        return None
    plain = type(model) is Chebyshev and len(model.bases) == 1 and not problem.scaled.survey.spots
    found = _by_polynomial(problem, value, effort) if plain else None
    return found or by_elements(problem, value, effort)


class _Longer(Collocation):
    """Longer stencils, so that two fits share neither their bias nor their rounding."""

    def next(self) -> dict[str, Points]:
        return {k: p._replace(lengths=1.4 * p.lengths) for k, p in super().next().items()}


def _by_polynomial(problem: Problem, value: Value, effort: Effort) -> ErrorEstimate | None:
    """One of a higher degree or, if that is too large, of a lower one."""
    model: Any = value.model
    scaled, width, change = problem.scaled, len(model.frame.reach), max(2, model.degree // 6)
    terms = count_terms(width, model.degree + change)
    richer = terms <= _MOST_TERMS and work_at_points(scaled, terms) < effort.spare
    degree = model.degree + change if richer else max(2, model.degree - change)
    if count_terms(width, degree) > _MOST_TERMS:
        return None
    other = with_degree(problem, model, degree)
    stage = at_points(problem, suited(problem, Cubature(), degree), other, 1, {})
    rows: Any = stage.rows
    stage.rows = _Longer(rows.sampler, rows.batch, rows.boundary, 1)
    stage.run(effort)
    misfit = misfit_at_points(stage)
    with torch.no_grad():
        first, second = (levelled(scaled, own)(scaled.probes) for own in (value, stage.value))
        gap = float((first - second).norm() / second.norm())
        size = float(second.square().mean().sqrt())
    # Both fits may have given up on the same part of u, unless little but rounding is left.
    rounding = misfit * telling_size(scaled, size) < 1e-7 * size
    if not (rounding and misfit < 1e-4 and gap < 0.1):
        return None
    gap, note = max(gap, _CLOSEST), f"measured against a second fit, of degree {degree}"
    return ErrorEstimate(gap, gap / 2 if richer else 0.0, 3 * gap + 30 * misfit, None, note, True)


def _points(scaled: ScaledProblem, terms: int) -> tuple[int, int]:
    """The interior rows and the others. Above a line, few terms are pinned by the walls alone."""
    width = len(scaled.frame.reach)
    inside = max(1024, 20 * terms if width == 1 else int(1.7 * terms))
    return inside, max(512, int(terms * min(1.5, 0.25 * width))) * scaled.support.has_conditions


def _walkers(dim: int, stepper: Stepper, terms: int, harmonic: int) -> tuple[int, int, int]:
    """The sizes of `Steps`."""
    if stepper.exits:
        return max(4096, 4 * terms), 0, 2
    if harmonic:  # Those features are fitted on the boundary alone.
        return max(256, 3 * (terms - harmonic)), 3 * terms + 512, 1
    rows = max(512, (2 if dim <= 3 else 1) * terms)
    return rows, max(rows // 2, 2 * terms if dim > 3 else 0), 1


def _reading(width: int, terms: int) -> float:
    """The work of a row's values at one state, which goes by the terms in all axes but the last."""
    return 6e-8 * terms ** (1 - 1 / min(max(width, 2), 5))


def _work(rows: int, terms: int) -> float:
    """That of the QR factors."""
    return 0.015 + 6e-11 * (rows + terms) * terms**2
