import math

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.contour import ContourSet
from PIL import Image

import fktorch as fk
from fktorch.io.results.plot import draw, picture, save_plot
from fktorch.io.results.plot_panels import levels_for
from fktorch.io.results.view import View
from fktorch.models.value import Value

pytestmark = pytest.mark.filterwarnings("error")
TIME = {"horizon": 2, "initial": 0}


class Known(torch.nn.Module):
    def __init__(self, frame, function):
        super().__init__()
        self.frame, self.function = frame, function

    def forward(self, state):
        return self.function(self.frame.to_user(state))


def solved(domain, function=lambda p: p[:, 0] + 2 * p[:, -1], summary=None, **terms):
    problem = fk.Problem(domain, 1, 0, **terms)
    frame = problem.scaled.frame
    return fk.Solution(Value(Known(frame, function)), frame, domain, problem.describe(), summary)


def shown(axes, *places):
    """The value whose colour the panel has at each place; NaN where it is white."""
    canvas = FigureCanvasAgg(axes.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
    x, y = axes.transData.transform(places).astype(int).T
    filled = next(item for item in axes.collections if isinstance(item, ContourSet))
    palette = np.vstack([255 * filled.to_rgba(filled.layers)[:, :3], [255] * 3])
    nearest = np.abs(pixels[y, x, None] - palette).sum(2).argmin(1)
    return np.append(filled.layers, np.nan)[nearest]


def maps(figure):
    return [axes for axes in figure.axes if axes.get_xlabel() not in ("", "t")]


def test_a_map_shows_the_values_and_the_error_inside_the_domain_only():
    domain = fk.Box([10, 0], [12, 1]) - fk.Ball([10.5, 0.5], 0.3)
    value, error = maps(draw(solved(domain, exact="x + y")))
    places = [(11.5, 0.2), (11, 0.9), (10.5, 0.5)]
    np.testing.assert_allclose(shown(value, *places), [11.9, 12.8, np.nan], atol=0.15)
    np.testing.assert_allclose(shown(error, *places), [0.2, 0.9, np.nan], atol=0.07)
    levels = error.collections[0].levels
    assert levels[0] == -levels[-1]
    assert (value.get_xlabel(), value.get_ylabel(), value.get_aspect()) == ("x", "y", 1)


def test_curves_in_one_dimension():
    value, error = draw(solved(fk.Box([1], [2]), exact="x")).axes
    for axes, slope in ((value, 3), (error, 2)):
        x, u = axes.lines[0].get_data()
        np.testing.assert_allclose(u, slope * x)
        assert (x[0], x[-1]) == (1, 2)


def test_time_is_an_axis_in_one_dimension_and_the_horizon_above():
    history, curves = maps(draw(solved(fk.Box([0], [1]), time=TIME)))
    np.testing.assert_allclose(shown(history, (0.2, 1.5)), [3.2], atol=0.15)
    assert curves.lines[1].get_label() == "t = 0.5"
    np.testing.assert_allclose(curves.lines[1].get_ydata(), curves.lines[1].get_xdata() + 1)
    figure = draw(solved(fk.Box([0, 0], [1, 1]), time=TIME, exact="x + t"))
    assert "at t = 2" in figure.get_suptitle()
    np.testing.assert_allclose(shown(figure.axes[0], (0.3, 0.5)), [4.3], atol=0.05)
    np.testing.assert_allclose(shown(maps(figure)[1], (0.3, 0.5)), [2], atol=0.2)


def test_a_solid_has_its_surface_beside_its_slices():
    """u = 3x rises to the right, and viridis grows greener with it."""
    figure = draw(solved(fk.Ball(0, 1, dim=3)))
    (surface,) = [axes for axes in figure.axes if axes.get_title() == "surface"]
    pixels = surface.images[0].get_array()
    assert (pixels.sum(2) < 3).mean() == pytest.approx(np.pi / 4, abs=0.03)
    greens = pixels[len(pixels) // 2, 60:400:80, 1]
    assert (np.diff(greens) > 0).all()


def test_slices_say_where_they_are_and_a_thin_plate_is_stretched():
    flat, edge, _ = maps(draw(solved(fk.Box([0, 0, 5], [1, 1, 5.01]))))
    assert (flat.get_title(), flat.get_aspect()) == ("z = 5.005", 1)
    assert (edge.get_title(), edge.get_aspect()) == ("y = 0.5", "auto")
    np.testing.assert_allclose(shown(flat, (0.42, 0.5)), [10.43], atol=0.05)


def test_slices_find_a_domain_that_avoids_the_middle_of_its_bounds():
    view = View(solved(fk.Ball([0, 0, 0], 1) | fk.Ball([4, 4, 4], 1)))
    assert view.distance(view.base((0, 1))[None]) < -0.5
    ring = maps(draw(solved(fk.Shell([0, 0, 0], 0.9, 1))))[0]
    assert ring.get_title() == "z = 0"
    np.testing.assert_allclose(shown(ring, (0.95, 0), (0, 0)), [0.95, np.nan], atol=0.2)


def test_an_unbounded_domain_is_shown_over_its_region():
    half = fk.Box([0, -math.inf], [math.inf, math.inf])
    (axes,) = maps(draw(solved(half, time=TIME, region=fk.Ball([0.5, 0], 1))))
    assert axes.get_xlim() == (0, 1.5)
    np.testing.assert_allclose(shown(axes, (1, 0), (1.4, 0.9)), [5, np.nan], atol=0.1)
    (axes,) = maps(draw(solved(half, time=TIME, region={"point": [7, 3]})))
    assert axes.lines[0].get_xydata().tolist() == [[7, 3]]


@pytest.mark.parametrize(("dim", "level"), [(1, 0), (2, 0), (2, 300), (500, -1e-9)])
def test_constants(dim, level):
    solution = solved(fk.Ball(0, 1, dim=dim), lambda p: 0 * p[:, 0] + level, exact=level)
    axes = draw(solution).axes[0]
    found = axes.lines[0].get_ydata()[0] if dim == 1 else shown(axes, (0, 0))[0]
    assert found == pytest.approx(level, abs=1e-15 * (not level) + 1e-12)


def test_the_title_is_plain_text_and_matplotlib_is_left_alone(tmp_path):
    name = r"$\nocommand$ 熱"
    summary = {"estimated_error": 2e-3, "estimated_error_interval": [1e-3, 3e-3]}
    solution = solved(fk.Ball([0, 0], 1), summary=summary, name=name, exact="x")
    settings = matplotlib.rcParams.copy()
    assert draw(solution).get_suptitle().startswith(f"{name}\nestimated error 2.0e-03")
    pixels = picture(solution)
    save_plot(solution, tmp_path / "u.png")
    saved = np.asarray(Image.open(tmp_path / "u.png").convert("RGB"))
    assert pixels.dtype == np.uint8
    assert np.abs(saved.astype(int) - pixels).mean() < 3
    assert (tmp_path / "u.png").stat().st_size < 60_000
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_a_callable_exact_is_drawn_only_when_it_is_passed():
    domain = fk.Ball([0, 0], 1)
    exact = fk.Problem(domain, 1, 0, exact=lambda x: x[:, 0]).exact
    solution = solved(domain, exact=lambda x: x[:, 0])
    assert (len(maps(draw(solution))), len(maps(draw(solution, exact)))) == (1, 2)


@pytest.mark.parametrize("overshoot", [0, 1e-6, 5e-3])
def test_an_overshoot_adds_no_band(overshoot):
    levels = levels_for([np.array([-overshoot, 1 + overshoot])], centred=False)
    np.testing.assert_allclose(levels[1:-1], np.arange(1, 20) / 20)
    assert -overshoot - 1e-8 < levels[0] < -overshoot
    assert 1 + overshoot < levels[-1] < 1 + overshoot + 1e-8


@pytest.mark.parametrize("width", [0.5, 1, 4, 20])
def test_a_colour_bar_is_as_tall_as_its_map(width):
    figure = draw(solved(fk.Box([0, 0], [width, 1])))
    FigureCanvasAgg(figure).draw()
    panel, bar = (axes.get_window_extent() for axes in figure.axes)
    assert (bar.y0, bar.y1) == pytest.approx((panel.y0, panel.y1), abs=1)
