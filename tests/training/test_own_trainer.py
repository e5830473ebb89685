"""A script's own Trainer, model and features."""

import csv
from pathlib import Path

import lightning
import pytest
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import fktorch as fk
from tests.training import runs
from tests.training.runs import POINTS

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::fktorch.AccuracyWarning")
DISK = fk.load_problem("disk-poisson")


@pytest.fixture(autouse=True)
def _light(monkeypatch, tmp_path):
    runs.lighten(monkeypatch)
    monkeypatch.chdir(tmp_path)


def fit(module, resume=None, **options):
    trainer = Trainer(**runs.QUIET | options)
    trainer.fit(module, fk.WalkerData(DISK, walkers=32), ckpt_path=resume)
    return trainer


def network(activation=nn.SiLU):
    return nn.Sequential(nn.Linear(2, 8), activation(), nn.Linear(8, 1))


class Waves(nn.Module):
    """Its directions are in no state dict."""

    def __init__(self, cast=True):
        super().__init__()
        self.ways, self.output, self.cast = torch.randn(2, 8), nn.Linear(8, 1), cast

    def forward(self, x):
        return self.output((x @ (self.ways.to(x) if self.cast else self.ways)).sin())


def test_each_fit_takes_its_trainers_steps():
    module = fk.TDModule(DISK, network(), validate=False)
    fit(module, fast_dev_run=True)
    fit(module, max_steps=5).save_checkpoint("six.ckpt")
    assert module.summary["steps"] == 6
    fit(module, "six.ckpt", max_steps=9)
    assert module.summary["steps"] == 10


def test_a_resumed_time_limit_counts_the_past_once():
    module = fk.TDModule(DISK, network(), validate=False)
    timer = Timer({"seconds": 1000})
    fit(module, max_steps=2, callbacks=[timer]).save_checkpoint("run.ckpt")
    saved = torch.load("run.ckpt")
    saved["callbacks"]["Timer"]["time_elapsed"]["train"] = 600
    saved["fktorch_training"]["budget"]["seconds"] = 600
    torch.save(saved, "run.ckpt")
    fit(module, "run.ckpt", max_steps=5, max_time={"seconds": 1000})
    assert module.summary["steps"] == 5


def test_an_estimate_belongs_to_the_weights_it_was_made_on():
    module = fk.TDModule(DISK, network())
    start = {name: values.clone() for name, values in module.state_dict().items()}
    trainer = fit(module, max_steps=5, enable_checkpointing=True)
    saved = fk.load(trainer.checkpoint_callback.best_model_path, model=network())
    assert saved.summary["estimated_error"] == module.summary["estimated_error"] > 0
    module.load_state_dict(start)
    assert module.solution().summary["estimated_error"] is None


@pytest.mark.parametrize(
    ("options", "message"), [({"exits": 9}, "no exits"), ({"tol": 0.1}, "give steps or seconds")]
)
def test_a_stop_that_would_never_come_is_refused(options, message):
    with pytest.raises(fk.InputError, match=message):
        fit(fk.TDModule(DISK, network(), **options), max_epochs=-1)


def test_a_model_that_would_fail_later_is_refused_now():
    wide, solid = (fk.Problem(fk.Box([0] * len(high), high), 1, 0) for high in ([4, 1], [1, 1, 1]))
    for model, message in [
        (fk.Chebyshev(wide, 2), "other bounds"),
        (fk.MLP(solid), r"fails on states \[B, 2\]"),
        (Waves(cast=False), "registered buffers"),
        (fk.solve(DISK, degree=2), "its `.model`"),
    ]:
        with pytest.raises(fk.InputError, match=message):
            fk.solve(DISK, model=model)


def test_other_code_than_was_trained_is_refused():
    features = [lambda x: x.square().sum(1), lambda x: x[:, 0].exp()]
    fk.solve(DISK, model=fk.Chebyshev(DISK, 1, features=features), steps=2).save("features.ckpt")
    fk.solve(DISK, model=network(), steps=2).save("network.ckpt")
    fk.solve(DISK, model=Waves(), steps=2, out="waves")
    fk.load("network.ckpt", model=network()).save("network.ckpt")
    for attempt in (
        lambda: fk.load("features.ckpt", features=features[::-1]),
        lambda: fk.load("network.ckpt", model=network(nn.Tanh)),
        lambda: fk.load("waves", model=Waves()),
        lambda: fk.solve(DISK, model=Waves(), out="waves", resume=True),
    ):
        with pytest.raises(fk.InputError, match="other values than it did"):
            attempt()


def test_a_solution_is_its_own():
    model = nn.Sequential(nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Linear(8, 1))
    fk.solve(DISK, model=model, steps=2).save("one.ckpt")
    fk.solve(DISK, model=model, steps=5).save("other.ckpt")
    with torch.inference_mode():
        solution = fk.load("one.ckpt", model=model)
        assert solution.gradient(POINTS).any()
    before = solution(POINTS)
    fk.load("other.ckpt", model=model)
    fk.solve(DISK, model=solution.model, steps=2)
    assert torch.equal(nn.Sequential(solution).train()(POINTS), before)


def test_a_feature_must_have_its_gradient():
    for lost in (
        lambda x: x.numpy()[:, 0],
        lambda x: x.detach().numpy()[:, 0],
        lambda x: x[:, 0] + x[:, 1].detach().sin(),
    ):
        with pytest.raises(fk.InputError, match="feature 1 must compute in torch"):
            fk.Chebyshev(DISK, 1, features=lost)
    sound = [lambda x: x[:, 0] > 0, lambda x: x[:, 1].abs(), lambda x: x.float().sum(1).exp()]
    assert len(fk.Chebyshev(DISK, 1, features=sound).coefficients) == 6


def test_a_forcing_may_change_u_in_place():
    one, other = (
        fk.solve(fk.Problem(fk.Box([0], [1]), forcing, 2.0), steps=3)(0.5)
        for forcing in (lambda x, u: 4 * u.sub_(1), lambda x, u: 4 * (u - 1))
    )
    assert torch.equal(one, other)


@pytest.mark.parametrize("interval", [1, "00:00:00:00"])
def test_validation_follows_the_trainers_interval_into_a_csv_file(interval, tmp_path):
    logger, seen = CSVLogger(tmp_path), []

    class Reader(lightning.Callback):
        def on_train_batch_start(self, *_):
            path = Path(logger.log_dir, "metrics.csv")
            rows = csv.DictReader(path.read_text().splitlines()) if path.exists() else ()
            seen.append(sum(bool(row.get("validation/error")) for row in rows))

    plan = fk.plan(fk.load_problem("disk-smooth"), method="network", steps=4, estimate_seconds=0)
    options = runs.QUIET | {"logger": logger, "callbacks": Reader(), "val_check_interval": interval}
    lightning.Trainer(max_epochs=-1, **options).fit(plan.module(), plan.data())
    assert seen == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:Attribute 'model'")
def test_a_subclass_may_save_its_hyperparameters(tmp_path):
    class Own(fk.TDModule):
        def __init__(self, problem, model, note):
            super().__init__(problem, model, validate=False)
            self.save_hyperparameters()

    problem = fk.load_problem("disk-poisson")
    module, trainer = (
        Own(problem, fk.MLP(problem), "mine"),
        lightning.Trainer(max_steps=2, **runs.QUIET),
    )
    trainer.fit(module, fk.WalkerData(problem))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.equal(fk.load(tmp_path / "a.ckpt")(runs.POINTS), module.solution()(runs.POINTS))
    assert torch.load(tmp_path / "a.ckpt")["hyper_parameters"] == {"note": "mine"}
