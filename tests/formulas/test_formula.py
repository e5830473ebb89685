import copy
import math
import pickle

import pytest
import torch
from hypothesis import given, settings, strategies as st

from fktorch.errors import InputError
from fktorch.formulas import Formula
from fktorch.formulas.parser import MAX_NESTING
from fktorch.formulas.tokens import MAX_LENGTH

# As many points as coordinates, so that a scalar broadcast along the wrong axis still runs.
X = torch.tensor([[0.5, -2, 3], [0.25, 4, -1], [0.75, 0, 2]], dtype=torch.float64)
ALL = ("t", "u", "grad")


def points(*rows):
    return torch.tensor(rows, dtype=torch.float64)


VALUES = {
    "x + y*z - x1/x3": lambda x, y, z: x + y * z - x / z,
    "-x^2 + 2*y^2": lambda x, y, z: -(x**2) + 2 * y**2,
    "2^3^x + 2**-x*3": lambda x, y, z: 2 ** (3**x) + 3 * 2**-x,
    "1/2/x - 1 - y - -z": lambda x, y, z: 0.5 / x - 1 - y + z,
    "1e-3 + .5E+1 + 2. + 1_000 + 010": lambda x, y, z: 1017.001,
    "−x² × π + 10⁻³": lambda x, y, z: -x * x * math.pi + 1e-3,
    "SIN(Pi*x)\n\t+ e": lambda x, y, z: math.sin(math.pi * x) + math.e,
    "atan2(y, z)": lambda x, y, z: math.atan2(y, z),
    "abs(y) + 10*sign(y)": lambda x, y, z: abs(y) + 10 * ((y > 0) - (y < 0)),
    "0 <= y < 4 != z": lambda x, y, z: 0 <= y < 4 != z,
    "(x > 0) + (z > 0) - (y ≥ 0)": lambda x, y, z: (x > 0) + (z > 0) - (y >= 0),
    "not y > 0 and x > 0.6 OR z == -1": lambda x, y, z: (y <= 0 and x > 0.6) or z == -1,
    "y and 2": lambda x, y, z: y != 0,
    "where(y, x, 7) + where(1 > 2, x, 1)": lambda x, y, z: (x if y else 7) + 1,
    "min(x, y, 0.3) + max(X)": lambda x, y, z: min(x, y, 0.3) + max(x, y, z),
    "sum(X) + mean(X^2) + prod(X)": lambda x, y, z: (
        x + y + z + (x * x + y * y + z * z) / 3 + x * y * z
    ),
    "norm(X - [1, 0, 0])": lambda x, y, z: math.hypot(x - 1, y, z),
    "dot(X[0::2], [2, y]) + X[-2]": lambda x, y, z: 2 * x + z * y + y,
    "X[::-1]": lambda x, y, z: [z, y, x],
    "X[-1::-2] + X[:2]": lambda x, y, z: [z + x, x + y],
    "x*X + y": lambda x, y, z: [x * x + y, x * y + y, x * z + y],
    "x*y*[1, 2, 3]": lambda x, y, z: [x * y, 2 * x * y, 3 * x * y],
    "[1, 2*pi]": lambda x, y, z: [1, 2 * math.pi],
    "max(X, x)": lambda x, y, z: [x, max(x, y), max(x, z)],
    "where(y > 0, X, z)": lambda x, y, z: [x, y, z] if y > 0 else [z, z, z],
    "X > x and y": lambda x, y, z: [v > x and y != 0 for v in (x, y, z)],
}
for name in (
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "asin",
    "acos",
    "atan",
    "exp",
    "log",
    "sqrt",
    "erf",
):
    VALUES[f"{name}(x)"] = lambda x, y, z, name=name: getattr(math, name)(x)


@pytest.mark.parametrize("text", VALUES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values(text, dtype):
    expected = torch.tensor([VALUES[text](*row) for row in X.tolist()], dtype=dtype)
    formula = Formula(text, 3)
    torch.testing.assert_close(formula(X.to(dtype)), expected)
    assert formula.size == (expected.shape[1] if expected.ndim == 2 else None)
    assert formula(X[:0]).shape == expected[:0].shape
    assert formula(X.to("meta")).device.type == "meta"


def test_time_solution_and_gradient():
    formula = Formula("t*u - norm(grad)^2 + grad[0]", 3, ALL)
    t, u = X[:, 0], X[:, 1]
    assert formula.names == {"t", "u", "grad"}
    torch.testing.assert_close(formula(X, t, u, X), t * u - (X * X).sum(1) + X[:, 0])
    with pytest.raises(InputError, match="needs t of shape"):
        formula(X, t[:, None], u, X)
    with pytest.raises(InputError, match=r"\[N, 3\]"):
        formula(X[:, :2], t, u, X)


def test_names():
    assert Formula("sin(pi) + max([1, 2])", 2, ALL).names == frozenset()
    assert Formula("y", 2, ALL).names == {"X"}


@pytest.mark.parametrize(
    "text", ["x", "+X", "X[1:]", "X[1:][0]", "t", "2", "[1, 2]", "prod(X[:1])"]
)
def test_the_result_is_the_callers_to_change(text):
    formula, at = Formula(text, 3, ALL), X.clone()
    before = formula(at, at[:, 0]).clone()
    formula(at, at[:, 0]).add_(1)
    assert torch.equal(formula(at, at[:, 0]), before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z", "no z in 2-D"),
        ("x7", "x1 to x2"),
        ("x0", "x1 to x2"),
        ("1 + t", "character 5: t is not available"),
        ("u", "only in the forcing"),
        ("sqr(x)", "did you mean sqrt"),
        ("ln(x)", "did you mean log"),
        ("Y", "did you mean y"),
        ("xy", r"did you mean x\*y"),
        ("sin x", "is a function"),
        ("x(1 - x)", "to multiply"),
        ("2x", r"2\*x"),
        ("(x)(y)", "operator is missing"),
        ("y = 0", "=="),
        ("1,5*x", "decimals with a point"),
        ("max(x, 0,5)", "decimal comma"),
        ("x if y else 0", "where"),
        ("x > 0 & y > 0", "write and"),
        ("np.sin(x)", "no prefix"),
        ("__import__('os')", "not allowed"),
        ("(x", r"'\)' is missing"),
        ("x)", "unexpected"),
        ("x +", "at the end"),
        (" ", "empty"),
        ("X[2]", "counted from 0"),
        ("X[0:3]", "counted from 0"),
        ("X[1:1]", "empty"),
        ("X[::0]", "empty"),
        ("X[x]", "whole number"),
        ("X[:, 0]", "one index"),
        ("x[0]", r"X\[0\]"),
        ("X + [1, 2, 3]", "2 and 3 entries"),
        ("[X, 1]", "scalars"),
        ("norm(x, y)", "one vector"),
        ("dot(x, X)", "two vectors"),
        ("log(x, 2)", "1 argument"),
        ("x + 1/0", "not a finite number"),
        ("1e999", "not a finite number"),
        ("9**9**9**9", "not a finite number"),
        pytest.param("x" + " " * MAX_LENGTH, "limit", id="long"),
        *(
            pytest.param(o * 2000 + "x", "limit", id=o)
            for o in ("(", "[", "-", "not ", "x^", "sin(", "X[")
        ),
        pytest.param("X" + "[:]" * 2000, "limit", id="slices"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text, 2)


def test_formulas_up_to_the_limits_run():
    torch.testing.assert_close(Formula("+".join(["2*x"] * 3000), 3)(X), 6000 * X[:, 0])
    deep = "x"
    for _ in range(MAX_NESTING):
        deep = f"abs(0 or 1 and 0 < 1 + 2*{deep} < 9)"
    assert Formula(deep, 3)(X).tolist() == [1, 1, 1]


def test_a_constant_beyond_float32_does_not_crash():
    assert Formula("min(x^1e300, 1e300)", 3)(X.float()).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("norm(X)", [[0, 0], [0.6, -0.8]]),
        ("where(x > 0, sqrt(3*x), y)", [[0, 1], [0.5, 0]]),
        ("sum(where([x, x] > 0, log(abs(X)), 0))", [[0, 0], [1 / 3, -1 / 4]]),
    ],
)
def test_gradients_are_finite_at_the_origin(text, expected):
    at = points([0, 0], [3, -4]).requires_grad_()
    (gradient,) = torch.autograd.grad(Formula(text, 2)(at).sum(), at)
    torch.testing.assert_close(gradient, points(*expected))


@pytest.mark.parametrize(
    "text",
    ["2", "where(0 < x < 0.6, norm(X - [1, 2, y]), sign(y)) + max(X[::-1])/dot(X, [1, 2, 3])"],
)
def test_export_with_any_number_of_points(text):
    formula = Formula(text, 3)
    formula.calibrate(1e-12, X)

    class Wrapper(torch.nn.Module):
        def forward(self, at):
            return formula(at)

    program = torch.export.export(
        Wrapper(), (X,), dynamic_shapes=({0: torch.export.Dim("n", max=2**40)},)
    )
    more = torch.cat([X, X + 0.1])
    torch.testing.assert_close(program.module()(more), formula(more))


def calibrated(text, scale=1.0):
    formula = Formula(text, 2, ALL)
    drawn = torch.rand(500, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    drawn[:100, 1] = 1e-17 * drawn[:100, 0]  # some samples lie on the wall, with its noise
    formula.calibrate(1e-12, scale * drawn[:, :2], scale * drawn[:, 2])
    return formula


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e9])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y == 0", [0, 1, 1, 0]),
        ("y != 0", [1, 0, 0, 1]),
        ("y > 0", [0, 0, 0, 1]),
        ("y >= 0", [0, 1, 1, 1]),
        ("1e30*y < 0", [1, 0, 0, 0]),
        ("y <= 0", [1, 1, 1, 0]),
        ("sign(y)", [-1, 0, 0, 1]),
        ("t == 0", [0, 1, 1, 0]),
        ("min(X) == 0 and sum(X == 0) == 1", [0, 1, 1, 0]),
        ("u + y > 0", [0, 0, 1, 1]),
    ],
)
def test_comparisons_hold_to_rounding_in_any_units(text, expected, scale):
    at = scale * points([0.5, -1e-10], [0.5, -1e-15], [0.5, 1e-15], [0.5, 1e-10])
    assert calibrated(text, scale)(at, at[:, 1], at[:, 1]).tolist() == expected


def test_a_steep_comparison_switches_where_it_should():
    switch = math.log(2) / 80
    at = points([switch - 1e-6, 0], [switch + 1e-6, 0])
    assert calibrated("exp(80*x) > 2")(at).tolist() == [0, 1]


def test_tolerances_can_be_saved_and_copied():
    wall = points([0.5, 1e-17])
    original, fresh = calibrated("y == 0"), Formula("y == 0", 2)
    assert fresh(wall).item() == 0
    fresh.tolerances = list(original.tolerances)
    for formula in (fresh, copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        assert formula(wall).item() == 1


def test_sign_does_not_hide_nan():
    assert Formula("sign(sqrt(y))", 3)(X).isnan().tolist() == [True, False, False]


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "y", "1.5", "2.0", "x**2", "2.0**-y"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", "-", "*", "/x*", "/2.0-"]), inner).map("".join),
        inner.map("-{}".format),
        inner.map("({})".format),
        inner.map("({} < 0.37)".format),
    ),
    max_leaves=12,
)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    expected = [float(eval(text, {"x": x, "y": y})) for x, y, _ in X.tolist()]
    assert Formula(text.replace("**", "^"), 3)(X).tolist() == pytest.approx(expected)


PIECES = [
    *"xXtu012()[],:+-*/^<. ",
    "==",
    " and ",
    "not ",
    "max(",
    "where(",
    "sum(",
    "grad",
    "sign(",
]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=6))
def test_any_text_is_refused_or_has_its_stated_shape(text):
    try:
        formula = Formula(text, 3, ALL)
    except InputError:
        return
    result = formula(X[:2], X[:2, 0], X[:2, 1], X[:2])
    assert result.shape == ((2, formula.size) if formula.size else (2,))
