"""Tell whoever waits for walks how far they have got, and how long is left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import Progress

#: Seconds until the pace is known, that make a wait long, and between lines.
_FIRST, _LONG, _BETWEEN = 1.5, 5.0, 10.0


@contextmanager
def waiting(name: str, shown: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function of the share that is done. A terminal gets a bar, and a log gets lines."""
    console, started, due = Console(stderr=True), time.perf_counter(), _FIRST
    bar = Progress(console=console, transient=True)
    with bar if shown and console.is_terminal else nullcontext():
        task = bar.add_task(name, total=1)

        def advance(share: float) -> None:
            nonlocal due
            bar.update(task, completed=share)
            if not shown or (spent := time.perf_counter() - started) < due:
                return
            left = spent * (1 / max(share, 1e-6) - 1)
            # The first walks to end say little of the others.
            if left > _LONG and (share > 0.02 or spent > _LONG):
                due = float("inf") if console.is_terminal else spent + max(_BETWEEN, spent / 4)
                words = f"{left:.0f} s" if left < 120 else f"{left / 60:,.0f} minutes"
                print(f"{name}: {share:.0%} done, about {words} to go", file=sys.stderr, flush=True)

        yield advance
