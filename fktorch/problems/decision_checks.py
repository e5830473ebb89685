"""Read a problem's controls, dates and jumps where they apply, before any time is spent on it."""

import torch

from fktorch.errors import InputError
from fktorch.geometry.vectors import format_point
from fktorch.problems.fields import stand_ins
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator

_UNSUPPORTED = ("jumping-conductivity", "nonlinear-conduction", "conormal")


def check_decisions(scaled: ScaledProblem) -> None:
    """It also notes the values of their callables."""
    decisions = scaled.statement.decisions
    if not decisions:
        return
    if any(term in scaled.terms for term in _UNSUPPORTED):
        raise InputError(
            f"{decisions.named} cannot go with a conductivity that jumps, is a matrix beside a "
            "flux or depends on u, nor with a flux that depends on u"
        )
    controls, generator = decisions.controls, make_generator(0, "decisions")
    x, t = scaled.support.user(scaled.probes[: 258 if scaled.dim == 257 else 257])
    known = {"t": t, **stand_ins(x)}
    for jump in decisions.jumps:
        known |= jump.drawn(len(x), generator)
    for choice in controls.extremes().flip(0):  # The last is that at rest.
        chosen = controls.split(choice.expand(len(x), -1))
        if decisions.terms:
            decisions.terms["diffusion"](x, t, **chosen)
        for jump in decisions.jumps:
            rates = jump.rate(x, check=torch.equal(choice, controls.rest), t=t, **chosen)
            if rates.min() < 0:
                where = f" at {format_point(x[rates.argmin()])}" if "X" in jump.rate.reads else ""
                raise InputError(f"{jump.rate.name} is negative{where}; a rate must be at least 0")
    for field in decisions.fields():
        dated = any(field in dates[1:] for dates in decisions.dates)
        # A date's formula need have a value only on its dates, and one of u only for the true u.
        field(x, check=not (dated or field.reads & {"u", "grad"}), **known, **chosen)
        for leaf in (leaf for leaf in field.leaves() if leaf.is_callable):
            leaf.remember(x, **known, **chosen)
