"""Run the commands that a page of the manual shows, in this process."""

import io
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path

from fktorch.cli.main import main

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_commands(page: Path, further: Callable[[str], list[str]]) -> None:
    """Those of `fktorch` and `echo`. `further` gives more options for a subcommand."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        match shlex.split(line, comments=True):
            case ["echo", text, ">", name]:
                Path(name).write_text(f"{text}\n", "utf-8")
            case ["echo", text, "|", "fktorch", *arguments]:
                _run([*arguments, *further(arguments[0])], text)
            case ["fktorch", *arguments]:
                _run([*arguments, *further(arguments[0])], "")
            case _ if "fktorch " in line:
                raise ValueError(f"{page.name} has a command that cannot be run: {line}")


def _run(arguments: list[str], text: str) -> None:
    print("$ fktorch", shlex.join(arguments), flush=True)
    usual, sys.stdin = sys.stdin, io.TextIOWrapper(io.BytesIO(text.encode()))
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise RuntimeError(f"fktorch {shlex.join(arguments)} failed") from None
    finally:
        sys.stdin = usual
