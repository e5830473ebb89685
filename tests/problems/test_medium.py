"""Conductivities, materials and convection as they are stated, in Python and in files."""

import pytest
import torch

import fktorch as fk

SQUARE = fk.Box(0, 1, dim=2)
CORNER = fk.Box(0, 0.5, dim=2)
OUTSIDE = fk.Space(3) - fk.Ball(0, 1, dim=3)


def test_a_smooth_conductivity_is_a_diffusion_and_a_drift():
    """With u = x² + y + t, and k = [[1 + x, y / 2], [y / 2, 2]]."""
    problem = fk.Problem(
        SQUARE,
        boundary="x**2 + y + t",
        conductivity=[["1 + x", "y / 2"], ["y / 2", 2]],
        capacity="2 + y",
        source="2 + y - (2 + 5*x)",
        time={"horizon": 1, "initial": "x**2 + y"},
        exact="x**2 + y + t",
    )
    assert fk.solve(problem, degree=2).summary["error"] < 1e-8


def test_the_first_material_wins_and_inherits_the_rest():
    materials = [
        {"domain": CORNER, "source": 5},
        {"domain": fk.Ball(0, 1, dim=2), "conductivity": [3, 4]},
    ]
    medium = fk.Problem(SQUARE, 0, 0, conductivity=2, source=1, materials=materials).medium
    x = torch.tensor([[0.1, 0], [0.7, 0.1], [0.9, 0.9]]).double()
    assert medium.conductivity(x, None).tolist() == [[2, 2], [3, 4], [2, 2]]
    assert medium.value("source", x).tolist() == [5, 1, 1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"conductivity": 0}, "conductivity must be positive, but is 0"),
        ({"conductivity": "x - 0.5"}, r"conductivity must be positive, but is -0\.\d+ at"),
        ({"conductivity": [[1, 2], [2, 1]]}, "has the eigenvalue -1"),
        ({"conductivity": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"conductivity": 1, "diffusion": 1}, "diffusion cannot go with conductivity"),
        ({"capacity": -1}, "capacity must be positive"),
        (
            {"materials": [{"domain": CORNER, "conductivity": "-x"}]},
            r"materials\[0\]: conductivity",
        ),
        (
            {"materials": [{"domain": fk.Box([1, 0], [2, 1])}]},
            r"materials\[0\] lies wholly outside",
        ),
        (
            {"materials": [{"domain": SQUARE}, {"domain": CORNER}]},
            r"materials\[1\] is wholly covered",
        ),
        ({"materials": [{"domain": fk.Box([0], [1])}]}, "in 2 dimensions"),
        ({"materials": [{"domain": CORNER, "density": 1}]}, "unknown key 'density'"),
        ({"point_sources": [{"at": [2, 0], "strength": 1}]}, "outside the domain"),
        ({"point_sources": [{"at": [0.5, 0], "strength": 1}]}, "on the boundary"),
        ({"point_sources": [{"at": [0.5, 0.5]}]}, "at and strength"),
        ({"boundary": {"convection": 5}}, "convection and ambient go together"),
        ({"boundary": {"convection": -5, "ambient": 0}}, "convection is negative"),
        ({"boundary": {"convection": 5, "ambient": 0, "value": 1}}, "not both"),
        (
            {"boundary": [{"name": "a", "where": "x == 0", "value": 0}, {"name": "a", "flux": 0}]},
            "name 'a' is already that of boundary part 1",
        ),
        ({"infinity": 0}, "the domain is bounded"),
        ({"domain": OUTSIDE, "infinity": "x"}, "must be a constant"),
        ({"domain": OUTSIDE, "infinity": 1, "absorption": 1}, "fades to 0"),
        ({"domain": OUTSIDE, "region": fk.Ball(0, 2, dim=3)}, "give `infinity`"),
        (
            {
                "domain": OUTSIDE,
                "region": fk.Ball(0, 3, dim=3),
                "materials": [{"domain": fk.Ball(0, 2, dim=3), "conductivity": 2}],
            },
            "give `infinity`",
        ),
        (
            {
                "forcing": 1,
                "boundary": {"flux": 0},
                "materials": [{"domain": CORNER, "absorption": 0}],
            },
            "only up to a constant",
        ),
        ({"domain": fk.Space(2) - SQUARE, "infinity": 0}, "below 3 dimensions"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Problem(**{"domain": SQUARE, "boundary": 0} | given)


FILE = """\
domain: {box: {low: 0, high: 1}}
Conductivity: [2, 3]
materials:
  - domain: {ball: {center: 0, radius: 0.5}}
    conductivity: 1e3
Point-Sources: {at: (0.5, 0.5), strength: 2}
boundary: {name: 010, convection: 5, ambient: 20}
"""


def test_a_file(tmp_path):
    (path := tmp_path / "part.yaml").write_text(FILE)
    described = fk.load_problem(path).describe()
    assert described["point_sources"] == [{"at": [0.5, 0.5], "strength": 2}]
    assert described["materials"][0]["conductivity"] == 1000
    assert described["boundary"][0]["name"] == "010"
    for change, message in [(("1e3", "-1"), "line 5: .* positive"), (("r: 0,", "r: 5,"), "line 4")]:
        path.write_text(FILE.replace(*change))
        with pytest.raises(fk.InputError, match=message):
            fk.load_problem(path)
