"""A small checkpoint cannot take much memory, whatever it claims."""

import copy
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import pytest
import torch

import fktorch as fk
from fktorch.storage.archive import KEY, read_checkpoint
from tests.training import runs

FROZEN = Path(__file__).parents[1] / "fixtures"
NETWORK = FROZEN / "format-1" / "network.ckpt"
pytestmark = pytest.mark.filterwarnings("ignore::fktorch.AccuracyWarning")


@pytest.mark.parametrize("change", [{"width": 20_000}, {"width": 900, "depth": 900}])
def test_a_model_far_larger_than_its_weights_is_refused(change, tmp_path):
    content = read_checkpoint(NETWORK)
    content[KEY]["model"] |= change
    torch.save(content, tmp_path / "a.ckpt")
    with pytest.raises(fk.InputError, match="far larger than the weights"):
        fk.load(tmp_path / "a.ckpt")


def test_repeated_numbers_and_lists_are_refused(tmp_path):
    nested = [0.0]
    for _ in range(40):
        nested = [nested, nested]

    class Call:
        def __init__(self, *call):
            self.call = call

        def __reduce__(self):
            return self.call

    sized = Call(bytearray, (10**9,)), Call(torch.DoubleTensor, (10**5, 10**4))
    numbers = list(range(5000))
    copies = [Call(set, (numbers,)) for _ in numbers]
    for claim in (torch.zeros(1).expand(10**5, 10**5), nested, *sized, copies):
        content = read_checkpoint(NETWORK)
        content[KEY]["weights"]["output"] = claim
        torch.save(content, tmp_path / "a.ckpt")
        with pytest.raises(fk.InputError, match="unfolds to far more data"):
            fk.load(tmp_path / "a.ckpt")


def test_a_polynomial_of_a_huge_degree_is_refused(tmp_path):
    content = read_checkpoint(FROZEN / "format-1" / "singular.ckpt")
    content[KEY]["model"] |= {"degree": None, "indices": [[10**8, 0]]}
    torch.save(content, tmp_path / "a.ckpt")
    with pytest.raises(fk.InputError, match="degree must be below"):
        fk.load(tmp_path / "a.ckpt")


def test_a_compressed_entry_is_refused(tmp_path):
    torch.save(read_checkpoint(NETWORK) | {"more": torch.zeros(10**6)}, tmp_path / "a.ckpt")
    with (
        zipfile.ZipFile(tmp_path / "a.ckpt") as plain,
        zipfile.ZipFile(tmp_path / "b.ckpt", "w", zipfile.ZIP_DEFLATED) as packed,
    ):
        for name in plain.namelist():
            packed.writestr(name, plain.read(name))
    with pytest.raises(fk.InputError, match="damaged"):
        fk.load(tmp_path / "b.ckpt")


def places_of_counts(data, path=()):
    """Where a description has whole numbers. The first of a list stands for the rest."""
    if isinstance(data, dict):
        return [p for key, own in data.items() for p in places_of_counts(own, (*path, key))]
    if isinstance(data, list) and data:
        return places_of_counts(data[0], (*path, 0))
    return [path] if type(data) is int else []


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


@runs.needs_fork
def test_no_count_in_a_description_takes_much_memory(tmp_path):
    def load_each(_):
        before = peak_megabytes()
        for path in sorted(FROZEN.glob("format-*/*.ckpt")):
            entry = read_checkpoint(path)[KEY]
            for *parents, last in places_of_counts(entry["model"], ("model",)):
                for count in (3000, 10**5, 10**9):
                    changed = place = copy.deepcopy(entry)
                    for key in parents:
                        place = place[key]
                    place[last] = count
                    torch.save({KEY: changed}, tmp_path / "a.ckpt")
                    with suppress(fk.InputError):
                        fk.load(tmp_path / "a.ckpt")
                    assert peak_megabytes() < before + 300, (path.name, parents, last, count)
        sys.exit(0)

    runs.Process(prepare=load_each).wait()
