"""Checkpoints give back what was saved, or are refused with nothing run."""

import json
import os
import pickle
import random
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import torch
from torch import nn

import fktorch as fk
from fktorch.storage.archive import FORMAT, KEY, read_checkpoint
from fktorch.storage.files import replacing
from tests.training import runs

POINTS = [[0.3, 0.4], [-0.7, 0.1]]
DISK = fk.load_problem("disk-poisson")


def untrained(problem, model):
    """A solution with the model's weights as they are, which is all that saving needs."""
    return fk.TDModule(problem, model).solution()


def linear(problem=DISK, **more):
    model = fk.Chebyshev(problem, 2, **more)
    model.coefficients.data.copy_(torch.linspace(0.1, 1, len(model.coefficients)))
    return untrained(problem, model)


@pytest.fixture
def saved(tmp_path):
    linear().save(tmp_path / "u.ckpt")
    return tmp_path / "u.ckpt"


def test_a_newer_format_is_refused(saved):
    content = read_checkpoint(saved)
    content[KEY]["format"] = FORMAT + 1
    torch.save(content, saved)
    with pytest.raises(
        fk.InputError, match=rf"u\.ckpt has checkpoint format {FORMAT + 1}.*upgrade"
    ):
        fk.load(saved)


def test_a_truncated_file_is_refused(saved):
    whole = saved.read_bytes()
    for size in [*range(0, len(whole), 97), len(whole) - 1]:
        saved.write_bytes(whole[:size])
        with pytest.raises(fk.InputError, match=r"u\.ckpt is truncated"):
            fk.load(saved)


def test_a_flipped_bit_never_gives_other_numbers(saved):
    whole, expected, chance = saved.read_bytes(), fk.load(saved)(POINTS), random.Random(0)
    flips = [(chance.randrange(len(whole)), chance.randrange(8)) for _ in range(300)]
    # No checksum covers the attribute that makes an entry a folder, which torch then skips.
    flips += [(at + 38, 4) for at in range(len(whole)) if whole.startswith(b"PK\1\2", at)]
    refused = 0
    for at, bit in flips:
        damaged = bytearray(whole)
        damaged[at] ^= 1 << bit
        saved.write_bytes(damaged)
        try:
            assert torch.equal(fk.load(saved)(POINTS), expected), (at, bit)
        except fk.InputError:
            refused += 1
    assert refused > 100


def test_two_writers_of_one_path_do_not_share_a_file(saved):
    expected = fk.load(saved)(POINTS)
    with replacing(saved) as slower:
        slower.write_bytes(saved.read_bytes())
        untrained(DISK, fk.MLP(DISK)).save(saved)
    assert torch.equal(fk.load(saved)(POINTS), expected)
    assert list(saved.parent.iterdir()) == [saved]


def test_what_load_would_refuse_is_not_written(saved):
    before, solution = saved.read_bytes(), linear()
    solution.summary["mine"] = np.float64(1)
    with pytest.raises(fk.InputError, match=r"not written.*numpy"):
        solution.save(saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    "stepper", [fk.Euler(np.float64(0.05), hit=np.str_("exact")), fk.Spheres(order=np.int64(8))]
)
def test_numpys_numbers_make_a_readable_checkpoint(stepper, tmp_path, monkeypatch):
    runs.lighten(monkeypatch)
    fk.solve(DISK, model=fk.Chebyshev(DISK, np.int64(2)), stepper=stepper, steps=2, out=tmp_path)
    assert fk.load(tmp_path)(POINTS)[0].item() == pytest.approx(-0.1875, abs=0.02)


def test_foreign_files_are_refused(saved):
    for content in ({"state_dict": {}}, torch.ones(2), {KEY: 1}, {KEY: {"format": "1"}}):
        torch.save(content, saved)
        with pytest.raises(fk.InputError, match="not a checkpoint of fktorch"):
            fk.load(saved)
    torch.save({KEY: {"format": 1}}, saved)
    with pytest.raises(fk.InputError, match="damaged"):
        fk.load(saved)
    with zipfile.ZipFile(saved, "w") as archive:
        archive.writestr("notes.txt", "x")
    with pytest.raises(fk.InputError, match="not a checkpoint"):
        fk.load(saved)
    with pytest.raises(fk.InputError, match=r"cannot read .*absent"):
        fk.load(saved.with_name("absent"))


def test_code_in_a_pickle_is_not_run(saved, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(read_checkpoint(saved) | {"extra": MakesAFolder()}, saved)
    with pytest.raises(fk.InputError, match="nothing was run"):
        fk.load(saved)
    saved.write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(fk.InputError, match="not a checkpoint"):
        fk.load(saved)
    assert not (tmp_path / "ran").exists()


def test_a_model_is_built_only_from_the_registry(saved):
    content = read_checkpoint(saved)
    content[KEY]["model"]["kind"] = "torch.nn.Linear"
    torch.save(content, saved)
    with pytest.raises(fk.InputError, match="kind of model must be one of"):
        fk.load(saved)


def test_a_module_of_ones_own_is_passed_again(saved):
    def network(width=4):
        return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))

    solution = untrained(DISK, network())
    solution.save(saved)
    with pytest.raises(fk.InputError, match=r"class Sequential.*model="):
        fk.load(saved)
    with pytest.raises(fk.InputError, match="does not fit"):
        fk.load(saved, model=network(5))
    assert torch.equal(fk.load(saved, model=network())(POINTS), solution(POINTS))


def test_callable_features_are_passed_again(saved):
    def wave(x):
        return x[:, 0].sin()

    solution = linear(features=["exp(y)", wave])
    solution.save(saved)
    with pytest.raises(fk.InputError, match="features="):
        fk.load(saved)
    assert torch.equal(fk.load(saved, features=[wave])(POINTS), solution(POINTS))


def test_a_callable_domain_is_passed_again(saved):
    domain = fk.Sdf(lambda x: x.square().sum(1) - 1, [-1.1, -1.1], [1.1, 1.1])
    solution = linear(fk.Problem(domain, boundary=1.0))
    solution.save(saved)
    with pytest.warns(fk.AccuracyWarning, match="domain="):
        assert torch.equal(fk.load(saved)(POINTS), solution(POINTS))
    restored = fk.load(saved, domain=domain)
    assert restored.contains([[0.3, 0.4], [0.9, 0.9]]).tolist() == [True, False]
    with pytest.raises(fk.InputError, match="3 dimensions"):
        fk.load(saved, domain=fk.Ball([0, 0, 0], 1))


LOAD = """
import json, sys
import fktorch as fk
print(json.dumps([fk.load(path)(json.loads(sys.argv[1])).tolist() for path in sys.argv[2:]]))
assert not [name for name in sys.modules if "lightning" in name]
"""


@pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")
def test_a_new_process_predicts_the_same_without_lightning(tmp_path):
    problem = fk.Problem(fk.Box([100, 100], [200, 200]), boundary="x * y")
    points = [[100.0, 200.0], [123.456, 178.9], [199.0, 101.0]]
    solutions = [fk.solve(problem, degree=3), fk.solve(problem, model="mlp", steps=5)]
    paths = [tmp_path / "linear.ckpt", tmp_path / "mlp.ckpt"]
    for solution, path in zip(solutions, paths, strict=True):
        solution.save(path)
    command = [sys.executable, "-c", LOAD, json.dumps(points), *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [solution(points).tolist() for solution in solutions]
    assert solutions[0](points).tolist() == pytest.approx([x * y for x, y in points], rel=1e-9)
