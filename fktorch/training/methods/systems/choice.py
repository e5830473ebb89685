"""Which method a system gets.

| The system                           | By default        | Also, if named      |
|--------------------------------------|-------------------|---------------------|
| In time, smooth, repeating all round | sines and cosines | elements, network   |
| Any other, in up to three dimensions | elements          | polynomial, network |
| In more                              | network           |                     |
"""

from fktorch.errors import InputError
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.training.methods.systems.marching import (
    CellMarch,
    FourierMarch,
    PolynomialMarch,
    suits_waves,
)
from fktorch.training.methods.systems.network import SystemNetwork
from fktorch.training.methods.systems.steady import SystemElements, SystemPolynomial
from fktorch.training.request import Request
from fktorch.training.stage import Method


def choose_for_system(request: Request) -> Method:
    problem, name, seed = request.problem, request.method, request.seed
    if request.asked["update"] not in (None, "gauss-newton") or name in ("galerkin", "modes"):
        raise InputError(
            "equations with no short form are fitted by Gauss-Newton, with the method polynomial, "
            "elements or network; leave out the update and the method"
        )
    if name == "network" or (name is None and problem.dim > MOST_DIMENSIONS):
        return SystemNetwork(problem, seed)
    if problem.dim > MOST_DIMENSIONS:
        raise InputError(f"above {MOST_DIMENSIONS} dimensions, these equations need a network")
    if not problem.scaled.timed:
        return (SystemPolynomial if name == "polynomial" else SystemElements)(problem, seed)
    if name != "elements" and suits_waves(problem):
        return FourierMarch(problem, seed)
    return (PolynomialMarch if name == "polynomial" else CellMarch)(problem, seed)
