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
    of: Annotated[
        list[str] | None, option("FORMULA", "Add a formula of the unknowns; may be repeated.")
    ] = None,
) -> None:
    """Print a trained solution's values at points, as CSV."""
    values = read_settings(settings)
    import torch

    from fktorch.estimators.derivatives import column_label, columns_of, derivatives
    from fktorch.io.checkpoint import load
    from fktorch.io.inputs import read_inputs
    from fktorch.measures.system import entries_of
    from fktorch.storage.points.file import write_table

    solution = load(checkpoint)
    frame = solution.frame
    asked = ([name.strip() for name in text.split(",")] for text in derivative or ())
    wanted = {tuple(columns_of(solution, names)): names for names in asked}
    where = read_inputs(points, *_inputs(solution, values))

    def named(form: str, found: Any) -> dict[str, Any]:
        columns = found.reshape(len(where), len(solution.columns)).T
        return dict(zip(map(form.format, solution.columns), columns, strict=True))

    table = named("{}", solution(where))
    with warnings.catch_warnings():  # The values have told of points outside.
        warnings.filterwarnings("ignore", r"\d+ of \d+ points lie")
        if solution.controls:
            table |= zip(solution.controls.columns, solution.policy(where).T, strict=True)
        if error:
            table |= named("{}_error", solution.error(where))
        for formula in of or ():
            found = solution.evaluate(formula, where)
            found = torch.view_as_real(found) if found.is_complex() else found
            suffixes = entries_of(solution.words().read("of", formula))
            # Within brackets, so that no spreadsheet takes it for its own formula.
            text = formula.strip()
            label = text if text.isidentifier() else f"[{text}]"
            columns = found.reshape(len(where), len(suffixes)).T
            table |= {label + suffix: own for suffix, own in zip(suffixes, columns, strict=True)}
    if gradient:
        slopes = solution.gradient(where).reshape(len(where), len(solution.columns), frame.dim)
        for name, rows in zip(solution.columns, slopes.permute(1, 2, 0), strict=True):
            table |= {f"d{name}_d{x}": own for x, own in zip(frame.columns, rows, strict=False)}
    slopes_of = derivatives(solution, where, list(wanted.values())) if wanted else []
    for orders, (value, errors) in zip(wanted, slopes_of, strict=True):
        table |= named(form := column_label(frame, orders, "{}"), value)
        for label, misses in named(form, errors).items():
            misses = misses[misses.isfinite()]
            if len(misses):
                usual, most = f"{misses.median():.1e}", f"{misses.max():.1e}"
                say(
                    f"{label}: its error is about {usual}"
                    + (f", and up to {most}" if most != usual else "")
                )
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
    from fktorch.io.inputs import read_measurements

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
        list[str] | None, option("FORMULA", "Also integrate this formula of the unknowns.")
    ] = None,
    time: Times = None,
    settings: Settings = None,
    over: Annotated[
        list[str] | None, option("NAME", "Integrate --of over this named wall; may be repeated.")
    ] = None,
) -> None:
    """Print a solution's volume, mean, extremes and heat flows with their errors, as CSV."""
    from fktorch.io.checkpoint import load

    solution = load(checkpoint)
    times = solution.checked_times(time)
    values = read_settings(settings)
    tables = solution.measure(of or (), time=time or None, parameters=values, over=over or ())
    several, writer = len(times) > 1, csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow((["t"] if several else []) + ["quantity", "value", "error"])
    for moment, found in zip(times, tables if time else [tables], strict=True):
        for name in (name for name in found if found[name].at):
            place = ", ".join(f"{x + 0:.6g}" for x in found[name].at)
            say(f"the {name} is at ({place})" + (f" at t = {moment:g}" if several else ""))
        # Names and formulas stand within brackets, so no spreadsheet takes one for its own formula.
        writer.writerows(
            ([repr(moment)] if several else []) + [name, repr(value), f"{error:.3g}"]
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
