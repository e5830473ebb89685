"""The commands that read a checkpoint: `predict`, `measure`, `plot` and `export`."""

import csv
import sys
from pathlib import Path
from typing import Annotated

from fktorch.cli.console import say
from fktorch.cli.options import Checkpoint, Points, check_counts, flag, option


def predict(
    checkpoint: Checkpoint,
    points: Points,
    gradient: Annotated[bool, flag("--gradient", "Add the columns du_dx1, du_dx2, ...")] = False,
) -> None:
    """Print a trained solution's values at points, as CSV."""
    from fktorch.io.checkpoint import load
    from fktorch.io.points.file import read_points, write_table

    solution = load(checkpoint)
    frame = solution.frame
    where = read_points(points, frame.dim, frame.horizon is not None)
    names, columns = [*frame.columns, "u"], [where, solution(where)]
    if gradient:
        names += [f"du_d{name}" for name in frame.columns[: frame.dim]]
        columns.append(solution.gradient(where))
    write_table(sys.stdout, names, *columns)


def measure(
    checkpoint: Checkpoint,
    of: Annotated[
        list[str] | None, option("FORMULA", "Also integrate this, of u, grad and the position.")
    ] = None,
    time: Annotated[float | None, option("T", "When; by default at the horizon.")] = None,
) -> None:
    """Print a solution's volume, mean, extremes and heat flows with their errors, as CSV."""
    from fktorch.io.checkpoint import load

    found = load(checkpoint).measure(of or (), time=time)
    for name in ("min", "max"):
        say(f"the {name} is at ({', '.join(f'{x + 0:.6g}' for x in found[name].at or ())})")
    # Names and formulas stand within brackets, so no spreadsheet takes one for its own formula.
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["quantity", "value", "error"])
    writer.writerows(
        [name, repr(value), f"{error:.3g}"] for name, (value, error, _) in found.items()
    )


def plot(
    checkpoint: Checkpoint, out: Annotated[Path, option("FILE.png", "The picture to write.")]
) -> None:
    """Draw a trained solution, and its error if that is known."""
    from fktorch.io.checkpoint import load
    from fktorch.io.results.plot import save_plot

    save_plot(load(checkpoint), out)
    say(f"wrote {out}")


def export(
    checkpoint: Checkpoint,
    out: Annotated[Path, option("FILE", "The file to write: .vtu, .npz or .pt2.")],
    resolution: Annotated[int | None, option("N", "Grid points along the longest side.")] = None,
) -> None:
    """Write a trained solution for ParaView, NumPy or plain PyTorch."""
    check_counts(2, resolution=resolution)
    from fktorch.io.checkpoint import load
    from fktorch.io.results.export import export

    contents = export(load(checkpoint), out, resolution)
    say(f"wrote {out}: {contents}")
