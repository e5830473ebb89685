"""Walk on stars, against exact solutions."""

import math
from pathlib import Path

import pytest
import torch

import fktorch as fk
from fktorch.estimators.walking import run_walks
from fktorch.models.value import Value
from fktorch.randomness import make_generator
from fktorch.walks.defaults import for_walks

ROOT = Path(__file__).parents[2]
SQUARE, CUBE = fk.Box([0, 0], [1, 1]), fk.Box(0, 1, dim=3)
ELL = [[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]
MIXED = [{"where": "x == 1", "value": "cos(pi * y)"}, {"flux": 0}]


def exact(x):
    return x[:, 0].exp() * (x[:, -1] + 1).square()


def manufactured(domain, fixed, robin):
    """2·Δu = f for `exact`, which is given where `fixed` holds. Robin's coefficient varies."""

    def derivatives(x):
        x = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(exact(x).sum(), x, create_graph=True)
        bends = [torch.autograd.grad(slope[:, k].sum(), x, retain_graph=True)[0] for k in axes]
        return slope.detach(), sum(bend[:, k] for k, bend in zip(axes, bends, strict=True))

    def rate(x):
        return robin * (1 + x[:, 0].square())

    def flux(x):
        return (derivatives(x)[0] * domain.project(x).normal).sum(1) + rate(x) * exact(x)

    axes = {0, domain.dim - 1}
    parts = [{"where": fixed, "value": exact}] * bool(fixed) + [{"flux": flux, "robin": rate}]
    return fk.Problem(domain, diffusion=2, forcing=lambda x: 2 * derivatives(x)[1], boundary=parts)


def flower(sides):
    turn = torch.arange(sides).double() * math.tau / sides
    radius = 0.5 + 0.15 * (5 * turn).cos()
    return fk.Polygon(torch.stack([radius * turn.cos(), radius * turn.sin()], 1))


def torus(n):
    pytest.importorskip("igl")
    a, b = torch.cartesian_prod(torch.arange(2 * n), torch.arange(n)).T
    s, t = a.double() * math.pi / n, b.double() * math.tau / n
    ring = 0.7 + 0.3 * t.cos()
    at = [(a + p) % (2 * n) * n + (b + q) % n for p, q in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    faces = torch.cat([torch.stack([at[0], at[k], at[k + 1]], 1) for k in (1, 2)])
    return fk.Mesh(torch.stack([ring * s.cos(), ring * s.sin(), 0.3 * t.sin()], 1), faces)


SHAPES = {
    "line": (lambda: fk.Ball([0.5], 0.5), "x == 1", 1),
    "half a side": (lambda: SQUARE, "y == 0 and x < 0.4", 0),
    "arcs": (
        lambda: (SQUARE | fk.Ball([1, 0.5], 0.4)) - fk.Ball([0.5, 0.5], 0.2) - fk.Ball([0, 0], 0.3),
        "y > 0.6",
        3,
    ),
    "many sides": (lambda: flower(60), "x > 0.3", 1),
    "patch on a cube": (lambda: CUBE, "z == 0 and x < 0.6 and y > 0.3", 1),
    "shell": (lambda: fk.Shell(0, 0.4, 1, dim=3), "norm(X) < 0.5", 2),
    "boxes": (lambda: CUBE - fk.Box([0.5, 0.5, 0.3], [2, 2, 2]), "x == 0", 1),
    "mesh": (lambda: torus(6), None, 2),
    "5-D": (lambda: fk.Box(0, 1, dim=5), "x1 == 0", 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_solution_has_no_mean_td_error(shape):
    domain, fixed, robin = SHAPES[shape]
    scaled, generator = manufactured(domain(), fixed, robin).scaled, make_generator(0)
    stars, state = fk.Stars().resolved(scaled), scaled.probes[:100]
    # Two steps take many of the states to the walls.
    for _ in range(2):
        state = (step := stars.step(scaled, state, generator)).next_state[step.survival > 0, 0]
    step = stars.step(scaled, state.repeat_interleave(400, 0), generator)
    before, after = (exact(scaled.frame.to_user(x)) for x in (step.state, step.next_state[:, 0]))
    error = (step.reward + step.survival * after - before).view(len(state), -1)
    score = error.mean(1) / (error.std(1) / 20 + 2e-4)
    assert score.abs().max() < 5.5
    assert error.mean().abs() < 4 * error.std() / error.numel() ** 0.5
    assert step.survival.min() >= 0 and step.survival.max() <= 1
    assert scaled.domain.distance(step.next_state[step.survival > 0, 0]).max() < 1e-12


def close(estimate, truth, noise):
    assert estimate.stderr.max() < noise
    assert ((estimate.mean - torch.as_tensor(truth)).abs() < 4 * estimate.stderr).all()


def test_the_mixed_square_takes_stars_and_reports_no_bias():
    problem = fk.Problem(SQUARE, boundary=MIXED)
    with pytest.warns(fk.AccuracyWarning, match="outside"):
        estimate = fk.monte_carlo(problem, [[0.7, 0.2], [2, 0]], 20_000)
    assert abs(estimate.mean[0] - 0.318525) < 4 * estimate.stderr[0] < 0.02
    assert estimate.stepper == fk.Stars() and estimate.stepper.dt == 0
    assert estimate.steps < 25 * 20_000
    for values in (estimate.bias, estimate.bias_stderr):
        assert values[0] == 0 and values[1].isnan()


def test_the_command_names_stars_and_no_bias(fktorch, tmp_path):
    (tmp_path / "p.yaml").write_text(
        "domain: {box: {low: [0], high: [1]}}\nboundary: {robin: 1, flux: 1}"
    )
    (tmp_path / "x.csv").write_text("0.5\n")
    done = fktorch(
        "estimate", tmp_path / "p.yaml", tmp_path / "x.csv", "--stepper", "stars", "--walks", 400
    )
    assert done.err == "stepper: stars, which have no time step\n"
    assert abs(done.table[0, 1] - 1) <= 4 * done.table[0, 2] + 1e-9 < 0.2


def test_the_gradient():
    estimate = fk.monte_carlo(fk.Problem(SQUARE, boundary=MIXED), [[0.7, 0.2]], 8000, gradient=True)
    x, y = 0.7 * math.pi, 0.2 * math.pi
    slope = torch.tensor([math.sinh(x) * math.cos(y), -math.cosh(x) * math.sin(y)])
    gap = estimate.gradient[0] - slope * math.pi / math.cosh(math.pi)
    assert (gap.abs() < 4 * estimate.gradient_stderr[0]).all()
    assert estimate.gradient_stderr.max() < 0.25


def test_walks_from_a_sharp_and_a_reentrant_corner():
    domain = fk.Polygon([[0, 0], [1, 0], [1, 1], [0.6, 0.4], [0.4, 0.4]])
    points = torch.tensor([[0, 0], [0.6, 0.4], [0.4, 0.1]], dtype=torch.float64)
    estimate = fk.monte_carlo(manufactured(domain, None, 10), points, 800)
    close(estimate, exact(points), 0.05)


def test_a_very_stiff_robin_wall_is_a_value():
    problem = fk.Problem(SQUARE, boundary={"robin": 1e9, "flux": "1e9 * x"})
    close(fk.monte_carlo(problem, [[0.3, 0.4]], 2000), 0.3, 0.01)


def test_data_may_be_undefined_at_a_round_number():
    parts = [{"where": "y == 0 and x < 0.7", "value": "x / x"}, {"flux": 0}]
    estimate = fk.monte_carlo(fk.Problem(fk.Box([-1, 0], [1, 1]), boundary=parts), [[0, 0.1]], 200)
    assert estimate.mean == pytest.approx(1)


def test_a_thin_wall_hides_what_is_behind_it():
    domain = fk.Polygon([[0, 0], [1, 0], [1, 1], [0.5 + 1e-6, 1], [0.5 + 1e-6, 0.2], *ELL[3:]])
    parts = [{"where": "x > 0.5 and y > 0.5", "value": 1}, {"flux": 0}]
    scaled = fk.Problem(domain, boundary=parts).scaled
    state = scaled.frame.to_state(torch.tensor([[0.5 - 1e-6, 0.8]]).double()).repeat(500, 1)
    step = fk.Stars().step(scaled, state, make_generator(0))
    assert (step.survival == 1).all() and (step.next_state[:, 0, 0] < 0).all()


@pytest.mark.parametrize("kind", ["source", "flux"])
def test_small_features_count(kind):
    """A unit of heat enters a strip. At y = 1/4 and near the cold side, u = x to 1%."""
    parts, forcing = [{"where": "x == 0", "value": 0}, {"flux": 0}], 0
    if kind == "source":
        forcing = "-exp(-((x - 0.45)**2 + (y - 0.5)**2) / 1e-5) / (pi * 1e-5)"
    else:
        parts.insert(1, {"where": "x == 0.5 and abs(y - 0.5) < 5e-3", "flux": 100})
    problem = fk.Problem(fk.Box([0, 0], [0.5, 1]), forcing=forcing, boundary=parts)
    close(fk.monte_carlo(problem, [[0.15, 0.25]], 1000), 0.15, 0.025)


def test_a_control_cuts_the_noise():
    problem = fk.load_problem(ROOT / "experiments/problems/cooled-plate.yaml")
    control = fk.load(ROOT / "checkpoints/cooled-plate.ckpt")
    estimate = fk.monte_carlo(problem, [[0.6, 0.2]], 500, stepper=fk.Stars(), control=control)
    # NAFEMS T4's value. With no control the standard error is 1.4.
    close(estimate, 18.254, 0.5)


def test_a_control_that_leaks_through_insulated_walls_adds_little_noise():
    class Slanted(torch.nn.Module):
        def forward(self, state):
            return scaled.frame.to_user(state) @ state.new_tensor([0.1, 0.1])

    scaled = fk.Problem(SQUARE, boundary=[{"where": "x == 1", "value": 0}, {"flux": 0}]).scaled
    start, control = scaled.frame.to_state(torch.full((1, 2), 0.5).double()), Value(Slanted())
    tally, _ = run_walks(scaled, fk.Stars(), start, 500, make_generator(0), control=control)
    assert abs(tally.mean + 0.1) < 4 * tally.variance_of_mean.sqrt() < 0.035


@pytest.mark.parametrize(
    ("domain", "given", "reason"),
    [
        (lambda: SQUARE, {"drift": [1, 0]}, "a drift"),
        (lambda: SQUARE, {"diffusion": [1, 2]}, "not a scalar"),
        (lambda: fk.Sdf("norm(X) - 1", [-1, -1], [1, 1]), {}, "exact walls"),
        (lambda: fk.Box(0, 1, dim=4), {}, "one kind of condition"),
    ],
)
def test_what_stars_refuse_is_left_to_euler(domain, given, reason):
    parts = [{"where": "x1 > 0.5", "value": 1}, {"flux": 0}]
    problem = fk.Problem(domain(), boundary=parts, **given)
    assert reason in fk.Stars().refusal(problem.scaled)
    assert isinstance(for_walks(problem.scaled, None, False), fk.Euler)


def test_tiny_sides_are_left_to_euler():
    scaled = fk.Problem(flower(6000), boundary={"robin": 0.1, "flux": 1}).scaled
    assert isinstance(for_walks(scaled, None, False), fk.Euler)


def test_training_is_refused():
    with pytest.raises(fk.InputError, match="cannot train"):
        fk.WalkerPool(fk.Problem(SQUARE, boundary=MIXED), fk.Stars())
