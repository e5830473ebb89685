"""What people do with a solution and a Trainer at a prompt."""

import warnings
from datetime import timedelta

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from matplotlib.figure import Figure
from torch import func

import fktorch as fk
from fktorch.randomness import make_generator, uniform
from tests.training import runs

CUBIC, SMOOTH = "x^3 * y", fk.load_problem("disk-smooth")
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
X = 0.1 + 0.8 * uniform(make_generator(0), 3, 4, 2)


@pytest.fixture(
    scope="module", params=[{"degree": 4, "steps": 1}, {"method": "galerkin", "tol": 1e-5}]
)
def solution(request):
    return fk.solve(fk.Problem(fk.Polygon(SQUARE), "6 * x * y", CUBIC), **request.param)


def exact(point):
    return point[..., 0] ** 3 * point[..., 1]


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-3)


def test_points_may_have_any_leading_shape(solution):
    slopes = func.grad(lambda x: exact(x).sum())(X)
    close(solution(X.numpy()), exact(X))
    close(solution.gradient(X), slopes)
    close(fk.derivative(solution, X, "x2").value, slopes[..., 1])
    assert solution.contains(X + torch.tensor([[[0]], [[0]], [[1]]])).sum(1).tolist() == [4, 4, 0]
    assert solution(X[0, 0]).shape == (1,) and solution(X[:, :0]).shape == (3, 0)


def test_the_transforms_of_torch_func_see_through_it(solution):
    def at(point):
        return solution(point).sum()

    close(func.vmap(solution, in_dims=1)(X), exact(X).T)
    for transform in (func.grad, func.jacfwd, func.hessian):
        close(func.vmap(transform(at))(X[0]), func.vmap(transform(exact))(X[0]))
    close(func.jacrev(solution.gradient)(X[0, 0])[0], func.hessian(exact)(X[0, 0]))
    with pytest.warns(fk.AccuracyWarning, match="12 of 24 points lie outside") as caught:
        assert func.vmap(solution)(torch.stack([X, -X])).isnan().sum((1, 2)).tolist() == [0, 12]
    assert [each.filename for each in caught] == [__file__]


def test_it_plots_and_prints_itself(solution):
    figure = solution.plot()
    assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
    assert f"estimated error {solution.summary['estimated_error']:.1e}" in repr(solution)


def test_no_part_prints_as_an_address_or_a_page():
    plan = fk.plan(SMOOTH, model="mlp")
    module, data = plan.module(), plan.data()
    parts = [module, module.solution(), module.solution().model, data, data.dataset]
    parts += [own := fk.WalkerData(SMOOTH), own.dataset, own.dataset.pool]
    for part in [*parts, fk.GeometricDescent(), fk.monte_carlo(SMOOTH, X[0] / 2, 4)]:
        assert " at 0x" not in repr(part) and "\n" not in repr(part) and len(repr(part)) < 300


def test_a_network_keeps_its_digits_as_a_float():
    solution = fk.TDModule(SMOOTH, fk.MLP(SMOOTH)).solution()
    before = solution(X / 2), solution.gradient(X / 2)
    for narrow in (solution.float(), solution.to(torch.bfloat16)):
        assert torch.equal(narrow(X / 2), before[0]) and torch.equal(
            narrow.gradient(X / 2), before[1]
        )


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_everything_works_with_gradients_off():
    def work():
        way = torch.tensor([1.0, 2.0], dtype=torch.float64)
        disk = fk.Sdf("x^2 + y^2 - 1", [-2, -2], [2, 2])
        problem = fk.Problem(disk, lambda x, u: u * (x @ way), "x", potential="x^2")
        solutions = [
            fk.solve(problem, model="mlp", steps=1, update=update, estimate_seconds=0)
            for update in ("soap", "gauss-newton")
        ]
        modes = fk.eigen(fk.Problem(fk.Box([0], [1]), boundary=0), 1)
        return [each.gradient(X[0] / 2) for each in solutions] + [modes.eigenvalues]

    expected = work()
    for mode in (torch.inference_mode, torch.no_grad):
        with mode():
            found = work()
        torch.testing.assert_close(found, expected)


@pytest.fixture
def module(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    return fk.TDModule(SMOOTH, fk.MLP(SMOOTH))


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_trainer_validates_before_and_after_a_fit(module):
    trainer, filters = Trainer(**runs.QUIET, max_steps=60), list(warnings.filters)
    with warnings.catch_warnings(action="error"):
        (before,) = trainer.validate(module, verbose=False)
        trainer.fit(module, fk.WalkerData(SMOOTH))
    assert warnings.filters == filters
    trainer.save_checkpoint("a.ckpt")
    fresh = fk.TDModule(SMOOTH, fk.MLP(SMOOTH))
    (after,) = Trainer(**runs.QUIET).validate(fresh, fk.WalkerData(SMOOTH), ckpt_path="a.ckpt")
    assert after["validation/error"] == pytest.approx(module.summary["error"], rel=1e-5)
    assert after["validation/error"] < before["validation/error"] / 2
    assert after["estimated_error"] == pytest.approx(after["validation/error"], rel=0.5)


def test_a_subclass_keeps_its_own_hooks(module):
    class Own(fk.TDModule):
        def validation_step(self, batch, index):
            raise AssertionError("it was given no data to validate on")

        def transfer_batch_to_device(self, batch, *_):
            return batch

    own = Own(SMOOTH, fk.MLP(SMOOTH), exits=50, validate=False)
    with warnings.catch_warnings(action="ignore"):
        Trainer(**runs.QUIET, max_steps=99).fit(own, fk.WalkerData(SMOOTH, fk.Euler(0.01)))
    assert own.budget.exits >= 50 and own.budget.steps < 99


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_checkpoint_by_the_clock_has_its_estimate(module):
    best = ModelCheckpoint(
        "best", monitor="estimated_error", train_time_interval=timedelta(0, 0, 1)
    )
    options = runs.QUIET | {"enable_checkpointing": True}
    Trainer(**options, max_steps=3, callbacks=best).fit(module, fk.WalkerData(SMOOTH))
    saved = fk.load(best.best_model_path).summary["estimated_error"]
    assert saved == pytest.approx(float(best.best_model_score))


def test_a_poor_result_is_warned_of_once_and_at_the_users_line(module, fktorch):
    with pytest.warns(fk.AccuracyWarning, match="poor") as caught:
        fk.solve(SMOOTH, degree=0, steps=1)
    assert [each.filename for each in caught] == [__file__]
    assert fktorch("train", "disk-smooth", "--degree", 0, "--out", "a").err.count("is poor") == 1


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
@pytest.mark.parametrize(
    ("name", "saving", "options"),
    [
        ("estimated_error", {}, {"limit_train_batches": 20}),
        ("validation/estimated_error", {}, {"val_check_interval": 20}),
        ("estimated_error", {"every_n_train_steps": 10}, {"limit_train_batches": 20}),
    ],
)
def test_callbacks_monitor_the_estimated_error(module, name, saving, options):
    stop = EarlyStopping(name, stopping_threshold=0.2, patience=99)
    best = ModelCheckpoint("best", monitor=name, save_top_k=-1, **saving)
    options = runs.QUIET | options | {"enable_checkpointing": True}
    Trainer(**options, max_steps=900, callbacks=[stop, best]).fit(module, fk.WalkerData(SMOOTH))
    assert module.budget.steps < 300 and module.summary["estimated_error"] < 0.2
    assert len(best.best_k_models) == module.budget.steps // saving.get("every_n_train_steps", 20)
    for path, score in best.best_k_models.items():
        assert fk.load(path).summary["estimated_error"] == pytest.approx(float(score))
