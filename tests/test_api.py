"""What programs written against a release rely on. These may grow, but never shrink or change."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import typer

import fktorch as fk
from fktorch.cli.main import app

ROOT = Path(__file__).parents[1]
#: Arguments in order, with "=" after those that are keyword-only.
NAMES = {
    "AccuracyWarning": None,
    "Ball": "center radius dim=",
    "Box": "low high dim=",
    "Chebyshev": "problem degree indices= features=",
    "Difference": "parts",
    "Euler": "dt exit= hit= source= successors= bubble= theta= epsilon= observer=",
    "GeometricDescent": "rate decay",
    "InputError": None,
    "Intersection": "parts",
    "MLP": "problem width depth gated= waves= seed=",
    "Mesh": "vertices faces",
    "Polygon": "vertices holes",
    "Problem": "domain forcing boundary exact= diffusion= correlation= drift= absorption= "
    "time= region= singular_points= name=",
    "Sdf": "formula low high dim=",
    "Shell": "center inner outer dim=",
    "Solution": None,
    "Space": "dim",
    "Spheres": "successors= order= epsilon= radius=",
    "TDModule": "problem model update steps= seconds= exits= tol= validate= log_every= seed=",
    "TrainingError": None,
    "Transition": "state next_state weight reward survival elapsed forcing_weight importance",
    "TransitionDataset": "pool batch boundary epoch",
    "Union": "parts",
    "WalkerData": "problem stepper walkers batch= boundary= lifetime= epoch= seed= placement=",
    "WalkerPool": "problem stepper walkers lifetime= seed= rank= device= placement=",
    "export": "solution path resolution",
    "load": "path model= features= domain=",
    "load_geometry": "path feature",
    "load_problem": "path_or_name",
    "monte_carlo": "problem points walks stepper= control= seed= max_steps= check_bias= "
    "progress= distributed=",
    "sample_exits": "problem point walks time_limit= stepper= seed=",
    "solve": "problem model= degree= stepper= steps= seconds= exits= tol= seed= out= "
    "resume= overwrite= save_every= devices= accelerator= verbose=",
}
FLAGS = {
    "train": "--out --model --degree --steps --seconds --exits --tol --resume --overwrite "
    "--save-every --devices --stepper --dt --exit --hit --source --bubble "
    "--theta --epsilon --seed --threads",
    "predict": "--gradient",
    "estimate": "--walks --control --max-steps --no-bias-check --devices --stepper --dt "
    "--exit --hit --source --bubble --theta --epsilon --seed --threads",
    "plot": "--out",
    "export": "--out --resolution",
    "problems": "",
}


def test_public_names_and_arguments():
    assert sorted(fk.__all__) == sorted(NAMES)
    for name, pinned in NAMES.items():
        public = getattr(fk, name)
        if pinned is not None:
            arguments = inspect.signature(public).parameters.values()
            assert [p.name + "=" * (p.kind is p.KEYWORD_ONLY) for p in arguments] == pinned.split()


def test_commands_and_flags():
    commands = typer.main.get_command(app).commands
    flags = {
        name: [o for p in command.params for o in p.opts if o.startswith("--")]
        for name, command in commands.items()
    }
    assert flags == {name: pinned.split() for name, pinned in FLAGS.items()}


def test_torchs_global_state_is_left_alone():
    script = """
import torch
def state():
    return (torch.get_default_dtype(), torch.get_default_device(), torch.get_num_threads(),
            torch.get_rng_state().tolist(), torch.is_grad_enabled())
before = state()
import fktorch as fk
problem = fk.Problem(fk.Ball([0, 0], 1) - fk.Box(0, 1, dim=2), "x", 0)
solution = fk.solve(problem, model="mlp", steps=3)
fk.monte_carlo(problem, [-0.3, 0.1], 20, control=solution)
solution.gradient([-0.3, 0.1])
assert state() == before
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@pytest.mark.parametrize("stepper", [fk.Euler(0.02), fk.Spheres(successors="high-order")])
def test_steps_make_no_tensor_on_the_default_device(stepper):
    parts = [{"where": "x > 0", "value": "y"}, {"flux": "x", "robin": 1}]
    problem = fk.Problem(fk.Ball([0, 0], 1), "x * y", parts, diffusion=[[2, 1], [1, 2]])
    pool, model = fk.WalkerPool(problem, stepper, 500), fk.MLP(problem)
    pool.step()
    with torch.device("meta"):
        assert model(pool.step().state).isfinite().all()


@pytest.mark.parametrize("folder", ["tests/fixtures/format-1", "checkpoints"])
def test_saved_solutions_give_the_values_of_their_day(folder):
    saved = sorted((ROOT / folder).glob("*.ckpt"))
    assert len(saved) >= 3
    for path in saved:
        rows = path.with_suffix(".csv").read_text().splitlines()
        table = torch.tensor(
            [list(map(float, row.split(","))) for row in rows[1:]], dtype=torch.float64
        )
        width, solution = rows[0].split(",").index("u"), fk.load(path)
        found = torch.cat(
            [solution(table[:, :width])[:, None], solution.gradient(table[:, :width])], 1
        )
        torch.testing.assert_close(found, table[:, width:], rtol=1e-7, atol=1e-7)


def test_a_run_of_format_1_resumes_with_its_problem_file(tmp_path):
    frozen = ROOT / "tests" / "fixtures" / "format-1"
    (tmp_path / "last.ckpt").write_bytes((frozen / "network.ckpt").read_bytes())
    problem = fk.load_problem(frozen / "problem.yaml")
    assert fk.solve(problem, out=tmp_path, resume=True, steps=105).summary["steps"] == 105
