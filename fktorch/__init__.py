"""Solve PDEs with no mesh, by temporal-difference learning on Brownian walks."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `--help` needs no torch and inference needs no Lightning.
_MODULES = {
    "errors": ["AccuracyWarning", "InputError", "TrainingError"],
    "geometry.ball": ["Ball", "Shell"],
    "geometry.box": ["Box", "Space"],
    "geometry.csg.domain": ["Difference", "Intersection", "Union"],
    "geometry.mesh.domain": ["Mesh"],
    "geometry.planar.polygon": ["Polygon"],
    "geometry.sdf.domain": ["Sdf"],
    "problems.problem": ["Problem"],
    "walks.euler": ["Euler"],
    "walks.spheres": ["Spheres"],
    "walks.pool": ["WalkerPool"],
    "walks.transition": ["Transition"],
    "models.chebyshev": ["Chebyshev"],
    "models.mlp": ["MLP"],
    "models.solution": ["Solution"],
    "estimators.monte_carlo": ["monte_carlo"],
    "estimators.exits": ["sample_exits"],
    "io.checkpoint": ["load"],
    "io.results.export": ["export"],
    "io.geometry.file": ["load_geometry"],
    "io.problem.file": ["load_problem"],
    "training.data": ["TransitionDataset", "WalkerData"],
    "training.module": ["TDModule"],
    "training.updates": ["GeometricDescent"],
    "training.solve": ["solve"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}

__all__ = [
    "MLP",
    "AccuracyWarning",
    "Ball",
    "Box",
    "Chebyshev",
    "Difference",
    "Euler",
    "GeometricDescent",
    "InputError",
    "Intersection",
    "Mesh",
    "Polygon",
    "Problem",
    "Sdf",
    "Shell",
    "Solution",
    "Space",
    "Spheres",
    "TDModule",
    "TrainingError",
    "Transition",
    "TransitionDataset",
    "Union",
    "WalkerData",
    "WalkerPool",
    "export",
    "load",
    "load_geometry",
    "load_problem",
    "monte_carlo",
    "sample_exits",
    "solve",
]

if TYPE_CHECKING:
    from fktorch.errors import AccuracyWarning, InputError, TrainingError
    from fktorch.estimators.exits import sample_exits
    from fktorch.estimators.monte_carlo import monte_carlo
    from fktorch.geometry.ball import Ball, Shell
    from fktorch.geometry.box import Box, Space
    from fktorch.geometry.csg.domain import Difference, Intersection, Union
    from fktorch.geometry.mesh.domain import Mesh
    from fktorch.geometry.planar.polygon import Polygon
    from fktorch.geometry.sdf.domain import Sdf
    from fktorch.io.checkpoint import load
    from fktorch.io.geometry.file import load_geometry
    from fktorch.io.problem.file import load_problem
    from fktorch.io.results.export import export
    from fktorch.models.chebyshev import Chebyshev
    from fktorch.models.mlp import MLP
    from fktorch.models.solution import Solution
    from fktorch.problems.problem import Problem
    from fktorch.training.data import TransitionDataset, WalkerData
    from fktorch.training.module import TDModule
    from fktorch.training.solve import solve
    from fktorch.training.updates import GeometricDescent
    from fktorch.walks.euler import Euler
    from fktorch.walks.pool import WalkerPool
    from fktorch.walks.spheres import Spheres
    from fktorch.walks.transition import Transition


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'fktorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fktorch.{_HOME[name]}"), name)
