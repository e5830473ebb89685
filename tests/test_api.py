"""What programs written against a release rely on. These may grow, but never shrink or change."""

import inspect
import re
import shutil
import subprocess
import sys
import zipfile
from operator import attrgetter
from pathlib import Path

import pytest
import torch
import typer

import fktorch as fk
from fktorch.cli.main import app

ROOT = Path(__file__).parents[1]
REFERENCE = (ROOT / "docs" / "reference" / "api.md").read_text("utf-8")
CALLS = [
    "Ball(center, radius, *, dim=None)",
    "Basis(problem, count)",
    "Box(low, high, *, dim=None)",
    "Chebyshev(problem, degree=None, *, indices=None, features=())",
    "Cubature(*, successors=None)",
    "RandomFeatures(problem, count, frequency=3.0, *, seed=0)",
    "Difference(*parts)",
    "Domain(low, high)",
    "Euler(dt=None, *, exit='max-sampling', hit='exact', source='trapezoid', successors=None, "
    "bubble=0.5825971579390107, theta=0.5, epsilon=None, observer=None)",
    "GeometricDescent(rate=None, decay=0.01)",
    "Intersection(*parts)",
    "MLP(problem, width=None, depth=None, *, gated=None, waves=0, seed=0, activation=None)",
    "Mesh(vertices, faces)",
    "Polygon(vertices, holes=())",
    "Polygon.from_loops(loops)",
    "Problem(domain, forcing=0.0, boundary=None, *, exact=None, diffusion=1.0, correlation=None, "
    "drift=None, absorption=0.0, time=None, region=None, singular_points=None, name=None, "
    "conductivity=None, capacity=None, source=None, materials=None, point_sources=None, "
    "infinity=None, parameters=None, obstacle=None, periodic=None, potential=None, "
    "normalize=None, guess=None, coordinates=None, equations=None, unknowns=None, "
    "definitions=None, maximize=None, minimize=None, dates=None, jumps=None, "
    "tables=None, data=None)",
    "Problem.from_sde(domain, *, volatility, drift=None, discount=0.0, running=0.0, payoff=None, "
    "horizon=None, **others)",
    "Projection(point, normal)",
    "Sdf(formula, low, high, *, dim=None)",
    "Shell(center, inner, outer, *, dim=None)",
    "Space(dim)",
    "Spheres(*, successors=None, order=24, epsilon=2e-05, radius=1.0)",
    "Stars(*, epsilon=0.0001)",
    "TDModule(problem, model, update=None, *, steps=None, seconds=None, exits=None, tol=None, "
    "validate=True, log_every=50, seed=0, estimate_seconds=None, equations=None)",
    "Transition(state, next_state, weight, reward, survival, elapsed, forcing_weight=None, "
    "importance=None, on_wall=None)",
    "TransitionDataset(pool, batch=None, boundary=None, epoch=1000)",
    "Union(*parts)",
    "WalkerData(problem, stepper=None, walkers=512, *, batch=None, boundary=None, lifetime=None, "
    "epoch=1000, seed=0, sampler=None)",
    "WalkerPool(problem, stepper=None, walkers=4096, *, lifetime=None, seed=0, rank=0, "
    "device='cpu', sampler=None)",
    "calibrate(solution, points, values, stderr=None, *, known=None)",
    "derivative(solution, points, *names)",
    "eigen(problem, count=None, *, seconds=None, seed=None, verbose=False, steps=None, out=None, "
    "resume=False, overwrite=False)",
    "export(solution, path, resolution=None, *, time=None)",
    "faces(geometry, out=None)",
    "load(path, *, model=None, features=(), domain=None)",
    "load_geometry(path, feature=None, *, rule=None)",
    "load_problem(path_or_name)",
    "monte_carlo(problem, points, walks=10000, *, stepper=None, control=None, seed=0, "
    "max_steps=200000, check_bias=True, progress=False, distributed=False, gradient=False)",
    "plan(problem, *, model=None, degree=None, stepper=None, steps=None, seconds=None, "
    "exits=None, tol=None, seed=None, verbose=False, update=None, estimate_seconds=None, "
    "method=None, start=None)",
    "testing.check_basis(basis, problem)",
    "testing.check_domain(domain)",
    "testing.check_stepper(stepper)",
    "sample_exits(problem, point, walks, *, time_limit, stepper=None, seed=0)",
    "solve(problem, *, model=None, degree=None, stepper=None, steps=None, seconds=None, "
    "exits=None, tol=None, seed=None, out=None, resume=False, overwrite=False, save_every=5.0, "
    "devices=None, accelerator='cpu', verbose=False, update=None, estimate_seconds=None, "
    "method=None, start=None)",
]
OTHER_NAMES = ["AccuracyWarning", "InputError", "Plan", "Solution", "Stepper", "TrainingError"]
MEMBERS = {
    "domain": "distance(x); project(x); sample(count, generator); "
    "sample_boundary(count, generator); exact_distance; dim; low; high; bounded; "
    "log_area()",
    "problem": "domain; dim; name; at(**values)",
    "solution": "gradient(points); error(points); contains(points); save(path); summary; "
    "domain; model; "
    "measure(of=(), *, time=None, problem=None, parameters=None, over=()); at(**values); "
    "plot(time=None); columns; evaluate(formula, points)",
    "spectrum": "eigenvalues; errors; modes",
    "measure": "value; error; at",
    "estimate": "mean; stderr; bias; bias_stderr; truncated; stepper; steps; gradient; "
    "gradient_stderr; linearised; note",
    "exits": "time; place; sde_time",
    "pool": "step(); to_user(state); state_dict(); load_state_dict(saved)",
    "data": "dataset",
    "module": "solution(); summary",
    "linear": "coefficients",
    "plan": "module(); data(); callbacks(*, warn=True)",
    "stepper": "step(scaled, state, generator); terms; exits; dt; refusal(scaled)",
    "basis": "forward(state); count; to_user(state); harmonic",
    "scaled": "dim; domain; dt_unit; volatility(state); velocity(state); discount(state); "
    "initial(state); reward_rate(state, u=None, slope=None); walls.condition(state); "
    "frame.position(state); frame.time(state); frame.moved(state, x, elapsed=0.0); "
    "frame.to_user(state)",
}
FLAGS = {
    "train": "--out --model --degree --steps --seconds --exits --tol --resume --overwrite "
    "--save-every --devices --stepper --dt --exit --hit --source --bubble "
    "--theta --epsilon --seed --threads --update --estimate-seconds --set --accelerator "
    "--method --from",
    "predict": "--gradient --error --derivative --set --of",
    "calibrate": "--set",
    "eigen": "--out --count --seconds --seed --overwrite --threads --set --steps --resume",
    "estimate": "--walks --control --max-steps --no-bias-check --devices --stepper --dt "
    "--exit --hit --source --bubble --theta --epsilon --seed --threads --gradient --set",
    "measure": "--of --time --set --over",
    "plot": "--out --time --set",
    "export": "--out --resolution --time --set",
    "faces": "--out",
    "problems": "",
}


def spelled(owner, name):
    """A member as the reference shows it: a call with its defaults, or else just the name."""
    member = attrgetter(name)(owner)
    if not inspect.isroutine(member) and not inspect.isclass(member):
        return name
    arguments = inspect.signature(member).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in arguments if not p.name.startswith("_")]
    return f"{name}{inspect.Signature(bare)}"


def test_public_names_arguments_and_defaults():
    names = [call.partition("(")[0] for call in CALLS]
    assert set(fk.__all__) == {name.partition(".")[0] for name in names + OTHER_NAMES}
    assert [spelled(fk, name) for name in names] == CALLS
    assert all(inspect.isclass(getattr(fk, name)) for name in OTHER_NAMES)
    listed = set(re.findall(r"^::: fktorch\.(\w+)", REFERENCE, re.M))
    assert set(fk.__all__) <= listed


@pytest.mark.filterwarnings("ignore:the solution has no error estimate")
def test_public_members():
    problem = fk.load_problem("disk-poisson")
    module = fk.TDModule(problem, linear := fk.Chebyshev(problem, 2))
    owners = {
        "domain": problem.domain,
        "problem": problem,
        "solution": module.solution(),
        "measure": module.solution().measure()["max"],
        "spectrum": fk.eigen(fk.Problem(fk.Box([0], [1]), boundary=0), 1),
        "estimate": fk.monte_carlo(problem, [0, 0], 2),
        "exits": fk.sample_exits(problem, [0, 0], 2, time_limit=0.01),
        "pool": fk.WalkerPool(problem),
        "data": fk.WalkerData(problem),
        "module": module,
        "linear": linear,
        "plan": fk.plan(problem, degree=2),
        "stepper": fk.Euler(),
        "basis": linear.bases[0],
        "scaled": problem.scaled,
    }
    for kind, members in MEMBERS.items():
        for member in members.split("; "):
            assert spelled(owners[kind], member.partition("(")[0]) == member
            word = member.partition("(")[0].rpartition(".")[2]
            described = " ".join(each.__doc__ or "" for each in type(owners[kind]).__mro__)
            assert re.search(rf"\b{word}\b", REFERENCE + described), member


def test_the_wheel_holds_the_whole_package(tmp_path):
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    package = tmp_path / "fktorch"
    shutil.copytree(ROOT / "fktorch", package, ignore=shutil.ignore_patterns("__pycache__"))
    wanted = {path.relative_to(tmp_path).as_posix() for path in package.rglob("*.*")}
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("fktorch/")} == wanted
    assert {
        "fktorch/py.typed",
        "fktorch/__init__.pyi",
        "fktorch/problems/builtin/disk-poisson.yaml",
    } <= wanted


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
solution = fk.solve(problem, model="mlp", steps=3, estimate_seconds=1)
fk.monte_carlo(problem, [-0.3, 0.1], 20, control=solution)
solution.gradient([-0.3, 0.1])
assert state() == before
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@pytest.mark.parametrize(
    "stepper", [fk.Euler(0.02), fk.Spheres(successors="high-order"), fk.Cubature()]
)
def test_steps_make_no_tensor_on_the_default_device(stepper):
    parts = [{"where": "x > 0", "value": "y"}, {"flux": "x", "robin": 1}]
    problem = fk.Problem(fk.Ball([0, 0], 1), "x * y", parts, diffusion=[[2, 1], [1, 2]])
    pool, model = fk.WalkerPool(problem, stepper, 500), fk.MLP(problem)
    pool.step()
    with torch.device("meta"):
        assert model(pool.step().state).isfinite().all()


@pytest.mark.parametrize(
    "folder", ["tests/fixtures/format-1", "tests/fixtures/format-2", "checkpoints"]
)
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
