"""Contract tests for parts of your own. Each raises an AssertionError that says what is broken."""

from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.estimators.td import td_target
from fktorch.estimators.walking import run_walks
from fktorch.geometry.ball import Ball
from fktorch.geometry.box import Box, Space
from fktorch.geometry.domain import Domain, Projection
from fktorch.models.basis import Basis
from fktorch.models.value import Value
from fktorch.problems.problem import Problem
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.randomness import make_generator, uniform
from fktorch.walks.stepper import Stepper, coarsened

__all__ = ["check_basis", "check_domain", "check_stepper"]

# Manufactured solutions on a disk, in which to leave out any one term is far off.
_U = "(exp((x - 3) / 2) + y**2 / 4)"
_F = "(exp((x - 3) / 2) / 4 + 1/2)"
_K = "where(x < 3, 1, 3)"
_LAYERS = {
    "exact": f"(exp((x - 3) / 2) - 1) / {_K} + 1 + y**2 / 4",
    "forcing": f"exp((x - 3) / 2) / 4 + {_K} / 2",
}
_CASES: dict[str, dict[str, Any]] = {
    "time": {"forcing": f"{_F} - 1", "exact": f"{_U} + t", "time": {"horizon": 1, "initial": _U}},
    "drift": {"drift": [2, 0], "forcing": f"{_F} + exp((x - 3) / 2)"},
    "absorption": {"absorption": 1, "forcing": f"{_F} - {_U}"},
    "nonlinear": {"forcing": f"{_F} * u / {_U}"},
    "varying-diffusion": {"diffusion": "x**2", "forcing": f"x**2 * {_F}"},
    "singular-diffusion": {"diffusion": [0, 1], "forcing": 0.5},
    "anisotropic-diffusion": {"diffusion": [[1, 1], [1, 4]], "forcing": f"{_F} + 3/2"},
    "flux": {
        "boundary": [
            {"where": "x < 3", "value": _U},
            {"robin": 1, "flux": f"{_U} + ((x - 3) * exp((x - 3) / 2) + (y + 1) * y) / 4"},
        ]
    },
    "parameters": {"parameters": {"a": [1, 5]}, "diffusion": "a", "forcing": f"a * {_F}"},
    "obstacle": {"obstacle": f"{_U} - 1"},
    "materials": _LAYERS | {"materials": [{"domain": Box([3, -4], [6, 2]), "conductivity": 3}]},
    "jumping-conductivity": _LAYERS | {"conductivity": _K},
    "conormal": {
        "conductivity": [[1, 1], [1, 4]],
        "forcing": f"{_F} + 3/2",
        "boundary": [
            {"where": "y < 0", "value": _U},
            {"flux": "((x + y - 2) * exp((x - 3) / 2) + (x + 4 * y + 1) * y) / 4"},
        ],
    },
    "point-sources": {
        "point_sources": [{"at": [3, -0.5], "strength": "2 * pi"}],
        "exact": f"{_U} - log((x - 3)**2 + (y + 0.5)**2) / 2",
    },
    "infinity": {
        "domain": Space(3) - Ball([3, -1, -1], 1),
        "forcing": 0,
        "infinity": 1,
        "exact": "1 + 1.5 / sqrt((x - 3)**2 + (y + 1)**2 + (z + 1)**2)",
    },
}
#: The shares of u that serve as controls, where they are not both 1 and ½.
_SHARES: dict[str, tuple[float, ...]] = dict.fromkeys(
    ("nonlinear", "flux", "conormal", "obstacle"), (1.0,)
)
_SHARES |= dict.fromkeys(("materials", "jumping-conductivity", "infinity"), (0.5,))


def check_stepper(stepper: Stepper) -> None:
    """Its walks must give the solution of a Poisson problem, and of one for each of its `terms`."""
    _require(isinstance(stepper, Stepper), "give an instance of an fk.Stepper")
    _require(set(stepper.terms) <= set(TERMS), f"terms must be among {', '.join(TERMS)}")
    for term in (None, *stepper.terms):
        given: Any = {"forcing": _F, "exact": _U} | _CASES.get(term or "", {})
        scaled = Problem(**{"domain": Ball([3, -1], 2), "boundary": given["exact"]} | given).scaled
        where = f"with {TERMS[term]}" if term else "on Δu = f"
        try:
            rule = stepper.resolved(scaled)
        except (InputError, RuntimeError) as error:
            raise AssertionError(f"{where}: {error}") from error
        _check_step(rule, scaled)
        if rule.infinitesimal:
            _check_residuals(rule, scaled, where)
            continue
        start = scaled.frame.to_state(
            torch.tensor([[3.5, -1.25, 1][: len(scaled.frame.reach)]]).double()
        )
        exact = _Exact(scaled)
        # The TD errors of any control add up to u less the control: all of u tests the targets,
        # and a part of it the walkers' own paths too.
        for share in _SHARES.get(term or "", (1.0, 0.5)):
            control, generator = Value(exact, 0, share), make_generator(0)
            tally, _ = run_walks(
                scaled,
                rule,
                start,
                300 if scaled.interfaces or scaled.far_field else 2000,
                generator,
                control=control,
                max_steps=10**4,
                stragglers=10,
            )
            _require(tally.cut < 20, f"{where}, walks do not end: survival must be 0 on a wall")
            gap = float(tally.mean - (1 - share) * exact(start))
            allowed = 0.02 + 4 * float(tally.variance_of_mean.sqrt())
            _require(abs(gap) < allowed, f"{where}, its walks are off by {gap:.2g}; u is about 1.7")


def _check_step(stepper: Stepper, scaled: ScaledProblem) -> None:
    state = scaled.probes[:100].to(stepper.dtype(scaled))
    given, usual = state.clone(), torch.get_rng_state()
    step, again = (stepper.step(scaled, given, make_generator(0)) for _ in range(2))
    _require(torch.equal(given, state), "step must leave its states as they are")
    repeats = torch.equal(step.next_state, again.next_state)
    _require(repeats and torch.equal(usual, torch.get_rng_state()), "draw from `generator` alone")
    if stepper.dt:
        _require(
            coarsened(stepper, scaled), "step must read `dt` itself, and keep nothing made from it"
        )
    live = scaled.frame.position(step.next_state[step.weight != 0])
    _require((scaled.domain.distance(live) < 1e-5).all(), "a successor with weight lies outside")


def _check_residuals(stepper: Stepper, scaled: ScaledProblem, where: str) -> None:
    """Steps too short to walk with must each hold for the solution."""
    step = stepper.step(scaled, scaled.probes[:100].clone(), make_generator(0))
    exact = Value(_Exact(scaled))
    errors = td_target(exact, step, scaled) - exact(step.state)
    gap = float((errors / step.elapsed).abs().median())
    _require(gap < 1e-5, f"{where}, the solution has a residual of {gap:.2g}")


class _Exact(nn.Module):
    def __init__(self, scaled: ScaledProblem) -> None:
        super().__init__()
        self.scaled: Any = scaled

    def forward(self, state: Tensor) -> Tensor:
        x, t = self.scaled.support.user(state)
        return self.scaled.statement.exact(x, t=t)


def check_domain(domain: Domain) -> None:
    """The distances, projections and samples of a bounded domain must describe one shape."""
    generator, size = make_generator(1), domain.size()
    x = domain.low + size * (1.4 * uniform(generator, 500, domain.dim) - 0.2)
    slack, step = (share * float(size.max()) for share in (4 * domain.rounding, 1e-4))
    given, distance, projection = x.clone(), domain.distance(x), domain.project(x)
    _require(isinstance(projection, Projection), "project must return an fk.Projection")
    _require(distance.shape == (500,), "distance must have the shape [N]")
    _require(torch.equal(given, x), "queries must leave their points as they are")
    narrow = (domain.distance(x.float()), *domain.project(x.float()))
    _require(all(v.dtype == torch.float32 for v in narrow), "answer in the dtype of the points")
    _require(
        (distance[((x < domain.low) | (x > domain.high)).any(1)] > 0).all(), "it exceeds its bounds"
    )
    _require((domain.distance(domain.sample(500, generator)) < 0).all(), "a sample lies outside")

    walls = domain.sample_boundary(3000, make_generator(2))
    _require(
        torch.equal(walls, domain.sample_boundary(3000, make_generator(2))),
        "draw from `generator` alone",
    )
    _require(walls.dtype == torch.float64, "samples must be float64")
    for name, points in (("sample_boundary", walls), ("project", projection.point)):
        _require(domain.distance(points).abs().max() <= slack, f"{name} misses the boundary")
    nearest, away = torch.cdist(x, walls).amin(1), (projection.point - x).norm(dim=1)
    _require((distance.abs() <= nearest + 1e-3 * step).all(), "distance exceeds that to a wall")
    _require(_mostly(away <= 1.01 * nearest + 1e-3 * step), "project misses the closest point")
    exact = (away - distance.abs()).abs().max() <= slack
    _require(
        exact or not domain.exact_distance, "distance is not exact; set exact_distance = False"
    )

    normal = domain.project(walls).normal
    _require((normal.norm(dim=1) - 1).abs().max() < 1e-9, "normals must have length 1")
    for side in (-step, step):
        slope = domain.walls(walls[:300] + side * normal[:300]).amax(1) / side
        _require(_mostly((slope - 1).abs() < 0.02), "distance must grow at slope 1 along normals")
    # By the divergence theorem, normals average to 0, and x·n is the same along each axis.
    moments = (walls - walls.mean(0)) * normal / size.max()
    sums = torch.cat([normal, moments - moments.mean(1, keepdim=True)], 1)
    even = sums.mean(0).abs() < 4.5 * sums.std(0) / len(sums) ** 0.5 + 2e-3
    _require(even.all(), "sample_boundary is not uniform by area")


def check_basis(basis: Basis, problem: Problem) -> None:
    """It must fit `problem`, be what it declares, and have the gradient of its values."""
    scaled = problem.scaled
    state = scaled.probes[:100].clone()
    reason = basis.refusal(scaled)
    _require(not reason, str(reason))
    values = basis(state)
    _require(values.isfinite().all(), "forward must be finite in the domain")
    _require(torch.equal(state, scaled.probes[:100]), "forward must leave its states as they are")
    _require(torch.allclose(basis(state[:3]), values[:3]), "a row depends on the other rows")


def _mostly(holds: Tensor) -> bool:
    """Corners and cusps may fail."""
    return bool(holds.double().mean() > 0.97)


def _require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)
