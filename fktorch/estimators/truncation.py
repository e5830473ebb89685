"""What a steady problem loses by being cut off at a window."""

from torch import Tensor

from fktorch.errors import NoSolutionError
from fktorch.estimators.attention import Attention
from fktorch.estimators.multifrontal import Cholesky
from fktorch.estimators.weak_form import WeakForm

#: The outer share of the window whose sources stand for all that lie beyond it.
_RIM = 0.1
#: If they bring this share of u, then u grows with the window.
_ENDLESS = 0.2


def truncation_error(form: WeakForm, x: Tensor, factors: Cholesky) -> float:
    """The part of u in the region that comes from the sources in the window's rim."""
    focus, side, at = form.body.scaled.focus, form.volume, form.blank()._replace(coefficients=x)
    if focus is None or form.body.scaled.statement.nonlinear:
        return 0.0
    rim = focus.beyond(side.x, _RIM).view_as(form.weight)
    part = factors.solve(side.trace.tested(form.weight * rim * form.sources.rate(at)))
    wanted = Attention(form, x, 1.0).wanted
    wanted = form.plain.abs() * (wanted / wanted.max()) ** 16
    lost, whole = (
        float(
            (
                (wanted * side.trace.of(each, at.strengths, False).value ** 2).sum() / wanted.sum()
            ).sqrt()
        )
        for each in (part, x)
    )
    if lost > _ENDLESS * whole:
        raise NoSolutionError(
            "found no solution: the forcing does not fade far away, and walks last so long that u "
            "is infinite; add absorption or a drift back, or bound the domain"
        )
    return lost
