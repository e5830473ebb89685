"""The `fktorch` command. Each subcommand imports torch only when it runs, so help is quick."""

from collections.abc import Sequence
from typing import Annotated

import typer

from fktorch.cli.console import reporting
from fktorch.cli.eigen import eigen
from fktorch.cli.estimate import estimate
from fktorch.cli.faces import faces
from fktorch.cli.problems import problems
from fktorch.cli.results import calibrate, export, measure, plot, predict
from fktorch.cli.train import train
from fktorch.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _command in (
    train,
    predict,
    measure,
    calibrate,
    eigen,
    estimate,
    plot,
    export,
    faces,
    problems,
):
    app.command()(reporting(_command))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"fktorch {__version__}")
        raise typer.Exit


@app.callback()
def _fktorch(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve PDEs with no mesh, by temporal-difference learning on Brownian walks.

    To start: fktorch train disk-poisson --out run
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command on `arguments`, by default the process's own, and raise SystemExit."""
    app(args=arguments, prog_name="fktorch")
