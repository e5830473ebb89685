"""The problem files shipped in the package. Listing them needs no torch."""

import difflib
from pathlib import Path

from fktorch.errors import InputError

BUILTIN = Path(__file__).parents[2] / "problems" / "builtin"


def builtin_names() -> list[str]:
    """The names of the built-in problems, in order."""
    return sorted(path.stem for path in BUILTIN.glob("*.yaml"))


def builtin_text(name: str) -> str:
    """A built-in problem as a problem file. Its first line is a comment that describes it."""
    if name not in builtin_names():
        raise InputError(f"there is no built-in problem {name!r}; {suggest(name, [])}")
    return (BUILTIN / f"{name}.yaml").read_text(encoding="utf-8")


def suggest(name: str, files: list[str]) -> str:
    """What to try instead of `name`, among the built-in problems and these files."""
    # Compared without their folders, which would make any two neighbours look alike.
    choices = {Path(choice).stem.lower(): choice for choice in builtin_names() + files}
    close = difflib.get_close_matches(Path(name).stem.lower()[:100], choices, 1)
    if close:
        return f"did you mean {choices[close[0]]}?"
    return f"the built-in problems are {', '.join(builtin_names())}"
