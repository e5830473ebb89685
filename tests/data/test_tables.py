"""Tables against SciPy's interpolants and closed forms, and as people save them."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, LinearNDInterpolator, RegularGridInterpolator

import fktorch as fk
from fktorch.formulas import Formula
from fktorch.formulas.intervals import Interval
from fktorch.formulas.tables.rows import rebuilt
from fktorch.problems.tables import read_tables

LINE, SQUARE = fk.Box([0], [1]), fk.Box([0, 0], [1, 1])
ENDS = [{"where": "x == 0", "value": 0}, {"value": 1}]


def table(source, interpolation="linear"):
    return read_tables({"k": {"file": source, "interpolation": interpolation}})["k"]


def at(own, points, taken=()):
    return own(*torch.as_tensor(points).unbind(1), taken=taken).numpy()


def uneven(generator, count):
    return np.r_[0, np.sort(generator.random(count - 2)), 1]


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_a_grid_in_any_order_is_interpolated_as_scipy_does(inputs, interpolation):
    generator = np.random.default_rng(inputs)
    axes = [uneven(generator, 4 + n) for n in range(inputs)]
    values = generator.normal(size=[len(own) for own in axes])
    rows = np.stack([*np.meshgrid(*axes, indexing="ij"), values], -1).reshape(-1, inputs + 1)
    rows, points = generator.permutation(np.r_[rows, rows[:3]]), generator.random((200, inputs))
    expected = RegularGridInterpolator(axes, values, interpolation)(points)
    assert at(table(rows, interpolation), points) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("order", range(4))
def test_a_cubic_table_and_its_derivatives_are_the_spline(order):
    generator = np.random.default_rng(0)
    x, points = uneven(generator, 9), generator.random((100, 1))
    found = at(table((x, np.sin(5 * x)), "cubic"), points, (0,) * order)
    assert found == pytest.approx(CubicSpline(x, np.sin(5 * x))(points[:, 0], order), abs=1e-8)


def test_scattered_points_are_triangulated():
    generator = np.random.default_rng(0)
    places, values = generator.random((300, 2)), generator.normal(size=300)
    points = 0.25 + generator.random((200, 2)) / 2
    expected = LinearNDInterpolator(places, values)(points)
    assert at(table((places, values)), points) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("inputs", [2, 3])
@pytest.mark.parametrize(("interpolation", "bend"), [("linear", 0), ("cubic", 1)])
def test_scattered_points_keep_polynomials_out_to_the_corners(inputs, interpolation, bend):
    def polynomial(x):
        return 9 + x[:, 0] - 2 * x[:, -1] + bend * x[:, 0] * x[:, 1]

    generator = np.random.default_rng(0)
    places, points = generator.random((200, inputs)), generator.random((99, inputs))
    points[:9] = points[:9].round()
    own = table((places, polynomial(places)), interpolation)
    assert at(own, points) == pytest.approx(polynomial(points), abs=1e-6)
    assert at(own, points, (0,)) == pytest.approx(1 + bend * points[:, 1], abs=1e-5)


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_intervals_hold_a_grids_values(interpolation):
    generator = np.random.default_rng(1)
    own = table(
        (uneven(generator, 21), uneven(generator, 6), generator.normal(size=(21, 6))), interpolation
    )
    formula = Formula("k(x, y)", 2, tables={"k": own})
    low = torch.from_numpy(generator.random((300, 2)))
    high = low + torch.from_numpy(generator.random((300, 2)) ** 6)
    bounds = formula.enclose(Interval(low, high))
    for _ in range(20):
        values = formula(low.lerp(high, torch.from_numpy(generator.random((300, 2)))))
        assert ((values >= bounds.low - 1e-9) & (values <= bounds.high + 1e-9)).all()


@pytest.mark.parametrize(
    "text",
    [
        "x,t,k\n0,0,1\n1,0,3\n0,2,5\n1,2,7\n",
        "t,x,k\n0,0,1\n0,1,3\n2,0,5\n2,1,7\n",
        "K (W/m),X,time\n1,0,0\n3,1,0\n5,0,2\n7,1,2\n",
        "Run 3 of 5\n\nx;t;value\nm;s;W/m\n0;0;1,0\n1;0;3\n\n0;2;5\n1;2;7,0\n",
        ",x,t,site,k\n0,0,0,a,1\n1,1,0,b,3\n2,0,2,c,5\n3,1,2,d,7\n",
        "# t x k\n0 0 1\n0 1 3\n2 0 5\n2 1 7\n",
        "1\t2\t7\n0\t0\t1\n1\t0\t3\n0\t2\t5\n0\t2\t5\n",
    ],
)
def test_files_as_they_are_saved(text, tmp_path):
    (tmp_path / "k.csv").write_text(text)
    formula = Formula("k(x, t)", 1, ["t"], tables={"k": table(tmp_path / "k.csv")})
    x = torch.tensor([[0.25]], dtype=torch.float64)
    assert formula(x, x[:, 0] * 6).item() == pytest.approx(1 + 0.5 + 3)


def test_a_header_of_placeholders_leaves_the_arguments_in_order(tmp_path):
    (tmp_path / "k.csv").write_text("x,y,k\n0,0,0\n1,0,1\n0,1,10\n1,1,11\n")
    tables, x = {"k": table(tmp_path / "k.csv")}, torch.tensor([[0.5, 1, 0]], dtype=torch.float64)
    assert Formula("k(y, z)", 3, tables=tables)(x).item() == 1
    with pytest.raises(fk.InputError, match="in another order"):
        Formula("k(y, 0.5)", 3, tables=tables)


def test_one_file_may_hold_several_tables(tmp_path):
    (path := tmp_path / "steel.csv").write_text("T (K),k,cp (J/kg)\n0,1,10\n2,3,30\n")
    tables = read_tables({"k": path, "cp": path, "c": {"file": path, "columns": ["k", "cp"]}})
    assert [at(own, [[1.5]]).item() for own in tables.values()] == [2.5, 25, 15]


@pytest.mark.parametrize(
    "terms",
    [
        {"jumps": {"rate": "k(x)", "to": "X/2"}},
        {"dates": {"at": [0.5], "u": "u*k(x)"}, "time": {"horizon": 1, "initial": 1}},
        {"boundary": [{"where": "k(x) < 2.2 and y < 0.5", "value": "x"}, {"value": 0}]},
    ],
)
def test_every_key_is_held_to_the_range(terms):
    with pytest.raises(fk.InputError, match="asked for 1, beyond"):
        fk.Problem(SQUARE, tables={"k": [[0, 1], [0.5, 2]]}, **{"boundary": 0} | terms)


@pytest.mark.parametrize(
    "described",
    [
        "/some/file.csv",
        {"points": torch.rand(40, 18).double(), "values": torch.rand(40).double(), "degree": 1},
        {"knots": [torch.arange(62.0).double()], "coefficients": torch.zeros(31).double()},
        {
            "knots": [torch.arange(9.0).double()] * 2,
            "coefficients": torch.zeros(1).double().expand(7, 7),
        },
    ],
)
def test_a_checkpoints_table_is_held_to_the_limits(described):
    with pytest.raises(fk.InputError, match="is damaged"):
        rebuilt("k", described)


def test_a_row_with_no_value_is_left_out(tmp_path):
    (tmp_path / "k.csv").write_text("t,air\n0,1\n1,\n2,NaN\n4,9\n")
    with pytest.warns(UserWarning, match="2 rows with no value"):
        assert at(table(tmp_path / "k.csv"), [[1.0]]) == pytest.approx([3])


@pytest.mark.parametrize(
    ("text", "formula", "cause"),
    [
        ("x,k\n0,1\n1,2\n1,3\n", "k(x)", "knot 1 is repeated, with the values 2 and 3"),
        ("x,k\n0,1\n,2\n1,3\n", "k(x)", "line 3: a needed cell is empty"),
        ("x,k\n0,1\n", "k(x)", "needs two or more"),
        ("x,k\n0,1\n1,2\n", "k(x, y)", "has 1 input before its last column, but is given 2"),
        ("x,k\n0,1\n1,2\n", "2*k", r"is a table; give it its inputs, as in k\(...\)"),
        ("x,k\n0,1\n1,2\n", "K(x)", "did you mean the table k"),
        ("x,k\n0,1\n1,2\n", "k(3*x)", "asked for 3, beyond its range of 0 to 1"),
        ("x,k\n0,1\n1,2\n", "k(-1)", "asked for -1, beyond its range"),
        ("x,y,k\n0,0,1\n0.5,0.5,2\n1,1,3\n", "k(x, y)", "do not vary independently"),
        ("cond,temperature\n2,0\n1,1\n", "k(u)", "looks like the input"),
        ("t,k\n2024-01-01,1\n2024-01-02,2\n", "k(x)", "dates and times of day"),
        (None, "k(x)", "k.csv"),
    ],
)
def test_faults_are_named(text, formula, cause, tmp_path):
    if text:
        (tmp_path / "k.csv").write_text(text)
    with pytest.raises(fk.InputError, match=cause):
        fk.Problem(SQUARE, formula, 0, tables={"k": tmp_path / "k.csv"})


def test_a_range_counts_only_where_a_table_is_used():
    tables = {"k": [[0, 1], [0.5, 2]]}
    materials = [{"domain": fk.Box([0], [0.5]), "conductivity": "k(x)"}]
    fk.Problem(LINE, "where(x < 0.5, k(x), 0)", 0, tables=tables, materials=materials)
    with pytest.raises(fk.InputError, match="asked for 1, beyond"):
        fk.Problem(LINE, 0, ENDS, tables=tables, conductivity="k(u)")


def test_a_solution_that_leaves_a_table_is_warned_of():
    terms = {"conductivity": "k(u)", "source": 40, "tables": {"k": [[0, 1], [1, 2]]}}
    with pytest.warns(fk.AccuracyWarning, match=r"asked for 2.7\d*, beyond its range of 0 to 1"):
        fk.solve(fk.Problem(LINE, 0, 0, **terms), tol=1e-5)


def test_a_measured_conductivity_gives_its_resistances_and_is_kept_in_a_checkpoint(tmp_path):
    x, k = np.linspace(0, 1, 41), np.exp(np.random.default_rng(0).normal(size=41))
    resistance = np.r_[0, np.cumsum(np.diff(np.log(k)) / np.diff(k))]
    problem = fk.Problem(LINE, 0, ENDS, conductivity="k(x)", tables={"k": (x, k)})
    fk.solve(problem, tol=1e-6).save(tmp_path / "a.ckpt")
    solution = fk.load(tmp_path / "a.ckpt")
    assert solution(x[:, None]).numpy() == pytest.approx(resistance / resistance[-1], abs=1e-5)
    flux = solution.evaluate("k(x)*dx(u)", [[0.31]]).item()
    assert flux == pytest.approx(40 / resistance[-1], rel=1e-3)
    with pytest.warns(UserWarning, match="beyond its range"):
        solution.measure("k(3*x)")


def test_steps_in_time_stop_at_the_knots():
    air = np.r_[0, np.random.default_rng(0).normal(size=30)]
    walls = [{"where": "x == 0", "value": "air(t)"}, {"flux": 0}]
    terms = {"time": {"horizon": 30, "initial": 0}, "tables": {"air": (np.arange(31), air)}}
    solution = fk.solve(fk.Problem(LINE, 0, walls, diffusion=0.02, **terms), tol=1e-4)
    waves, amplitudes = (np.arange(2000) + 0.5) * math.pi, 0
    for rise in np.diff(air):  # Duhamel's series
        fading = np.exp(-0.02 * waves**2)
        amplitudes = amplitudes * fading - 100 * rise * (1 - fading) / waves**3
    expected = air[-1] + np.sin(0.1 * waves) @ amplitudes
    assert solution([[0.1, 30]]).item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("stiffness", ["k(x)", "1 + 2*abs(x - 0.4)"])
def test_a_kink_within_two_derivatives_is_a_jump_in_the_shear(stiffness):
    ends = [
        {"where": "x == 0", "value": 0, "flux": 0},
        {"condition": ["dx(dx(u)) = 0", "dx(dx(dx(u))) = 0"]},
    ]
    terms = {"equations": {"u": f"dx(dx(({stiffness})*dx(dx(u)))) = 1"}, "boundary": ends}
    solution = fk.solve(
        fk.Problem(LINE, tables={"k": [[0, 1.8], [0.4, 1], [1, 2.2]]}, **terms), tol=1e-6
    )
    tip = quad(lambda x: (1 - x) ** 3 / 2 / (1 + 2 * abs(x - 0.4)), 0, 1, points=[0.4])[0]
    assert solution([[1.0]]).item() == pytest.approx(tip, rel=1e-5)
    x = np.linspace(0, 1, 200)
    with pytest.raises(fk.InputError, match="more planes than cells can follow"):
        fk.Problem(
            LINE,
            tables={"k": (x, 2 + np.sin(300 * x))},
            **terms | {"equations": {"u": "dx(dx(k(x)*dx(dx(u)))) = 1"}},
        )


def test_a_system_differentiates_a_table():
    equations = {"u": "dx(k(x)*dx(u)) = v", "v": "dx(dx(v)) = k(u) - 1 - u"}
    terms = {"equations": equations, "tables": {"k": [[0, 1], [0.5, 1.5], [1, 2]]}}
    solution = fk.solve(fk.Problem(LINE, boundary={"value": {"u": "x", "v": 0}}, **terms), tol=1e-8)
    assert solution["u"]([[0.5]]).item() == pytest.approx(math.log2(1.5), abs=1e-8)
