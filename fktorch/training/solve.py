"""`solve`: choose the parts, and hand them to a Lightning Trainer."""

import os
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lightning import Callback
from torch import nn

from fktorch.errors import AccuracyWarning, InputError, check_positive
from fktorch.io.checkpoint import KEY
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.processes.launch import join, shared_threads
from fktorch.processes.signals import Signals
from fktorch.training.module import TDModule
from fktorch.training.planning.request import Request
from fktorch.training.running.display import Display
from fktorch.training.running.fit import fit
from fktorch.training.running.folder import RunFolder
from fktorch.training.running.survival import RunIO, Survival
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres


def solve(
    problem: Problem,
    *,
    model: str | nn.Module | None = None,
    degree: int | None = None,
    stepper: Euler | Spheres | None = None,
    steps: int | None = None,
    seconds: float | None = None,
    exits: int | None = None,
    tol: float | None = None,
    seed: int | None = None,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    save_every: float = 5.0,
    devices: int | None = None,
    accelerator: str = "cpu",
    verbose: bool = False,
) -> Solution:
    """Train a solution. Whatever is left out is chosen from the problem.

    Args:
        model: "chebyshev", "mlp" or an nn.Module from [B, D] to [B] (see `TDModule`).
        degree: The Chebyshev model's total degree.
        stepper: `Euler(...)` or `Spheres(...)`.
        steps: Take exactly this many steps; with `seed` that fixes the result to the last bit.
        seconds: Train for at most this long; by default 30, or 300 with `tol`.
        exits: With Euler steps, stop after this many walkers have exited.
        tol: Stop once the estimated relative L2 error is below this; warn if it never is.
        seed: 0 by default; a resumed run keeps its own.
        out: A folder for last.ckpt, TensorBoard events, summary.json and solution.png.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`.
        save_every: Seconds between checkpoints.
        devices: Processes to train in. Each runs the calling script from its start.
        accelerator: Lightning's name for the kind of device.
        verbose: Print the choices and a progress bar on standard error.
    """
    request = Request(
        problem, model, degree, stepper, seed, steps=steps, seconds=seconds, exits=exits, tol=tol
    )
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need `out`, the run's folder")
    if save_every != 0:
        check_positive("save_every", save_every)
    folder = None if out is None else RunFolder(Path(out))
    devices = join(devices, accelerator)
    task = problem.describe() | request.asked | request.limits
    parallel.check_agreement(task | {"out": out is None})

    def say(line: str) -> None:
        if verbose and parallel.rank() == 0:
            print(line, file=sys.stderr, flush=True)

    with Signals(deferred=True) as signals, shared_threads(devices), ExitStack() as stack:
        saved = parallel.on_first_rank(
            lambda: stack.enter_context(folder.open(resume, overwrite)) if folder else None
        )
        plan, settings = request.resumed(saved) if saved else request.fresh(signals, say)
        seed = int(settings["asked"]["seed"])
        module = TDModule(problem, plan.model, **settings["limits"], seed=seed)
        module.notes = {"choices": plan.lines(), "settings": settings}
        module.budget.prelude = settings["trial_seconds"]
        for name, line in plan.lines().items():
            say(f"{name}: {line}")

        if saved and _is_finished(module, saved):
            say(f"the run had already finished, at step {module.budget.steps}")
            solution = module.solution()
            solution.summary = saved[KEY]["summary"]
        else:
            if saved:
                say(f"resuming at step {module.budget.steps}")
            store = RunIO(folder, saved, plan.lines()) if folder else None
            callbacks: list[Callback] = [Display()] if verbose else []
            callbacks.append(Survival(signals, store, save_every))
            fit(module, plan.data(problem, seed), callbacks, store, devices, accelerator)
            solution = module.solution()

        def finish() -> None:
            with signals.at_once():
                if folder:
                    folder.finish(solution, problem)

        parallel.on_first_rank(finish)
    if parallel.rank() == 0:
        _warn(solution.summary)
    return solution


def _is_finished(module: TDModule, saved: dict[str, Any]) -> bool:
    """Whether the saved run, which is loaded into `module`, has nothing left to do or measure."""
    module.on_load_checkpoint(saved)
    summary = saved[KEY]["summary"]
    measured = summary["estimated_error"] is not None or "estimate_note" in summary
    spent = module.budget.progress >= 1
    if module.tol is None:
        return measured and spent
    return summary.get("tol") == module.tol and (spent or summary["tol_met"])


def _warn(summary: dict[str, Any]) -> None:
    error = summary["estimated_error"]
    if summary.get("tol_met") is False:
        message = (
            f"the tolerance {summary['tol']:g} was not met: the estimated error is {error:.1e}"
        )
    elif error is not None and not error < 0.1:
        message = f"the solution is poor: its estimated error is {error:.1e}; train for longer"
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)
