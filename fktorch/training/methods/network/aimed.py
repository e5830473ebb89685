"""Networks that are aimed at places which even samples would miss."""

from fktorch.problems.grazing import grazed_faces
from fktorch.problems.problem import Problem
from fktorch.samplers.landmarks import landmarks_of
from fktorch.training.methods.network.escape import Escape, Exit, earns_in_wells
from fktorch.training.methods.network.method import AtPoints
from fktorch.training.solvers.resampled import STENCIL_DIMENSIONS
from fktorch.walks.cubature import Cubature
from fktorch.walks.tail_states import tail_sampler
from fktorch.walks.trapped import traps

#: Noisy steps would miss a tail, so it gets Gauss-Newton in more dimensions than others do.
_MOST_FOR_TAILS = 100
_MOST_FOR_ELEMENTS = 4


def aimed_network(problem: Problem, seed: int) -> AtPoints | None:
    """For data in the walkers' tails and, above three dimensions, long waits, inertia and peaks."""
    scaled, dim = problem.scaled, problem.dim
    if Cubature().refusal(scaled) or (problem.domain.bounded and dim <= 3):
        return None
    if dim <= _MOST_FOR_TAILS and tail_sampler(scaled):
        return AtPoints(problem, seed, Cubature())
    if dim > STENCIL_DIMENSIONS:
        return None
    if traps(scaled) and earns_in_wells(scaled):
        return Escape(problem, seed)
    if traps(scaled) and (dim > _MOST_FOR_ELEMENTS or grazed_faces(scaled)):
        return Exit(problem, seed)
    marks = landmarks_of(scaled)
    peaked = marks is not None and marks.peaks > 0
    return AtPoints(problem, seed, Cubature()) if peaked or grazed_faces(scaled) else None
