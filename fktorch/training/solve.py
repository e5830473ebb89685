"""`solve`: a plan, a Lightning Trainer and a folder."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn

from fktorch.errors import InputError, check_positive
from fktorch.models.identified import solution_of
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.processes import parallel
from fktorch.processes.launch import join, shared_threads
from fktorch.processes.signals import Signals
from fktorch.storage.migration import KEY
from fktorch.training.accelerators import choose_accelerator
from fktorch.training.module import TDModule
from fktorch.training.plan import Plan
from fktorch.training.report import warn_if_poor
from fktorch.training.request import Request
from fktorch.training.running.folder import RunFolder
from fktorch.training.running.run import Run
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
    method: str | None = None,
    start: Solution | str | os.PathLike | None = None,
) -> Solution:
    """Train a solution: `plan`, a Trainer and a folder. See `plan` for the other arguments.

    Args:
        out: A folder for last.ckpt, TensorBoard events, summary.json and solution.png.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`.
        save_every: Seconds between checkpoints.
        devices: Processes to train in. Each runs the calling script from its start.
        accelerator: "cpu", "cuda" or "auto". Sparse fits and error estimates always run on the CPU.
        verbose: Print the methods, their stages and a progress bar on standard error.
    """
    options: Any = {"model": model, "degree": degree, "stepper": stepper, "update": update}
    options |= {
        "method": method,
        "start": start,
        "seed": seed,
        "estimate_seconds": estimate_seconds,
    }
    with torch.inference_mode(False):  # It copies the user's model.
        request = Request(problem, **options, steps=steps, seconds=seconds, exits=exits, tol=tol)
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need `out`, the run's folder")
    if save_every != 0:
        check_positive("save_every", save_every)
    folder = None if out is None else RunFolder(Path(out))
    accelerator = choose_accelerator(accelerator, devices)
    devices = join(devices, accelerator)
    task = problem.describe() | request.asked | request.limits
    parallel.check_agreement(task | {"out": out is None})

    with (
        torch.inference_mode(False),
        Signals(deferred=True) as signals,
        shared_threads(devices),
        ExitStack() as stack,
    ):
        saved = parallel.on_first_rank(
            lambda: stack.enter_context(folder.open(resume, overwrite)) if folder else None
        )
        run = Run(signals, folder, saved, verbose, save_every)
        plan = Plan.resumed(request, verbose, saved) if saved else Plan.fresh(request, verbose)
        for line in plan.lines():
            run.say(line)
        module = plan.module()
        if run.resume(module):
            run.fit(module, plan.data(), plan.callbacks(warn=False), devices, accelerator)
            solution = module.solution()
        else:
            assert saved is not None
            solution = _saved_solution(module, saved[KEY])

        def finish() -> None:
            with signals.at_once():
                if folder:
                    folder.finish(solution, problem)

        parallel.on_first_rank(finish)
    if parallel.rank() == 0:
        warn_if_poor(solution.summary)
    return solution


def _saved_solution(module: TDModule, entry: dict[str, Any]) -> Solution:
    value, problem = module.ladder.method.rebuilt(entry).frozen(), module.ladder.problem
    scaled, parts = problem.scaled, (entry["problem"], entry["summary"])
    return solution_of(
        value, scaled.frame, problem.domain, *parts, scaled.probes[:32].clone(), problem
    )
