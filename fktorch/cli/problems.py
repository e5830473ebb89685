"""`fktorch problems`."""

from typing import Annotated

from typer import Argument

from fktorch.io.problem.builtin import builtin_names, builtin_text


def problems(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The problem to print.")] = None,
) -> None:
    """List the built-in problems, or print one as a problem file."""
    if name is not None:
        print(builtin_text(name), end="")
        return
    names = builtin_names()
    width = max(map(len, names))
    for each in names:
        print(f"{each:{width}}  {builtin_text(each).splitlines()[0].removeprefix('# ')}")
