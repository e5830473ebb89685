"""What the picture of a problem with `data` shows: the solution, and each field with its error."""

import torch
from torch import Tensor

from fktorch.models.findings import WithFindings
from fktorch.models.identified import Identified
from fktorch.models.model import Model
from fktorch.models.solution import Solution
from fktorch.models.system_solution import SystemSolution
from fktorch.models.value import Value
from fktorch.problems.system.unknowns import Unknown


class _WithErrors(Model):
    """The first `count` outputs of the findings, those at `places`, and then their errors."""

    def __init__(self, findings: WithFindings, count: int, places: list[int]) -> None:
        super().__init__()
        self.findings, self._count, self._places = findings, count, places
        self.outputs, self.reached = count + 2 * len(places), findings.reached

    def forward(self, state: Tensor) -> Tensor:
        own, errors = self.findings(state), self.findings.uncertainty(state)[:, self._places]
        return torch.cat([own[:, : self._count], own[:, self._places], errors], 1)


def pictured(solution: Identified) -> Solution:
    findings, columns = solution.findings, solution.columns
    if len(solution.unknowns) == 1 or not findings.fields:
        return solution if columns[0] in findings.estimates else solution.same_part(solution.solved)
    if not all("deviations" in findings.found["unknowns"][name] for name in findings.fields):
        return solution
    count, places = len(solution.solved.columns), list(map(columns.index, findings.fields))
    value, names = Value(_WithErrors(findings, count, places)), findings.fields
    parts = solution.frame, solution.domain, solution.problem, solution.summary, solution.probes
    shown = SystemSolution(value, *parts, solution.stated()[0])
    more = enumerate([*names, *(f"error of {name}" for name in names)], count)
    shown.all_unknowns = [each for each in solution.unknowns if each.name not in findings.estimates]
    shown.all_unknowns += [Unknown(name, "scalar", range(n, n + 1)) for n, name in more]
    return shown
