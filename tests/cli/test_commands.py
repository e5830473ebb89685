import io
import json
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

import fktorch as fk
from fktorch.cli.options import choose_stepper
from fktorch.cli.train import verdict

EXACT = np.array([-0.1875, np.nan, (0.1234567890123456**2 - 1) / 4, 0])


def test_problems_are_listed_and_print_as_files(fktorch, tmp_path):
    assert "disk-poisson" in [line.split()[0] for line in fktorch("problems").out.splitlines()]
    (tmp_path / "mine.yaml").write_text(fktorch("problems", "laplace-10d").out)
    assert fk.load_problem(tmp_path / "mine.yaml").dim == 10
    assert fktorch("--version").out == f"fktorch {fk.__version__}\n"


def test_train_leaves_its_files_and_ends_with_the_error(trained):
    folder, outcome = trained
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["error"] < 1e-10
    assert Image.open(folder / "solution.png").width > 300
    assert outcome.out == ""
    assert f"tensorboard --logdir '{folder}'" in outcome.err
    assert str(folder / "last.ckpt") in outcome.err
    last = outcome.err.splitlines()[-1]
    assert last.startswith(f"estimated error {summary['estimated_error']:.1e}")
    assert last.endswith(f"true error {summary['error']:.1e}; --tol 1e-08 was met")


def test_a_run_short_of_its_tolerance_says_so_and_can_be_replaced(fktorch, tmp_path):
    command = ["train", "disk-smooth", "--out", tmp_path, "--degree", 2, "--steps", 1]
    (tmp_path / "summary.json").write_text("{}")
    refused = fktorch(*command)
    assert refused.code == 2
    assert "--overwrite" in refused.err
    outcome = fktorch(*command, "--tol", 1e-6, "--overwrite")
    assert outcome.code == 0
    assert "95% interval" in outcome.err.splitlines()[-1]
    assert outcome.err.endswith("--tol 1e-06 was NOT met\n")


def test_the_last_line_says_what_the_estimate_is_worth():
    noisy = {"estimated_error": 1e-4, "estimated_error_interval": [0, 2e-4], "estimate_note": "hm"}
    assert "upper bound: at most 2.0e-04); hm" in verdict(noisy)
    assert verdict({"estimated_error": None, "error": 0.01}) == (
        "no error estimate is possible; true error 1.0e-02"
    )


def test_predict_keeps_rows_and_digits_and_warns_once(fktorch, trained, points):
    outcome = fktorch("predict", trained[0], points, "--gradient")
    assert outcome.header == ["x1", "x2", "u", "du_dx1", "du_dx2"]
    table = outcome.table
    assert table[:, 0].tolist() == [0.3, 3, -0.1234567890123456, 0.8]
    np.testing.assert_allclose(table[:, 2], EXACT, atol=1e-12)
    np.testing.assert_allclose(table[:, 3:], table[:, :2] / 2 + 0 * EXACT[:, None], atol=1e-12)
    assert outcome.err == "warning: 1 of 4 points lie outside the domain, and get nan\n"


def test_predict_reads_standard_input(fktorch, trained, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("0,0\n"))
    outcome = fktorch("predict", trained[0] / "last.ckpt", "-")
    np.testing.assert_allclose(outcome.table, [[0, 0, -0.25]])
    assert outcome.err == ""


def test_estimate_follows_its_seed_and_a_control_cuts_its_error(fktorch, trained, points):
    command = ["estimate", "disk-poisson", points, "--walks", 500]
    outcome = fktorch(*command)
    assert outcome.header == ["x1", "x2", "u", "stderr"]
    assert "stepper: spheres" in outcome.err
    _, _, mean, stderr = outcome.table.T
    assert np.isnan(mean).tolist() == [False, True, False, False]
    assert (abs(mean - EXACT) <= 4 * stderr)[[0, 2, 3]].all()
    assert fktorch(*command).out == outcome.out != fktorch(*command, "--seed", 1).out
    assert fktorch(*command, "--control", trained[0]).table[0, 3] < stderr[0] / 100


def test_estimate_warns_of_a_significant_bias_only(fktorch, points):
    command = ["estimate", "disk-poisson", points, "--walks", 4000]
    biased = fktorch(*command, "--dt", 0.05, "--exit", "naive")
    assert "stepper: euler, dt 0.05, naive exit" in biased.err
    assert "warning: the time step's bias is significant" in biased.err
    fine = fktorch(*command, "--dt", 0.01).err
    assert "u at 2·dt less u at dt" in fine
    assert "significant" not in fine
    cut = fktorch(*command, "--stepper", "euler", "--no-bias-check", "--max-steps", 3).err
    assert "bias: not checked" in cut
    assert "cut off at the limit of 3 steps" in cut


def test_estimate_takes_time_as_a_column(fktorch, tmp_path):
    (tmp_path / "heat.yaml").write_text(
        "domain: {box: {low: [0], high: [1]}}\nboundary: 0\n"
        "time: {horizon: 0.1, initial: sin(pi*x)}\n"
    )
    (tmp_path / "p.csv").write_text("t,x\n0.05,0.5\n")
    outcome = fktorch("estimate", tmp_path / "heat.yaml", tmp_path / "p.csv", "--walks", 1000)
    assert outcome.header == ["x1", "t", "u", "stderr"]
    ((_, _, mean, stderr),) = outcome.table
    assert abs(mean - np.exp(-0.05 * np.pi**2)) < 4 * stderr


def test_plot_and_export_write_their_files(fktorch, trained, tmp_path):
    assert fktorch("plot", trained[0], "--out", tmp_path / "new" / "u.PNG").code == 0
    assert Image.open(tmp_path / "new" / "u.PNG").format == "PNG"
    outcome = fktorch("export", trained[0], "--out", tmp_path / "u.npz", "--resolution", 5)
    assert "13 points of a grid of 5 × 5" in outcome.err
    saved = np.load(tmp_path / "u.npz")
    np.testing.assert_allclose(saved["u"], ((saved["points"] ** 2).sum(1) - 1) / 4, atol=1e-12)


def test_walk_options_choose_the_stepper():
    assert choose_stepper(None, dt=None) is None
    assert choose_stepper("spheres", dt=None) == fk.Spheres()
    assert choose_stepper(None, source="left") == fk.Euler(source="left")
    assert choose_stepper(None, bubble=0.0) == fk.Euler(exit="bubble-wrap", bubble=0.0)
    assert choose_stepper("euler", theta=0.2) == fk.Euler(hit="root-finding", theta=0.2)


@pytest.mark.parametrize(("given", "threads"), [([], 1), (["--threads", 3], 3)])
def test_train_sets_the_threads(fktorch, tmp_path, monkeypatch, given, threads):
    def fit(*_, **__):
        raise fk.TrainingError(f"{torch.get_num_threads()} threads")

    monkeypatch.setattr("lightning.Trainer.fit", fit)
    outcome = fktorch("train", "disk-poisson", "--out", tmp_path, *given)
    assert outcome.code == 2
    assert outcome.err.endswith(f"error: {threads} threads\n")


@pytest.mark.parametrize(
    ("raised", "code"),
    [(KeyboardInterrupt(), 130), (SystemExit(130), 130), (SystemExit(), 143)],
)
def test_a_stopped_run_exits_with_its_signal(fktorch, tmp_path, monkeypatch, raised, code):
    def fit(*_, **__):
        raise raised

    monkeypatch.setattr("lightning.Trainer.fit", fit)
    assert fktorch("train", "disk-poisson", "--out", tmp_path).code == code


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("train disk-poison --out o", "did you mean disk-poisson?"),
        ("train [bold]\x1b[2J[/x] --out o", r"[bold]\x1b[2J[/x] is not a file"),
        ("train disk-poisson --out o --dt 0", "--dt must be a finite number above 0"),
        ("train disk-poisson --out o --dt 5", "as large as the domain"),
        ("train disk-poisson --out o --seconds nan", "--seconds must be"),
        ("train disk-poisson --out o --save-every -1", "--save-every must be"),
        ("train disk-poisson --out o --model tree", "--model must be one of chebyshev, mlp"),
        ("train disk-poisson --out o --model mlp --degree 3", "--degree is for"),
        ("train disk-poisson --out o --stepper spheres --hit exact", "--hit is for Euler"),
        ("train disk-poisson --out o --exit naive --bubble 1", "is for --exit bubble-wrap"),
        ("train disk-poisson --out points.csv", "cannot write to points.csv"),
        ("estimate disk-poisson points.csv --walks 1", "--walks must be"),
        ("estimate disk-poisson points.csv --exit door", "--exit must be one of"),
        ("estimate laplace-10d points.csv", "points.csv: "),
        ("predict points.csv points.csv", "not a checkpoint"),
        ("predict RUN missing.csv", "missing.csv"),
        ("plot RUN --out u.jpg", ".png"),
        ("plot RUN --out points.csv/u.png", "points.csv"),
        ("export RUN --out u.vtk", ".vtu"),
        ("problems disk", "no built-in problem"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(
    fktorch, trained, points, monkeypatch, command, message
):
    monkeypatch.chdir(points.parent)
    with warnings.catch_warnings(action="error"):
        outcome = fktorch(*[trained[0] if word == "RUN" else word for word in command.split()])
    assert (outcome.code, outcome.out) == (2, "")
    (line,) = outcome.err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert [path.name for path in points.parent.iterdir()] == ["points.csv"]


def test_only_the_first_rank_speaks_but_for_errors(fktorch, trained, tmp_path, monkeypatch):
    # Lightning removes WORLD_SIZE from the environment before the last lines are printed.
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert fktorch("export", trained[0], "--out", tmp_path / "u.npz", "--resolution", 5).err == ""
    assert fktorch("problems", "none").err.startswith("error on rank 1: ")
