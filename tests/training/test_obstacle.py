import math

import numpy as np
import pytest
import torch

import fktorch as fk
from experiments.benchmarks.closed_forms import american
from experiments.benchmarks.references import PROBLEMS
from fktorch.equations.conditions import equations_of
from fktorch.estimators.contact import contact_share
from fktorch.estimators.error import estimate_error
from fktorch.estimators.residuals import Residuals
from fktorch.io.results.plot import draw
from fktorch.models.value import Value
from fktorch.problems.smoothness import has_ridges
from fktorch.randomness import make_generator
from fktorch.samplers.points import interior_points

LINE = fk.Box([-1], [1])
#: A string over a parabola, which it leaves along the tangents at ±EDGE.
EDGE = 1 - math.sqrt(0.5)
STRING = fk.Problem(
    LINE,
    0,
    0,
    obstacle="0.5 - x^2",
    exact=f"where(abs(x) < {EDGE}, 0.5 - x^2, 2 * {EDGE} * (1 - abs(x)))",
)


class Shape(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = lambda state: function(state[:, 0])


@pytest.fixture(scope="module")
def string():
    return fk.solve(STRING, method="network", steps=80)


def test_a_string_rests_on_its_obstacle(string):
    summary, x = string.summary, torch.linspace(-1, 1, 401).double()
    assert summary["error"] < min(3e-3, 1.5 * summary["estimated_error_interval"][1])
    assert (string(x) >= 0.5 - x**2).all()
    touching = x[contact_share(STRING.scaled, string.value, x[:, None]) > 0.5]
    assert [touching.min(), touching.max()] == pytest.approx([-EDGE, EDGE], abs=0.03)
    assert string.measure()["max"].value == pytest.approx(0.5, abs=3e-3)
    assert any("touches the obstacle" in text.get_text() for text in draw(string).texts)


def test_saved_and_exported_values_keep_above_the_obstacle(string, tmp_path):
    x = torch.linspace(-1, 1, 41).double()[:, None]
    string.save(tmp_path / "u.ckpt")
    fk.export(fk.load(tmp_path / "u.ckpt"), tmp_path / "u.pt2")
    torch.testing.assert_close(torch.export.load(tmp_path / "u.pt2").module()(x), string(x))


def test_walks_stop_where_the_control_touches(string):
    with pytest.raises(fk.InputError, match="where to stop"):
        fk.monte_carlo(STRING, [0.6], 100)
    found = fk.monte_carlo(STRING, [0.6], 500, control=string)
    assert found.mean == pytest.approx(0.8 * EDGE, abs=1e-3)


@pytest.mark.parametrize("height", [0.2, 0.3, 0.48])
def test_the_estimate_sees_a_model_that_dips_below_the_obstacle(height):
    value, x = (
        Value(Shape(lambda x: height * (1 - x**2))),
        torch.linspace(-1, 1, 999).double()[:, None],
    )
    exact = STRING.exact(x)
    error = float((value(x) - exact).norm() / exact.norm())
    found = estimate_error(STRING.scaled, value, fk.Cubature(), make_generator(0), rounds=2)
    assert error / 3 < found.value < 3 * error


def test_sensitivities_are_the_errors_derivatives():
    scaled = STRING.scaled
    rows = Residuals(equations_of(scaled)["interior"], interior_points(scaled, scaled.probes[:50]))
    values, change = 0.45 * (1 - rows.states**2) + 0.1 * (6 * rows.states).sin(), rows.states.cos()
    found = (rows.sensitivities(values)[0] * change).sum(1)
    differences = (rows.errors(values + 1e-3 * change) - rows.errors(values - 1e-3 * change)) / 2e-3
    assert (found - differences).abs().quantile(0.9) < 1e-3 * found.abs().mean()


@pytest.mark.parametrize(
    ("obstacle", "ridged"),
    [("0.5 - x^2", False), ("max(x, 0) - 1", False), ("0.5 - abs(x)", True), ("x^2 < 0.1", True)],
)
def test_ridges_are_told_from_valleys(obstacle, ridged):
    assert has_ridges(fk.Problem(LINE, 0, 0, obstacle=obstacle).scaled) == ridged


def test_an_obstacle_above_the_data_is_warned_of():
    with pytest.warns(fk.AccuracyWarning, match="above the boundary value"):
        fk.Problem(LINE, 0, 0, obstacle="x")


@pytest.mark.filterwarnings("ignore:there is no estimated error.*skipped")
def test_an_american_put():
    assert american(36, 40, 0.06, 0, 0.2, 1, -1, 1000) == pytest.approx(4.48668, abs=5e-4)
    problem = fk.load_problem(PROBLEMS / "american-put.yaml")
    solution = fk.solve(problem, method="network", steps=70, estimate_seconds=0)
    assert solution([[36, 1], [30, 1]]).numpy() == pytest.approx(np.array([4.48668, 10]), rel=0.01)


def test_the_estimate_is_in_doubt_on_a_ridge():
    with pytest.warns(fk.AccuracyWarning, match="ridge of the obstacle"):
        fk.solve(fk.Problem(LINE, 0, 0, obstacle="1 - 3 * abs(x)"), method="network", steps=3)
