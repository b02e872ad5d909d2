"""Progress, on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, and one line elsewhere. Yields a function of the work done."""
    console = Console(stderr=True)
    if not console.is_terminal:
        console.print(f"{description} ...", markup=False, highlight=False, soft_wrap=True)
        yield lambda done: None
        return
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.update(task, completed=done)
