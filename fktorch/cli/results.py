"""The commands that read a checkpoint: `predict`, `calibrate`, `measure`, `plot` and `export`."""

import csv
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from fktorch.cli.console import say
from fktorch.cli.options import (
    Checkpoint,
    Points,
    Settings,
    check_counts,
    flag,
    option,
    read_settings,
)

if TYPE_CHECKING:
    from fktorch.models.solution import Solution

Times = Annotated[
    list[float] | None, option("T", "When; by default at the horizon. It may be repeated.")
]


def predict(
    checkpoint: Checkpoint,
    points: Points,
    gradient: Annotated[bool, flag("--gradient", "Add the columns du_dx1, du_dx2, ...")] = False,
    error: Annotated[bool, flag("--error", "Add the column u_error.")] = False,
    derivative: Annotated[
        list[str] | None,
        option("NAME[,NAME]", "Add a derivative in x1, ..., t or parameters; may be repeated."),
    ] = None,
    settings: Settings = None,
) -> None:
    """Print a trained solution's values at points, as CSV."""
    values = read_settings(settings)
    from fktorch.estimators.derivatives import column_label, columns_of, derivatives
    from fktorch.io.checkpoint import load
    from fktorch.io.points.family import read_inputs
    from fktorch.io.points.file import write_table

    solution = load(checkpoint)
    frame = solution.frame
    asked = ([name.strip() for name in text.split(",")] for text in derivative or ())
    wanted = {column_label(frame, columns_of(solution, names)): names for names in asked}
    where = read_inputs(points, *_inputs(solution, values))
    table = {"u": solution(where)}
    if error:
        with warnings.catch_warnings():  # The values have told of points outside.
            warnings.filterwarnings("ignore", r"\d+ of \d+ points lie")
            table["u_error"] = solution.error(where)
    if gradient:
        slopes = zip(frame.columns, solution.gradient(where).T, strict=False)
        table |= {f"du_d{name}": slope for name, slope in slopes}
    found = derivatives(solution, where, list(wanted.values())) if wanted else []
    for label, (value, misses) in zip(wanted, found, strict=True):
        table[label] = value
        if len(misses := misses[misses.isfinite()]):
            usual, most = f"{misses.median():.1e}", f"{misses.max():.1e}"
            say(f"{label}: its error is about {usual}" + f", and up to {most}" * (most != usual))
    write_table(sys.stdout, [*frame.columns, *table], where, *table.values())


def calibrate(
    checkpoint: Checkpoint,
    data: Annotated[
        str, Argument(metavar="DATA", help="A points file with a column u, and perhaps stderr.")
    ],
    settings: Settings = None,
) -> None:
    """Print the parameters that best fit measured values, with standard errors, as CSV."""
    values = read_settings(settings)
    from fktorch.estimators.calibration import calibrate
    from fktorch.io.checkpoint import load
    from fktorch.io.points.family import read_measurements

    solution = load(checkpoint)
    points, measured, stderr, known = read_measurements(data, *_inputs(solution, values))
    noise = "estimated from the fit, as no column is named stderr" if stderr is None else "stderr"
    say(f"{len(measured)} values; known parameters: {', '.join(known) or 'none'}; noise: {noise}")
    found = calibrate(solution, points, measured, stderr, known=known)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["parameter", "value", "stderr"])
    writer.writerows([name, repr(value), f"{error:.3g}"] for name, (value, error) in found.items())


def measure(
    checkpoint: Checkpoint,
    of: Annotated[
        list[str] | None, option("FORMULA", "Also integrate this, of u, grad and the position.")
    ] = None,
    time: Times = None,
    settings: Settings = None,
) -> None:
    """Print a solution's volume, mean, extremes and heat flows with their errors, as CSV."""
    from fktorch.io.checkpoint import load

    solution = load(checkpoint)
    times = solution.checked_times(time)
    tables = solution.measure(of or (), time=time or None, parameters=read_settings(settings))
    several, writer = len(times) > 1, csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["t"] * several + ["quantity", "value", "error"])
    for moment, found in zip(times, tables if time else [tables], strict=True):
        for name in (name for name in ("min", "max") if found[name].at):
            place = ", ".join(f"{x + 0:.6g}" for x in found[name].at)
            say(f"the {name} is at ({place})" + (f" at t = {moment:g}" if several else ""))
        # Names and formulas stand within brackets, so no spreadsheet takes one for its own formula.
        writer.writerows(
            [repr(moment)] * several + [name, repr(value), f"{error:.3g}"]
            for name, (value, error, _) in found.items()
        )


def plot(
    checkpoint: Checkpoint,
    out: Annotated[Path, option("FILE.png", "The picture to write.")],
    time: Times = None,
    settings: Settings = None,
) -> None:
    """Draw a trained solution, and its error if that is known."""
    from fktorch.io.checkpoint import load
    from fktorch.io.results.plot import save_plot

    save_plot(load(checkpoint).at(**read_settings(settings)), out, time=time)
    say(f"wrote {out}")


def export(
    checkpoint: Checkpoint,
    out: Annotated[Path, option("FILE", "The file to write: .vtu, .pvd, .npz or .pt2.")],
    resolution: Annotated[int | None, option("N", "Grid points along the longest side.")] = None,
    time: Times = None,
    settings: Settings = None,
) -> None:
    """Write a trained solution for ParaView, NumPy or plain PyTorch."""
    check_counts(2, resolution=resolution)
    from fktorch.io.checkpoint import load
    from fktorch.io.results.export import export

    contents = export(load(checkpoint).at(**read_settings(settings)), out, resolution, time=time)
    series = out.suffix.lower() == ".vtu" and len(time or ()) > 1
    say(f"wrote {out.with_suffix('.pvd') if series else out}: {contents}")


def _inputs(solution: "Solution", values: dict[str, Any]) -> tuple[Any, ...]:
    """What a reader of its points needs to know."""
    from fktorch.problems.parameters import chosen_values

    frame, parameters = solution.frame, solution.problem.get("parameters") or {}
    return frame.dim, frame.horizon is not None, parameters, chosen_values(parameters, values)
