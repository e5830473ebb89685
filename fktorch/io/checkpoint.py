"""Checkpoints: plain data and tensors under the key "fktorch", beside whatever a trainer adds."""

import io
import os
import pickle
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import torch
from torch import nn

from fktorch import __version__
from fktorch.descriptions import holds_code
from fktorch.errors import AccuracyWarning, InputError
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.io.files import replacing
from fktorch.models.features import as_features
from fktorch.models.registry import build_model, describe_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.models.witness import check_witness, witness
from fktorch.problems.frame import Frame

FORMAT = 1
KEY = "fktorch"


def describe_solution(solution: Solution) -> dict[str, Any]:
    """The entry that `load` reads."""
    return {
        "format": FORMAT,
        "version": __version__,
        "problem": solution.problem,
        "frame": solution.frame.describe(),
        "model": describe_model(solution.model),
        "weights": dict(solution.model.state_dict()),
        "level": solution.value.level,
        "spread": solution.value.spread,
        "summary": solution.summary,
        "witness": witness(solution.value, solution.probes),
    }


def save_solution(solution: Solution, path: str | os.PathLike) -> None:
    write_checkpoint({KEY: describe_solution(solution)}, path)


def write_checkpoint(content: dict[str, Any], path: str | os.PathLike) -> None:
    """Replace `path` atomically; on any failure the earlier file stays."""
    # Through memory, so that a full disk is an OSError and not an assertion inside torch.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    buffer.seek(0)
    if objects := torch.serialization.get_unsafe_globals_in_checkpoint(buffer):
        raise InputError(
            f"{path} was not written, since `load` would refuse its {min(objects)}; "
            "keep only tensors and plain Python data in a model's state and in the summary"
        )
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def read_checkpoint(path: str | os.PathLike) -> dict[str, Any]:
    """The whole checkpoint, checked, with no code run. A folder stands for its last.ckpt."""
    path = Path(path) / "last.ckpt" if Path(path).is_dir() else Path(path)
    damaged = InputError(
        f"{path} is truncated, damaged or not a checkpoint; copy it or train again"
    )
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    with file:
        try:
            content = torch.load(_verified(file), map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} holds code or objects, not just data; it was refused, and nothing was run"
            ) from None
        except Exception:  # each kind of damage raises something else
            raise damaged from None
    entry = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise InputError(f"{path} is not a checkpoint of fktorch")
    if entry["format"] > FORMAT:
        raise InputError(
            f"{path} has checkpoint format {entry['format']}, newer than the format {FORMAT} that "
            f"fktorch {__version__} reads; upgrade fktorch"
        )
    return content


def _verified(file: BinaryIO) -> io.BytesIO:
    """A new archive of the entries, each of which has passed its checksum.

    torch checks none, and one flipped bit in an entry's attributes makes it return stale memory.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as clean:
        # torch does not compress, so more than this is damage, or would flood the memory.
        if sum(entry.file_size for entry in archive.infolist()) > os.fstat(file.fileno()).st_size:
            raise zipfile.BadZipFile
        for entry in archive.infolist():
            clean.writestr(entry.filename, archive.read(entry))
    copy.seek(0)
    return copy


@torch.inference_mode(False)  # or its gradient could not be taken
def load(
    path: str | os.PathLike,
    *,
    model: nn.Module | None = None,
    features: Sequence[Any] = (),
    domain: Domain | None = None,
) -> Solution:
    """Open a checkpoint as a `Solution` on the CPU. It needs no Lightning and runs no code.

    A checkpoint holds data only, so whatever was your own Python must be passed again:

    Args:
        model: A new instance of your own nn.Module, of which a copy gets the weights.
        features: The Chebyshev layer's callable features, in order.
        domain: A domain whose signed distance was a callable; without it, only its bounds tell
            inside from outside.
    """
    entry = read_checkpoint(path)[KEY]
    try:
        frame = Frame(**entry["frame"])
        if domain is not None and domain.dim != frame.dim:
            raise InputError(f"the domain has {domain.dim} dimensions, and it needs {frame.dim}")
        model = (
            build_model(entry["model"], frame, as_features(features)) if model is None else model
        )
        value = Value(model, float(entry["level"]), float(entry["spread"])).frozen()
        value.model.load_state_dict(entry["weights"])
        if not all(weights.isfinite().all() for weights in value.parameters()):
            raise InputError("its weights are not finite, so its training had diverged")
        check_witness(value, seen := entry.get("witness"))
        domain = domain or _domain(entry["problem"]["domain"], frame)
        return Solution(
            value, frame, domain, entry["problem"], entry["summary"], seen and seen["states"]
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, IndexError) as error:
        raise InputError(f"{path} is damaged or does not fit the model: {error!r:.300}") from None


def _domain(description: dict[str, Any], frame: Frame) -> Domain:
    if not holds_code(description):
        return build_domain(description)
    warnings.warn(
        "the domain was a Python callable, so points outside it but within its bounds get "
        "meaningless values; pass it again, as fk.load(path, domain=...)",
        AccuracyWarning,
        stacklevel=3,
    )
    return Box(frame.low, frame.high)
