"""Whether a problem has details that even samples, and one smooth function, would miss."""

from fktorch.geometry.vectors import format_point
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import dwell_time, growth_rate, insulation
from fktorch.problems.spots import Spot

#: More time knots than this are some ten periods of a wave.
_MANY_KNOTS = 200


def fine_detail(scaled: ScaledProblem) -> str | None:
    """The first such detail, in words."""
    survey = scaled.survey
    if survey.spots:
        return describe_spot(scaled, survey.spots[0])
    if len(survey.time_knots) > _MANY_KNOTS:
        return "the data change many times within the horizon"
    if scaled.thinnest_wall < 0.1 * scaled.thickness:
        return "the domain has a thin wall"
    return None


def describe_spot(scaled: ScaledProblem, spot: Spot) -> str:
    place = format_point(scaled.frame.to_user(spot.center).round(decimals=12))
    return f"{spot.datum.field.name} has a small feature at {place}"


def takes_poles(scaled: ScaledProblem) -> bool:
    """Whether singular features may be used.

    A flux on an anisotropic diffusion is an oblique condition. Corners then have singular solutions
    with no misfit at all, of which poles could hold any amount unseen.
    """
    oblique = {"anisotropic-diffusion", "flux"} <= set(scaled.terms)
    return scaled.singularities is not None and not oblique


def poles_cover(scaled: ScaledProblem) -> bool:
    """Whether it takes poles, and each spot is on a wall and has a singular point at its edge."""
    if not takes_poles(scaled):
        return False
    points = scaled.singular_points
    return all(
        spot.datum.on_wall and spot.holds(points, 1e-6).any() for spot in scaled.survey.spots
    )


def is_unstable(scaled: ScaledProblem) -> bool:
    """Whether a nonlinear forcing makes a change in u grow about as fast as walks end."""
    return growth_rate(scaled) * dwell_time(scaled) > 0.2


def fragility(scaled: ScaledProblem) -> str | None:
    """Why a small residual, or a few walks, would prove little, if so."""
    if is_unstable(scaled):
        return "the forcing makes errors grow"
    if scaled.amplifies:
        return "absorption or robin is negative"
    if scaled.statement.normalize:
        return "walks never end"
    if not (scaled.domain.bounded and scaled.support.has_walls):
        return None
    state = scaled.walls.probes[:2048]
    if scaled.is_idle(state, scaled.domain.project(scaled.frame.position(state)).normal).any():
        return "the diffusion vanishes on a wall"
    return "the walls let little out" if insulation(scaled) > 1 else None
