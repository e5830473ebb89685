"""Describe a model in plain data, and rebuild it. Only the kinds listed here can be built."""

from collections.abc import Callable
from typing import Any

from torch import nn

from fktorch.errors import InputError, check_choice
from fktorch.geometry.chart import Chart
from fktorch.models.actor_critic import ActorCritic
from fktorch.models.allowance import Allowance
from fktorch.models.basis import Basis
from fktorch.models.charted import Charted
from fktorch.models.chebyshev import Chebyshev
from fktorch.models.compressed import CompressedMLP
from fktorch.models.featured import FeaturedMLP
from fktorch.models.formulas import as_features
from fktorch.models.jet_mlp import JetMLP
from fktorch.models.lattice import Lattice
from fktorch.models.members import Members
from fktorch.models.mlp import MLP
from fktorch.models.mode import Mode
from fktorch.models.model import declared
from fktorch.models.pieces import Pieces
from fktorch.models.polytopes import Polytopes
from fktorch.models.random_features import RandomFeatures
from fktorch.models.section import Section
from fktorch.models.series import CellSeries, FourierSeries
from fktorch.models.singular import Singular
from fktorch.models.slabs import Slabs
from fktorch.models.value import Value
from fktorch.models.walled import WalledMLP
from fktorch.models.warped import WarpedMLP
from fktorch.problems.frame import Frame

MODELS: dict[str, Callable[..., nn.Module]] = {"chebyshev": Chebyshev, "mlp": MLP}
#: With those that only a plan makes.
_ALL_MODELS = MODELS | {"pieces": Pieces, "polytopes": Polytopes, "warped-mlp": WarpedMLP}
_ALL_MODELS |= {"members": Members, "section": Section, "mode": Mode, "slabs": Slabs}
_ALL_MODELS |= {"charted": Charted, "compressed-mlp": CompressedMLP, "featured-mlp": FeaturedMLP}
_ALL_MODELS |= {"cell-series": CellSeries, "fourier-series": FourierSeries, "jet-mlp": JetMLP}
_ALL_MODELS |= {"lattice": Lattice, "actor-critic": ActorCritic, "walled-mlp": WalledMLP}
_BASES: dict[str, Callable[..., Basis]] = {"singular": Singular, "random": RandomFeatures}


def describe_model(model: nn.Module) -> dict[str, Any]:
    """A subclass may compute anything, so only the built-in classes themselves are described."""
    if type(model) not in _ALL_MODELS.values():
        return {"kind": "custom", "class": type(model).__name__}
    described = declared(model).describe()
    if isinstance(model, Section | Charted):
        described["model"] = describe_model(model.model)
    elif isinstance(model, Members | Slabs):
        values: Any = model.values
        described["values"] = [[describe_model(v.model), v.level, v.spread] for v in values]
        if isinstance(model, Members):
            described["frames"] = [frame.describe() for frame in model.frames]
        elif model.earlier is not None:
            described["earlier"] = describe_model(model.earlier)
    return described


def build_model(saved: dict[str, Any], frame: Frame, code: Any = ()) -> nn.Module:
    """The "model" of `saved`, ready for its "weights". `code` has the user's features and bases."""
    with Allowance(saved["weights"]):
        return _build(saved["model"], frame, code)


def _build(description: dict[str, Any], frame: Frame, code: Any = ()) -> nn.Module:
    arguments = dict(description)
    kind = check_choice("the kind of model", arguments.pop("kind"), (*_ALL_MODELS, "custom"))
    if kind == "custom":
        raise InputError(
            f"its model is the class {arguments['class']}, whose code a checkpoint does not hold; "
            "open it in Python with fk.load(path, model=<a new instance>)"
        )
    if kind == "section":
        family = Frame(**arguments["frame"])
        return Section(_build(arguments["model"], family, code), family, arguments["values"])
    if kind == "charted":
        inner = arguments["inner"] = Frame(**arguments["inner"])
        arguments["model"] = _build(arguments["model"], inner)
        arguments["chart"] = Chart(**arguments["chart"])
    if kind == "members":
        arguments["frames"] = [Frame(**own) for own in arguments["frames"]]
    if kind in ("members", "slabs"):
        frames = arguments.get("frames", [frame] * len(arguments["values"]))
        arguments["values"] = [
            Value(_build(model, own).double(), level, spread)
            for (model, level, spread), own in zip(arguments["values"], frames, strict=True)
        ]
    if "earlier" in arguments:
        arguments["earlier"] = _build(arguments["earlier"], frame)
    if "features" in arguments:
        arguments["features"] = _features(arguments["features"], frame, code)
    return _ALL_MODELS[kind](frame, **arguments)


def describe_value(value: Value, frame: Frame) -> dict[str, Any]:
    """A model with its weights, its scale and the frame of its states, in plain data."""
    return {
        "frame": frame.describe(),
        "model": describe_model(value.model),
        "weights": dict(value.model.state_dict()),
        "level": value.level,
        "spread": value.spread,
    }


def rebuilt_value(described: dict[str, Any]) -> tuple[Value, Frame]:
    """The inverse of `describe_value`, for a model that is all ours."""
    frame = Frame(**described["frame"])
    model = build_model(described, frame).double().eval()
    model.load_state_dict(described["weights"])
    return Value(model, described["level"], described["spread"]), frame


def _features(descriptions: list[dict[str, Any]], frame: Frame, code: Any) -> list[Any]:
    features: list[Any] = []
    for description in descriptions:
        arguments = dict(description)
        kind = check_choice(
            "the kind of feature", arguments.pop("kind"), ("user", "custom", *_BASES)
        )
        made = _BASES[kind](frame, **arguments) if kind in _BASES else description
        features += arguments["given"] if kind == "user" else [made]
    supply = [item for items in as_features(code) for item in items]
    missing = sum(isinstance(item, dict) for item in features)
    if missing != len(supply):
        raise InputError(
            f"its model has {missing} features that are Python callables or bases, which a "
            "checkpoint does not hold; open it with fk.load(path, features=[those, in order]), "
            "or give the model again to resume"
        )
    return [supply.pop(0) if isinstance(item, dict) else item for item in features]
