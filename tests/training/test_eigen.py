"""Eigenvalues against closed forms. Each stated error must cover the true one."""

import math

import pytest
import torch
from scipy.optimize import brentq
from scipy.special import jn_zeros

import fktorch as fk
from fktorch.io.results.plot_modes import draw_modes
from fktorch.models.value import Value
from fktorch.randomness import make_generator

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
LINE, DISK, P2 = fk.Box([0], [1]), fk.Ball(0, 1, dim=2), math.pi**2
BESSEL = [jn_zeros(order, 1)[0] ** 2 for order in (0, 1, 1)]
ROBIN = brentq(lambda k: k * math.tanh(k / 2) - 1, 0.1, 5, xtol=1e-15)
FAR_WELL = "-2 / cosh(x)^2 - 6 / cosh(x - 30)^2"
L_SHAPE = fk.Box(-1, 1, dim=2) - fk.Box(0, 2, dim=2)
PLANAR = {
    "disk": ({"domain": DISK, "boundary": 0}, BESSEL),
    "L-shape": ({"domain": L_SHAPE, "boundary": 0}, [9.6397238440219]),
    "torus": ({"domain": fk.Box(0, math.tau, dim=2), "periodic": "x y"}, [0, 1, 1, 1, 1, 2]),
}
CASES = {
    "capacity": ({"domain": LINE, "boundary": 0, "conductivity": 3, "capacity": 2}, [1.5 * P2]),
    "drift": ({"domain": LINE, "boundary": 0, "drift": [8]}, [16 + P2, 16 + 4 * P2]),
    "negative robin": ({"domain": LINE, "boundary": {"flux": 0, "robin": -1}}, [-(ROBIN**2)]),
    "far from unit size": ({"domain": fk.Space(1), "absorption": "1e8 * x^2"}, [1e4, 3e4]),
    "a large capacity, unbounded": (
        {"domain": fk.Space(1), "conductivity": 1, "capacity": 1e6, "absorption": "x^2"},
        [1e-6, 3e-6],
    ),
    "a deeper well far off": ({"domain": fk.Space(1), "absorption": FAR_WELL}, [-4]),
    "Legendre": (
        {
            "domain": fk.Box([-1], [1]),
            "boundary": {"flux": 0},
            "diffusion": "1 - x^2",
            "drift": ["-2*x"],
        },
        [0, 2, 6],
    ),
    "Ornstein-Uhlenbeck": ({"domain": fk.Space(1), "potential": "x^2 / 2"}, [0, 1, 2]),
}


def check(found, truth, tolerance):
    truth = torch.tensor(truth, dtype=torch.float64)
    assert found.eigenvalues.shape == truth.shape
    assert ((found.eigenvalues - truth).abs() <= found.errors).all(), found
    assert found.errors.max() < tolerance * truth.abs().max(), found


@pytest.mark.parametrize("name", CASES)
def test_on_a_line_they_converge(name):
    given, truth = CASES[name]
    check(fk.eigen(fk.Problem(**given), len(truth)), truth, 1e-5)


@pytest.mark.filterwarnings("ignore:mode .* the solution is poor")
@pytest.mark.parametrize("name", PLANAR)
def test_in_the_plane_even_a_short_run_covers_the_truth(name):
    given, truth = PLANAR[name]
    check(fk.eigen(fk.Problem(**given), len(truth), steps=2), truth, 0.05)


def test_many_dimensions_with_repeats_flux_walls_and_a_period(tmp_path):
    walls = [{"where": "x1 == 0 or x1 == 1 or x2 == 0 or x2 == 1", "value": 0}, {"flux": 0}]
    problem = fk.Problem(fk.Box(0, [1, 1, 1, 2]), 0, walls, periodic="x4", absorption=5)
    found = fk.eigen(problem, 4, steps=18)
    check(found, [5 + n * P2 for n in (2, 3, 3, 3)], 1e-3)
    found.modes[3].save(tmp_path / "mode.ckpt")
    x = problem.domain.sample(20000, make_generator(0, "test"))
    u = fk.load(tmp_path / "mode.ckpt")(x)
    assert u.square().mean() == pytest.approx(1, abs=0.05)
    fk.export(found.modes[3], tmp_path / "mode.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "mode.pt2").module()(x), u)
    assert (u * found.modes[0](x)).mean() == pytest.approx(0, abs=0.05)


@pytest.mark.filterwarnings("ignore:mode 1")
def test_a_harmonic_well_in_five_dimensions():
    problem = fk.Problem(fk.Box(-6, 6, dim=5), 0, 0, absorption="dot(X, X) + x1*x2")
    check(fk.eigen(problem, steps=18), [3 + 1.5**0.5 + 0.5**0.5], 1e-3)


def test_complex_eigenvalues_are_left_out_with_a_warning():
    problem = fk.Problem(LINE, periodic="x", drift=[3], absorption=2)
    with pytest.warns(fk.AccuracyWarning, match="only 1 mode of 3.*complex"):
        check(fk.eigen(problem, steps=3), [2], 1e-6)


def test_sources_are_left_out_with_a_warning():
    with pytest.warns(fk.AccuracyWarning, match="leaves out forcing"):
        check(fk.eigen(fk.Problem(LINE, 1, 0), 1), [P2], 1e-5)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"boundary": "x"}, "data are 0, but boundary is not"),
        ({"boundary": 0, "forcing": "u^2"}, "linear"),
        ({"boundary": 0, "absorption": "k", "parameters": {"k": [0, 1]}}, "one value for k"),
        ({"boundary": 0, "drift": ["t"], "time": {"horizon": 1, "initial": 0}}, "drift uses t"),
        ({"boundary": 0, "diffusion": "x * (1 - x)"}, "diffusion vanishes"),
        ({"domain": fk.Space(1)}, "nothing holds"),
    ],
)
def test_what_has_no_modes_is_refused(given, cause):
    with pytest.raises(fk.InputError, match=cause):
        fk.eigen(fk.Problem(**{"domain": LINE} | given), 1)


def test_titles_of_two_lines_fit_into_the_picture():
    problem = fk.Problem(fk.Box(-7, [7, 6, 6, 6]), 1, 0)
    facts = {"index": 1, "eigenvalue": P2, "eigenvalue_error": 1e-12}
    value, frame = Value(fk.Chebyshev(problem, 0), 1), problem.scaled.frame
    figure = draw_modes([fk.Solution(value, frame, problem.domain, problem.describe(), facts)] * 3)
    figure.draw_without_rendering()
    for axes in figure.axes:
        assert axes.get_title().startswith("λ1 = 9.8696044 ± 1e-07\n")
        assert axes.title.get_window_extent().y1 < figure.bbox.y1


def test_the_command_writes_modes_that_other_commands_read(fktorch, tmp_path):
    (path := tmp_path / "string.yaml").write_text(
        "domain: {box: {low: [0], high: [1]}}\nparameters: {k: 1}\nconductivity: k\n"
        "boundary: [{name: ends, value: 0}]\n"
    )
    out, command = tmp_path / "modes", ("eigen", path, "--set", "k=2", "--out")
    done = fktorch(*command, out)
    assert done.header == ["index", "eigenvalue", "error"]
    assert done.table[:, :2].tolist() == [pytest.approx([n, 2 * P2 * n * n]) for n in (1, 2, 3)]
    assert (out / "eigenvalues.csv").read_text() == done.out
    measured = fk.load(out / "mode-1.ckpt").measure(["u^2"])
    assert measured["integral[u^2]"].value == pytest.approx(1)
    assert measured["flux[ends]"].value == pytest.approx(-4 * 2**0.5 * math.pi)
    assert measured["max"].value == pytest.approx(2**0.5)
    assert "mode-1.ckpt" in fktorch("measure", out).err
    refused = fktorch(*command, out)
    assert refused.code == 2 and "--overwrite" in refused.err
    assert fktorch(*command, out, "--count", 1, "--overwrite").code == 0
    assert sorted(path.name for path in out.glob("mode*")) == ["mode-1.ckpt", "modes.png"]
    assert fktorch(*command, out, "--resume").out == (out / "eigenvalues.csv").read_text()
    assert "count cannot change" in fktorch(*command, out, "--count", 2, "--resume").err


def test_a_small_absorber_sets_the_slowest_rate():
    walls = [{"where": "norm(X) < 0.5", "value": 0}, {"flux": 0}]
    problem = fk.Problem(fk.Shell([0, 0, 0], 0.001, 1), boundary=walls)
    with pytest.warns(fk.AccuracyWarning, match="over 5% off"):
        found = fk.eigen(problem, 1, steps=3)
    assert abs(found.eigenvalues[0] - 0.003005408) < found.errors[0]  # tan k(1 − a) = k


@pytest.mark.parametrize("seed", range(4))
def test_a_coulomb_well_keeps_its_lowest_states(seed):
    walls = [{"where": "x == 0", "flux": 0}, {"value": 0}]
    terms = {"diffusion": 0.5, "drift": ["1 / x"], "absorption": "-2 / x"}
    found = fk.eigen(fk.Problem(fk.Box([0], [40]), boundary=walls, **terms), 3, seed=seed)
    assert found.eigenvalues.tolist() == pytest.approx([-2, -0.5, -2 / 9], abs=1e-4)
