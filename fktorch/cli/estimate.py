"""`fktorch estimate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from fktorch.cli import options
from fktorch.cli.console import rank, say
from fktorch.cli.options import flag, option

if TYPE_CHECKING:
    from fktorch.estimators.monte_carlo import Estimate


@options.with_walk
def estimate(
    problem: options.ProblemName,
    points: options.Points,
    walks: Annotated[int, option("N", "Walks from each point.")] = 10_000,
    control: Annotated[
        Path | None, option("CHECKPOINT", "A trained solution that cuts the variance.")
    ] = None,
    max_steps: Annotated[int | None, option("N", "Cut a walk off after this many steps.")] = None,
    no_bias_check: Annotated[
        bool, flag("--no-bias-check", "Euler: do not walk again at twice the step.")
    ] = False,
    devices: options.Devices = None,
    *,
    walk: dict[str, Any],
    seed: Annotated[int, option("N", "Fixes the random numbers.")] = 0,
    threads: options.Threads = None,
    gradient: Annotated[
        bool, flag("--gradient", "Add du_dx1, ... and their standard errors.")
    ] = False,
    settings: options.Settings = None,
) -> None:
    """Print Monte Carlo estimates at points, as CSV."""
    options.check_counts(max_steps=max_steps, devices=devices, threads=threads)
    options.check_counts(2, walks=walks)
    options.check_counts(0, seed=seed)
    rule = options.choose_stepper(**walk)
    values = options.read_settings(settings, ranges=True)
    options.use_threads(threads, devices)
    from fktorch.estimators.monte_carlo import monte_carlo
    from fktorch.estimators.walking import MAX_STEPS
    from fktorch.io.checkpoint import load
    from fktorch.io.inputs import read_inputs
    from fktorch.io.problem.file import read_problem
    from fktorch.processes.launch import abandoning, join
    from fktorch.processes.parallel import on_first_rank
    from fktorch.storage.points.columns import column_names
    from fktorch.storage.points.file import write_table

    stated = read_problem(problem, values)
    guide = None if control is None else load(control)
    shape = stated.dim, stated.horizon is not None
    join(devices)
    where = on_first_rank(lambda: read_inputs(points, *shape, stated.parameters, {}))
    with abandoning():
        result = monte_carlo(
            stated,
            where,
            walks,
            stepper=rule,
            control=guide,
            seed=seed,
            max_steps=max_steps or MAX_STEPS,
            check_bias=not no_bias_check,
            progress=True,
            distributed=True,
            gradient=gradient,
        )
    if rank() == 0:
        # Before the table, so that a reader who stops early still hears of the bias.
        for line in account(result):
            say(line)
        if result.side:
            own, other = ("a lower", "an upper")[:: -result.side]
            dual = f", and dual {other} one" if result.dual is not None else ""
            say(f"walks decide as the control does, so u is {own} bound{dual}")
        elif stated.decisions and stated.scaled.dynamics.sides:
            say("walks decide as the control does, for and against u, so u is no bound")
        unknowns = stated.system.columns if stated.system else [*(stated.names["unknowns"] or "u")]
        errors = [f"{name}_stderr" for name in unknowns] if stated.system else ["stderr"]
        names = [*column_names(*shape, stated.ranges), *unknowns, *errors]
        columns = [where, result.mean, result.stderr]
        if result.dual is not None and result.dual_stderr is not None:
            names += ["dual", "dual_stderr"]
            columns += [result.dual, result.dual_stderr]
        if result.gradient is not None and result.gradient_stderr is not None:
            slopes = [f"d{unknowns[0]}_d{name}" for name in names[: stated.dim]]
            names += slopes + [f"{name}_stderr" for name in slopes]
            columns += [result.gradient, result.gradient_stderr]
        write_table(sys.stdout, names, *columns)


def account(result: "Estimate") -> list[str]:
    """Lines that say how the walks were taken, and what their time step does to the result."""
    from fktorch.estimators.bias import summarise_bias

    rule = result.stepper
    if not rule.dt:
        return [f"stepper: {type(rule).__name__.lower()}, which have no time step"]
    lines = [f"stepper: {rule.changed(successors='single').label()}"]
    if result.linearised:
        lines.append("the equation is linearised at the control; stderr leaves out what that drops")
    if result.bias is None:
        return [*lines, "bias: not checked, and stderr leaves it out"]
    bias = summarise_bias(result)
    if bias is None:
        return lines
    seen = f"{bias.mean:.1e} ± {bias.mean_stderr:.1e}"
    if bias.points > 1:
        seen += f" on average, and {bias.largest:.1e} ± {bias.largest_stderr:.1e} "
        seen += f"where it is largest (point {bias.row + 1})"
    lines.append(f"bias, as u at 2·dt less u at dt: {seen}")
    if bias.significant:
        naive = "with the naive exit it is about 2.4 times that seen, so use --exit max-sampling"
        remedy = naive if rule.settings().get("exit") == "naive" else "lower --dt"
        lines.append(f"warning: the time step's bias is significant, and not in stderr; {remedy}")
    return lines
