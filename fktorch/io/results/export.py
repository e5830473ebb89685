"""Write a solution in forms that other programs read."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from fktorch.errors import InputError, check_count
from fktorch.io.results.export_grid import write_npz, write_vtu
from fktorch.io.results.export_program import write_program
from fktorch.io.results.view import View
from fktorch.models.solution import Solution
from fktorch.storage.files import replacing

#: The steps of a series for which no times are given.
_FRAMES = 20


def export(
    solution: Solution,
    path: str | os.PathLike,
    resolution: int | None = None,
    *,
    time: float | Sequence[float] | None = None,
) -> str:
    """Write `solution` atomically, in the format of the suffix, and return a line on the contents.

    `.vtu` (ParaView) and `.npz` (NumPy) hold u and its gradient on a grid inside the domain, and
    on a slice along x1, x2 and x3 above three dimensions. In a `.vtu` the outer cells are cut off
    at the boundary, and there is also the heat flux −k∇u. Of a family they hold the middle member;
    choose another with `solution.at`. Of a system they hold each unknown, and each definition that
    uses one.

    `.pvd` is a series that ParaView plays, with a numbered `.vtu` beside it for each time. A `.vtu`
    with several times is written as one too.

    `.pt2` is a torch.export program from float64 points [N, D] to u [N] that runs without
    fktorch. It does not mask points outside the domain, where its values mean nothing.

    Args:
        resolution: Grid points along the longest side; by default it follows the domain.
        time: One or several; by default the horizon, or for a `.pvd` 21 even times. With several,
            the arrays of a `.npz` have a first axis for them.
    """
    if not isinstance(solution, Solution):
        raise InputError("export takes a solution, as fk.solve and fk.load return")
    path, suffix = Path(path), Path(path).suffix.lower()
    if suffix not in (".vtu", ".pvd", ".npz", ".pt2"):
        raise InputError(
            f"{path}: end the name with .vtu or .pvd (ParaView), .npz (NumPy) or .pt2 (PyTorch)"
        )
    if resolution is not None:
        resolution = check_count("resolution", resolution, 2)
    if suffix == ".pt2" and (resolution is not None or time is not None):
        asked = "time" if resolution is None else "resolution"
        raise InputError(f"a .pt2 program has no grid; leave out the {asked}")
    if suffix == ".pvd" and time is None:
        if solution.reached is None:
            raise InputError("the problem is steady, so it has no series; write a .vtu")
        time = [solution.reached * number / _FRAMES for number in range(_FRAMES + 1)]
    views = [View(solution, each) for each in solution.checked_times(time)]
    if suffix == ".pvd" or (suffix == ".vtu" and len(views) > 1):
        return _write_series(
            views, path.with_suffix(".pvd") if suffix == ".vtu" else path, resolution
        )
    with replacing(path) as partial:
        if suffix == ".pt2":
            return write_program(views[0], partial)
        if suffix == ".npz":
            return write_npz(views, partial, resolution)
        return write_vtu(views[0], partial, resolution)


def _write_series(views: list[View], path: Path, resolution: int | None) -> str:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    frames = ElementTree.SubElement(root, "Collection")
    for number, view in enumerate(sorted(views, key=lambda view: view.time or 0)):
        name = f"{path.stem}-{number:04}.vtu"
        with replacing(path.with_name(name)) as partial:
            contents = write_vtu(view, partial, resolution).rpartition(", at t")[0]
        ElementTree.SubElement(frames, "DataSet", timestep=repr(view.time), file=name)
    with replacing(path) as partial:
        ElementTree.ElementTree(root).write(partial, "utf-8", xml_declaration=True)
    return f"{contents}, at {len(views)} times; open {path.name} in ParaView"
