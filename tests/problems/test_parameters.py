import math

import pytest
import torch

import fktorch as fk

LINE = fk.Box([0], [1])


def family(**others):
    given = {"forcing": "-2 * q", "boundary": "K", "parameters": {"q": [1, 3], "K": 2}}
    return fk.Problem(LINE, **given | others)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({name: 1}, "already") for name in ("t", "e", "u", "X", "X1", "Sin", "grad")),
        *(({name: [1, 2]}, "already") for name in ("T", "U", "stderr", "time")),
        ({"k": [1, 2], "K": [1, 2]}, "differ only in case"),
        ({"2k": 1}, "is no name"),
        ({"=cmd": 1}, "is no name"),
        ({"k": [2, 1]}, "low end below"),
        ({"k": [1, 2, 3]}, "3 entries"),
        ({"k": [0, math.inf]}, "finite"),
        ({"k": True}, "finite number"),
        ({f"k{n}": [0, 1] for n in range(17)}, "limit of 16"),
        ([1, 2], "must map"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Problem(LINE, 0, 0, parameters=parameters)


def test_a_horizon_takes_a_value_but_no_range():
    time = {"horizon": "2 * span", "initial": 0}
    assert fk.Problem(LINE, 1, 0, time=time, parameters={"span": 3}).horizon == 6
    with pytest.raises(fk.InputError, match="parameter with one value"):
        fk.Problem(LINE, 1, 0, time=time, parameters={"span": [1, 2]})


def test_an_unused_range_is_warned_of():
    with pytest.warns(fk.AccuracyWarning, match="names the parameter q"):
        family(forcing=1)


@pytest.mark.parametrize("forcing", ["-2 * q", lambda x, q, K: -q * K])
def test_monte_carlo_takes_each_point_with_its_own_parameters(forcing):
    points = [[0.5, 1], [0.2, 3], [0.5, 3], [0.5, 3.5], [0.4, 1]]
    with pytest.warns(fk.AccuracyWarning, match="1 of 5 points lie outside q's range"):
        found = fk.monte_carlo(family(forcing=forcing), points, 4000)
    x, q = torch.tensor(points, dtype=torch.float64).T
    near = (found.mean - 2 - q * x * (1 - x)).abs() <= 4 * found.stderr + 1e-9
    assert near.tolist() == [True, True, True, False, True] and found.mean[3].isnan()


def test_at_changes_values_and_ranges_and_leaves_the_problem():
    problem = family()
    assert problem.at(q=2, K=[0, 1]).ranges == {"K": (0, 1)}
    assert problem.ranges == {"q": (1, 3)}
    with pytest.raises(fk.InputError, match="did you mean K"):
        problem.at(k=1)


def test_a_file_keeps_the_case_of_names(tmp_path):
    (path := tmp_path / "p.yaml").write_text(
        "Domain: {box: {low: [0], high: [1]}}\nParameters: {K: pi/2, Big_q: [1, 1e1]}\n"
        "forcing: Big_q\nboundary: K\n"
    )
    assert fk.load_problem(path).parameters == {"K": math.pi / 2, "Big_q": (1, 10)}
    path.write_text("domain: {ball: {center: [0], radius: K}}\nparameters: {K: 1}\nboundary: K")
    with pytest.raises(fk.InputError, match=r"line 1.*radius"):
        fk.load_problem(path)
