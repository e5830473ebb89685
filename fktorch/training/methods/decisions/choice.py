"""Which method a problem with controls, dates or jumps gets."""

from fktorch.errors import InputError
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.training.methods.decisions.lattice import OnLattice
from fktorch.training.methods.decisions.network import OnPolicyWalks
from fktorch.training.request import Request
from fktorch.training.stage import Method


def choose_for_decisions(request: Request) -> Method:
    """A lattice in up to three dimensions, and a network in more."""
    problem, name = request.problem, request.method
    named = problem.scaled.dynamics.decisions.named
    if name not in (None, "lattice", "network") or request.asked["update"] not in (None, "soap"):
        raise InputError(
            f"a problem with {named} needs the method lattice or network; leave out the method and "
            "the update"
        )
    if name == "network" or (name is None and problem.dim > MOST_DIMENSIONS):
        return OnPolicyWalks(problem, request.seed)
    if problem.dim > MOST_DIMENSIONS:
        raise InputError(f"a lattice has up to {MOST_DIMENSIONS} dimensions; use a network")
    return OnLattice(problem, request.seed)
