"""Coupled diffusions as one scalar problem for each unknown, and the terms that couple them."""

import copy
import functools
import inspect
from typing import Any, NamedTuple

from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.calculus import expanded, is_linear, slopes, substituted
from fktorch.formulas.symbolic.nodes import ONE, ZERO, Jet, Node, combination, jet, terms
from fktorch.formulas.symbolic.spelling import Unspellable
from fktorch.problems.arguments import statement_parts
from fktorch.problems.problem import Problem, assembled
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.sketch import sketch_of
from fktorch.problems.system.reduction import Reduction
from fktorch.problems.system.relations import Relations
from fktorch.problems.system.system import System


class Regimes(NamedTuple):
    system: System
    #: How each component diffuses, with its own walls and initial value.
    problems: list[ScaledProblem]
    #: What each equation adds to ∂u/∂t, and the factor that brings the equation to that form.
    coupling: Relations
    factors: Relations


def refusal(problem: Problem) -> str | None:
    """Why its system has no Feynman-Kac formula that walks can follow, if it has none."""
    try:
        regimes_of(problem)
    except InputError as error:
        return str(error)
    return None


@functools.lru_cache(4)
def regimes_of(problem: Problem) -> Regimes:
    sketch = sketch_of(problem.scaled)
    system, problems, rows, factors = sketch.system, [], [], []
    if max(system.time_orders) > 1 or max(system.orders) > 2:
        raise _no_walks(
            "it has a second derivative in time, as a wave does"
            if max(system.time_orders) > 1
            else "it is of an order above the second"
        )
    if system.levels:
        raise _no_walks("with normalize, walks never end")
    for component, equation in enumerate(system.stated):
        moving = combination(each for each in terms(equation) if _is_differentiated(each[1]))
        name = system.columns[component]
        others = {key.component for key in moving.jets} - {component}
        if others:
            other = system.columns[min(others)]
            raise _no_walks(
                f"the equation of {name} has a derivative of {other}, or a product of it with one"
            )
        try:
            reduction = Reduction(_alone(system, component, moving), sketch.inside)
            arguments = reduction.arguments()
        except Unspellable:
            raise _no_walks(
                f"{name} does not diffuse by a linear equation, with one linear condition of its "
                "own on each wall"
            ) from None
        rate = slopes(expanded([moving])[0]).get(Jet(component, (), 1))
        factors.append(reduction.factor if rate is None else -ONE / rate)
        rows.append((equation - moving) * factors[-1])
        problems.append(_scalar(problem, arguments))
    return Regimes(system, problems, Relations(rows), Relations(factors))


def _no_walks(reason: str) -> InputError:
    return InputError(
        f"these equations have no Feynman-Kac formula for walks to follow: {reason}. "
        "Use `fktorch train` or fk.solve, which estimate their own error"
    )


def _is_differentiated(term: Node) -> bool:
    return any(key.axes or key.time for key in expanded([term])[0].jets)


def _alone(system: System, component: int, equation: Node) -> System:
    """A system of this one component."""

    def renamed(row: Node) -> Node:
        if {key.component for key in row.jets} != {component} or not is_linear(expanded([row])[0]):
            raise Unspellable
        return substituted(row, {jet(*key): jet(0, *key[1:]) for key in row.jets})

    twin, owner = copy.copy(system), system.owner(component)
    twin.stated, twin.exact, twin.guess, twin.parts = [renamed(equation)], {}, {}, []
    twin.initial = {(0, 0): system.initial.get((component, 0), ZERO)} if system.initial else {}
    for part in system.parts:
        rows = [
            r for r in part.rows.get(owner, ()) if any(k.component == component for k in r.jets)
        ]
        if rows:
            twin.parts.append(part._replace(rows={owner: list(map(renamed, rows))}))
    return twin


def _scalar(problem: Problem, arguments: dict[str, Any]) -> ScaledProblem:
    """It is not checked, since the coupling may be all that makes it well posed."""
    initial, region = arguments.pop("initial"), problem.region
    given = dict.fromkeys(set(inspect.signature(Problem).parameters) - {"diffusion"}) | arguments
    given |= {
        "domain": problem.domain,
        "time": problem.horizon and {"horizon": problem.horizon, "initial": initial},
        "region": {"point": region[0]} if isinstance(region, Tensor) else region,
        "parameters": problem.parameters,
        "tables": problem.tables,
        "periodic": [f"x{axis + 1}" for axis in problem.periodic] or None,
        "coordinates": problem.coordinates and problem.coordinates.name,
    }
    return assembled(statement_parts(given)).scaled
