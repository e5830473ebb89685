"""Systems whose solutions are known."""

import tempfile
from pathlib import Path

import fktorch as fk

LINE = "domain: {box: {low: [0], high: [1]}}\n"
SQUARE = "domain: {box: {low: [0, 0], high: [1, 1]}}\n"
STRESS = "e: (grad(d) + transpose(grad(d)))/2, s: 2*e + 1.5*trace(e)*eye"

KOVASZNAY = """
domain: {box: {low: [-0.5, -0.5], high: [1, 1.5]}}
parameters: {nu: 0.05}
unknowns: {v: vector}
definitions:
  rate: 1/(2*nu) - sqrt(1/(4*nu^2) + 4*pi^2)
  flow: [1 - exp(rate*x)*cos(2*pi*y), rate/(2*pi)*exp(rate*x)*sin(2*pi*y)]
equations:
  v: dot(grad(v), v) + grad(p) = nu*laplace(v)
  p: div(v) = 0
boundary: {value: {v: flow}}
normalize: {p: {at: [0, 0], value: 0}}
exact: {v: flow, p: (1 - exp(2*rate*x))/2}
"""

#: v = (4y(1 − y), 0) and p = 0.8·(2 − x).
CHANNEL = """
domain: {box: {low: [0, 0], high: [2, 1]}}
unknowns: {v: vector}
definitions:
  stress: 0.1*(grad(v) + transpose(grad(v))) - p*eye
equations:
  v: dot(grad(v), v) = div(stress)
  p: div(v) = 0
boundary:
  - {where: x == 2, name: outlet, condition: {v: 0.1*dx(v) = p*normal}}
  - {where: y == 0, name: floor, value: {v: 0}}
  - {value: {v: [4*y*(1 - y), 0]}}
exact: {v: [4*y*(1 - y), 0], p: 0.8*(2 - x)}
"""

STRING = f"""{LINE}
equations: {{u: dt(dt(u)) = 4*dx(dx(u))}}
boundary: 0
time: {{horizon: 1, initial: {{u: sin(pi*x), dt(u): 2*pi*sin(2*pi*x)}}}}
exact: sin(pi*x)*cos(2*pi*t) + sin(2*pi*x)*sin(4*pi*t)/2
"""

PLANE_WAVE = f"""{LINE}
periodic: [x]
unknowns: {{psi: complex}}
equations: {{psi: 1j*dt(psi) + 0.1*dx(dx(psi)) + abs(psi)^2*psi = 0}}
time: {{horizon: 1, initial: 2*exp(2j*pi*x)}}
exact: 2*exp(1j*(2*pi*x + (4 - 0.4*pi^2)*t))
"""


def regimes(dim):
    """Two diffusions that turn into each other."""
    return f"""
domain: {{ball: {{center: {[0] * dim}, radius: 1}}}}
definitions: {{f: 1 + dot(X, X), g: 2 + X[0]*X[1]}}
equations:
  a: laplace(a) + 2*(b - a) = laplace(f) + 2*(g - f)
  b: 0.5*laplace(b) + (a - b) = f - g
boundary: {{value: {{a: f, b: g}}}}
exact: {{a: f, b: g}}
"""


def stated(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problem.yaml"
        path.write_text(text, "utf-8")
        return fk.load_problem(path)


def check(solution, tolerance, slack=10):
    """Each unknown is right, and says no less than a `slack`th of its error."""
    errors, estimates = (solution.summary[key] for key in ("errors", "estimated_errors"))
    assert errors
    for name, error in errors.items():
        assert error < tolerance, name
        assert error < slack * estimates[name] + 1e-11, name
