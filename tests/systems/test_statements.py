"""What equations are turned into, and which are refused."""

import pytest
import torch

import fktorch as fk
from tests.systems.cases import LINE, SQUARE, STRESS, stated

FLOW = f"""{SQUARE}unknowns: {{v: vector}}
equations:
  v: grad(p) = laplace(v)
  p: div(v) = 0
"""
WAVE = LINE + "equations: {u: dt(dt(u)) = dx(dx(u))}\n"

SHORT_FORMS = {
    "poisson": (
        SQUARE + "equations: {T: -laplace(T) + 3*T = x*y}\nboundary: {value: {T: x}}",
        SQUARE + "diffusion: 1\nabsorption: 3\nforcing: -x*y\nboundary: x",
    ),
    "conduction": (
        LINE + "equations: {T: div((1 + T)*grad(T)) = 0}\nboundary: x",
        LINE + "conductivity: 1 + u\nboundary: x",
    ),
    "robin": (
        LINE + "equations: {c: dx(dx(c)) + 2*dx(c) = 1}\n"
        "boundary: {condition: '2*dot(grad(c), normal) = 4 - 6*c'}",
        LINE + "diffusion: 1\ndrift: [2]\nforcing: 1\nboundary: {flux: 2, robin: 3}",
    ),
    "cylinder": (
        SQUARE + "coordinates: cylindrical\nequations: {T: laplace(T) = -4}\nboundary: -x^2",
        SQUARE + "coordinates: cylindrical\nforcing: -4\nboundary: -x^2",
    ),
    "sphere that conducts": (
        LINE + "coordinates: spherical\nequations: {T: div((1 + T)*grad(T)) = -1}\nboundary: 0",
        LINE + "coordinates: spherical\nconductivity: 1 + u\nforcing: -1\nboundary: 0",
    ),
    "a definition called u": (
        LINE + "definitions: {u: 2*x}\nequations: {c: dx(dx(c)) = u}\nboundary: 0",
        LINE + "forcing: 2*x\nboundary: 0",
    ),
    "definitions": (
        LINE + "definitions: {w: sin(3*x)}\ndiffusion: 1\nforcing: dx(dx(w))\nboundary: w",
        LINE + "diffusion: 1\nforcing: -9*sin(3*x)\nboundary: sin(3*x)",
    ),
    "in time": (
        LINE + "equations: {c: 2*dt(c) = dx(dx(c))}\nboundary: 0\n"
        "time: {horizon: 0.1, initial: {c: sin(pi*x)}}",
        LINE + "diffusion: 0.5\nboundary: 0\ntime: {horizon: 0.1, initial: sin(pi*x)}",
    ),
}


@pytest.mark.parametrize("name", SHORT_FORMS)
def test_a_scalar_equation_gets_the_digits_of_its_short_form(name):
    problems = list(map(stated, SHORT_FORMS[name]))
    text, short = (fk.solve(problem, steps=3, estimate_seconds=0) for problem in problems)
    points = torch.linspace(0.01, 0.09, 5)[:, None].expand(-1, len(short.frame.columns))
    assert problems[0].system is None
    torch.testing.assert_close(text(points), short(points), atol=1e-10, rtol=0)


def test_a_scalar_equation_has_the_walks_of_its_short_form():
    text, short = (
        fk.monte_carlo(stated(given), [[0.3, 0.6]], walks=200, seed=1).mean
        for given in SHORT_FORMS["poisson"]
    )
    torch.testing.assert_close(text, short)


def test_a_scalar_equation_has_modes():
    modes = fk.eigen(stated(LINE + "equations: {w: dx(dx(w)) = 0}\nboundary: 0"), 2, steps=3)
    assert list(modes.eigenvalues) == pytest.approx([torch.pi**2, 4 * torch.pi**2], rel=1e-5)


def test_a_short_form_takes_its_level_at_a_point():
    text = LINE + "diffusion: 1\nforcing: -pi^2*cos(pi*x)\nboundary: {flux: 0}\n"
    solution = fk.solve(stated(text + "normalize: {at: [0], value: 3}"), tol=1e-7)
    assert solution([[0], [1]]).tolist() == pytest.approx([3, 1], abs=1e-6)


REFUSED = [
    (FLOW.replace("grad(p)", "p"), "line 4: equations: v: the shapes do not match"),
    (FLOW.replace("div(v) = 0", "v = 0"), "line 5: equations: p: .*vector"),
    (FLOW.replace("div(v) = 0", "div(v) = q"), "line 5: equations: p: .*unknown name 'q'"),
    (FLOW.replace("div(v) = 0", "div(v)"), "line 5: equations: p: write it as LEFT = RIGHT"),
    (FLOW.replace("{v: vector}", "{v: vector, w: complex}"), "line 2: unknowns: w"),
    (FLOW + "boundary: {value: {v: 0}}", "line 5: equations: p: nothing fixes its level"),
    (FLOW + "boundary: {value: {v: 0, p: 0}}", "line 6: boundary: too many conditions"),
    (FLOW + "boundary: {value: {v: [0, 0, 0]}}", "line 6: boundary.*: value: v"),
    (FLOW + "boundary: {value: {w: 0}}", "line 6: boundary.*: value: .*w"),
    (FLOW + "boundary: {where: x == 0, value: {v: 0}}", "line 6: boundary: too few conditions"),
    (FLOW + "forcing: 1", "line 6: forcing cannot go with equations"),
    (
        SQUARE + "equations: {w: laplace(laplace(w)) = 1}\nboundary: 0",
        "line 3: boundary: too few conditions",
    ),
    (
        LINE + "equations: {w: dx(dx(dx(dx(dx(w))))) = 1}",
        "line 2: equations: w: .*derivatives go up to the fourth",
    ),
    (
        WAVE + "boundary: 0\ntime: {horizon: 1, initial: {u: x}}",
        r"line 4: time: initial: dt\(u\) is missing",
    ),
    (
        FLOW.replace("grad(p)", "dt(v) + grad(p)")
        + "boundary: {value: {v: 0}}\ntime: {horizon: 1, initial: {v: 0, p: 0}}",
        "line 7: time: initial: p is one too many",
    ),
    (WAVE + "boundary: 0", "line 2: equations: u: .*dt needs a problem with `time`"),
    (
        LINE + "equations: {u: dt(u) + dx(u) = 0}\nboundary: 0\ntime: {horizon: 1, initial: x}",
        r"line 3: boundary: too many conditions at \(1\)",
    ),
    (
        SQUARE + f"unknowns: {{d: vector}}\ndefinitions: {{{STRESS}}}\n"
        "equations: {d: div(s) = 0}\nboundary: {condition: 'dot(s, normal) = normal'}",
        "line 4: equations: d: nothing fixes its level, so a rigid motion",
    ),
    (
        LINE + "equations: {a: dx(dx(a)) = b, b: 2*dx(dx(a)) = 2*b}\nboundary: {value: {a: 0}}",
        "line 2: equations: they do not fix the unknowns",
    ),
    (FLOW + "boundary: {value: {v: 1}}", "line 6: boundary.*the shapes do not match"),
    (
        LINE + "equations:\n  u: dt(u + where(u > 0, 5, 0)) = dx(dx(u))\nboundary: 1\n"
        "time: {horizon: 1, initial: -1}",
        "line 3: equations: u: .*delta function",
    ),
    (
        LINE + "equations:\n  u: dx(dx(u)) = dx(sign(v))\n  v: dx(dx(v)) = u\nboundary: x - 0.5",
        "line 2: equations: .*delta function",
    ),
    (
        LINE
        + "equations:\n  u: dx(dx(u)) = v\n  v: v = dx(sign(x - 0.5))\nboundary: {value: {u: 0}}",
        "line 2: equations: .*delta function",
    ),
    (
        SQUARE + "coordinates: cylindrical\nequations:\n  a: laplace([a, b])[0] = 0\n  b: b = 1",
        "line 4: equations: a: .*turning axes",
    ),
    (
        "domain: {box: {low: [1], high: [inf]}}\nregion: {box: {low: [1], high: [3]}}\n"
        "coordinates: spherical\nequations: {a: laplace(a) = 0, b: laplace(b) = 0}\nboundary: 1",
        "line 4: equations: nothing makes the unknowns fade",
    ),
    (LINE + "definitions: {a: b, b: 1}\nforcing: a", "line 2: .*only those before it"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[each[1][8:50] for each in REFUSED])
def test_a_slip_is_named_with_its_line(text, message):
    with pytest.raises(fk.InputError, match=message):
        stated(text)
