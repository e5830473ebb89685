"""What only a real process shows: its imports, its pipes and its peers."""

import io
import subprocess
import sys

import numpy as np

MODULE = [sys.executable, "-m", "fktorch"]
SCRIPT = """
import sys
from fktorch.cli.main import main
for code, *arguments in {commands!r}:
    try:
        main(arguments)
    except SystemExit as stop:
        assert stop.code == code, arguments
assert {module!r} not in sys.modules
"""


def run_without(module, *commands):
    commands = [[code, *map(str, arguments)] for code, *arguments in commands]
    script = SCRIPT.format(commands=commands, module=module)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_help_needs_no_torch():
    run_without(
        "torch",
        (0, "--help"),
        (0, "train", "--help"),
        (0, "--version"),
        (0, "problems"),
        (0, "problems", "disk-poisson"),
        (2, "train", "disk-poisson", "--out", "run", "--steps", 0),
    )


def test_only_training_itself_needs_lightning(trained, points, tmp_path):
    run_without(
        "lightning",
        (0, "predict", trained[0], points),
        (0, "estimate", "disk-poisson", points, "--walks", 10, "--control", trained[0]),
        (0, "plot", trained[0], "--out", tmp_path / "u.png"),
        (0, "export", trained[0], "--out", tmp_path / "u.vtu", "--resolution", 9),
        (2, "train", "disk-poisson", "--out", trained[0]),
    )


def test_a_closed_pipe_is_quiet(trained, tmp_path):
    np.save(tmp_path / "many.npy", np.full((20_000, 2), 0.1))
    command = [*MODULE, "predict", trained[0], tmp_path / "many.npy"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().strip() == b"x1,x2,u"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141


def test_two_processes_share_the_walks_and_print_once(fktorch, points):
    command = ["estimate", "disk-poisson", "-", "--walks", "4000", "--devices", "2"]
    done = subprocess.run(
        [*MODULE, *command], input=points.read_text(), capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("warning: 1 of 4") == 1
    table = np.loadtxt(io.StringIO(done.stdout), delimiter=",", skiprows=1)
    assert len(table) == 4
    assert abs(table[0, 2] + 0.1875) < 4 * table[0, 3]
    alone = fktorch("estimate", "disk-poisson", points, "--walks", 4000).table
    assert 0.85 < table[0, 3] / alone[0, 3] < 1.15
