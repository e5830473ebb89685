"""`solve`: choose the parts, and hand them to a Lightning Trainer."""

import math
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy
from torch import nn

from fktorch import parallel
from fktorch.errors import AccuracyWarning, InputError, check_count, check_positive
from fktorch.io.checkpoint import KEY
from fktorch.models.registry import build_model, describe_model
from fktorch.models.solution import Solution
from fktorch.problems.problem import Problem
from fktorch.training.defaults import choose_plan
from fktorch.training.display import Display
from fktorch.training.folder import RunFolder
from fktorch.training.launch import join, on_first_rank, quiet_lightning
from fktorch.training.module import TRAINING_KEY, TDModule, check_same_problem
from fktorch.training.plan import Plan
from fktorch.training.survival import AtomicIO, Survival
from fktorch.walks.euler import Euler
from fktorch.walks.spheres import Spheres

SECONDS = 30.0
SECONDS_WITH_TOL = 300.0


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
    seed: int = 0,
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
        out: A folder for last.ckpt, TensorBoard events, summary.json and solution.png.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`.
        save_every: Seconds between checkpoints.
        devices: Processes to train in. Each runs the calling script from its start.
        accelerator: Lightning's name for the kind of device.
        verbose: Print the choices and a progress bar on standard error.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            "solve takes an fk.Problem; read a file or a built-in one with fk.load_problem"
        )
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need `out`, the run's folder")
    limits = {"steps": steps, "seconds": seconds, "exits": exits, "tol": tol}
    for name, limit in limits.items():
        if limit is not None:
            (check_positive if name in ("seconds", "tol") else check_count)(name, limit)
    check_count("seed", seed, 0)
    _ = problem.scaled
    folder = None if out is None else RunFolder(Path(out))
    devices, nodes = join(devices, accelerator)

    def say(line: str) -> None:
        if verbose and parallel.rank() == 0:
            print(line, file=sys.stderr, flush=True)

    asked = {
        "model": model if not isinstance(model, nn.Module) else type(model).__name__,
        "degree": degree,
        "stepper": stepper and repr(stepper),
        "seed": seed or None,
    }
    saved = on_first_rank(lambda: folder and folder.open(resume, overwrite))
    if saved:
        plan, settings = _resumed(saved, problem, model, asked, limits)
        say(f"resuming at step {saved[TRAINING_KEY]['budget']['steps']}")
    else:
        plan, settings = _fresh(problem, model, degree, stepper, seed, limits, say)
        settings["asked"] = asked
    seed = settings["asked"]["seed"] or 0
    module = TDModule(problem, plan.model, **settings["limits"], seed=seed)
    module.notes = {"choices": plan.lines(), "settings": settings}
    module.budget.seconds = settings["trial_seconds"]
    for name, line in plan.lines().items():
        say(f"{name}: {line}")

    callbacks: list[Callback] = [Display()] if verbose else []
    logger: Any = False
    if folder is not None:
        on_first_rank(lambda: folder.clear(bool(saved)))
        callbacks.append(Survival(folder.checkpoint, save_every))
        # Events after the checkpoint are about to be written again.
        purge = saved and saved[TRAINING_KEY]["budget"]["steps"] + 1
        logger = TensorBoardLogger(
            folder.path,
            name="",
            version="",
            default_hp_metric=False,
            purge_step=purge,
            flush_secs=5,
        )
        logger.log_hyperparams(plan.lines())
    with quiet_lightning():
        trainer = Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=nodes,
            strategy=DDPStrategy(broadcast_buffers=False) if devices * nodes > 1 else "auto",
            max_epochs=-1,
            logger=logger,
            callbacks=callbacks,
            plugins=[AtomicIO()],
            enable_checkpointing=folder is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(
                module,
                datamodule=plan.data(problem, seed),
                ckpt_path=folder.checkpoint if folder and saved else None,
            )
        finally:
            for callback in callbacks:
                if isinstance(callback, Survival):
                    callback.restore_signals()
    solution = module.solution()
    if parallel.rank() == 0:
        if folder is not None:
            folder.finish(solution, problem)
        _warn(solution.summary)
    return solution


def _fresh(
    problem: Problem,
    model: str | nn.Module | None,
    degree: int | None,
    stepper: Euler | Spheres | None,
    seed: int,
    limits: dict[str, Any],
    say: Callable[[str], None],
) -> tuple[Plan, dict[str, Any]]:
    """A new run's plan, and the settings that a resumed run needs."""
    counted = limits["steps"] or limits["exits"]
    if limits["exits"] and isinstance(stepper := stepper or Euler(), Spheres):
        raise InputError("sphere walkers are respawned before they exit; give steps or seconds")
    seconds = limits["seconds"] or (
        None if counted else SECONDS_WITH_TOL if limits["tol"] else SECONDS
    )
    started, chosen = time.perf_counter(), []

    def choose() -> tuple[dict[str, Any], dict[str, Any], float]:
        chosen.append(
            choose_plan(
                problem,
                model,
                degree,
                stepper,
                tol=limits["tol"],
                seconds=seconds or math.inf,
                seed=seed,
                say=say,
            )
        )
        return chosen[0].describe(), describe_model(chosen[0].model), time.perf_counter() - started

    description, built, spent = on_first_rank(choose)
    plan = (
        chosen[0]
        if chosen
        else Plan.rebuild(
            description,
            model if isinstance(model, nn.Module) else build_model(built, problem.scaled.frame),
        )
    )
    limits = limits | {"seconds": seconds, "steps": limits["steps"] or plan.steps}
    return plan, {"plan": description, "limits": limits, "trial_seconds": spent}


def _resumed(
    saved: dict[str, Any],
    problem: Problem,
    model: str | nn.Module | None,
    asked: dict[str, Any],
    limits: dict[str, Any],
) -> tuple[Plan, dict[str, Any]]:
    """The saved run's plan and settings. Only its limits may change."""
    settings = saved.get(TRAINING_KEY, {}).get("notes", {}).get("settings")
    if settings is None:
        raise InputError(
            "last.ckpt was not written by `train` or `solve`, so they cannot resume it"
        )
    check_same_problem(saved, problem)
    for name, value in asked.items():
        if value is not None and value != settings["asked"][name]:
            was = settings["asked"][name] or "left to its default"
            raise InputError(f"{name} cannot change on resuming: it was {was}, and is now {value}")
    if not isinstance(model, nn.Module):
        model = build_model(saved[KEY]["model"], problem.scaled.frame)
    plan = Plan.rebuild(settings["plan"], model)
    if limits["steps"] or limits["seconds"] or limits["exits"]:
        settings["limits"] = limits | {"steps": limits["steps"] or plan.steps}
    elif limits["tol"]:
        settings["limits"] |= {"tol": limits["tol"]}
    return plan, settings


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
