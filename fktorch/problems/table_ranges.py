"""Whether a problem asks a table for a value beyond its range."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.formulas.tables.table import SLACK, beyond_range
from fktorch.problems.sampled_terms import Jets, SampledTerms
from fktorch.problems.scaled import ScaledProblem

#: A solution may overshoot a table by this share of its range, and more at the very start.
_OVERSHOOT, _EARLY = 0.01, 0.01


def check_table_ranges(scaled: ScaledProblem) -> None:
    """Refuse what shows before a fit: the places, the times, and the values that u is given."""
    if not scaled.statement.tables:
        return

    def unknown(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        return dict.fromkeys(wanted, points[:, 0] * torch.nan)

    def given(points: Tensor, wanted: list[Jet]) -> dict[Jet, Tensor]:
        statement, (x, t) = scaled.statement, scaled.frame.split(points)
        u = x[:, 0] * torch.nan
        if statement.initial is not None:
            u = statement.initial(x, check=False, t=t).where(scaled.frame.time(points) == 0, u)
        rows = (statement.domain.distance(x) > -1e-9 * scaled.frame.scale).nonzero()[:, 0]
        if len(rows):
            held, data, _ = statement.boundary(x[rows], None if t is None else t[rows], True)
            u[rows] = data.where(held, u[rows])
        return unknown(points, wanted) | {Jet(0): u}

    for jets in [unknown] if scaled.statement.system else [unknown, given]:
        message = _beyond(scaled, jets, SLACK, 0.0)
        if message:
            raise InputError(f"tables: {message}")


def beyond_tables(scaled: ScaledProblem, jets: Jets) -> str | None:
    """What to say of a solution that takes a table beyond its range."""
    if not scaled.statement.tables:
        return None
    message = _beyond(scaled, jets, _OVERSHOOT, _EARLY)
    return message and f"at this solution {message}, since it now keeps its last value there"


def _beyond(scaled: ScaledProblem, jets: Jets, slack: float, earliest: float) -> str | None:
    terms = SampledTerms(scaled, earliest)
    return beyond_range(scaled.statement.tables.values(), lambda: terms(jets), slack)
