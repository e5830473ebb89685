"""`fktorch eigen`."""

import re
import sys
from pathlib import Path
from typing import Annotated

from fktorch.cli import options
from fktorch.cli.console import say
from fktorch.cli.options import flag, option
from fktorch.errors import InputError


def eigen(
    problem: options.ProblemName,
    out: Annotated[Path, option("DIR", "The folder for the modes' checkpoints and picture.")],
    count: Annotated[
        int | None, option("K", "How many; by default 3, and 1 above three dimensions.")
    ] = None,
    seconds: Annotated[
        float | None, option("S", "About how long it may take; 30 by default.")
    ] = None,
    seed: Annotated[int, option("N", "Fixes the random numbers.")] = 0,
    overwrite: Annotated[bool, flag("--overwrite", "Replace the modes in DIR.")] = False,
    threads: options.Threads = 1,
    settings: options.Settings = None,
) -> None:
    """Print the lowest eigenvalues with their errors, as CSV, and save the modes."""
    options.check_counts(count=count, threads=threads)
    options.check_counts(0, seed=seed)
    options.check_positives(seconds=seconds)
    values = options.read_settings(settings)
    options.use_threads(threads, None)
    from fktorch.io.problem.file import read_problem
    from fktorch.storage.files import check_writable, replacing

    stated = read_problem(problem, values)
    check_writable(out)
    ours = r"mode-[0-9]+\.ckpt|modes\.png|eigenvalues\.csv"
    earlier = sorted(path for path in out.iterdir() if re.fullmatch(ours, path.name))
    if folders := [path for path in earlier if path.is_dir()]:
        raise InputError(f"cannot write {folders[0]}: it is a folder; move it")
    if earlier and not overwrite:
        raise InputError(
            f"{out} already holds modes ({earlier[0].name}); replace them with --overwrite, or "
            "choose another folder"
        )
    from fktorch.io.results.plot_modes import save_modes
    from fktorch.training.eigen import eigen

    found = eigen(stated, count, seconds=seconds, seed=seed, verbose=True)
    pairs = enumerate(zip(found.eigenvalues.tolist(), found.errors.tolist(), strict=True), 1)
    table = "index,eigenvalue,error\n" + "".join(f"{n},{v!r},{e:.3g}\n" for n, (v, e) in pairs)
    written = [out / f"mode-{number}.ckpt" for number in range(1, len(found.modes) + 1)]
    for mode, path in zip(found.modes, written, strict=True):
        mode.save(path)
    with replacing(csv := out / "eigenvalues.csv") as partial:
        partial.write_text(table, encoding="utf-8")
    save_modes(found.modes, picture := out / "modes.png")
    for path in set(earlier) - {*written, csv, picture}:
        path.unlink()
    sys.stdout.write(table)
    say(f"wrote {written[0]}{f' to {written[-1].name}' * (len(written) > 1)}, {csv} and {picture}")
