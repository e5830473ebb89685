"""Parts of the boundary by `face` and `near`."""

import math
import warnings

import numpy as np
import pytest
import torch
import trimesh

import fktorch as fk
from fktorch.geometry.faces.finding import faces_of
from fktorch.io.results.plot import draw
from fktorch.io.results.plot_faces import draw_faces
from fktorch.problems.body import body_of

#: Its faces are the outside, the bore, the bottom and the top.
RING = trimesh.creation.annulus(1, 2, 3, sections=48)
BRICK = fk.Box([0, 0, 0], [1, 2, 3])


def ring(**part):
    return fk.Problem(
        fk.Mesh(RING.vertices, RING.faces), boundary=[{"value": 1, **part}, {"value": 0}]
    )


def texts(axes):
    return {text.get_text() for text in axes.texts}


def test_picked_faces_are_whole_and_are_not_searched_for():
    scaled = ring(near=[[0, 0, 1], [1.5, 0, 9 / 4]]).scaled
    facets = body_of(scaled).facets
    area = float(facets.area[facets.label == 0].sum()) * scaled.frame.scale**2
    assert area == pytest.approx(288 * math.sin(math.pi / 48) + 72 * math.sin(math.pi / 24))
    assert len(facets.label) == len(RING.faces)
    assert not scaled.survey.spots
    assert scaled.survey.blind_spot() is None


def test_a_face_too_small_for_samples_still_counts():
    pin = fk.Box([0.5, 0.5, 0.9], [0.501, 0.501, 1.001])
    parts = [{"near": [0.5005, 0.5005, 1.1], "flux": 1}, {"value": 0}]
    scaled = fk.Problem(fk.Box(0, 1, dim=3) | pin, boundary=parts).scaled
    (spot,) = scaled.survey.spots
    assert scaled.frame.to_user(spot.center).tolist() == pytest.approx([0.5, 0.5, 1.001], abs=1e-3)
    assert scaled.survey.blind_spot() is None


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"face": 5}, "face is 5, but the domain has 4 faces; `fktorch faces`"),
        ({"face": 0}, "at least 1"),
        ({"face": [1.5]}, "whole number"),
        ({"face": []}, "empty"),
        ({"face": 1, "where": "z > 0"}, "both where and face"),
        ({"near": [0, 0]}, "a point of 3 numbers"),
        ({"near": [3, 0, 2]}, "as near to face 1 as to face 4"),
        ({"where": "z == 7"}, "applies nowhere.*`fktorch faces`"),
    ],
)
def test_bad_picks_are_refused(part, message):
    with pytest.raises(fk.InputError, match=f"boundary part 1.*{message}"):
        ring(**part)


@pytest.mark.parametrize(
    "where", ["abs(sqrt(x^2 + y^2) - 1) < 2e-4", "x^2 + y^2 > 3.999", "x^2 + y^2 < 0.999 and z > 0"]
)
def test_scraps_of_a_face_get_a_warning(where):
    face = 1 if "3.999" in where else 2
    with pytest.warns(fk.AccuracyWarning, match=f"scraps of face {face},.*`fktorch faces`"):
        ring(where=where)


@pytest.mark.parametrize(
    "where",
    [
        "x > 0",
        "z == 1.5",
        "x^2 + y^2 < 1.001",
        "x^2 + y^2 < 1.001 and z < x",
        "abs(z) < 0.1",
        "abs(y) < 0.01",
        "sin(6 * atan2(y, x)) > 0",
    ],
)
def test_borders_that_were_meant_get_none(where):
    with warnings.catch_warnings(action="error"):
        ring(where=where)


def test_faces_survive_a_file_a_resumed_run_and_a_picture(fktorch, tmp_path):
    (path := tmp_path / "bar.yaml").write_text(
        "domain: {box: {low: [0, 0, 0], high: [1, 2, 3]}}\nconductivity: 2\n"
        "parameters: {q: 4, top: 3}\nboundary:\n- {name: foot, face: 5, value: 1}\n"
        "- {name: head, near: [0.5, 1, top], flux: q}\n- {flux: 0}\n"
    )
    train = "train", path, "--out", tmp_path / "run", "--method", "galerkin", "--steps"
    assert fktorch(*train, 1).code == fktorch(*train, 2, "--resume").code == 0
    solution = fk.load(tmp_path / "run")
    found = solution.measure()
    assert found["mean[head]"].value == pytest.approx(1 + 4 * 3 / 2)
    assert found["flux[foot]"].value == pytest.approx(-4 * 2)
    assert fk.load_problem(path).at(q=1).describe()["boundary"][1]["where"] == {"faces": [6]}
    below, above = (texts(axes) for axes in draw(solution).axes[::-1][:2])
    assert {"head", "max"} <= above
    assert "foot" in below


def test_a_system_picks_the_edges_of_an_outline(tmp_path):
    problem = fk.Problem(
        fk.Box([0, 0], [2, 1]),
        equations={"a": "laplace(a) = 0", "b": "laplace(b) = a"},
        boundary=[
            {"near": [-1, 0.5], "value": {"a": 0, "b": 0}},
            {"name": "right", "face": 4, "value": {"a": 12, "b": 8}},
            {"flux": {"a": 0, "b": 0}},
        ],
    )
    fk.solve(problem, steps=2).save(tmp_path / "pair.ckpt")
    solution = fk.load(tmp_path / "pair.ckpt")
    assert solution(torch.tensor([[0.5, 0.3]]))[0].tolist() == pytest.approx([3, 0.125], abs=1e-6)
    assert solution.measure()["mean[b][right]"].value == pytest.approx(8)


def test_the_command_lists_faces_even_of_a_problem_that_picks_wrongly(fktorch, tmp_path):
    (path := tmp_path / "plate.yaml").write_text(
        "domain: {box: {low: [0, 0], high: [2, 1]}}\nboundary: {face: 9, value: 0}\n"
    )
    outcome = fktorch("faces", path, "--out", tmp_path / "faces.png")
    assert outcome.header == ["face", "area", "centre_x", "centre_y", "normal_x", "normal_y"]
    expected = [
        [1, 2, 1, 0, 0, -1],
        [2, 2, 1, 1, 0, 1],
        [3, 1, 0, 0.5, -1, 0],
        [4, 1, 2, 0.5, 1, 0],
    ]
    assert outcome.table == pytest.approx(np.array(expected))
    assert (tmp_path / "faces.png").stat().st_size


def test_each_number_is_drawn_where_its_face_shows():
    views = [texts(axes) - set("xyz") for axes in draw_faces(faces_of(BRICK)).axes]
    assert views[:2] == [{"2", "3", "6"}, {"1", "4", "6"}]
    assert all("5" in view for view in views[2:])
