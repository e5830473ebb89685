"""Open a checkpoint as a solution."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fktorch.descriptions import holds_code
from fktorch.errors import InputError, warn
from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.registry import build_domain
from fktorch.models.concerns import concern
from fktorch.models.identified import solution_of
from fktorch.models.registry import build_model
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.models.witness import check_witness
from fktorch.problems.frame import Frame
from fktorch.storage.archive import read_checkpoint
from fktorch.storage.migration import KEY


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
        features: The Chebyshev layer's callable features and bases, in order.
        domain: A domain of your own class, or from a callable; without it, only its bounds tell
            inside from outside.
    """
    entry = _entry(path)
    try:
        frame = Frame(**entry["frame"])
        if domain is not None and domain.dim != frame.dim:
            raise InputError(f"the domain has {domain.dim} dimensions, and it needs {frame.dim}")
        model = build_model(entry, frame, features) if model is None else deepcopy(model)
        value = Value(model.double().eval(), float(entry["level"]), float(entry["spread"]))
        value.model.load_state_dict(entry["weights"])
        if not all(weights.isfinite().all() for weights in value.parameters()):
            raise InputError("its weights are not finite, so its training had diverged")
        check_witness(value, seen := entry.get("witness"))
        domain = domain or _domain(entry["problem"]["domain"], frame)
        message = concern(entry["summary"])
        if message:
            warn(f"{path}: {message}")
        return solution_of(
            value, frame, domain, entry["problem"], entry["summary"], seen and seen["states"]
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (
        ArithmeticError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        LookupError,
    ) as error:
        raise InputError(f"{path} is damaged or does not fit the model: {error!r:.300}") from None


def _entry(path: str | os.PathLike) -> dict[str, Any]:
    """That of a solution, and not of a run of `eigen`, whose settings have a count."""
    mode = Path(path) / "mode-1.ckpt"
    if not mode.exists():
        return read_checkpoint(path)[KEY]
    if mode.with_name("last.ckpt").exists():
        entry = read_checkpoint(path)[KEY]
        if "count" not in entry.get("summary", {}).get("settings", {}):
            return entry
    raise InputError(f"{path} holds modes; name one of them, such as {mode}")


def _domain(description: dict[str, Any], frame: Frame) -> Domain:
    if not holds_code(description):
        return build_domain(description)
    warn(
        "the domain was a Python callable or class, so points outside it but within its bounds get "
        "meaningless values; pass it again, as fk.load(path, domain=...)"
    )
    return Box(frame.low, frame.high)
