import functools
import math
import pickle

import numpy as np
import pytest
import torch

import fktorch as fk
from fktorch.descriptions import differences

DISK, SQUARE = fk.Ball([0, 0], 1), fk.Box([0, 0], [1, 1])
FLUX = {"flux": 0}


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_callable_may_return_a_vector_a_column_or_a_number(count):
    forms = [
        3,
        "1 + 2",
        lambda x: 3,
        lambda x: torch.tensor(3.0),
        lambda x: 3 + 0 * x[:, 0],
        lambda x: 3 + 0 * x[:, :1],
        lambda x: np.full(len(x), 3),
    ]
    x = torch.zeros(count, 2, dtype=torch.float64)
    for form in forms:
        assert fk.Problem(DISK, form, 0).forcing(x).tolist() == [3.0] * count


def test_a_callable_that_works_in_place_does_not_move_the_walkers():
    runs = [
        fk.monte_carlo(fk.Problem(DISK, f, 0), [0.1, 0.2], 50).mean
        for f in ("2 * x", lambda x: x.mul_(2)[:, 0])
    ]
    assert runs[0] == runs[1]


def test_comparisons_hold_to_rounding_on_a_wall():
    box = fk.Box([0.1, 0.1], [0.7, 0.3])
    problem = fk.Problem(
        box, 0, [{"where": "y > 0.1", "value": 1}, {"where": "y == 0.1", "value": 1}]
    )
    assert fk.monte_carlo(problem, [0.4, 0.15], 500).mean == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"forcing": lambda x: x}, "forcing has the wrong shape"),
        ({"forcing": lambda x: x.sum(0)}, "forcing has the wrong shape"),
        ({"forcing": lambda x: x[None, :, 0]}, "forcing has the wrong shape"),
        ({"forcing": lambda x: None}, "must return real numbers"),
        ({"forcing": lambda x, t: t}, "asks for `t`"),
        ({"forcing": [1, 2]}, "not a list"),
        ({"forcing": "log(x - 0.5)"}, r"forcing is NaN or infinite at \("),
        ({"forcing": math.nan}, "forcing is NaN"),
        ({"boundary": "1 / x"}, "boundary is NaN or infinite"),
        ({"boundary": "u"}, "boundary: "),
        ({"boundary": None}, "`boundary` is missing"),
        ({"boundary": [{"where": "x > 5", "value": 1}, {"value": 0}]}, "part 1 applies nowhere"),
        ({"boundary": [{"value": 0}, {"where": "x == 1", "value": 1}]}, "part 2 applies nowhere"),
        ({"boundary": [{"where": "x < 1", "value": 1}]}, r"at \(1, .* is left to no part"),
        ({"boundary": [{"value": 0, "flux": 1}]}, "not both"),
        ({"boundary": [{"valu": 0}]}, "unknown key 'valu'"),
        ({"boundary": {"convection": -1, "ambient": 0}}, "convection is negative"),
        ({"boundary": {"flux": 1}}, "only flux conditions"),
        ({"diffusion": "x - 0.5"}, "not positive semi-definite at"),
        ({"diffusion": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"diffusion": [[0, "x"], ["x", 1]]}, "not positive semi-definite"),
        ({"diffusion": [[0, 0.5], [0.5, 1]]}, "not positive semi-definite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "symmetric"),
        (
            {
                "diffusion": [1, 0],
                "drift": [0, 5],
                "boundary": {"where": "x == 0 or x == 1", "value": 0},
            },
            "left to no part",
        ),
        ({"diffusion": 0}, "nothing moves"),
        ({"correlation": 1.5}, "correlation is not positive semi-definite"),
        ({"drift": [1, 2, 3]}, "3 entries, but the dimension is 2"),
        ({"drift": "x"}, "drift has the wrong shape"),
        ({"time": {"horizon": 0, "initial": 0}}, "horizon must be"),
        ({"region": {"point": 0}}, "region is for unbounded"),
        ({"domain": fk.Space(2), "boundary": None, "region": {"point": 0}}, "ill-posed"),
        ({"domain": fk.Box(0, math.inf, dim=2), "region": {"point": -1}}, "outside the domain"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(arguments, message):
    with pytest.raises(fk.InputError, match=message):
        fk.Problem(**{"domain": SQUARE, "boundary": 0} | arguments)


def test_a_walk_that_may_have_no_mean_is_warned_of():
    with pytest.warns(fk.AccuracyWarning, match="finite mean and variance only if"):
        fk.Problem(fk.Box(0, math.inf, dim=4), -1, 1, region={"point": 1})
    line = fk.Problem(fk.Box([0], [math.inf]), -1, 1, drift=[-9], region={"point": 1})
    with pytest.warns(fk.AccuracyWarning, match="finite mean and variance only if"):
        fk.monte_carlo(line, [1], 10, check_bias=False)


def test_a_far_point_does_not_disturb_a_near_one():
    problem = fk.Problem(fk.Box([0], [math.inf]), 0, 1, time={"horizon": 2, "initial": 0})
    estimate = fk.monte_carlo(problem, [[0.1, 2], [1e6, 2]], 4000, check_bias=False)
    assert abs(estimate.mean[0] - math.erfc(0.1 / 8**0.5)) < 4 * estimate.stderr[0]


def test_flux_alone_is_enough_with_absorption():
    problem = fk.Problem(fk.Box([0], [1]), -6, {"flux": 0}, absorption=20)
    estimate = fk.monte_carlo(problem, 0.3, 1000, stepper=fk.Euler(0.01), check_bias=False)
    assert abs(estimate.mean - 0.3) < 4 * estimate.stderr + 1e-3


def test_training_on_an_unbounded_domain_needs_a_region():
    with pytest.raises(fk.InputError, match="add `region`"):
        fk.solve(fk.Problem(fk.Space(1), absorption=1))


def test_descriptions_tell_problems_apart():
    def described(forcing, **others):
        return fk.Problem(DISK, forcing, 0, **others).describe()

    assert not differences(described("x + 1"), described("x+1", exact="x"))
    assert not differences(described(lambda x: x[:, 0]), described(lambda p: 1 * p[:, 0]))
    assert differences(described(lambda x: x[:, 0]), described(lambda x: x[:, 1])) == ["forcing"]
    assert differences(described(1), described(1, absorption=1)) == ["absorption"]


def test_a_callable_that_changes_in_a_small_part_is_another_problem():
    def spot(size):
        return lambda x: 1.0 * ((x - 0.5).norm(dim=1) < size)

    def changed(make):
        return differences(make(0.1).describe(), make(0.12).describe())

    assert changed(lambda size: fk.Problem(SQUARE, spot(size), 0)) == ["forcing"]
    assert changed(lambda size: fk.Problem(SQUARE, 0, lambda x: x[:, 0] < size)) == ["boundary"]
    assert changed(
        lambda size: fk.Problem(SQUARE, 0, [{"where": lambda x: x[:, 0] < size, "value": 1}, FLUX])
    ) == ["boundary"]

    def holed(size):
        def distance(x):
            return torch.maximum(x.norm(dim=1) - 1, size - x.norm(dim=1))

        return fk.Problem(fk.Sdf(distance, -2, 2, dim=2), 1, 0)

    assert changed(holed) == ["domain"]
    assert not differences(holed(0.1).describe(), holed(0.1).describe())


def test_rounding_in_a_callable_is_the_same_problem():
    exact, rounded = (
        fk.Problem(DISK, lambda x, dtype=dtype: x[:, 0].to(dtype).exp(), 0).describe()
        for dtype in (torch.float64, torch.float32)
    )
    assert not differences(exact, rounded)


def test_monte_carlo_leaves_a_description_alone():
    problem = fk.Problem(fk.Space(1), lambda x: x.sin(), absorption=1, region={"point": [0]})
    before = problem.describe()
    fk.monte_carlo(problem, [3.0], 2, stepper=fk.Euler(0.5), check_bias=False)
    assert not differences(before, problem.describe())


def test_a_default_for_the_equations_variable_is_refused():
    def wave(x, t=0.25):
        return x[:, 0] + t

    time, x = {"horizon": 1, "initial": wave}, torch.zeros(1, 2, dtype=torch.float64)
    with pytest.raises(fk.InputError, match="boundary has a default for `t`"):
        fk.Problem(DISK, 0, wave, time=time)
    problem = fk.Problem(DISK, functools.partial(wave, t=0.5), 0, time=time)
    assert problem.initial(x).item() == 0.25
    assert problem.forcing(x, t=x[:, 0]).item() == 0.5


def test_a_problem_survives_pickling():
    problem = fk.Problem(DISK, "x * y", [{"where": "y > 0", "value": 1}, FLUX], drift=["y", 1])
    one, other = (
        fk.monte_carlo(p, [0, 0.5], 20, stepper=fk.Euler(0.02)).mean
        for p in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert torch.equal(one, other)


@pytest.mark.parametrize(
    "use",
    [
        fk.solve,
        fk.MLP,
        fk.WalkerPool,
        fk.WalkerData,
        lambda name: fk.TDModule(name, torch.nn.Linear(2, 1)),
        lambda name: fk.monte_carlo(name, [0, 0]),
        lambda name: fk.sample_exits(name, [0, 0], 2, time_limit=1),
    ],
)
def test_a_name_is_not_taken_for_a_problem(use):
    with pytest.raises(fk.InputError, match="load_problem"):
        use("disk-poisson")


def test_a_problem_is_immutable():
    problem = fk.Problem(fk.Box([0], [math.inf]), boundary="x == 0", absorption="1 + (x > 1)")
    for name in ("forcing", "domain", "dim", "scaled"):
        with pytest.raises(AttributeError):
            setattr(problem, name, 1)
    near = torch.tensor([[1 + 1e-9]], dtype=torch.float64)
    # Walks from far away round more coarsely, which must not stay with the problem.
    fk.monte_carlo(problem, [1e9], 2, max_steps=10**4, check_bias=False)
    assert problem.absorption(near) == 2


def test_many_parts_are_found_as_if_each_were_read():
    generator = torch.Generator().manual_seed(0)
    parts = []
    for n, r in enumerate((0.02 + 0.02 * torch.rand(30, generator=generator)).tolist()):
        parts += [f"norm(X - [{n / 30}, 1]) < {r}", f"y == 0 and {n / 30} <= x < {n / 30 + r}"]
    parts = [{"where": where, "value": n} for n, where in enumerate(parts)]
    problem = fk.Problem(SQUARE, boundary=[*parts, {"flux": 0}])
    bounded, x = problem.scaled.walls.boundary, SQUARE.sample_boundary(20_000, generator)
    x = torch.cat([x, 3 * x - 1])
    assert bounded.bounds.candidates(x[:20_000]).double().mean() < 0.2
    assert torch.equal(bounded.which(x, None), bounded.map(lambda field: field).which(x, None))
