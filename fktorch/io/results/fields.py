"""What an export holds at each point."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from fktorch.formulas.symbolic.calculus import along
from fktorch.formulas.symbolic.nodes import NORMAL, Node, apply, jet
from fktorch.io.results.view import View
from fktorch.measures.system import entries_of
from fktorch.models.system_solution import SystemSolution

#: From points [N, D] to scalars [N] or vectors [N, d].
Fields = dict[str, Callable[[Tensor], Tensor]]


def fields_of(view: View, with_flux: bool) -> tuple[Fields, str]:
    """The fields by their names, and what they are in words."""
    solution = view.solution
    if isinstance(solution, SystemSolution):
        found = _of_system(solution)
        return found, ", ".join(found)
    name = solution.columns[0]
    found = {name: view.value, "gradient": view.gradient}
    if solution.controls:
        for number, column in enumerate(solution.controls.columns):
            found[column] = partial(lambda number, points: view.policy(points)[:, number], number)
        return found, f"{name}, its gradient and the policy"
    if with_flux and view.heat_flux(view.base(range(view.dim))[None]) is not None:
        return found | {
            "heat_flux": cast(Any, view.heat_flux)
        }, f"{name}, its gradient and the heat flux"
    return found, f"{name} and its gradient"


def _of_system(solution: SystemSolution) -> Fields:
    """Each unknown, a scalar's gradient, and the definitions that use unknowns."""
    dim, read, found = solution.frame.dim, solution.evaluator(), dict[str, list[Node] | Node]()
    for name, kind, components in solution.unknowns:
        parts = list(map(jet, components))
        if kind == "scalar":
            found |= {name: parts[0], f"{name}_gradient": [along(parts[0], a) for a in range(dim)]}
        elif kind == "vector":
            found[name] = parts
        else:
            found |= {f"{name}_real": parts[0], f"{name}_imag": parts[1]}
            found |= {
                f"{name}_modulus": apply("norm", *parts),
                f"{name}_phase": apply("atan2", *parts[::-1]),
            }
    words, whole = solution.words(), solution.unknowns == solution.all_unknowns
    for name in solution.problem.get("definitions") or () if whole else ():
        array = words.language.meanings.get(name)
        if (
            array is not None
            and array.reads_unknowns
            and not any(NORMAL in n.reads for n in array.nodes)
        ):
            entries = entries_of(array)
            vector = array.shape == (dim,) and not array.is_complex
            found |= (
                {name: list(entries.values())}
                if vector
                else {name + s: n for s, n in entries.items()}
            )

    def values(nodes: list[Node] | Node, points: Tensor) -> Tensor:
        with torch.no_grad():
            return read(nodes, points) if isinstance(nodes, list) else read([nodes], points)[:, 0]

    return {name: partial(values, nodes) for name, nodes in found.items()}
