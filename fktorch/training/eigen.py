"""`eigen`: the lowest eigenvalues of a problem's operator, and their modes."""

import os
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fktorch.descriptions import differences
from fktorch.errors import InputError, check_count, counted, dispensable, warn
from fktorch.models.concerns import concern
from fktorch.models.solution import Solution
from fktorch.problems.body import MOST_DIMENSIONS
from fktorch.problems.eigenproblem import check_eigenproblem, solved_by_mode
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.processes.signals import Signals
from fktorch.storage.files import replacing
from fktorch.storage.migration import TRAINING_KEY
from fktorch.training.data import StageData
from fktorch.training.entries import entries
from fktorch.training.ladder import Ladder
from fktorch.training.methods.modes.eigenpair import Eigenpair
from fktorch.training.methods.modes.method import Modes
from fktorch.training.module import TDModule
from fktorch.training.report import Report
from fktorch.training.running.display import Display
from fktorch.training.running.folder import RunFolder
from fktorch.training.running.run import Run

_SECONDS = 30.0
_MOST_MODES = 100
#: What each mode's summary takes from that of the run.
_OF_THE_RUN = ("steps", "seconds", "ended_by", "choices", "settings", "stages", "notes")
_ROUGH = "its eigenvalue may be over 5% off; go on with `resume` and a larger `seconds`"


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The lowest eigenvalues, each as often as it is repeated.

    Attributes:
        eigenvalues: [K] float64, from the lowest up.
        errors: [K] the most that each should be off.
        modes: A solution of mean square 1 for each.
    """

    eigenvalues: Tensor
    errors: Tensor
    modes: list[Solution]

    def table(self) -> str:
        """As CSV."""
        pairs = enumerate(zip(self.eigenvalues.tolist(), self.errors.tolist(), strict=True), 1)
        return "index,eigenvalue,error\n" + "".join(f"{n},{v!r},{e:.3g}\n" for n, (v, e) in pairs)

    def __repr__(self) -> str:
        pairs = zip(self.eigenvalues.tolist(), self.errors.tolist(), strict=True)
        return f"Spectrum({', '.join(f'{value:.10g} ± {error:.1e}' for value, error in pairs)})"


@torch.inference_mode(False)
def eigen(
    problem: Problem,
    count: int | None = None,
    *,
    seconds: float | None = None,
    seed: int | None = None,
    verbose: bool = False,
    steps: int | None = None,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Spectrum:
    """Solve −(A:∇²u + b·∇u − c·u) = λ·capacity·u under the problem's walls, whose data must be 0.

    An unbounded domain is cut off where the modes have faded. Of an operator that is not
    symmetric, the modes end before the first complex one, with a warning.

    Args:
        count: How many; by default 3, and 1 above three dimensions.
        seconds: How long it may take; 30 by default.
        seed: 0 by default; a resumed run keeps its own.
        verbose: Print the stages and a progress bar on standard error.
        steps: Stop after this many steps. With `seed`, that fixes the result to the last bit.
        out: A folder for the modes, their table and picture, and the run's checkpoint and logs.
        resume: Continue the run in `out`, if there is one.
        overwrite: Replace the run in `out`.
    """
    asked = {"count": None if count is None else check_count("count", count)}
    asked["seed"] = None if seed is None else check_count("seed", seed, 0)
    if (asked["count"] or 0) > _MOST_MODES:
        raise InputError(f"count may be up to {_MOST_MODES}, not {count}")
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need `out`, the run's folder")
    check_eigenproblem(check_is_problem(problem))
    folder = None if out is None else RunFolder(Path(out), modes=True)
    with (
        parallel.alone(),
        Signals(deferred=True) as signals,
        folder.open(resume, overwrite) if folder else nullcontext() as saved,
    ):
        module = _ModeModule(problem, asked, steps, seconds, saved)
        run = Run(signals, folder, saved, verbose)
        run.say(f"method: {module.ladder.method.label()}")
        if run.resume(module):
            callbacks: Any = [Report(warn=False), Display()] if verbose else [Report(warn=False)]
            run.fit(module, StageData(problem, lambda: module.ladder), callbacks)
        found = module.spectrum()
        if folder:
            with signals.at_once():
                _write(folder, found)
    return found


class _ModeModule(TDModule):
    """Its results solve the problem as it is cut off, and with no data."""

    def __init__(
        self,
        problem: Problem,
        asked: dict[str, Any],
        steps: int | None,
        seconds: float | None,
        saved: dict[str, Any] | None,
    ) -> None:
        usual = {"count": 3 if problem.dim <= MOST_DIMENSIONS else 1, "seed": 0}
        limits: Any = {"steps": None, "seconds": _SECONDS}
        if saved:
            then = saved.get(TRAINING_KEY, {}).get("settings") or {}
            if "count" not in then:
                raise InputError("last.ckpt was not written by `eigen`, so it cannot resume it")
            usual, limits = {name: then[name] for name in usual}, then["limits"]
            for name, was in usual.items():
                if asked[name] not in (None, was):
                    raise InputError(
                        f"{name} cannot change on resuming: it was {was}, and is now {asked[name]}"
                    )
        chosen = {name: usual[name] if given is None else given for name, given in asked.items()}
        if steps is not None or seconds is not None:
            limits = {"steps": steps, "seconds": seconds}
        method = Modes(problem, chosen["seed"], chosen["count"])
        super().__init__(problem, Ladder([method]), **limits)
        limits = {name: self.budget.limits[name] for name in limits}
        self.settings = chosen | {"limits": limits, "methods": [method.label()]}
        assert self.validation is not None
        self.validation.baseline = False

    def spectrum(self) -> Spectrum:
        assert self.settings is not None
        count, result = self.settings["count"], self.ladder.finish()
        pairs = Eigenpair.all_in(result.notes, self.ladder.method)
        # Of a repeated eigenvalue, rounding may make a complex pair.
        real = next(
            (n for n, p in enumerate(pairs) if n and abs(p.value.imag) > p.error), len(pairs)
        )
        if real < count:
            cause = (
                "the next eigenvalues are complex" if real < len(pairs) else "no more can be found"
            )
            warn(f"only {counted(real, 'mode')} of {count} can be given: {cause} for this operator")
        modes = [self._mode(pair, number) for number, pair in enumerate(pairs[:real], 1)]
        for number, (mode, pair) in enumerate(zip(modes, pairs, strict=False), 1):
            rough = pair.error < abs(pair.value) < 20 * pair.error  # Below that, it may be 0.
            message = concern(mode.summary) or (_ROUGH if rough else None)
            if message:
                warn(f"mode {number}: {message}")
                break
        figures = [[pair.value.real, pair.error] for pair in pairs[:real]]
        values, errors = torch.tensor(figures, dtype=torch.float64, device="cpu").T
        return Spectrum(values.clone(), errors.clone(), modes)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[TRAINING_KEY]["problem"] = self._description

    def _check_resumable(self, checkpoint: dict[str, Any]) -> None:
        changed = differences(self._description, checkpoint[TRAINING_KEY]["problem"])
        if changed:
            raise InputError(
                f"the problem has changed since the checkpoint (in {', '.join(changed)}), so the "
                "run cannot be resumed; use a new folder"
            )

    def _mode(self, pair: Eigenpair, number: int) -> Solution:
        problem, whole = self.ladder.problem, self.summary
        scaled, value = problem.scaled, pair.mode.frozen()
        summary: Any = {name: fact for name, fact in whole.items() if name in _OF_THE_RUN}
        summary |= entries(problem, value, pair.estimate)
        summary.pop("may_lack_solution", None)
        summary |= {"index": number, "eigenvalue": pair.value.real, "eigenvalue_error": pair.error}
        described, probes = solved_by_mode(problem, pair.value.real), scaled.probes[:32].clone()
        return Solution(value, scaled.frame, problem.domain, described, summary, probes)


def _write(folder: RunFolder, found: Spectrum) -> None:
    """The summary comes last, and shows that the rest is this run's."""
    from fktorch.io.results.plot_modes import save_modes

    written = [folder.path / f"mode-{number}.ckpt" for number in range(1, len(found.modes) + 1)]
    table, picture = folder.path / "eigenvalues.csv", folder.path / "modes.png"
    if all(path.exists() for path in (*written, table, picture, folder.summary)):
        return
    # All are written before any takes the place of an earlier run's.
    with ExitStack() as stack:
        for mode, path in zip(found.modes, written, strict=True):
            mode.save(stack.enter_context(replacing(path)))
        stack.enter_context(replacing(table)).write_text(found.table(), encoding="utf-8")
    for path in set(folder.mode_files()) - {*written, table}:
        path.unlink()
    with dispensable("the picture"), replacing(picture) as partial:
        save_modes(found.modes, partial)
    folder.write_summary(found.modes[0].summary)
