import math
import os
import subprocess
import sys
import zipfile

import meshio
import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.io.results.export import export
from fktorch.models.value import Value
from fktorch.randomness import make_generator, normal

pytestmark = pytest.mark.filterwarnings("error::fktorch.errors.AccuracyWarning")
TIME = {"horizon": 2, "initial": 0}


def solved(domain, build=fk.MLP, **terms):
    problem = fk.Problem(domain, 1, 0, **terms)
    model = build(problem).double()
    if isinstance(model, fk.Chebyshev):
        model.coefficients.data = normal(make_generator(0), len(model.coefficients))
    return fk.Solution(Value(model, 3, 2), problem.scaled.frame, domain, problem.describe())


@pytest.mark.parametrize(
    ("dim", "kind", "volume"), [(1, "line", 2), (2, "quad", math.pi), (3, "hexahedron", 4.19)]
)
def test_a_vtk_reader_finds_the_predicted_values_on_cells_that_fill_the_domain(
    tmp_path, dim, kind, volume
):
    solution = solved(fk.Ball(1e5, 1, dim=dim))
    export(solution, tmp_path / "u.VTU", 41)
    assert [path.name for path in tmp_path.iterdir()] == ["u.VTU"]
    mesh = meshio.read(tmp_path / "u.VTU", "vtu")
    x = mesh.points[:, :dim]
    np.testing.assert_allclose(mesh.point_data["u"].ravel(), solution(x), rtol=1e-13)
    gradient = mesh.point_data["gradient"]
    np.testing.assert_allclose(gradient[:, :dim], solution.gradient(x), atol=1e-13)
    assert not gradient[:, dim:].any()
    corners = x[mesh.cells_dict[kind]]
    # VTK's order: anticlockwise around the bottom face, then the same around the top.
    order = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2)
    order[4:, 2] = 1
    assert np.allclose(corners - corners[:, :1], 0.05 * order[: 2**dim, :dim])
    assert 0.85 < len(corners) * 0.05**dim / volume < 1.001


def test_cells_end_on_the_true_surface_and_carry_the_heat_flux(tmp_path):
    domain = (fk.Box(0, [1, 1, 0.13]) | fk.Box([0.41, 0, 0], [0.47, 1, 1])) - fk.Ball(0, 0.3, dim=3)
    fin = {"domain": fk.Box([0, 0, 0.5], 1), "conductivity": [1, 2, 3]}
    solution = solved(domain, conductivity=7, materials=[fin])
    export(solution, tmp_path / "u.vtu", 33)
    mesh = meshio.read(tmp_path / "u.vtu")
    boxes, tetra = (mesh.points[mesh.cells_dict[kind]] for kind in ("hexahedron", "tetra"))
    volumes = np.linalg.det(tetra[:, 1:] - tetra[:, :1]) / 6
    assert volumes.min() > 0
    bite = math.pi / 4 * (0.09 * 0.13 - 0.13**3 / 3)
    found = np.ptp(boxes, axis=1).prod(1).sum() + volumes.sum()
    assert found == pytest.approx(0.13 + 0.06 * 0.87 - bite, 3e-4)
    assert solution.contains(mesh.points).all()
    k = np.where(mesh.points[:, 2:] >= 0.5, [1, 2, 3], 7)
    np.testing.assert_allclose(mesh.point_data["heat_flux"], -k * mesh.point_data["gradient"])


def test_the_slice_and_the_time_are_stated(tmp_path):
    solution = solved(fk.Box(0, [1, 1, 1, 3, 5]), time=TIME)
    assert export(solution, tmp_path / "u.vtu", 4).endswith("x4 = 1.5, x5 = 2.5, at t = 2")
    mesh = meshio.read(tmp_path / "u.vtu")
    points = np.hstack([mesh.points, [[1.5, 2.5, 2]] * 64])
    np.testing.assert_allclose(mesh.point_data["u"].ravel(), solution(points), rtol=1e-13)
    stated = np.column_stack([mesh.point_data[name] for name in ("x4", "x5", "t")])
    assert (stated == points[:, 3:]).all()


def test_the_default_grid_resolves_a_thin_ring_and_a_coarse_one_says_that_it_does_not(tmp_path):
    solution = solved(fk.Shell([0, 0], 0.993, 1))
    export(solution, tmp_path / "u.vtu")
    x = meshio.read(tmp_path / "u.vtu").points
    assert np.histogram(np.arctan2(x[:, 1], x[:, 0]), 90)[0].all()
    with pytest.warns(fk.AccuracyWarning, match="thinner than a cell"):
        export(solution, tmp_path / "u.vtu", 360)
    earlier = (tmp_path / "u.vtu").read_bytes()
    with pytest.raises(fk.InputError, match="no cell"):
        export(solution, tmp_path / "u.vtu", 10)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_npz_holds_plain_arrays_over_the_region(tmp_path):
    solution = solved(fk.Box([0, 0], math.inf), time=TIME, region=fk.Ball([2, 2], 1))
    export(solution, tmp_path / "u.NPZ", 21)
    saved = dict(np.load(tmp_path / "u.NPZ", allow_pickle=False))
    assert saved["columns"].tolist() == ["x1", "x2", "t"]
    assert (saved["inside"].shape, saved["inside"].sum()) == ((21, 21), 317)  # Gauss's circle
    np.testing.assert_allclose(saved["points"][:, :2], 1 + np.argwhere(saved["inside"]) / 10)
    np.testing.assert_allclose(saved["u"], solution(saved["points"]), rtol=1e-13)
    np.testing.assert_allclose(saved["gradient"], solution.gradient(saved["points"]), atol=1e-13)


def test_programs_run_without_fktorch_on_any_number_of_points(tmp_path):
    domain = fk.Box([100, 0], [103, 1])
    points = torch.cat([domain.sample(50, make_generator(0)), torch.ones(50, 1)], 1)
    models = {"mlp": fk.MLP, "linear": lambda p: fk.Chebyshev(p, 3, features=["sin(x*y) + t"])}
    for name, build in models.items():
        solution = solved(domain, build, time=TIME)
        assert "does not mask" in export(solution, tmp_path / f"{name}.pt2")
        with zipfile.ZipFile(tmp_path / f"{name}.pt2") as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        assert b".py" not in content and os.fsencode(tmp_path) not in content
        assert f"torch {torch.__version__.rpartition('.')[0]} or later".encode() in content
        torch.save((points, solution(points)), tmp_path / f"{name}.pt")
    script = """
import sys, torch
sys.modules["fktorch"] = None
for name in ("mlp", "linear"):
    program, (points, u) = torch.export.load(name + ".pt2").module(), torch.load(name + ".pt")
    for count in (1, 2, 50):
        torch.testing.assert_close(program(points[:count]), u[:count], rtol=0, atol=1e-12)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x if x.sum() > 0 else -x,
        lambda x: x + torch.compiler.is_compiling(),
    ],
    ids=["branches on data", "differs when traced"],
)
def test_a_model_that_cannot_be_traced_faithfully_is_refused(tmp_path, function):
    class Own(torch.nn.Module):
        def forward(self, state):
            return function(state[:, 0])

    with pytest.raises(fk.InputError, match=r"\.npz or \.vtu instead"):
        export(solved(fk.Ball([0, 0], 1), lambda _: Own()), tmp_path / "u.pt2")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "resolution", "message"),
    [
        ("u.csv", None, "end the name"),
        ("u.pt2", 9, "no grid"),
        ("u.npz", 1, "at least 2"),
        ("u.npz", 2, "no point"),
        ("u.vtu", 10**4, "limit"),
    ],
)
def test_bad_requests(tmp_path, name, resolution, message):
    with pytest.raises(fk.InputError, match=message):
        export(solved(fk.Ball([0, 0], 1)), tmp_path / name, resolution)
