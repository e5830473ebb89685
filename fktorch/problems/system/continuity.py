"""What must be the same on both sides of a surface, for the equations to hold across it."""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from math import factorial, prod

from fktorch.formulas.symbolic.calculus import expanded, is_linear, slopes
from fktorch.formulas.symbolic.nodes import (
    NORMAL,
    ONE,
    ZERO,
    Jet,
    Node,
    apply,
    combination,
    jet,
    terms,
    total,
    variable,
    walk,
)


def fluxes(equations: Sequence[Node]) -> list[Node]:
    """Just what keeps a delta function out of each derivative, such as k·∂u/∂n and then u."""
    found, waiting = dict[Node, None](), list(equations)
    while waiting:
        fresh = [flux for flux in _fluxes(waiting.pop()) if flux not in found]
        found |= dict.fromkeys(fresh)
        waiting += fresh
    return list(found)


def continuous(equations: Sequence[Node]) -> list[Node]:
    """The `fluxes` that hold an unknown, each said once."""
    found = [flux for flux in fluxes(equations) if flux.jets]
    # Multiples of one jet say the same, wherever one of their factors is not 0.
    rows, multiples = [], dict[Jet, list[Node]]()
    for flux, plain in zip(found, expanded(found), strict=True):
        key, *others = plain.jets or [Jet(0)]
        if others or plain.jumps or not is_linear(plain) or key not in slopes(plain):
            rows.append(flux)
        else:
            multiples.setdefault(key, []).append(slopes(plain)[key])
    return rows + [apply("norm", *factors) * jet(*key) for key, factors in multiples.items()]


def differentiated_terms(equations: Sequence[Node]) -> list[Node]:
    """What stands within a derivative, unless it is known and surely smooth."""
    return [each.args[0] for each in walk(equations) if each.op == "derivative"]


def normal_derivative(component: int, order: int, dim: int) -> Node:
    def term(axes: tuple[int, ...]) -> tuple[float, Node]:
        ways = factorial(order) / prod(map(factorial, Counter(axes).values()))
        return ways, reduce(Node.__mul__, (variable(NORMAL, a) for a in axes), jet(component, axes))

    return combination(map(term, itertools.combinations_with_replacement(range(dim), order)))


def _fluxes(given: Node) -> list[Node]:
    """n·F for the F of which it holds div F. Each other derivative in it gives one of its own."""
    main, waiting, others = list[Node](), [(ONE, given)], list[Node]()
    while waiting:
        factor, each = waiting.pop()
        flux = _flux(each)
        if flux is not None:
            main.append(factor * flux)
        elif each.op == "sum":
            waiting += [(factor * weight, term) for weight, term in terms(each)]
        elif each.op in ("*", "/") and _is_smooth(each.args[1]):
            own = each.args[1] if each.op == "*" else ONE / each.args[1]
            waiting.append((factor * own, each.args[0]))
        elif each.op == "*" and _is_smooth(each.args[0]):
            waiting.append((factor * each.args[0], each.args[1]))
        else:
            others += [arg for arg in each.args if arg.jets or arg.jumps]
    whole = [flux for flux in [total(main)] if flux is not ZERO]
    return whole + [flux for other in others for flux in _fluxes(other)]


def _flux(each: Node) -> Node | None:
    if each.op == "derivative":
        return variable(NORMAL, each.data) * each.args[0]
    if each.op != "jet" or not each.data.axes:
        return None
    component, axes, time = each.data
    lower = (jet(component, axes[:n] + axes[n + 1 :], time) for n in range(len(axes)))
    return total(map(Node.__mul__, (variable(NORMAL, a) for a in axes), lower)) / len(axes)


def _is_smooth(factor: Node) -> bool:
    return not (factor.jets or factor.jumps)
