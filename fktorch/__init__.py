"""Solve PDEs with no mesh, by temporal-difference learning on Brownian walks."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `--help` needs no torch and inference needs no Lightning.
_MODULES = {
    "errors": ["AccuracyWarning", "InputError", "TrainingError"],
    "geometry.ball": ["Ball", "Shell"],
    "geometry.box": ["Box", "Space"],
    "geometry.csg": ["Difference", "Intersection", "Union"],
    "geometry.mesh": ["Mesh"],
    "geometry.polygon": ["Polygon"],
    "geometry.sdf": ["Sdf"],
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
    "io.geometry_file": ["load_geometry"],
    "io.problem_file": ["load_problem"],
    "training.data": ["TransitionDataset", "WalkerData"],
    "training.module": ["TDModule"],
    "training.updates": ["GeometricDescent"],
    "training.solve": ["solve"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'fktorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fktorch.{_HOME[name]}"), name)
