"""`solve`: a plan, a Lightning Trainer and a folder."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fktorch.errors import InputError, check_positive
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.processes.launch import join, shared_threads
from fktorch.processes.signals import Signals
from fktorch.storage.archive import KEY
from fktorch.training.accelerators import choose_accelerator
from fktorch.training.drafts import DRAFT_KEY, Drafts, take_up
from fktorch.training.module import TDModule
from fktorch.training.planning.plan import Plan
from fktorch.training.planning.request import Request
from fktorch.training.report import warn_if_poor
from fktorch.training.running.checkpointing import RunCheckpoint, RunIO
from fktorch.training.running.fit import fit
from fktorch.training.running.folder import RunFolder
from fktorch.walks.stepper import Stepper


def solve(
    problem: Problem,
    *,
    model: str | nn.Module | None = None,
    degree: int | None = None,
    stepper: Stepper | None = None,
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
    update: str | None = None,
    estimate_seconds: float | None = None,
) -> Solution:
    """Train a solution: `plan`, a Trainer and a folder. See `plan` for the other arguments.

    Args:
        out: A folder for last.ckpt, TensorBoard events, summary.json and solution.png.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`.
        save_every: Seconds between checkpoints.
        devices: Processes to train in. Each runs the calling script from its start.
        accelerator: "cpu", "cuda" or "auto". Trial fits, sparse fits and the error estimate
            always run on the CPU.
        verbose: Print the choices and a progress bar on standard error.
    """
    limits = {"steps": steps, "seconds": seconds, "exits": exits, "tol": tol}
    with torch.inference_mode(False):  # It copies the user's model.
        request = Request(problem, model, degree, stepper, update, seed, estimate_seconds, **limits)
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need `out`, the run's folder")
    if save_every != 0:
        check_positive("save_every", save_every)
    folder = None if out is None else RunFolder(Path(out))
    accelerator = choose_accelerator(accelerator, devices)
    devices = join(devices, accelerator)
    task = problem.describe() | request.asked | request.limits
    parallel.check_agreement(task | {"out": out is None})

    def say(line: str) -> None:
        if verbose and parallel.rank() == 0:
            print(line, file=sys.stderr, flush=True)

    with (
        torch.inference_mode(False),
        Signals(deferred=True) as signals,
        shared_threads(devices),
        ExitStack() as stack,
    ):
        saved = parallel.on_first_rank(
            lambda: stack.enter_context(folder.open(resume, overwrite)) if folder else None
        )
        if folder and saved and DRAFT_KEY in saved:
            take_up(saved, request)
            saved, folder.draft = None, parallel.rank() == 0
        if saved:
            plan = Plan.resumed(request, verbose, saved)
        else:
            plan = Plan.fresh(
                request, verbose, signals.at_once, Drafts(folder, request) if folder else None
            )
        module = plan.module()
        for name, line in module.notes["choices"].items():
            say(f"{name}: {line}")
        if accelerator != "cpu" and not module.update.any_device:
            accelerator = "cpu"
            say("note: this model's fit runs on the CPU")
        if blind_spot := problem.scaled.survey.blind_spot():
            say(f"note: {blind_spot}")

        if saved and _is_finished(module, saved):
            say(f"the run had already finished, at step {module.budget.steps}")
            solution = module.solution()
            solution.summary = saved[KEY]["summary"]
        else:
            if saved:
                say(f"resuming at step {module.budget.steps}")
            store = RunIO(folder, saved) if folder else None
            callbacks = [*plan.callbacks(warn=False), RunCheckpoint(signals, store, save_every)]
            fit(module, plan.data(), callbacks, store, devices, accelerator)
            module.budget.interrupted = bool
            solution = module.solution()

        def finish() -> None:
            with signals.at_once():
                if folder:
                    folder.finish(solution, problem)

        parallel.on_first_rank(finish)
    if parallel.rank() == 0:
        warn_if_poor(solution.summary)
    return solution


def _is_finished(module: TDModule, saved: dict[str, Any]) -> bool:
    """Whether the saved run, which is loaded into `module`, has nothing left to do or measure."""
    module.on_load_checkpoint(saved)
    summary = saved[KEY]["summary"]
    measured = summary["estimated_error"] is not None or "estimate_note" in summary
    if summary.get("estimate_skipped") and module.validation:
        measured = module.validation.seconds == 0
    spent = module.budget.progress >= 1
    if module.tol is None:
        return measured and spent
    return summary.get("tol") == module.tol and (spent or summary["tol_met"])
