"""Reproduce the paper: write every figure, and the table of claims as claims.md."""

import argparse
import importlib
import sys
import time
from pathlib import Path

from experiments.paper import SCRIPTS
from experiments.paper.claims import table


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer samples, as in the tests")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=SCRIPTS, default=SCRIPTS)
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")
    claims = []
    for name in options.only:
        started = time.process_time()
        script = importlib.import_module(f"experiments.paper.{name}")
        claims += script.run(options.out, options.quick)
        print(f"{name}: {time.process_time() - started:.0f} CPU seconds", file=sys.stderr)
    (options.out / "claims.md").write_text(table(claims), encoding="utf-8")
    print(table(claims), end="")
    print(f"The figures and tables are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
