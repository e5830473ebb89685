"""`fktorch train`."""

import math
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fktorch.cli import options
from fktorch.cli.console import say, stoppable
from fktorch.cli.options import flag, option
from fktorch.errors import AccuracyWarning, InputError, check_choice, counted
from fktorch.processes.signals import Signals


@options.with_walk
def train(
    problem: options.ProblemName,
    out: Annotated[Path, option("DIR", "The folder for the checkpoint, logs and picture.")],
    model: Annotated[str | None, option("NAME", "chebyshev or mlp.")] = None,
    degree: Annotated[int | None, option("N", "The Chebyshev model's total degree.")] = None,
    steps: Annotated[int | None, option("N", "Stop after this many steps.")] = None,
    seconds: Annotated[float | None, option("S", "Train for at most this long.")] = None,
    exits: Annotated[int | None, option("N", "Stop after this many walkers have exited.")] = None,
    tol: Annotated[float | None, option("E", "Stop at this estimated relative L2 error.")] = None,
    resume: Annotated[bool, flag("--resume", "Continue the run in DIR, if there is one.")] = False,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the run in DIR.")] = False,
    save_every: Annotated[float, option("S", "Seconds between checkpoints.")] = 5.0,
    devices: options.Devices = None,
    *,
    walk: dict[str, Any],
    seed: Annotated[int | None, option("N", "Fixes the random numbers; 0 by default.")] = None,
    threads: options.Threads = None,
    update: Annotated[
        str | None, option("NAME", "gauss-newton, soap, least-squares or energy.")
    ] = None,
    estimate_seconds: Annotated[
        float | None, option("S", "The most that the error estimate may take; 0 skips it.")
    ] = None,
    settings: options.Settings = None,
    accelerator: Annotated[str, option("NAME", "cpu, cuda or auto.")] = "cpu",
    method: Annotated[
        str | None, option("NAME", "polynomial, elements, galerkin, lattice, network or members.")
    ] = None,
    start: Annotated[
        Path | None, Option("--from", metavar="CHECKPOINT", help="Start at an earlier solution.")
    ] = None,
) -> None:
    """Train a solution, and estimate its error.

    Whatever is left out is chosen from the problem, and printed.
    """
    options.check_counts(steps=steps, exits=exits, devices=devices, threads=threads)
    options.check_counts(0, degree=degree, seed=seed)
    options.check_positives(seconds=seconds, tol=tol, save_every=save_every or None)
    if not 0 <= (estimate_seconds or 0) < math.inf:
        raise InputError(f"--estimate-seconds must be 0 or more, not {estimate_seconds}")
    if model is not None:
        check_choice("--model", model, ("chebyshev", "mlp"))
    if update is not None:
        check_choice("--update", update, ("gauss-newton", "soap", "least-squares", "energy"))
    if model == "mlp" and degree is not None:
        raise InputError("--degree is for the chebyshev model; leave out either it or --model mlp")
    rule = options.choose_stepper(**walk)
    values = options.read_settings(settings, ranges=True)
    with Signals():
        options.share_cores(threads, devices)
        from fktorch.io.problem.file import read_problem
        from fktorch.training.running.folder import RunFolder

        # `solve` checks these too, but importing it takes seconds.
        stated, folder = read_problem(problem, values), RunFolder(out)
        scaled = stated.scaled
        if rule is not None and rule.exits:
            rule.resolved(scaled)
        if not options.several_processes(None):  # or the other ranks would wait for this one
            folder.check(resume, overwrite)
        quoted = f'"{out}"' if sys.platform == "win32" else shlex.quote(str(out))
        say(f"to watch: tensorboard --logdir {quoted}")
        from fktorch.io.checkpoint import load
        from fktorch.models.concerns import final_concern
        from fktorch.training.solve import solve

    with stoppable(folder.checkpoint, overwrite), warnings.catch_warnings():
        earlier = None if start is None else load(start)
        # The warning of a poor result is to be the last line.
        warnings.filterwarnings("ignore", category=AccuracyWarning, module=__name__)
        solution = solve(
            stated,
            model=model,
            degree=degree,
            stepper=rule,
            steps=steps,
            seconds=seconds,
            exits=exits,
            tol=tol,
            seed=seed,
            out=out,
            resume=resume,
            overwrite=overwrite,
            save_every=save_every,
            devices=devices,
            accelerator=accelerator,
            verbose=True,
            update=update,
            estimate_seconds=estimate_seconds,
            method=method,
            start=earlier,
        )
    summary = solution.summary
    for note in summary.get("notes", ()):
        say(f"note: {note}")
    say(f"trained {counted(summary['steps'], 'step')} in {summary['seconds']:.1f} s")
    say(f"model: {summary['choices']['model']}")
    written = filter(Path.exists, [folder.checkpoint, folder.summary, folder.picture])
    say(f"wrote {', '.join(map(str, written))}")
    for line in findings(summary):
        say(line)
    message = final_concern(summary)
    say(f"warning: {message}. In full: {verdict(summary)}" if message else verdict(summary))


def findings(summary: Mapping[str, Any]) -> Iterator[str]:
    """What was found from any data."""
    for name, own in {**summary.get("constants", {}), **summary.get("fields", {})}.items():
        stderr = own["stderr"]
        if "value" in own:
            error = "not determined" if stderr is None else f"standard error {stderr:.2g}"
            line = f"{name} = {own['value']:.6g} ({error})"
        elif stderr is None:
            line = f"{name}: only its level has been sought so far"
        else:
            line = (
                f"{name}: standard error about {stderr:.1%}, varying over about {own['length']:.3g}"
            )
        yield line + (f"; true error {own['true_error']:.1e}" if "true_error" in own else "")
    for name, noise in summary.get("noise", {}).items():
        yield f"noise in {name}: {noise:.2g}"


def verdict(summary: Mapping[str, Any]) -> str:
    """The run's last line: how good the solution is, and how well that is known."""
    estimate, note = summary["estimated_error"], summary.get("estimate_note")
    if estimate is None:
        parts = [note or "no error estimate is possible"]
    else:
        low, high = summary["estimated_error_interval"]
        spread = f"95% interval {low:.1e} to {high:.1e}"
        if summary.get("estimate_by_fit"):
            spread = f"likely between {low:.1e} and {high:.1e}"
        elif not low:
            spread = f"at the noise level of the estimate, so an upper bound: at most {high:.1e}"
        parts = [f"estimated error {estimate:.1e} (relative L2; {spread})", *filter(None, [note])]
    share = summary.get("estimated_error_of_variation")
    if share is not None:
        whose = "the" if "estimated_errors" in summary else "u's"
        parts.insert(1, f"{share:.1e} of {whose} variation")
    each = summary.get("estimated_errors", {})
    if len(each) > 1:
        parts.insert(1, _by_name(each))
    if summary.get("error") is not None:
        each = summary.get("errors", {})
        parts.append(
            f"true error {summary['error']:.1e}" + (f" ({_by_name(each)})" if len(each) > 1 else "")
        )
    if "tol_met" in summary:
        parts.append(f"--tol {summary['tol']:g} was {'met' if summary['tol_met'] else 'NOT met'}")
    return "; ".join(parts)


def _by_name(errors: Mapping[str, float]) -> str:
    return ", ".join(f"{error:.1e} in {name}" for name, error in errors.items())
