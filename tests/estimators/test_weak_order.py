"""Manufactured solutions for every term and kind of boundary, with the order of the step's bias.

The exact solution serves as the control, so that the walks measure the bias with little noise.
"""

import pytest
import torch
from torch import nn

import fktorch as fk
from fktorch.models.value import Value


def smooth(x, t=None):
    u = torch.exp(0.7 * x[:, 0]) * torch.cos(1.3 * x[:, 1] - 0.4) + x[:, 0] * x[:, 1] ** 2
    return u if t is None else u * torch.exp(-t) + torch.sin(3 * t) * x[:, 0]


def derivatives(x, t):
    """u, ∇u, ∇²u and ∂u/∂t of `smooth`, written out so that they are quick."""
    a, b = x.unbind(1)
    e, c, s = torch.exp(0.7 * a), torch.cos(1.3 * b - 0.4), torch.sin(1.3 * b - 0.4)
    grad = torch.stack([0.7 * e * c + b * b, -1.3 * e * s + 2 * a * b], 1)
    mixed = -0.91 * e * s + 2 * b
    hessian = torch.stack([0.49 * e * c, mixed, mixed, -1.69 * e * c + 2 * a], 1).view(-1, 2, 2)
    if t is None:
        return smooth(x), grad, hessian, 0
    fade = torch.exp(-t)
    grad = grad * fade[:, None]
    grad[:, 0] += torch.sin(3 * t)
    return (
        smooth(x, t),
        grad,
        hessian * fade[:, None, None],
        3 * torch.cos(3 * t) * a - smooth(x) * fade,
    )


def identity(x, t):
    return torch.eye(2, dtype=x.dtype).expand(len(x), 2, 2)


def scalar(x, t):
    return 1 + 0.6 * torch.sin(2 * x[:, 0] + x[:, 1])


def diagonal(x, t):
    return torch.stack([scalar(x, t), 0.5 + x[:, 0] ** 2], 1)


def correlated(x, t):
    root = diagonal(x, t).sqrt()
    return root[:, :, None] * root[:, None] * x.new_tensor([[1, 0.6], [0.6, 1]])


def swirl(x, t):
    return torch.stack([3 * x[:, 1] + 1, -2 * x[:, 0] + (0 if t is None else 4 * t)], 1)


def decay(x, t):
    return 2 + 2 * x[:, 0] ** 2 + (0 if t is None else t)


DIFFUSIONS = {
    None: ({}, identity),
    "scalar": ({"diffusion": scalar}, lambda x, t: scalar(x, t)[:, None, None] * identity(x, t)),
    "diagonal": ({"diffusion": diagonal}, lambda x, t: diagonal(x, t).diag_embed()),
    "correlation": ({"diffusion": diagonal, "correlation": 0.6}, correlated),
    "matrix": ({"diffusion": correlated}, correlated),
}
DOMAINS = {
    "disk": lambda: fk.Ball([0, 0], 1),
    "box": lambda: fk.Box([-1, -0.8], [0.9, 1]),
    "polygon": lambda: fk.Polygon([[-1, -0.8], [0.9, -0.9], [1, 0.7], [-0.7, 1]]),
    "csg": lambda: fk.Box(-1, 1, dim=2) - fk.Ball([-0.5, -0.4], 0.3),
    "sdf": lambda: fk.Sdf("x^2 + 1.4 * y^2 - 1", -1.2, 1.2, dim=2),
}


def manufactured(
    domain="disk", diffusion=None, drift=False, absorption=False, robin=None, timed=False
):
    domain, (terms, matrix) = DOMAINS[domain](), DIFFUSIONS[diffusion]

    def forcing(x, t):
        u, grad, hessian, rate = derivatives(x, t)
        f = (matrix(x, t) * hessian).sum((1, 2)) - rate
        return f + drift * (swirl(x, t) * grad).sum(1) - absorption * decay(x, t) * u

    def flux(x, t):
        u, grad, _, _ = derivatives(x, t)
        return (grad * domain.project(x).normal).sum(1) + robin * u

    def bind(f):
        return f if not callable(f) else (lambda x, t: f(x, t)) if timed else lambda x: f(x, None)

    terms = terms | {"drift": swirl} if drift else terms
    terms = terms | {"absorption": decay} if absorption else terms
    boundary = [{"value": bind(smooth)}]
    if robin is not None:
        boundary.insert(0, {"where": "x + y > 0.1", "flux": bind(flux), "robin": robin})
    time = {"horizon": 0.4, "initial": lambda x: smooth(x, 0 * x[:, 0])} if timed else None
    terms = {name: bind(term) for name, term in terms.items()}
    return fk.Problem(domain, bind(forcing), boundary, time=time, **terms)


class Exact(nn.Module):
    def __init__(self, frame):
        super().__init__()
        self.frame = frame

    def forward(self, state):
        return smooth(*self.frame.split(self.frame.to_user(state)))


def bias(problem, dt, walks, **rules):
    frame = problem.scaled.frame
    control = fk.Solution(Value(Exact(frame)), frame, problem.domain, {})
    point = torch.tensor([[0.55, 0.45, 0.3][: len(frame.columns)]], dtype=torch.float64)
    stepper = fk.Euler(dt / (2 if frame.horizon else 1), **rules)
    estimate = fk.monte_carlo(
        problem, point, walks, stepper=stepper, control=control, check_bias=False
    )
    return abs(float(estimate.mean - smooth(*frame.split(point)))), float(estimate.stderr)


CASES = [
    {},
    *({"diffusion": kind} for kind in ("scalar", "diagonal", "correlation", "matrix")),
    {"drift": True},
    {"absorption": True},
    {"timed": True},
    {"robin": 0.0},
    {"robin": 3.0},
    *({"robin": 1.0, "domain": kind, "timed": True} for kind in ("box", "polygon", "csg", "sdf")),
    {"diffusion": "matrix", "drift": True, "absorption": True, "robin": 1.0},
    {
        "diffusion": "correlation",
        "drift": True,
        "absorption": True,
        "robin": 1.0,
        "timed": True,
        "domain": "box",
    },
]


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: "-".join(f"{k}={v}" for k, v in case.items())
)
def test_bias_is_of_first_order(case):
    problem = manufactured(**case)
    fine, noise = bias(problem, 0.01, 3000)
    assert fine < 0.012
    if fine >= 3 * noise:  # Otherwise the bound below holds, whatever the coarse steps give.
        coarse, coarse_noise = bias(problem, 0.08, 10_000)
        # An eighth at first order; at order ½ it would be over a third.
        assert fine < (coarse + 3 * coarse_noise) / 6 + 3 * noise
