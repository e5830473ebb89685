"""The arguments and options that commands share, and what they stand for."""

import functools
import inspect
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from fktorch.errors import InputError, check_choice, check_count, check_positive

if TYPE_CHECKING:
    from fktorch.walks.stepper import Stepper


def option(metavar: str, text: str) -> Any:
    """An option with a value."""
    return Option(metavar=metavar, help=text)


def flag(name: str, text: str) -> Any:
    """An option without a value, and without a --no form."""
    return Option(name, help=text)


ProblemName = Annotated[
    str, Argument(metavar="PROBLEM", help="A problem file, or a name from `fktorch problems`.")
]
Checkpoint = Annotated[
    Path, Argument(metavar="CHECKPOINT", help="A checkpoint, or the folder of a run.")
]
Points = Annotated[
    str, Argument(metavar="POINTS", help="A CSV or .npy file, or - for standard input.")
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Give a parameter a value; may be repeated."),
]
Threads = Annotated[int | None, option("N", "Threads of torch in each process.")]
Devices = Annotated[int | None, option("N", "Processes to share the work.")]

#: The WALK options, each with its type, metavar and help.
_WALK = {
    "stepper": (
        str,
        "NAME",
        "euler, milstein, spheres, stars or cubature; by default what suits the problem.",
    ),
    "dt": (float, "X", "Euler: the time step."),
    "exit": (str, "RULE", "Euler: naive, bubble-wrap or max-sampling (default)."),
    "hit": (str, "RULE", "Euler: naive, midpoint, corrected, root-finding or exact (default)."),
    "source": (str, "RULE", "Euler: left or trapezoid (default)."),
    "bubble": (float, "X", "Bubble-wrap: the radius, in units of sqrt(dt)."),
    "theta": (float, "X", "Root-finding: where a bracket is split, in (0, 1)."),
    "epsilon": (float, "X", "Root-finding: stop this close to the wall."),
}
#: The settings that belong to one rule, and so imply it.
_RULE_OF = {
    "bubble": ("exit", "bubble-wrap"),
    "theta": ("hit", "root-finding"),
    "epsilon": ("hit", "root-finding"),
}


def with_walk(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with the WALK options in the place of its `walk`, which gets their values."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        walk = {name: given.pop(name) for name in _WALK}
        command(walk=walk, **given)

    parameters = list(inspect.signature(command).parameters.values())
    at = [parameter.name for parameter in parameters].index("walk")
    hints = {name: Annotated[kind | None, option(*text)] for name, (kind, *text) in _WALK.items()}
    parameters[at : at + 1] = [
        parameters[at].replace(name=name, annotation=hint, default=None)
        for name, hint in hints.items()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def check_counts(least: int = 1, **given: int | None) -> None:
    for name, value in given.items():
        if value is not None:
            check_count(_spelled(name), value, least)


def check_positives(**given: float | None) -> None:
    for name, value in given.items():
        if value is not None:
            check_positive(_spelled(name), value)


def choose_stepper(stepper: str | None, **euler: Any) -> "Stepper | None":
    """The stepper that the WALK options ask for, or None if they leave it to the problem."""
    given = {key: value for key, value in euler.items() if value is not None}
    if stepper is None and not given:
        return None
    from fktorch.walks.defaults import STEPPERS

    name = check_choice("--stepper", "euler" if stepper is None else stepper, STEPPERS)
    if given and name != "euler":
        first = next(iter(given))
        raise InputError(f"--{first} is for Euler steps; leave out it or --stepper {name}")
    for setting, (kind, rule) in _RULE_OF.items():
        if setting in given and given.setdefault(kind, rule) != rule:
            raise InputError(f"--{setting} is for --{kind} {rule}, not for --{kind} {given[kind]}")
    try:
        return STEPPERS[name](**given)
    except InputError as error:  # Its messages start with the argument's name.
        raise InputError(f"--{error}") from None


def read_settings(given: list[str] | None, ranges: bool = False) -> dict[str, Any]:
    """The values of --set by name. With `ranges`, one may also be [LOW,HIGH]."""
    found: dict[str, Any] = {}
    for setting in given or ():
        name, _, text = (part.strip() for part in setting.partition("="))
        ends = re.fullmatch(r"\[([^,]+),([^,]+)\]", text) if ranges else None
        try:
            value = [*map(_number, ends.groups())] if ends else _number(text)
        except InputError:
            form = "NAME=NUMBER or NAME=[LOW,HIGH]" if ranges else "NAME=NUMBER"
            raise InputError(f"--set takes {form}, as in k=2.5, not {setting!r:.60}") from None
        if found.setdefault(name, value) is not value:
            raise InputError(f"--set gives {name} twice; keep one")
    return found


def _number(text: str) -> float:
    """A number, or a constant formula such as pi/3."""
    from fktorch.problems.fields import fixed

    if "[" in text:
        raise InputError(text)
    return fixed("--set", text, ())


def several_processes(devices: int | None) -> bool:
    """Whether --devices or torchrun makes this one of several."""
    return (devices or 1) > 1 or "LOCAL_WORLD_SIZE" in os.environ


def share_cores(threads: int | None, devices: int | None) -> None:
    """Set the threads of training; with None, torch gets one, and a lone process's tasks all."""
    # NumPy and SciPy each start as many threads as there are cores, with a large buffer for each.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", str(threads or 1))
    import torch

    from fktorch.processes.threads import use_workers

    use_workers(None if threads or several_processes(devices) else torch.get_num_threads())
    use_threads(threads or 1, devices)


def use_threads(threads: int | None, devices: int | None) -> None:
    """Set torch's threads; with None, one for each of several processes, else torch's choice."""
    import torch

    if several_processes(devices):
        threads = threads or 1
        # The further ranks inherit it.
        os.environ["OMP_NUM_THREADS"] = str(threads)
    if threads is not None:
        torch.set_num_threads(threads)


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")
