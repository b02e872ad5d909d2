"""Worker processes on this computer."""

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

Result = TypeVar("Result")
Item = TypeVar("Item")
MAX_WORKERS, FEW_ITEMS = 64, 6


def core_count() -> int:
    """Return the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_WORKERS)


def _serve_parent_only() -> None:
    # Ctrl-C is for the parent: a worker would take it as an aborted flight and go on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with, args=(multiprocessing.parent_process(),), daemon=True).start()


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Executor]:
    """Yield a pool whose workers end with this process, however it ends."""
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(count or core_count(), context, _serve_parent_only)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """Yield the results in order, with only a few in memory. A few items are not worth workers."""
    if count <= FEW_ITEMS or core_count() < 2:
        yield from map(work, items)
        return
    with local_workers(min(count, core_count())) as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > 2 * core_count():
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


@contextmanager
def head_start(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Yield a function that returns the work's result.

    While MLflow is still to be loaded, which takes seconds, the work starts on another core.
    """
    if sys.platform != "linux" or "mlflow" in sys.modules or core_count() < 2:
        yield work
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)

    def send_result() -> None:
        _serve_parent_only()
        with suppress(Exception):
            theirs.send(work())

    def result() -> Result:
        try:
            return cast(Result, ours.recv())
        except EOFError:
            # Whatever went wrong will do so again, here, where it can be reported.
            return work()

    child = context.Process(target=send_result, daemon=True)
    child.start()
    theirs.close()
    try:
        yield result
    finally:
        child.kill()
        child.join()
