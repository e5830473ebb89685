"""`fktorch faces`."""

import csv
import math
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument

from fktorch.cli.console import say
from fktorch.cli.options import option

#: The digits of a mesh file's coordinates.
_DIGITS = 7


def faces(
    geometry: Annotated[
        str, Argument(metavar="GEOMETRY", help="A geometry file, or a problem file.")
    ],
    out: Annotated[Path | None, option("FILE.png", "Also draw the faces' numbers.")] = None,
) -> None:
    """Print the number, area, centre and normal of each face of a geometry, as CSV."""
    from fktorch.io.faces import faces

    found = faces(geometry, out)
    axes = "xyz"[: len(found[0].centre)]
    size = max(max(face.area ** (1 / (len(axes) - 1)), *map(abs, face.centre)) for face in found)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["face", "area", *(f"{key}_{x}" for key in ("centre", "normal") for x in axes)])
    for number, area, centre, normal in found:
        place, way = (_rounded(x, size) for x in centre), (_rounded(x, 10) for x in normal)
        writer.writerow([number, f"{area:.{_DIGITS}g}", *place, *way])
    if out is not None:
        say(f"wrote {out}")


def _rounded(value: float, size: float) -> str:
    """So that what is 0 but for rounding reads as 0."""
    return f"{round(value, _DIGITS - 2 - math.floor(math.log10(size))) + 0:.15g}"
