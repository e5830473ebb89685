"""Describe a model in plain data, and rebuild it. Only the kinds listed here can be built."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from fktorch.errors import InputError, check_choice
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.mlp import MLP
from fktorch.models.singular import Singular
from fktorch.problems.frame import Frame


def describe_model(model: nn.Module) -> dict[str, Any]:
    """A subclass may compute anything, so only the built-in classes themselves are described."""
    if isinstance(model, Chebyshev | MLP) and type(model) in (Chebyshev, MLP):
        return model.describe()
    return {"kind": "custom", "class": type(model).__name__}


def build_model(
    description: dict[str, Any], frame: Frame, callables: Sequence[Any] = ()
) -> nn.Module:
    """The model with fresh weights. `callables` stand for the features that were Python code."""
    arguments = dict(description)
    kind = check_choice("the kind of model", arguments.pop("kind"), ("chebyshev", "mlp", "custom"))
    if kind == "custom":
        raise InputError(
            f"its model is the class {arguments['class']}, whose code a checkpoint does not hold; "
            "open it in Python with fk.load(path, model=<a new instance>)"
        )
    if kind == "mlp":
        return MLP(frame, **arguments)
    features = [
        item for part in arguments.pop("features") for item in _features(part, frame, callables)
    ]
    return Chebyshev(frame, features=features, **arguments)


def _features(description: dict[str, Any], frame: Frame, callables: Sequence[Any]) -> list[Any]:
    if check_choice("the kind of feature", description["kind"], ("user", "singular")) == "singular":
        return [Singular(**{key: value for key, value in description.items() if key != "kind"})]
    given = description["given"]
    missing = sum(isinstance(item, dict) for item in given)
    if missing != len(callables):
        raise InputError(
            f"its model has {missing} features that are Python callables, which a checkpoint does "
            "not hold; open it in Python with fk.load(path, features=[those callables, in order])"
        )
    supply = iter(callables)
    return [next(supply) if isinstance(item, dict) else item for item in given]
