"""Ordinary problems that lie beside the textbook cases, each with a known answer."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.estimators.systems.growth import log_growth
from fktorch.formulas.symbolic.nodes import NORMAL
from fktorch.problems.body import body_of
from fktorch.samplers import legendre
from fktorch.samplers.blocks import blocks_of
from fktorch.samplers.dissection import Dissection
from tests.systems.cases import LINE, SQUARE, check, stated

SOLID = """
unknowns: {d: vector}
definitions: {s: 5*div(d)*eye + grad(d) + transpose(grad(d))}
"""


def test_what_is_continuous_in_a_solid_is_its_traction():
    system = stated(f"{SQUARE}{SOLID}equations: {{d: div(s) = 0}}\nboundary: 0").system
    slope, normal = torch.tensor([[1.0, 2], [4, 8]]).double(), torch.tensor([[0.6, 0.8]]).double()
    rows = system.facets(
        {"X": normal, NORMAL: normal},
        lambda key: slope[key.component, key.axes[0], None] if key.axes else 0 * normal[:, 0],
    )[0]
    traction = (5 * slope.trace() * torch.eye(2) + slope + slope.T) @ normal[0]
    assert rows[rows != 0].sort().values == pytest.approx(traction.sort().values)


def test_a_beam_in_3d_sags_as_it_should():
    # The reference is from finite elements, and beam theory gives 1.44e-5 without the shear.
    problem = stated("""
domain: {box: {low: [0, 0, 0], high: [1, 0.2, 0.2]}}
unknowns: {d: vector}
definitions: {s: 200e9/2.6*(1.5*div(d)*eye + grad(d) + transpose(grad(d)))}
equations: {d: "div(s) = [0, 0, 9.81*7850]"}
boundary: [{where: x == 0, value: 0}, {condition: "dot(s, normal) = 0"}]""")
    solution = fk.solve(problem, steps=4, estimate_seconds=0)
    assert float(solution([1, 0.1, 0.1])[0, 2]) == pytest.approx(-1.4785e-5, rel=3e-3)


def test_a_ring_under_pressure_is_cut_through_its_hole():
    problem = stated(f"""{SOLID}
domain: {{shell: {{center: [0, 0], inner: 1, outer: 3}}}}
equations: {{d: div(s) = 0}}
boundary: [{{where: norm(X) < 2, condition: "dot(s, normal) = -2*normal"}}, {{value: X/9}}]
exact: X/dot(X, X)""")
    check(fk.solve(problem, tol=1e-4), 3e-4)


def test_thinned_points_on_a_wall_keep_its_moments():
    problem = stated("""
domain: {ball: {center: [0, 0, 0], radius: 1}}
equations: {a: laplace(a) = b, b: laplace(b) = a}
boundary: 1""")
    walls = blocks_of(Dissection.whole(body_of(problem.scaled)), 4)["walls"]
    assert walls.weight.count_nonzero() <= 6 * 75
    means = walls.exact.flatten() @ legendre.products(walls.normal.flatten(0, 1), 1)
    assert (means[1:] / means[0]).abs().max() < 1e-4


def test_a_level_set_that_is_mostly_cut_off_is_followed_closely():
    ellipse = fk.Sdf("(x/3)^2 + (y/2)^2 - 1", -4, 4, dim=2)
    body = body_of(fk.Problem(ellipse & fk.Box([0, 0], [4, 4]), 1, 0).scaled)
    assert not body.incomplete
    assert body.deviation < 1e-4


def test_a_far_wall_does_not_hide_the_flow_over_a_spinning_disk():
    problem = stated("""
domain: {box: {low: [0], high: [20]}}
equations:
  F: dx(dx(F)) = F^2 - G^2 + H*dx(F)
  G: dx(dx(G)) = 2*F*G + H*dx(G)
  H: dx(H) + 2*F = 0
boundary: [{where: x == 0, value: {F: 0, G: 1, H: 0}}, {value: {F: 0, G: 0}}]""")
    slopes = fk.solve(problem, tol=1e-6).gradient([0])[0, :2, 0]
    assert slopes.tolist() == pytest.approx([0.5102326, -0.615922], abs=1e-6)


def test_noise_does_not_grow_ahead_of_an_invasion():
    # Ablowitz and Zeppetella's front of Fisher's equation, as two species that add up to 1.
    problem = stated("""
domain: {box: {low: [-20], high: [60]}}
definitions: {front: (1 + exp(x/sqrt(6) - 5*t/6))^-2}
equations: {a: dt(a) = dx(dx(a)) + a*b, b: dt(b) = dx(dx(b)) - a*b}
boundary: {value: {a: front, b: 1 - front}}
time: {horizon: 18, initial: {a: front, b: 1 - front}}
exact: {a: front, b: 1 - front}""")
    a = torch.tensor([1e-30, 1e-6, 0.9], dtype=torch.float64)
    growth = log_growth(problem.system, {"X": a[:, None]}, torch.stack([a, 1 - a], 1), 1, 15)
    assert growth.tolist() == pytest.approx([15, math.log(1e5), 0], abs=1e-4)
    check(fk.solve(problem, tol=1e-3), 1e-3)


def test_a_beam_starts_from_rest_under_a_moving_load():
    problem = stated(f"""{LINE}
equations: {{w: dt(dt(w)) + dx(dx(dx(dx(w)))) = exp(-400*(x - 0.25 - t/2)^2)}}
boundary: {{condition: [w = 0, dx(dx(w)) = 0]}}
time: {{horizon: 1, initial: 0}}""")
    k, t = torch.arange(1.0, 8)[:, None] * math.pi, (torch.arange(4000) + 0.5) / 4000
    load = 2 * (math.pi / 400) ** 0.5 * (-(k**2) / 1600).exp() * (k * (0.25 + t / 2)).sin()
    series = (load * (k**2 * (1 - t)).sin() / k**2 * (k / 2).sin()).mean(1).sum()
    assert float(fk.solve(problem, tol=1e-3)([0.5, 1])) == pytest.approx(float(series), rel=5e-3)


def test_names_that_differ_in_case_are_different():
    problem = stated(f"""{LINE}
parameters: {{U: 2, T: 3, K: 5, k: 7}}
equations: {{a: dx(dx(a)) = 0, A: dx(dx(A)) = 0}}
boundary: {{value: {{a: U + T*x, A: K + k*x}}}}""")
    assert fk.solve(problem)([1])[0].tolist() == pytest.approx([5, 12])
