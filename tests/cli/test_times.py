"""`--time` in `measure`, `plot` and `export`."""

import csv
import io
from xml.etree import ElementTree

import numpy as np
import pytest

import fktorch as fk


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """u = x + t."""
    folder = tmp_path_factory.mktemp("times")
    problem = fk.Problem(fk.Box(0, 1, dim=2), -1, "x + t", time={"horizon": 2, "initial": "x"})
    fk.solve(problem, tol=1e-6, method="galerkin").save(folder / "u.ckpt")
    return folder / "u.ckpt"


def test_measure_has_a_column_for_several_times(fktorch, run):
    rows = csv.DictReader(io.StringIO(fktorch("measure", run, "--time", 0.5, "--time", 2).out))
    means = {float(row["t"]): float(row["value"]) for row in rows if row["quantity"] == "mean"}
    assert means == pytest.approx({0.5: 1, 2: 2.5})
    assert fktorch("measure", run, "--time", 1).header == ["quantity", "value", "error"]


def test_a_picture_has_a_map_for_each_time_and_curves_against_time(run):
    figure = fk.load(run).plot([0.5, 1.5])
    assert [axes.get_title() for axes in figure.axes[:2]] == ["t = 0.5", "t = 1.5"]
    (history,) = (axes for axes in figure.axes if axes.get_xlabel() == "t")
    t, u = history.lines[0].get_data()
    np.testing.assert_allclose(u - u[0], t, atol=1e-6)


def test_a_series_lists_its_files_by_time(fktorch, run, tmp_path):
    times = ("--time", 2, "--time", 0.5, "--resolution", 5)
    assert fktorch("export", run, "--out", tmp_path / "a&b.vtu", *times).code == 0
    frames = ElementTree.parse(tmp_path / "a&b.pvd").findall("Collection/DataSet")
    assert [frame.get("timestep") for frame in frames] == ["0.5", "2.0"]
    assert all((tmp_path / frame.get("file")).stat().st_size for frame in frames)
    fktorch("export", run, "--out", tmp_path / "u.npz", *times)
    arrays = np.load(tmp_path / "u.npz")
    assert arrays["points"][:, 0, 2].tolist() == [2, 0.5]
    np.testing.assert_allclose(arrays["u"], arrays["points"] @ [1, 0, 1], atol=1e-6)


@pytest.mark.parametrize("arguments", [["measure"], ["plot", "u.png"], ["export", "u.pvd"]])
def test_a_time_beyond_the_horizon_is_refused_before_anything_is_written(
    fktorch, run, tmp_path, arguments
):
    out = ["--out", tmp_path / arguments[1]] if arguments[1:] else []
    done = fktorch(arguments[0], run, *out, "--time", 1, "--time", 3)
    assert done.code == 2 and "from 0 to the horizon, 2, not 3" in done.err
    assert not done.out and not list(tmp_path.iterdir())
