"""Domains and problems show themselves briefly, and nothing else reads that."""

import math
from itertools import product

import numpy as np
import pytest
import torch

import fktorch as fk

DISK, SQUARE = "Ball(center=[0, 0], radius=1)", "Box(low=[0, 0], high=[2, 2])"


@pytest.mark.parametrize(
    "call",
    [
        DISK,
        "Ball(center=0, radius=1e-07, dim=100)",
        "Shell(center=[0.1], inner=1, outer=2.5)",
        "Box(low=[0, -inf], high=[1000000.5, inf])",
        "Box(low=0, high=[1, 2, 3, 4], dim=4)",
        "Space(dim=2)",
        "Space(dim=100)",
        "Sdf(formula='x^2 - 1', low=[-2], high=[2])",
        f"Union({DISK}, {SQUARE})",
        f"Difference({SQUARE}, Intersection({DISK}, {SQUARE}))",
        f"Problem({DISK}, forcing=1, boundary=0, name='disk')",
        f"Problem({DISK}, boundary=[{{'where': 'x > 0', 'value': 'y'}}, {{'flux': 0}}], drift='X')",
        "Problem(Space(dim=1), time={'horizon': 1, 'initial': 'x'}, region={'point': [0]})",
        f"Problem.from_sde({DISK}, volatility=0.2, running=1, boundary=0)",
    ],
)
def test_a_repr_is_the_call_that_was_made(call):
    names = {name: getattr(fk, name) for name in fk.__all__}
    assert repr(eval(call, names | {"inf": math.inf})) == call


def test_other_domains_show_their_class_and_bounds():
    class Own(fk.Domain):
        distance = project = sample_boundary = None

    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    faces = [[quad[0], *quad[k : k + 2]] for quad in quads for k in (1, 2)]
    mesh = fk.Mesh(list(product([0, 1], repeat=3)), faces)
    angle = np.arange(4000) * math.tau / 4000
    polygon = fk.Polygon(np.c_[np.cos(angle), np.sin(angle)])
    assert repr(mesh) == "<Mesh in 3-D, [0, 0, 0] to [1, 1, 1]>"
    assert repr(polygon) == "<Polygon in 2-D, [-1, -1] to [1, 1]>"
    assert repr(Own([0], [math.inf])) == "<Own in 1-D, [0] to [inf]>"
    assert repr(Own.__new__(Own)) == "<Own>"


def test_callables_show_their_names_and_parameters_their_new_values():
    def wave(x):
        return x[:, 0].sin()

    disk, network = fk.Ball([0, 0], 1), torch.nn.Linear(2, 1).double()
    problem = fk.Problem(disk, wave, lambda x: 0, exact=network, parameters={"a": 1}).at(a=2)
    assert repr(problem) == (
        f"Problem({DISK}, forcing=<wave>, boundary=<lambda>, exact=<Linear>, parameters={{'a': 2}})"
    )


def test_large_things_stay_short():
    ball = fk.Ball(range(100), 1)
    assert repr(ball) == "Ball(center=[0, 1, 2, 3, 4, 5, …], radius=1, dim=100)"
    problem = fk.Problem(ball, " + ".join(["x1"] * 500), 0, diffusion=np.eye(100))
    many = fk.Union(*(fk.Ball([3 * n, 0], 1) for n in range(30)))
    deep = fk.Box(0, 9, dim=2)
    for n in range(8):
        deep = (deep - fk.Ball([n + 1, 4], 0.3)) | fk.Ball([n + 1, 9], 0.3)
    for shown in map(repr, (problem, many, deep)):
        assert "…" in shown and len(shown) < 320


def test_a_run_and_its_resume_read_no_repr(monkeypatch, tmp_path):
    problem = fk.Problem(fk.Ball([0, 0], 1), 1, 0)
    for kind in (fk.Ball, fk.Problem):
        monkeypatch.setattr(kind, "__repr__", lambda self: pytest.fail("a repr was read"))
    for resume in (False, True):
        fk.solve(problem, degree=2, steps=1 + resume, out=tmp_path, resume=resume)
