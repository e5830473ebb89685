"""Write a solution in forms that other programs read."""

import os
from pathlib import Path

from fktorch.errors import InputError, check_count
from fktorch.io.results.export_grid import write_npz, write_vtu
from fktorch.io.results.export_program import write_program
from fktorch.io.results.view import View
from fktorch.models.solution import Solution
from fktorch.storage.files import replacing


def export(solution: Solution, path: str | os.PathLike, resolution: int | None = None) -> str:
    """Write `solution` atomically, in the format of the suffix, and return a line on the contents.

    `.vtu` (ParaView) and `.npz` (NumPy) hold u and its gradient on a grid inside the domain: at
    the horizon if there is time, and on a slice along x1, x2 and x3 above three dimensions. In a
    `.vtu` the outer cells are cut off at the boundary, and there is also the heat flux −k∇u. Of a
    family they hold the middle member; choose another with `solution.at`.

    `.pt2` is a torch.export program from float64 points [N, D] to u [N] that runs without
    fktorch. It does not mask points outside the domain, where its values mean nothing.

    Args:
        resolution: Grid points along the longest side; by default it follows the domain.
    """
    if not isinstance(solution, Solution):
        raise InputError("export takes a solution, as fk.solve and fk.load return")
    suffix = Path(path).suffix.lower()
    if suffix not in (".vtu", ".npz", ".pt2"):
        raise InputError(
            f"{path}: end the name with .vtu (ParaView), .npz (NumPy) or .pt2 (PyTorch)"
        )
    if resolution is not None:
        resolution = check_count("resolution", resolution, 2)
        if suffix == ".pt2":
            raise InputError("a .pt2 program has no grid; leave out the resolution")
    with replacing(path) as partial:
        if suffix == ".pt2":
            return write_program(View(solution), partial)
        return (write_vtu if suffix == ".vtu" else write_npz)(View(solution), partial, resolution)
