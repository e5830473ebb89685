from . import testing as testing
from .errors import (
    AccuracyWarning as AccuracyWarning,
    InputError as InputError,
    TrainingError as TrainingError,
)
from .estimators.calibration import calibrate as calibrate
from .estimators.derivatives import derivative as derivative
from .estimators.exits import sample_exits as sample_exits
from .estimators.monte_carlo import monte_carlo as monte_carlo
from .geometry.ball import Ball as Ball, Shell as Shell
from .geometry.box import Box as Box, Space as Space
from .geometry.csg.domain import (
    Difference as Difference,
    Intersection as Intersection,
    Union as Union,
)
from .geometry.domain import Domain as Domain, Projection as Projection
from .geometry.mesh.domain import Mesh as Mesh
from .geometry.planar.polygon import Polygon as Polygon
from .geometry.sdf.domain import Sdf as Sdf
from .io.checkpoint import load as load
from .io.faces import faces as faces
from .io.geometry.file import load_geometry as load_geometry
from .io.problem.file import load_problem as load_problem
from .io.results.export import export as export
from .models.basis import Basis as Basis
from .models.chebyshev import Chebyshev as Chebyshev
from .models.mlp import MLP as MLP
from .models.random_features import RandomFeatures as RandomFeatures
from .models.solution import Solution as Solution
from .problems.problem import Problem as Problem
from .training.data import TransitionDataset as TransitionDataset, WalkerData as WalkerData
from .training.eigen import eigen as eigen
from .training.module import TDModule as TDModule
from .training.plan import Plan as Plan, plan as plan
from .training.solve import solve as solve
from .training.solvers.geometric import GeometricDescent as GeometricDescent
from .walks.cubature import Cubature as Cubature
from .walks.euler import Euler as Euler
from .walks.pool import WalkerPool as WalkerPool
from .walks.spheres import Spheres as Spheres
from .walks.stars import Stars as Stars
from .walks.stepper import Stepper as Stepper
from .walks.transition import Transition as Transition
