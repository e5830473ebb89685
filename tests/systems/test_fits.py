"""Systems against their exact solutions."""

import pytest
import torch

import fktorch as fk
from tests.systems.cases import (
    KOVASZNAY,
    LINE,
    PLANE_WAVE,
    SQUARE,
    STRESS,
    STRING,
    check,
    regimes,
    stated,
)

SOLID = f"unknowns: {{d: vector}}\ndefinitions: {{{STRESS}}}\nequations: {{d: div(s) = 0}}\n"

STEADY = {
    "flow": KOVASZNAY,
    "clamped disk": """
domain: {ball: {center: [0, 0], radius: 1}}
equations: {w: laplace(laplace(w)) = 64}
boundary: {condition: [w = 0, "dot(grad(w), normal) = 0"]}
exact: (1 - x^2 - y^2)^2""",
    "free solid": f"""{SQUARE}{SOLID}
boundary: {{condition: "dot(s, normal) = -normal"}}
normalize: {{d: {{mean: 0}}}}
exact: (0.5 - X)/5""",
    "solid in 3-D": f"""{SOLID}
domain: {{box: {{low: [0, 0, 0], high: [1, 1, 1]}}}}
boundary: {{value: "grad(exp(x)*sin(y)*z)"}}
exact: grad(exp(x)*sin(y)*z)""",
    "cantilever in newtons and metres": """
domain: {box: {low: [0], high: [0.003]}}
equations: {w: 2e-7*dx(dx(dx(dx(w)))) = 5}
boundary:
  - {where: x == 0, condition: [w = 0, dx(w) = 0]}
  - {condition: [dx(dx(w)) = 0, dx(dx(dx(w))) = 0]}
exact: 5*x^2*(6*0.003^2 - 4*0.003*x + x^2)/(24*2e-7)""",
    "outgoing wave": f"""{LINE}
unknowns: {{u: complex}}
equations: {{u: dx(dx(u)) + 400*u = 0}}
boundary: [{{where: x == 0, value: 1}}, {{condition: dx(u) = 20j*u}}]
exact: exp(20j*x)""",
    "two layers": f"""{LINE}
definitions: {{k: "where(x < 0.4, 1, 10)"}}
equations: {{u: div(k*grad(u)) = 0, v: dx(dx(v)) = dx(k*dx(u))}}
boundary: x
exact: {{u: "where(x < 0.4, x, 0.36 + x/10)/0.46", v: x}}""",
    "periodic channel": f"""{SQUARE}
periodic: [x]
unknowns: {{v: vector}}
equations:
  v: dot(grad(v), v) + grad(p) = laplace(v) + [1, 1]
  p: div(v) = 0
boundary: {{value: {{v: 0}}}}
normalize: {{p: {{mean: 0}}}}
exact: {{v: [y*(1 - y)/2, 0], p: y - 0.5}}""",
    "pellet": f"""{LINE}
coordinates: spherical
equations: {{a: laplace(a) = 4*a, b: laplace(b) = -4*a}}
boundary: {{value: {{a: 1, b: 0}}}}
exact: {{a: sinh(2*x)/(x*sinh(2)), b: 1 - sinh(2*x)/(x*sinh(2))}}""",
    "pipe with conditions on its axis": f"""{SQUARE}
coordinates: cylindrical
equations:
  u: u*dx(u) + w*dy(u) + dx(p) = 0.1*(laplace(u) - u/x^2)
  w: u*dx(w) + w*dy(w) + dy(p) = 0.1*laplace(w)
  p: dx(u) + u/x + dy(w) = 0
boundary:
  - {{where: x == 0, value: {{u: 0}}, flux: {{w: 0}}}}
  - {{value: {{u: 0, w: 1 - x^2}}}}
normalize: {{p: {{mean: 0}}}}
exact: {{w: 1 - x^2, p: 0.4*(0.5 - y)}}""",
    "half line": """
domain: {box: {low: [0], high: [inf]}}
region: {box: {low: [0], high: [5]}}
equations: {u: dx(dx(u)) = 2*u - v, v: dx(dx(v)) = 2*v - u}
boundary: {value: {u: 1, v: 1}}
exact: {u: exp(-x), v: exp(-x)}""",
    "family": f"""{LINE}
parameters: {{k: [1, 3]}}
equations: {{u: dx(dx(u)) = k^2*v, v: dx(dx(v)) = -k^2*u}}
boundary: {{value: {{u: real(exp(k*x*sqrt(-1j))), v: imag(exp(k*x*sqrt(-1j)))}}}}
exact: {{u: real(exp(k*x*sqrt(-1j))), v: imag(exp(k*x*sqrt(-1j)))}}""",
    "monge-ampere": f"""{SQUARE}
equations: {{u: det(hessian(u)) = (1 + x^2 + y^2)*exp(x^2 + y^2)}}
boundary: exp((x^2 + y^2)/2)
guess: x^2 + y^2
exact: exp((x^2 + y^2)/2)""",
}

TIMED = {
    "string": STRING,
    "plane wave": PLANE_WAVE,
    "inflow": f"""{LINE}
equations: {{u: dt(u) + dx(u) = 0}}
boundary: {{where: x == 0, value: sin(-6*t)}}
time: {{horizon: 2, initial: sin(6*x)}}
exact: sin(6*(x - t))""",
    "a species that stays": f"""{LINE}
equations: {{a: dt(a) = -a*b, b: dt(b) = a*b + 0.01*dx(dx(b))}}
boundary: {{flux: {{b: 0}}}}
time: {{horizon: 5, initial: {{a: 0.9, b: 0.1}}}}
exact: {{a: 1 - 1/(1 + 9*exp(-t)), b: 1/(1 + 9*exp(-t))}}""",
    "sphere": f"""{LINE}
coordinates: spherical
equations: {{u: dt(dt(u)) = laplace(u)}}
boundary: 0
time: {{horizon: 2, initial: {{u: sin(pi*x)/x, dt(u): 0}}}}
exact: sin(pi*x)/x*cos(pi*t)""",
    "whole line": """
domain: {box: {low: [-inf], high: [inf]}}
region: {box: {low: [-3], high: [3]}}
equations: {u: dt(dt(u)) = dx(dx(u))}
time: {horizon: 2, initial: {u: exp(-x^2), dt(u): 0}}
exact: (exp(-(x - t)^2) + exp(-(x + t)^2))/2""",
    "a lone fast wave": f"""{LINE}
periodic: [x]
equations: {{u: dt(dt(u)) = dx(dx(u)) + (40*pi)^2*cos(40*pi*x)}}
time: {{horizon: 0.05, initial: {{u: cos(32*pi*x), dt(u): 0}}}}
exact: cos(32*pi*x)*cos(32*pi*t) + cos(40*pi*x)*(1 - cos(40*pi*t))""",
    "a product that leaps": f"""{LINE}
periodic: [x]
equations: {{a: dt(a) = 0, b: dt(b) = a^3}}
time: {{horizon: 1, initial: {{a: cos(8*pi*x), b: 0}}}}
exact: {{a: cos(8*pi*x), b: t*cos(8*pi*x)^3}}""",
    "vortices": """
domain: {box: {low: [0, 0], high: [2*pi, 2*pi]}}
periodic: [x, y]
unknowns: {v: vector}
definitions: {flow: "exp(-0.2*t)*[sin(x)*cos(y), -cos(x)*sin(y)]"}
equations:
  v: dt(v) + dot(grad(v), v) + grad(p) = 0.1*laplace(v)
  p: div(v) = 0
normalize: {p: {mean: 0}}
time: {horizon: 1, initial: {v: flow}}
exact: {v: flow, p: exp(-0.4*t)*(cos(2*x) + cos(2*y))/4}""",
}


@pytest.mark.parametrize("name", STEADY)
def test_steady_systems(name):
    check(fk.solve(stated(STEADY[name]), tol=1e-5), 3e-5)


@pytest.mark.parametrize("name", TIMED)
def test_systems_in_time(name):
    check(fk.solve(stated(TIMED[name]), tol=1e-4), 3e-4, slack=20)


def test_kovasznays_flow_reaches_ten_digits():
    check(fk.solve(stated(KOVASZNAY), tol=1e-10), 1e-10, slack=5)


@pytest.mark.parametrize(
    ("text", "method"),
    [(KOVASZNAY, "polynomial"), (STRING, "polynomial"), (PLANE_WAVE, "elements")],
    ids=["flow", "string", "plane wave"],
)
def test_a_named_method(text, method):
    check(fk.solve(stated(text), tol=1e-4, method=method), 3e-4)


SLOW_STRING = f"""{LINE}
equations: {{u: dt(dt(u)) = dx(dx(u))}}
boundary: 0
time: {{horizon: 0.5, initial: {{u: sin(pi*x), dt(u): 0}}}}
exact: sin(pi*x)*cos(pi*t)"""


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize("text", [regimes(4), SLOW_STRING], ids=["4-D", "string"])
def test_networks(text):
    check(fk.solve(stated(text), steps=40, method="network", estimate_seconds=1), 1e-2)


def test_the_guess_picks_one_of_two_solutions():
    text = LINE + "equations: {u: dx(dx(u)) = -v, v: v = exp(u)}\nboundary: {value: {u: 0}}\n"
    guesses = "", "guess: {u: 4*sin(pi*x), v: exp(4*sin(pi*x))}"
    found = [float(fk.solve(stated(text + each), tol=1e-6)["u"]([0.5])) for each in guesses]
    assert found == pytest.approx([0.140539214, 4.091467246], abs=1e-5)


def test_equations_with_no_solution_are_doubted():
    text = LINE + "equations: {u: dx(dx(u)) = -v, v: v = 5*exp(u)}\nboundary: {value: {u: 0}}\n"
    with pytest.warns(fk.AccuracyWarning, match="no solution"):
        fk.solve(stated(text), steps=12)


CONFLICTS = {
    "unbalanced flux": """equations: {u: dx(dx(u)) = v, v: v = 1}
boundary: {flux: {u: 0}}
normalize: {u: {mean: 0}}""",
    "needless level": """equations: {u: dx(dx(u)) = v, v: v = u}
boundary: {value: {u: 1}}
normalize: {v: {mean: 5}}""",
    "beam on one pin": """equations: {w: dx(dx(dx(dx(w)))) = 1}
boundary:
  - {where: x == 0, condition: [w = 0, dx(dx(w)) = 0]}
  - {condition: [dx(dx(w)) = 0, dx(dx(dx(w))) = 0]}""",
    "all on one unknown": """equations: {u: dx(dx(u)) = 1, v: dx(dx(v)) = v + u}
boundary: {value: {u: 0}, flux: {u: 0}}""",
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_conflicting_conditions_are_doubted(name):
    with pytest.warns(fk.AccuracyWarning, match="no solution"):
        solution = fk.solve(stated(LINE + CONFLICTS[name]), steps=4)
    assert solution.summary["estimated_error"] > 1e-3


@pytest.mark.parametrize(
    "k", ["5.5 + 4.5*(x - 0.4)/abs(x - 0.4)", lambda x: 1 + 9.0 * (x[:, 0] > 0.4)], ids="ab"
)
def test_a_jump_keeps_the_flux_however_it_is_written(k):
    equations = {"u": "div(k*grad(u)) = 0", "v": "k*dx(dx(v)) = 0"}
    problem = fk.Problem(fk.Box([0], [1]), boundary="x", definitions={"k": k}, equations=equations)
    assert fk.solve(problem, tol=1e-6)([0.4])[0].tolist() == pytest.approx(
        [0.4 / 0.46, 0.4], abs=1e-6
    )


def test_a_callable_definition_leaves_the_others_in_a_checkpoint(tmp_path):
    problem = fk.Problem(
        fk.Box([0], [1]),
        boundary="x",
        definitions={"f": lambda x: x[:, 0], "g": "2*f", "slope": "dx(v)"},
        equations={"u": "laplace(u) = g*v", "v": "laplace(v) = 0"},
    )
    fk.solve(problem, tol=1e-6, out=tmp_path)
    assert float(fk.load(tmp_path / "last.ckpt").evaluate("slope", [0.3])) == pytest.approx(1)


def test_functions_of_a_jet_give_what_text_does(tmp_path):
    def problem(equation, value):
        equations = {"u": equation, "v": "laplace(v) = -u"}
        return fk.Problem(fk.Box([0], [1]), equations=equations, boundary={"value": value})

    text = problem("laplace(u) = sinh(v)*x", {"u": 1, "v": "x"})
    code = problem(
        lambda x, jet: jet("laplace(u)") - jet("v").sinh() * x[:, 0],
        {"u": 1, "v": lambda x: x[:, 0]},
    )
    points = torch.linspace(0, 1, 9)[:, None]
    fk.solve(code, tol=1e-9, out=tmp_path)
    loaded = fk.load(tmp_path / "last.ckpt")
    torch.testing.assert_close(loaded(points), fk.solve(text, tol=1e-9)(points), atol=1e-8, rtol=0)
    assert loaded.measure(problem=code)["max[u]"].value == pytest.approx(1)
