"""What a search has found, with its errors and any cause for doubt, as plain data."""

import math
from typing import Any

import torch
from torch import Tensor

from fktorch.estimators.inverse.comparison import Comparison
from fktorch.estimators.inverse.given import as_field
from fktorch.estimators.inverse.layout import Piece
from fktorch.estimators.inverse.linearised import Linearised
from fktorch.estimators.inverse.misfit import misfit_message, unexplained, vague_message
from fktorch.estimators.inverse.posterior import unseen
from fktorch.formulas.tables.profile import Profile
from fktorch.formulas.tables.spline import Spline
from fktorch.models.estimate import Z
from fktorch.problems.problem import Problem

#: Errors widen where the readings leave more than this share of the variance of a field's details.
_BLIND = 0.4
#: An unknown is vague if its 95% interval reaches further than this share of its size.
_VAGUE = 1.0


def findings(problem: Problem, comparison: Comparison, fit: Linearised) -> dict[str, Any]:
    """Its "deviations" [K, m] are the solution's, at the "watched" points."""
    (layout, blocks, theta, solved, normal, found, *_), scaled = fit, problem.scaled
    estimates, unknowns = layout.estimates(theta), {}
    # The last step is too small to take, but it counts.
    covariance, used = (
        found.covariance + found.step.outer(found.step),
        fit.watched.flatten(0, 1).any(0),
    )
    x = torch.cat(
        [comparison.watched[:, : scaled.dim], scaled.walls.user(scaled.walls.probes[:128])[0]]
    )
    # With no reading to spare, nothing tells the noise.
    spare = (
        comparison.stated | (normal.counts - found.determined > 0.5) | any(b.prior for b in blocks)
    )
    for number, (piece, block) in enumerate(zip(layout.pieces, blocks, strict=True)):
        own, its = estimates[piece.sought.name], covariance[piece.place, piece.place]
        blind, choice = piece.place.start in fit.blind, found.choices[number]
        if not isinstance(own, Profile):
            entry = _of_constant(piece, own, float(its), blind or not spare.all())
        elif block.prior is None or choice is None:
            entry = {
                "kind": "field",
                "vague": blind or bool(piece.positive and Z * its.sqrt() > _VAGUE),
            }
        else:
            left, at = (
                unseen(normal, theta, blocks, found, number),
                _where_used(own, used[piece.place], x),
            )
            entry = _of_field(problem, piece, own, its, left, at)
            entry["length"] = block.prior.length(choice.shape)
        unknowns[piece.sought.name] = entry
    residuals = comparison.residuals(solved.values, estimates)
    misfits = _misfits(
        comparison, residuals, comparison.spread_out(solved.errors), found.determined
    )
    vague = [name for name, each in unknowns.items() if each["vague"]]
    cautions = [*misfits, *([vague_message(vague)] if vague else [])]
    if not spare.all():
        cautions = ["the readings are too few to tell their noise too; give more, or their stderr"]
    noise = found.noise / comparison.rms(torch.ones_like(residuals))
    return {
        "unknowns": unknowns,
        "noise": dict(zip(comparison.readings.columns, noise.tolist(), strict=True)),
        "watched": comparison.watched,
        "deviations": (fit.watched @ covariance * fit.watched).sum(2).clamp_min(0).sqrt(),
        "cautions": cautions,
        "misfit": bool(misfits),
    }


def _of_constant(piece: Piece, value: float, variance: float, blind: bool) -> dict[str, Any]:
    stderr = math.inf if blind else math.sqrt(variance) * (value if piece.positive else 1)
    vague = blind or (piece.positive and Z * stderr > _VAGUE * value)
    found = {"kind": "constant", "value": value, "stderr": stderr, "vague": vague}
    exact = piece.sought.exact
    return found | ({} if exact is None else {"true_error": abs(value - exact) / (abs(exact) or 1)})


def _of_field(
    problem: Problem,
    piece: Piece,
    field: Profile,
    covariance: Tensor,
    unseen: tuple[float, Tensor],
    x: Tensor,
) -> dict[str, Any]:
    """Its "deviations" are those of its spline. `x` [K, d] are some positions in the domain."""
    axes = field.axes((8, 3, 2)[x.shape[1] - 1])
    nodes = torch.cartesian_prod(*axes).view(-1, len(axes))
    left = _variances(field, unseen[1], nodes)
    blind = unseen[0] * ((left - _BLIND) / (1 - _BLIND)).clamp(0, 1)
    deviations = _variances(field, covariance, nodes).sqrt().hypot(blind)
    table = Spline.through("", axes, deviations.view([len(own) for own in axes]), 1, ())
    values, own = field(x), table(*x.unbind(1))
    shares = own if field.positive else own / values.square().mean().sqrt()
    found = {
        "kind": "field",
        "deviations": table.describe(),
        "stderr": float(shares.square().mean().sqrt()),
    }
    found["vague"] = bool(Z * shares.median() > _VAGUE)
    if piece.sought.exact is not None:
        exact = as_field(problem, f"exact: {field.name}", piece.sought.exact)(x)
        found["true_error"] = float((values - exact).norm() / exact.norm())
    return found


def _where_used(field: Profile, used: Tensor, x: Tensor) -> Tensor:
    """Those of the positions [K, d] that only the coefficients which u depends on [P] reach.

    A field may stand on one wall alone, or in one material.
    """
    whole = field.table(x) @ used.double() > 1 - 1e-9
    return x[whole] if whole.any() else x


def _misfits(
    comparison: Comparison, residuals: Tensor, errors: Tensor, determined: Tensor
) -> list[str]:
    """From the residuals and the solver's errors [N, C], and what each column has `determined`."""
    readings, found = comparison.readings, []
    for number, name in enumerate(readings.columns):
        rows = comparison.taken[:, number]
        values, own, noise, solver = (
            t[rows, number] for t in (readings.values, residuals, readings.stderr, errors)
        )
        stated = noise if comparison.stated[number] else None
        how = unexplained(
            readings.points[rows], values, own, stated, solver, float(determined[number])
        )
        if how:
            found.append(misfit_message(how, name * (len(readings.columns) > 1)))
    return found


def _variances(field: Profile, covariance: Tensor, x: Tensor) -> Tensor:
    found = []
    for part in x.split(512):
        places, weights = field.spline.basis(part.clamp(field.spline.low, field.spline.high))
        own = covariance[places[:, :, None], places[:, None]]
        found.append(((own @ weights[..., None])[..., 0] * weights).sum(1))
    return torch.cat(found).clamp_min(0)
