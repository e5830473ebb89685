"""What holds for every method: its steps fix the result, it resumes, it logs, and it goes on."""

import json
import signal
from pathlib import Path

import pytest
import torch

import fktorch as fk
from tests.training import runs

pytestmark = [runs.needs_fork, pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")]
PROBLEMS = Path(__file__).parents[2] / "experiments" / "problems"
LINE = "domain: {box: {low: [0], high: [1]}}\n"
OSCILLATOR = "domain: {space: {dim: 1}}\nabsorption: x^2\nregion: {box: {low: [-1], high: [1]}}"
#: The command, its problem or the text of one, its options, and its steps.
CASES = {
    "poles": ("train", PROBLEMS / "l-shape-laplace.yaml", ["--method", "polynomial"], 6),
    "collocation": ("train", PROBLEMS / "cubic-2d.yaml", ["--method", "polynomial"], 6),
    "elements": ("train", PROBLEMS / "cubic-2d.yaml", ["--method", "elements"], 7),
    "continuation": (
        "train",
        LINE + "boundary: 0\nforcing: -4*exp(u)",
        ["--method", "elements"],
        20,
    ),
    "galerkin": ("train", PROBLEMS / "cubic-2d.yaml", ["--method", "galerkin"], 3),
    "march": ("train", PROBLEMS / "freezing.yaml", ["--method", "galerkin"], 7),
    "slabs": (
        "train",
        LINE + "boundary: {flux: 0}\nforcing: -8*u*(1 - u)\ntime: {horizon: 1, initial: 1e-3}",
        ["--method", "polynomial"],
        40,
    ),
    "network": ("train", "disk-smooth", ["--method", "network"], 16),
    "turns": ("train", "committor-10d", [], 7),
    "members": ("train", PROBLEMS / "fin.yaml", ["--method", "members"], 12),
    "modes": ("eigen", OSCILLATOR, [], 5),
    "network modes": (
        "eigen",
        "dim: 4\ndomain: {ball: {center: 0, radius: 1}}\nboundary: 0",
        [],
        5,
    ),
}


def command(name, folder):
    verb, problem, options, _ = CASES[name]
    if "\n" in str(problem):
        (folder / "problem.yaml").write_text(problem)
        problem = folder / "problem.yaml"
    return [verb, problem, *options, "--seed", 3]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def result_of(folder):
    solution = fk.load(folder / "mode-1.ckpt" if (folder / "mode-1.ckpt").exists() else folder)
    return solution.value(solution.probes), summary_of(folder).get("stages")


def same_result(one, other):
    (values, stages), (others, its_stages) = result_of(one), result_of(other)
    return torch.equal(values, others) and stages == its_stages


@pytest.mark.parametrize("name", CASES)
def test_a_run_that_is_killed_stopped_and_extended_gives_the_unbroken_ones_bits(name, tmp_path):
    arguments, steps = command(name, tmp_path), CASES[name][3]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    runs.Process(*arguments, "--steps", steps, "--out", whole).wait()
    steps, resumed = summary_of(whole)["steps"], [*arguments, "--resume", "--out", broken]

    # `eigen` has no such option, and so goes on from the save after its first step.
    often = ["--save-every", 0] if arguments[0] == "train" else []
    kill = runs.signal_at(steps // 2 + 1, signal.SIGKILL)
    runs.Process(*resumed, *often, "--seconds", 999, prepare=kill).wait(-signal.SIGKILL)
    said = runs.Process(*resumed, "--steps", steps - 1).wait().err
    assert f"resuming at step {steps // 2 if often else ''}" in said
    assert f"resuming at step {steps - 1}" in runs.Process(*resumed, "--steps", steps).wait().err
    assert same_result(whole, broken)
    assert runs.logged(whole)["train/td_loss"] == list(range(1, steps + 1))


@pytest.mark.parametrize("name", ["turns", "members", "modes"])
def test_the_steps_of_a_timed_run_give_its_result(name, tmp_path):
    arguments, timed, counted = command(name, tmp_path), tmp_path / "timed", tmp_path / "counted"
    runs.Process(*arguments, "--seconds", 1, "--out", timed).wait()
    runs.Process(*arguments, "--steps", summary_of(timed)["steps"], "--out", counted).wait()
    assert same_result(timed, counted)


@pytest.mark.parametrize("method", ["polynomial", "elements", "galerkin"])
def test_a_lower_tolerance_improves_a_finished_run(method, tmp_path):
    problem = fk.load_problem(PROBLEMS / "cubic-2d.yaml")
    first = fk.solve(problem, method=method, tol=1e-2, out=tmp_path).summary
    second = fk.solve(problem, tol=first["error"] / 3, out=tmp_path, resume=True).summary
    assert first["tol_met"] and second["tol_met"] and second["error"] < first["error"] / 3
    assert second["choices"]["method"] == method and second["stages"][0] == first["stages"][0]


@pytest.mark.parametrize(
    ("method", "steps"), [("network", 24), ("polynomial", 4), ("elements", 6), ("galerkin", 2)]
)
def test_a_nearby_solution_is_a_better_start_than_none(method, steps):
    def problem(k):
        u = f"sin({k} * x) * exp(y)"
        return fk.Problem(fk.Box(0, 1, dim=2), f"u^3 - ({u})^3 + (1 - {k}^2) * {u}", u, exact=u)

    def error(**start):
        options = {"method": method, "steps": steps // 3 or 1, "estimate_seconds": 0}
        return fk.solve(problem(4.1), **options, **start).summary["error"]

    earlier = fk.solve(problem(4), method=method, steps=steps, estimate_seconds=0)
    assert error(start=earlier) < error() / 3
    if method == "network":
        assert error(model=earlier.model) < error() / 3


def test_a_start_is_read_from_a_file_and_must_have_the_same_inputs(tmp_path, fktorch):
    assert fktorch("train", "disk-smooth", "--degree", 8, "--out", tmp_path / "a").code == 0
    again = ["--from", tmp_path / "a", "--steps", 1, "--out", tmp_path / "b"]
    assert "but this problem has" in fktorch("train", "wave-10d", *again).err
    assert "degree 8" in fktorch("train", "disk-smooth", *again).err


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("wave-10d", {"method": "elements"}, "up to 4 inputs"),
        ("wave-10d", {"method": "galerkin"}, "1 to 3 dimensions"),
        ("wave-10d", {"method": "members"}, "needs a parameter with a range"),
        ("wave-10d", {"method": "modes"}, "is for `eigen`"),
        ("wave-10d", {"method": "spline"}, "method must be one of"),
        ("disk-smooth", {"method": "elements", "degree": 3}, "is for the polynomial method"),
    ],
)
def test_a_method_that_does_not_apply_is_refused(name, options, message):
    with pytest.raises(fk.InputError, match=message):
        fk.plan(fk.load_problem(name), **options)
