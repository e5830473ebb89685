"""The arguments and options that commands share, and what they stand for."""

import os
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
StepperName = Annotated[
    str | None, option("NAME", "euler or spheres; by default spheres where the equation allows.")
]
Dt = Annotated[float | None, option("X", "Euler: the time step.")]
Exit = Annotated[str | None, option("RULE", "Euler: naive, bubble-wrap or max-sampling (default).")]
Hit = Annotated[
    str | None,
    option("RULE", "Euler: naive, midpoint, corrected, root-finding or exact (default)."),
]
Source = Annotated[str | None, option("RULE", "Euler: left or trapezoid (default).")]
Bubble = Annotated[float | None, option("X", "Bubble-wrap: the radius, in units of sqrt(dt).")]
Theta = Annotated[float | None, option("X", "Root-finding: where a bracket is split, in (0, 1).")]
Epsilon = Annotated[float | None, option("X", "Root-finding: stop this close to the wall.")]
Seed = Annotated[int, option("N", "Fixes the random numbers.")]
Threads = Annotated[int | None, option("N", "Threads in each process.")]
Devices = Annotated[int | None, option("N", "Processes to share the work.")]

#: The settings that belong to one rule, and so imply it.
_RULE_OF = {
    "bubble": ("exit", "bubble-wrap"),
    "theta": ("hit", "root-finding"),
    "epsilon": ("hit", "root-finding"),
}


def check_counts(least: int = 1, **given: int | None) -> None:
    for name, value in given.items():
        if value is not None:
            check_count(_spelled(name), value, least)


def check_positives(**given: float | None) -> None:
    for name, value in given.items():
        if value is not None:
            check_positive(_spelled(name), value)


def choose_stepper(name: str | None, **euler: Any) -> "Stepper | None":
    """The stepper that the WALK options ask for, or None if they leave it to the problem."""
    given = {key: value for key, value in euler.items() if value is not None}
    if name is None and not given:
        return None
    from fktorch.walks.defaults import STEPPERS

    kind_of_stepper = STEPPERS[
        check_choice("--stepper", "euler" if name is None else name, STEPPERS)
    ]
    if given and name not in (None, "euler"):
        raise InputError(
            f"--{next(iter(given))} is for Euler steps; leave out it or --stepper {name}"
        )
    for setting, (kind, rule) in _RULE_OF.items():
        if setting in given and given.setdefault(kind, rule) != rule:
            raise InputError(f"--{setting} is for --{kind} {rule}, not for --{kind} {given[kind]}")
    try:
        return kind_of_stepper(**given)
    except InputError as error:  # Its messages start with the argument's name.
        raise InputError(f"--{error}") from None


def several_processes(devices: int | None) -> bool:
    """Whether --devices or torchrun makes this one of several."""
    return (devices or 1) > 1 or "LOCAL_WORLD_SIZE" in os.environ


def use_threads(threads: int | None, devices: int | None) -> None:
    """Set torch's threads; with None, one for each of several processes, else torch's choice."""
    import torch

    if several_processes(devices):
        threads = threads or 1
        # Lightning's launcher sets a number of its own unless it finds this.
        os.environ["OMP_NUM_THREADS"] = str(threads)
    if threads is not None:
        torch.set_num_threads(threads)


def _spelled(name: str) -> str:
    return "--" + name.replace("_", "-")
