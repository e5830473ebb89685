"""Formulas with derivatives, against autograd and NumPy."""

import random

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.formulas.symbolic.calculus import expanded
from fktorch.formulas.symbolic.language import Language
from fktorch.formulas.symbolic.nodes import Jet
from fktorch.formulas.symbolic.operators import Operators
from fktorch.formulas.symbolic.spelling import spelled
from fktorch.problems.fields import Field
from fktorch.problems.system.relations import Relations
from fktorch.problems.system.unknowns import Unknown

X = 0.2 + 0.6 * torch.rand(20, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
PLAIN = Language(Operators(3, False), {})


def values(text, x=X, language=PLAIN):
    array = language.parse(text)
    parts = Relations(array.nodes)({"X": x})
    return torch.complex(parts[:, ::2], parts[:, 1::2]).view(len(x), *array.shape)


def any_formula(draw, depth, leaves=("x", "y", "z", "0.7", "2")):
    if not depth:
        return draw.choice(leaves)
    a, b = (any_formula(draw, depth - 1, leaves) for _ in range(2))
    forms = ["{} + {}", "{} - {}", "{}*{}", "{}/(2 + sin({}))", "(1 + {}^2)^cos({})", "-{}^3"]
    forms += ["tanh({})", "exp(sin({}))", "log(2 + cos({}))", "sqrt(1 + {}^2)", "atan2({}, 3)"]
    forms += ["where(x < 0.5, {}, {})", "max({}, {} + 0.013)", "norm([{}, {}, 1])", "erf({})"]
    return "(" + draw.choice(forms).format(a, b) + ")"


@pytest.mark.parametrize("seed", range(30))
def test_derivatives_are_those_of_autograd(seed):
    text = any_formula(random.Random(seed), 3) + "*sin(x + y*z)"
    x = X.clone().requires_grad_()
    plain = Field("f", text, 3)(x)
    (slope,) = torch.autograd.grad(plain.sum(), x, create_graph=True)
    rows = [torch.autograd.grad(slope[:, n].sum(), x, retain_graph=True)[0] for n in range(3)]
    for formula, wanted in ((text, plain), (f"grad({text})", slope)):
        torch.testing.assert_close(values(formula).real, wanted.detach())
    torch.testing.assert_close(values(f"hessian({text})").real, torch.stack(rows, 1))


@pytest.mark.parametrize("seed", range(10))
def test_a_spelled_derivative_reads_back(seed):
    text = f"dx(dy({any_formula(random.Random(seed), 2)}*x*y))"
    again = spelled(expanded(PLAIN.parse(text).nodes[:1])[0])
    torch.testing.assert_close(Field("f", again, 3)(X).expand(len(X)), values(text).real)


@pytest.mark.parametrize("seed", range(10))
def test_slopes_in_the_jets_are_those_of_autograd(seed):
    language = Language(Operators(3, False), {"u": Unknown("u", "scalar", range(1)).array})
    inner = any_formula(random.Random(seed), 2, ("x", "u", "dy(u)"))
    rows = Relations(language.parse(f"dx(u*{inner})").nodes[:1])
    jets = {key: (X[:, 0] * (n + 2)).sin().requires_grad_() for n, key in enumerate(rows.jets)}
    total = rows({"X": X}, jets.__getitem__).sum()
    slopes = rows.slopes({"X": X}, jets.__getitem__)
    assert Jet(0, (0,)) in jets
    for key, jet in jets.items():
        (wanted,) = torch.autograd.grad(total, jet, retain_graph=True, materialize_grads=True)
        torch.testing.assert_close(slopes.get((0, key), 0) + 0 * jet, wanted)


@pytest.mark.parametrize(
    "identity",
    [
        "div(curl(V))",
        "curl(grad(x*exp(y*z)))",
        "curl(curl(V)) - grad(div(V)) + laplace(V)",
        "dot(grad(V), V) - grad(dot(V, V))/2 + cross(V, curl(V))",
        "div(outer(V, X)) - dot(grad(V), X) - 3*V",
        "div(transpose(grad(V))) - grad(div(V))",
        "trace(hessian(x*sin(y*z))) - laplace(x*sin(y*z))",
        "laplace(laplace(norm(X)))",
        "grad(V)[0, 1] - dy(V[0])",
        "laplace(exp(2j*norm(X))/norm(X)) + 4*exp(2j*norm(X))/norm(X)",
    ],
)
def test_identities_of_vector_calculus(identity):
    assert values(identity.replace("V", "[sin(x*y), z*exp(x), x^2*y/z]")).abs().max() < 1e-9


def test_matrices_and_complex_numbers_are_those_of_numpy():
    x, y, z = X.numpy().T
    matrix = np.array([[x, y, 1 + 0 * x], [z, 2j * x, y], [y, y, z - 1j]]).transpose(2, 0, 1)
    text, w = "[[x, y, 1], [z, 2j*x, y], [y, y, z - 1j]]", x - 3j * y
    wanted = {
        f"det({text})": np.linalg.det(matrix),
        f"inverse({text})": np.linalg.inv(matrix),
        f"dot({text}, transpose({text}))": matrix @ matrix.transpose(0, 2, 1),
        f"dot(X, {text})": np.einsum("ni,nij->nj", X.numpy(), matrix),
        "sqrt(W) + log(W)*conj(W)/cos(W)": np.sqrt(w) + np.log(w) * w.conj() / np.cos(w),
        "W^1.5 + 2^W + tanh(W) + abs(W)*imag(W)": w**1.5 + 2**w + np.tanh(w) + abs(w) * w.imag,
    }
    for formula, value in wanted.items():
        np.testing.assert_allclose(values(formula.replace("W", "(x - 3j*y)")), value, atol=1e-12)


@pytest.mark.parametrize("power", [1, 2])
def test_the_laplacian_about_an_axis_or_a_centre(power):
    found = values("laplace(x^2)", X[:, :1], Language(Operators(1, False, power), {}))
    torch.testing.assert_close(found.real, 0 * X[:, 0] + 2 * (power + 1))


@pytest.mark.parametrize("seed", range(4))
def test_any_text_is_read_or_refused(seed):
    draw = random.Random(seed)
    words = [*"xX2()[],+-*/^<:", "eye", "1j"]
    words += [f"{name}(" for name in ("dx", "grad", "div", "dot", "det", "trace", "sum", "abs")]
    read = 0
    for _ in range(1500):
        text = "".join(draw.choices(words, k=draw.randint(1, 5)))
        try:
            array = PLAIN.parse(text + ")" * (text.count("(") - text.count(")")))
        except fk.InputError:
            continue
        assert Relations(array.nodes)({"X": X}).shape == (len(X), 2 * array.entries.size), text
        read += 1
    assert read > 50


def test_a_formula_that_doubles_with_each_definition_is_refused():
    definitions = {"a0": "sin(u*x) + y"}
    definitions |= {f"a{n + 1}": f"sin(a{n})*cos(x*a{n})" for n in range(250)}
    with pytest.raises(fk.InputError, match="operations"):
        fk.Problem(
            fk.Box([0, 0], [1, 1]),
            definitions=definitions,
            equations={"u": "laplace(laplace(a250)) = 0"},
        )
