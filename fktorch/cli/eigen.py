"""`fktorch eigen`."""

import sys
from pathlib import Path
from typing import Annotated

from fktorch.cli import options
from fktorch.cli.console import say, stoppable
from fktorch.cli.options import flag, option
from fktorch.processes.signals import Signals


def eigen(
    problem: options.ProblemName,
    out: Annotated[Path, option("DIR", "The folder for the modes' checkpoints and picture.")],
    count: Annotated[
        int | None, option("K", "How many; by default 3, and 1 above three dimensions.")
    ] = None,
    seconds: Annotated[float | None, option("S", "How long it may take; 30 by default.")] = None,
    seed: Annotated[int | None, option("N", "Fixes the random numbers; 0 by default.")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the modes in DIR.")] = False,
    threads: options.Threads = None,
    settings: options.Settings = None,
    steps: Annotated[int | None, option("N", "Stop after this many steps.")] = None,
    resume: Annotated[bool, flag("--resume", "Continue the run in DIR, if there is one.")] = False,
) -> None:
    """Print the lowest eigenvalues with their errors, as CSV, and save the modes."""
    options.check_counts(count=count, threads=threads, steps=steps)
    options.check_counts(0, seed=seed)
    options.check_positives(seconds=seconds)
    values = options.read_settings(settings)
    with Signals():
        options.share_cores(threads, None)
        from fktorch.io.problem.file import read_problem
        from fktorch.training.running.folder import RunFolder

        stated, folder = read_problem(problem, values), RunFolder(out, modes=True)
        folder.check(resume, overwrite)  # `eigen` checks it too, but importing that takes seconds.
        from fktorch.training.eigen import eigen

    with stoppable(folder.checkpoint, overwrite):
        found = eigen(
            stated,
            count,
            seconds=seconds,
            seed=seed,
            verbose=True,
            steps=steps,
            out=out,
            resume=resume,
            overwrite=overwrite,
        )
    sys.stdout.write(found.table())
    last = f" to mode-{len(found.modes)}.ckpt" if len(found.modes) > 1 else ""
    say(f"wrote {out / 'mode-1.ckpt'}{last}, {out / 'eigenvalues.csv'} and {out / 'modes.png'}")
