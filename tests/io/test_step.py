"""The files in step/ are written by experiments/geometry/make_step.py."""

import functools
import math
import sys
from pathlib import Path

import pytest
import torch

import fktorch as fk
from fktorch.estimators.marching.handover import taken_over
from fktorch.estimators.marching.storage import Storage
from fktorch.estimators.weak_form import WeakForm
from fktorch.io.geometry.step.units import length_units
from fktorch.models.polytopes import Polytopes
from fktorch.problems.body import body_of
from fktorch.problems.laws import laws_of
from fktorch.samplers.dissection import Dissection
from fktorch.samplers.quadrature import rules_for

FOLDER = Path(__file__).parent / "step"
TUBE = FOLDER / "tube-in-inches.step"
PI = math.pi


@functools.cache
def solid(name):
    return fk.load_geometry(FOLDER / f"{name}.step")


def volume(mesh):
    return float(mesh.vertices[mesh.faces].det().sum()) / 6


@pytest.mark.parametrize(
    ("name", "true_volume", "areas"),
    [
        ("tube-in-inches", 9 * PI, [3 * PI, 3 * PI, 6 * PI, 12 * PI]),
        ("spline-tube-in-metres", 9 * PI, [3 * PI, 3 * PI, 6 * PI, 12 * PI]),
        (
            "ball-ring-cone",
            32 * PI / 3 + 6 * PI**2 + 4 * PI,
            [4 * PI, 2 * 13**0.5 * PI, 16 * PI, 12 * PI**2],
        ),
    ],
)
def test_halves_are_one_face_in_the_files_own_units(name, true_volume, areas):
    part = solid(name)
    assert sorted(face.area for face in fk.faces(part)) == pytest.approx(areas, rel=2e-3)
    miss = abs(volume(part) / true_volume - 1)
    assert miss < 2e-3
    assert 0.9 * miss < part.coarseness < 3 * miss


def test_tangent_faces_stay_apart_and_flat_walls_are_exact():
    block = fk.load_geometry(FOLDER.parents[2] / "experiments/geometry/heater-block.step")
    top = 60 * 30 - (4 - PI) * 25 - PI * (16 + 49)
    areas = [50 * PI] * 4 + [400] * 2 + [160 * PI, 280 * PI] + [1000] * 2 + [top] * 2
    assert sorted(face.area for face in fk.faces(block)) == pytest.approx(areas, rel=1e-3)
    assert (block.low.tolist(), block.high.tolist()) == ([0, 0, 0], [60, 30, 20])


def test_the_parts_of_an_assembly_are_placed_and_joined():
    with pytest.warns(fk.AccuracyWarning, match="joined"):
        bricks = solid("assembly")
    assert volume(bricks) == pytest.approx(18)
    tops = [face for face in fk.faces(bricks) if face.normal[2] > 0.99]
    assert [face.area for face in tops] == pytest.approx([4, 2])
    assert tops[1].centre == pytest.approx([9, 0.5, 3])


def test_a_surface_beside_a_solid_is_left_out():
    with pytest.warns(fk.AccuracyWarning, match="left out 1 open surface"):
        assert volume(solid("brick-and-sheet")) == pytest.approx(6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda _: b"", "empty"),
        (lambda _: b"solid part\nendsolid part\n", "no STEP file"),
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda _: (FOLDER / "sheet.step").read_bytes(), "only open surfaces"),
        (lambda data: data.partition(b"#1 ")[0] + b"ENDSEC;END-ISO-10303-21;", "no shape|no faces"),
    ],
)
def test_bad_files_are_refused_quietly(change, message, tmp_path, capfd):
    (path := tmp_path / "part.STP").write_bytes(change(TUBE.read_bytes()))
    with pytest.raises(fk.InputError, match=f"part.STP: .*({message})"):
        fk.load_geometry(path)
    assert capfd.readouterr() == ("", "")


def test_units_are_those_of_the_solids_and_may_be_stated_in_others():
    text = """#1=(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT(.CENTI.,.METRE.)); /* a UNIT; */
        #2 = LENGTH_MEASURE_WITH_UNIT ( LENGTH_MEASURE ( 2.54E0 ), #1 ) ;
        #3=(CONVERSION_BASED_UNIT('INCH',#2)LENGTH_UNIT()NAMED_UNIT(#9));
        #4=LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(12.),#3);
        #5=(CONVERSION_BASED_UNIT('FOOT',#4)LENGTH_UNIT()NAMED_UNIT(#9));
        #6=(GLOBAL_UNIT_ASSIGNED_CONTEXT((#1,#20))); #7=(GLOBAL_UNIT_ASSIGNED_CONTEXT((#20,#5)));
        #8=ADVANCED_BREP_SHAPE_REPRESENTATION('',(#30),#7);"""
    assert length_units(text) == [0.3048]
    with pytest.raises(fk.InputError, match="unit of length"):
        length_units(text.replace("(12.),#3", "(12.),#5"))


def test_a_tube_conducts_by_the_logarithm_and_its_checkpoint_needs_no_library(
    tmp_path, monkeypatch
):
    parts = [
        {"name": "bore", "near": [0, 0, 1], "flux": 1},
        {"name": "outside", "near": [0, 3, 1], "convection": 2, "ambient": 10},
        {"flux": 0},
    ]
    problem = fk.Problem(solid("tube-in-inches"), conductivity=4, boundary=parts)
    fk.solve(problem, method="galerkin", steps=2).save(tmp_path / "tube.ckpt")
    monkeypatch.setitem(sys.modules, "cascadio", None)
    with pytest.raises(fk.InputError, match=r'cascadio.*pip install "\.\[cad\]"'):
        fk.load_geometry(TUBE)
    solution = fk.load(tmp_path / "tube.ckpt")
    # The last lies on the true wall, beyond the triangles.
    x = torch.tensor([[1.0, 0, 1], [0, -1.5, 2], [2 * math.cos(0.04), 2 * math.sin(0.04), 1]])
    exact = 10 + 1 / 4 + (2 / x[:, :2].norm(dim=1)).log() / 4
    assert solution(x).tolist() == pytest.approx(exact.tolist(), abs=3e-3)
    found = solution.measure()
    rows = {"volume": 9 * PI, "area[bore]": 6 * PI, "flux[outside]": -6 * PI}
    for name, true in rows.items():
        assert abs(found[name].value - true) < found[name].error < 3e-3 * abs(true), name


def test_a_march_hands_a_linear_function_over_to_hollow_polytopes():
    """The cusps that cuts leave beside curved walls read their data away from their nodes."""
    walls = [{"near": [0, 0, 1], "flux": 1}, {"flux": 0}]
    time = {"horizon": 1, "initial": "x + 2*y"}
    scaled = fk.Problem(solid("tube-in-inches"), boundary=walls, time=time).scaled
    cells = Dissection.whole(body_of(scaled))
    for plane in ([1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, 0.499], [0, 1, 0, 0.499]):
        rows = torch.arange(len(cells))
        cells = cells.cut(rows, torch.tensor([plane]).double().expand(len(rows), -1))[0]
    inside, facets = rules_for(cells, 3)
    # As if every polytope had been too hollow for its own nodes.
    x = inside.x.view(len(cells), -1, 3)
    inside = inside._replace(normal=(x.roll(1, 1) - x).flatten(0, 1))
    model, tamed = Polytopes.of(cells, 3), laws_of(scaled).tamed(1.0, laws_of(scaled).given)
    form = WeakForm(cells.body, model, cells.solid, inside, facets, tamed)
    state, misfit = taken_over(form, Storage(form, tamed), None, None)
    exact = form.volume.trace.x @ torch.tensor([1, 2, 0.0]).double()
    assert (state.content.flatten() - exact).abs().max() < 1e-3
    assert misfit.sum() < 1e-6
