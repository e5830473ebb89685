"""Small features are found wherever they lie, and ordinary data have none."""

import random
import warnings

import pytest
import torch

import fktorch as fk

LINE, SQUARE = fk.Box([0], [1]), fk.Box(0, 1, dim=2)


@pytest.mark.parametrize("seed", range(12))
def test_a_spot_is_found_and_boxed_closely(seed):
    chance = random.Random(seed)
    dim, radius = chance.choice([2, 3]), 10 ** chance.uniform(-5, -2)
    center, on_wall = [chance.uniform(0.1, 0.9) for _ in range(dim)], seed % 2
    center[-1] = 1 if on_wall else center[-1]
    r = f"norm(X - {center}) / {radius}"
    text = "sin(3*x) + 5 * " + chance.choice([f"({r} < 1)", f"exp(-({r})^2)"])
    scaled = fk.Problem(fk.Box(0, 1, dim=dim), *([0, text] if on_wall else [text, 0])).scaled
    (spot,) = scaled.survey.spots
    low, high = (
        scaled.frame.to_user(end) - torch.tensor(center, dtype=torch.float64)
        for end in (spot.low, spot.high)
    )
    along = slice(dim - on_wall)
    assert (low[along] < -0.8 * radius).all() and (high[along] > 0.8 * radius).all()
    assert (high - low).max() < 8 * radius


@pytest.mark.parametrize(
    "terms",
    [
        {"forcing": "sin(200*x)", "boundary": "x > 0.5"},
        {"forcing": "norm(X - 0.5) < 0.3", "boundary": "abs(x - 0.4)"},
        {"boundary": [{"where": "x == 0", "value": 1}, {"flux": 0}]},
    ],
)
def test_waves_steps_and_faces_are_no_spots(terms):
    assert not fk.Problem(SQUARE, **terms).scaled.survey.spots


def test_a_narrow_source_written_as_a_power_is_not_lost():
    problem = fk.Problem(SQUARE, "-1e6 * e^(-1e6 * ((x - 0.3)^2 + (y - 0.6)^2))", 0)
    estimate = fk.monte_carlo(problem, [0.5, 0.5], 2000, check_bias=False)
    # π times the square's Green's function, from its sine series.
    assert abs(estimate.mean - 0.4407) < 4 * estimate.stderr < 0.04


def test_a_part_too_small_for_samples_still_applies():
    parts = [{"where": "norm(X - [0.3, 0.4, 1]) < 1e-4", "value": 1}, {"value": 0}]
    assert len(fk.Problem(fk.Box(0, 1, dim=3), 0, parts).scaled.survey.spots) == 1


def test_jumps_in_time_are_bracketed():
    time = {"horizon": 10, "initial": 0}
    survey = fk.Problem(LINE, "7.1 < t < 7.1001", 0, time=time).scaled.survey
    assert survey.breaks[1].tolist() == pytest.approx([0.71, 0.71001], abs=1e-10)
    assert ((survey.events - 0.71).abs() < 2e-10).sum() == 2


def test_a_callable_is_sampled_and_says_what_it_may_hide():
    survey = fk.Problem(SQUARE, lambda x: 1.0 * ((x - 0.3).norm(dim=1) < 0.01), 0).scaled.survey
    assert len(survey.spots) == 1
    assert "forcing" in survey.blind_spot() and "5e-05" in survey.blind_spot()
    running = "norm(X - 0.3) < 1e-5"
    survey = fk.Problem.from_sde(SQUARE, volatility=1, running=running, boundary=0).scaled.survey
    assert len(survey.spots) == 1 and survey.blind_spot() is None


@pytest.mark.parametrize("diffusion", ["where(x < 0.5, 1, 10)", "1 + (norm(X - 0.3) < 0.002)"])
def test_a_jump_in_the_diffusion_names_conductivity(diffusion):
    with pytest.warns(fk.AccuracyWarning, match="conductivity"):
        fk.Problem(SQUARE, 0, "x", diffusion=diffusion)
    with warnings.catch_warnings(action="error"):
        fk.Problem(SQUARE, 0, "x", diffusion="2 + tanh(500*(x - 0.5)) + abs(y - 0.3)")
