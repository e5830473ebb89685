"""How methods take turns, with methods whose errors are given."""

import math

import pytest
import torch

import fktorch as fk
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Value
from fktorch.training.budget import Budget
from fktorch.training.ladder import Ladder
from fktorch.training.rows import Fixed
from fktorch.training.solvers.solver import Solver
from fktorch.training.stage import Method, Stage

PROBLEM = fk.load_problem("disk-poisson")


class Scripted(Method):
    """Each stage is one step of 0.1 s. `error` maps the work so far to the error, or raises."""

    def __init__(self, name, error, claimed=1.0):
        super().__init__(PROBLEM, 0)
        self.name, self.error, self.claimed = name, error, claimed

    def label(self):
        return self.name

    def first(self, start):
        return self.build(Value(fk.Chebyshev(PROBLEM, 0)), {"work": 0.1})

    def build(self, value, notes):
        method = self

        class Step(Solver):
            label = "scripted"

            def step(self, batch, schedule):
                self.model.coefficients.data[0] = method.error(notes["work"])

        return Stage(Step(value, PROBLEM.scaled), Fixed({}), 1, 0.1, notes)

    def estimate(self, stage):
        error = self.claimed * stage.value.model.coefficients.item()
        return ErrorEstimate(error, error, error)

    def assess(self, result, effort, thorough):
        error = result.value.model.coefficients.item()
        return ErrorEstimate(error, error, error)

    def forecast(self, stage):
        return 0.1

    def refine(self, stage):
        return self.build(stage.value, {"work": stage.notes["work"] + 0.1})


def climbed(steps, *methods):
    """The ladder, and its result's true error after each step."""
    ladder, errors = Ladder(list(methods)), []
    while len(errors) < steps and ladder.upcoming():
        if not ladder.ready:
            ladder.advance()
            continue
        ladder.step(ladder.stage.rows.next())
        errors.append(ladder.result().value.model.coefficients.item())
    return ladder, errors


def share(ladder, name):
    return sum(entry["method"] == name for entry in ladder.log) / len(ladder.log)


def falling(work):
    return 1e-2 / work**2


def test_a_method_that_stalls_hands_over_but_is_not_forgotten():
    ladder, errors = climbed(1000, Scripted("stalls", lambda _: 0.01), Scripted("falls", falling))
    assert 0.02 < share(ladder, "stalls") < 0.05
    assert errors[-1] < 2e-6


def test_a_method_that_gains_fast_keeps_the_work():
    quick = Scripted("quick", lambda work: math.exp(-10 * work))
    assert share(climbed(30, quick, Scripted("falls", falling))[0], "quick") == 1


def test_the_result_never_gets_worse():
    swings = Scripted("swings", lambda work: 0.01 * (1.01 + math.sin(9 * work)))
    _, errors = climbed(300, swings, Scripted("slow", lambda work: 1e-2 / work))
    assert (torch.tensor(errors).diff() <= 0).all() and errors[-1] < errors[20]


def test_a_method_that_flatters_itself_does_not_win():
    flatters = Scripted("flatters", lambda _: 0.02, claimed=1e-4)
    for methods in ([flatters, Scripted("falls", falling)], [Scripted("falls", falling), flatters]):
        ladder, errors = climbed(400, *methods)
        assert share(ladder, "flatters") > 0 and errors[-1] < 1e-4


def test_a_long_step_waits_only_while_a_rival_is_in_reach():
    class Leaps(Scripted):
        trial = 0.1

        def forecast(self, stage):
            return 0.1 if stage is None else 20.0

    def leap(rival):
        ladder, _ = climbed(600, Leaps("leaps", lambda _: 0.01), Scripted("slow", lambda _: rival))
        return [entry["step"] for entry in ladder.log if entry["method"] == "leaps"][1]

    assert leap(0.02) > 350 and leap(0.5) < 100


def test_no_work_goes_to_assessing_early_in_a_run():
    ladder, _ = climbed(18, Scripted("stalls", lambda _: 0.01), Scripted("too", lambda _: 0.009))
    assert ladder.estimate().by_fit and ladder.method.name == "too"
    assert not climbed(200, Scripted("stalls", lambda _: 0.01))[0].estimate().by_fit


def failing(error, after):
    def scripted(work):
        if work > after:
            raise error
        return falling(work)

    return scripted


def test_a_method_that_fails_hands_over_or_leaves_its_best_stage():
    diverges = Scripted("diverges", failing(fk.TrainingError("it diverged"), 0.25))
    assert climbed(50, diverges)[1][-1] == pytest.approx(falling(0.2))
    ladder, errors = climbed(50, diverges, Scripted("falls", falling))
    assert errors[-1] < 1e-3 and ladder.notes == [
        "at step 3, the diverges method failed: it diverged"
    ]
    with pytest.raises(fk.TrainingError, match="it diverged"):
        climbed(50, Scripted("at once", failing(fk.TrainingError("it diverged"), 0)))


def test_without_the_memory_for_a_stage_the_one_before_is_the_result():
    with pytest.raises(RuntimeError) as refused:
        torch.empty(2**60, dtype=torch.uint8)
    ladder, errors = climbed(50, Scripted("large", failing(refused.value, 0.35)))
    assert errors[-1] == pytest.approx(falling(0.3)) and "ran out of memory" in ladder.notes[0]


def test_the_clock_stops_a_run_before_a_step_that_would_overrun(monkeypatch):
    now = 100.0
    monkeypatch.setattr("time.perf_counter", lambda: now)
    budget = Budget(None, 10, None)
    now += 2
    budget.count(0, "slow", 1.0)
    assert budget.affords("slow", 2.0, 0.0)
    now += 4
    budget.count(0, "slow", 2.0)
    assert budget.affords("slow", 2.0, 0.0) and not budget.affords("slow", 4.0, 0.0)
