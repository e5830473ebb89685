"""A stepper, a domain and a basis, written from public names alone."""

import math
import signal
from dataclasses import dataclass

import pytest
import torch
from lightning import Trainer

import fktorch as fk
from tests.training.runs import POINTS, QUIET

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
DISK = fk.load_problem("disk-poisson")


class Coins(fk.Stepper):
    """Steps of ±√dt along every axis, which shrink near a wall so that they never cross it."""

    terms = ("time", "drift", "absorption")

    def __init__(self, dt=None, fault=None):
        self.dt, self.fault, self._calls = dt, fault, []

    def step(self, scaled, state, generator):
        frame, x = scaled.frame, scaled.frame.position(state)
        depth = -scaled.domain.distance(x)
        coins = torch.randint(2, x.shape, generator=None if self.fault == "seed" else generator)
        noise = scaled.volatility(state).apply((2 * coins - 1).to(x))
        span = (0.7 * depth / noise.norm(dim=1)).square().clamp_max(self.dt / scaled.dt_unit)
        timed = state.shape[1] > scaled.dim
        span = span.minimum(frame.time(state)) if timed else span
        middle = x + span[:, None] * scaled.velocity(state) * (self.fault != "drift")
        ends = [
            frame.moved(state, middle + s * span.sqrt()[:, None] * noise, span) for s in (1, -1)
        ]
        kept = (-span * scaled.discount(state)).exp()
        reward = span * scaled.reward_rate(state) * (self.fault != "forcing")
        wall = frame.moved(state, scaled.domain.project(x).point)
        going = depth > 2e-3
        reward = torch.where(going, reward, scaled.walls.condition(wall).data)
        if timed:
            started = frame.time(state) <= 0
            reward, going = torch.where(started, scaled.initial(state), reward), going & ~started
        kept = kept * going
        survival = going.to(kept) if self.fault == "survival" else kept
        weight = kept[:, None].repeat(1, 2) / 2
        return fk.Transition(state, torch.stack(ends, 1), weight, reward, survival, span)


def test_a_sound_stepper_passes_its_contract():
    fk.testing.check_stepper(Coins(0.02))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("forcing", "on Δu = f, its walks are off"),
        ("drift", "with a drift, its walks are off"),
        ("survival", "with absorption, its walks are off"),
        ("seed", "from `generator` alone"),
    ],
)
def test_a_faulty_stepper_fails_it(fault, message):
    with pytest.raises(AssertionError, match=message):
        fk.testing.check_stepper(Coins(0.02, fault))


class Interrupted(Coins):
    stop = None

    def step(self, *given):
        self._calls.extend([1] * (len(given[1]) > 1000))
        if len(self._calls) == self.stop:
            signal.raise_signal(signal.SIGTERM)
        return super().step(*given)


def test_a_stepper_trains_validates_saves_and_resumes(tmp_path, monkeypatch):
    whole = fk.solve(DISK, stepper=Interrupted(), steps=400)
    summary = whole.summary
    assert summary["choices"]["stepper"].startswith("Interrupted, dt 0.008")
    assert summary["error"] < 0.005
    assert summary["estimated_error"] == pytest.approx(summary["error"], rel=0.5)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Interrupted, "stop", 5)
        fk.solve(DISK, stepper=Interrupted(), steps=400, out=tmp_path)
    assert 100 < fk.load(tmp_path).summary["steps"] < 200
    for stepper, message in [(None, "a class of your own"), (Interrupted(0.1), "cannot change")]:
        with pytest.raises(fk.InputError, match=message):
            fk.solve(DISK, stepper=stepper, out=tmp_path, resume=True)
    fk.solve(DISK, stepper=Interrupted(), out=tmp_path, resume=True)
    assert torch.equal(fk.load(tmp_path)(POINTS), whole(POINTS))


def test_the_error_estimate_does_not_trust_the_stepper():
    with pytest.warns(fk.AccuracyWarning, match="poor"):
        summary = fk.solve(DISK, degree=2, stepper=Coins(fault="forcing"), steps=20).summary
    assert summary["estimated_error"] == pytest.approx(1, abs=0.1)


def test_monte_carlo_measures_its_bias():
    estimate = fk.monte_carlo(DISK, [0.3, 0.4], 2000, stepper=Coins(0.01))
    assert abs(estimate.mean + 0.1875) < 4 * estimate.stderr
    assert abs(estimate.bias) < 4 * estimate.bias_stderr


def test_a_term_that_it_does_not_declare_is_refused_everywhere():
    problem = fk.Problem(DISK.domain, 1, 0, diffusion="1 + x**2")
    for use in (
        lambda: fk.solve(problem, stepper=Coins()),
        lambda: fk.WalkerData(problem, Coins()),
        lambda: fk.monte_carlo(problem, [0, 0], stepper=Coins()),
    ):
        with pytest.raises(fk.InputError, match=r"Coins cannot do .* a diffusion that varies"):
            use()


@dataclass(eq=False)
class Round(fk.Domain):
    radius: float = 2.0
    fault: str | None = None

    def __post_init__(self):
        half = self.radius * (0.9 if self.fault == "bounds" else 1)
        super().__init__([-half] * 3, [half] * 3)

    def distance(self, x):
        return (x.norm(dim=1) - self.radius) * (2 if self.fault == "distance" else 1)

    def project(self, x):
        unit = x / x.norm(dim=1, keepdim=True)
        return fk.Projection(self.radius * unit, -unit if self.fault == "normal" else unit)

    def sample_boundary(self, count, generator):
        x = torch.randn(count, 3, generator=generator, dtype=torch.float64)
        x[:, 0] *= 2 if self.fault == "samples" else 1
        return self.project(x).point

    def log_area(self):
        return math.log(4 * math.pi * self.radius**2)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("bounds", "exceeds its bounds"),
        ("distance", "exceeds that to a wall"),
        ("normal", "along normals"),
        ("samples", "not uniform by area"),
    ],
)
def test_a_faulty_domain_fails_its_contract(fault, message):
    with pytest.raises(AssertionError, match=message):
        fk.testing.check_domain(Round(fault=fault))


def test_a_domain_solves_combines_saves_and_resumes(tmp_path):
    fk.testing.check_domain(Round())
    fk.testing.check_domain(Round() - fk.Box(0, 3, dim=3))
    fk.solve(fk.Problem(Round(), -6, 0), steps=1, out=tmp_path)
    solution = fk.load(tmp_path, domain=Round())
    assert float(solution([1, 0, 0])) == pytest.approx(3)
    with pytest.warns(fk.AccuracyWarning, match="pass it again"):
        fk.load(tmp_path)
    with pytest.raises(fk.InputError, match=r"problem has changed .* domain"):
        fk.solve(fk.Problem(Round(2.1), -6, 0), out=tmp_path, resume=True)
    resumed = fk.solve(fk.Problem(Round(), -6, 0), steps=2, out=tmp_path, resume=True)
    assert float(resumed([1, 0, 0])) == pytest.approx(3)


class Waves(fk.Basis):
    harmonic = True

    def __init__(self, problem, fault=None):
        super().__init__(problem, 3)
        self.fault = fault
        self.register_buffer("k", torch.tensor([1.0, 2, 3], dtype=torch.float64))

    def forward(self, state):
        x, y = self.to_user(state.detach() if self.fault == "detached" else state).split(1, 1)
        values = (self.k * x).exp() * (self.k * y * (2 if self.fault == "claim" else 1)).sin()
        return values[:, : 2 if self.fault == "count" else 3]


WAVY = fk.Problem(fk.Box([1, 0], [2, 3]), 0, u := "exp(2 * x) * sin(2 * y) + x", exact=u)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("count", r"\[B, 3\]"), ("detached", "have a gradient"), ("claim", "do not solve")],
)
def test_a_faulty_basis_fails_its_contract(fault, message):
    with pytest.raises(AssertionError, match=message):
        fk.testing.check_basis(Waves(WAVY, fault), WAVY)


def test_a_basis_fits_saves_and_resumes(tmp_path):
    def model():
        return fk.Chebyshev(WAVY, 1, features=[Waves(WAVY)])

    fk.testing.check_basis(Waves(WAVY), WAVY)
    solution = fk.solve(WAVY, model=model(), out=tmp_path)
    assert solution.summary["steps"] == 1 and solution.summary["error"] < 1e-13
    assert fk.load(tmp_path, features=[Waves(WAVY)])([1.5, 1]) == solution([1.5, 1])
    with pytest.raises(fk.InputError, match=r"features=\["):
        fk.load(tmp_path)
    assert fk.solve(WAVY, model=model(), steps=2, out=tmp_path, resume=True).summary["steps"] == 2


def test_a_basis_for_another_diffusion_is_refused_under_any_trainer():
    other = fk.Problem(WAVY.domain, 0, u, diffusion=[1, 2])
    model = fk.Chebyshev(WAVY, 1, features=[Waves(WAVY)])
    with pytest.raises(fk.InputError, match=r"Waves features .* do not solve"):
        Trainer(max_steps=1, **QUIET).fit(fk.TDModule(other, model), fk.WalkerData(other))


def test_a_stepper_whose_walkers_exit_trains_on_an_unbounded_domain():
    class Paths(Coins):
        exits = True

    time = {"horizon": 0.5, "initial": "x"}
    problem = fk.Problem(fk.Box([-20], [math.inf]), -1, 0, time=time, region={"point": 1})
    assert float(fk.solve(problem, stepper=Paths(), degree=1, steps=60)([1, 0.5])) == pytest.approx(
        1.5
    )


class Pole(fk.Basis):
    harmonic = True

    def forward(self, state):
        return (self.to_user(state) - 0.3).norm(dim=1, keepdim=True).log()


def test_a_pole_inside_is_refused_and_would_show_in_the_estimate():
    class Unchecked(Pole):
        def solves(self, *_):
            return True

    problem = fk.Problem(DISK.domain, 0, "log(norm(X - 0.3))")
    with pytest.raises(fk.InputError, match="do not solve"):
        fk.Chebyshev(problem, 0, features=Pole(problem, 1))
    with pytest.warns(fk.AccuracyWarning, match="poor"):
        fk.solve(problem, model=fk.Chebyshev(problem, 0, features=Unchecked(problem, 1)))


class Wrapper(fk.Stepper):
    exits = True

    def __init__(self, inner, change=lambda step: step):
        self.inner, self.dt, self.change = inner, inner.dt, change

    def step(self, *given):
        return self.change(self.inner.step(*given))


def test_a_wrapper_is_known_by_its_inner_stepper_and_claims_no_bias_check(tmp_path):
    fk.solve(DISK, degree=2, stepper=Wrapper(fk.Euler()), steps=20, out=tmp_path)
    with pytest.raises(fk.InputError, match="stepper cannot change"):
        fk.solve(DISK, stepper=Wrapper(fk.Euler(exit="naive")), out=tmp_path, resume=True)
    assert fk.monte_carlo(DISK, [0, 0], 10, stepper=Wrapper(fk.Euler(0.02))).bias is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (tuple, "must return an fk.Transition"),
        (lambda step: step._replace(next_state=step.state), r"next_state .* \[B, K, D\]"),
        (lambda step: step._replace(reward=step.reward.float()), "must be float64"),
    ],
)
def test_a_malformed_step_is_named(change, message):
    with pytest.raises(fk.InputError, match=message):
        fk.solve(DISK, stepper=Wrapper(fk.Euler(), change))
