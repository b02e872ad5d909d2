"""Shows the progress of a job on stderr."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

# Without a terminal, a counted job reports this often.
REPORT_INTERVAL_S = 10.0


def _reporter(description: str, total: float) -> Callable[[float], None]:
    reported_s = time.monotonic()

    def report(done: float) -> None:
        nonlocal reported_s
        if done == total or time.monotonic() - reported_s > REPORT_INTERVAL_S:
            reported_s = time.monotonic()
            print(f"{description}: {done:g} of {total:g} done", file=sys.stderr, flush=True)

    return report


@contextmanager
def progress(
    description: str, total: float | None, counted: bool = False
) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and plain lines elsewhere. Yield a function to report work done.

    Without a terminal, only a `counted` job prints more than its first line.
    """
    console = Console(stderr=True, force_jupyter=False)
    if not console.is_terminal:
        console.print(f"{description} ...", markup=False, highlight=False, soft_wrap=True)
        yield _reporter(description, total) if counted and total else lambda done: None
        return
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)
