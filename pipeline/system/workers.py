"""Worker processes on this computer."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import TypeVar, cast

from pipeline.system.errors import RESUME, JobFailed

Result = TypeVar("Result")
Item = TypeVar("Item")
MAX_WORKERS, FEW_ITEMS = 64, 6
PARENT_CHECK_S = 0.2


def collect_seldom() -> None:
    """Loading the libraries makes a million objects, and the collector would walk them often."""
    gc.set_threshold(200_000, 100)


def core_count() -> int:
    """Return the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_WORKERS)


def _serve_only(parent_id: int) -> None:
    # Ctrl-C is for the parent: a worker would take it as an aborted flight and go on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_seldom()

    def end_with_parent() -> None:
        while os.getppid() == parent_id:
            time.sleep(PARENT_CHECK_S)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextmanager
def local_workers(count: int | None = None) -> Iterator[Executor]:
    """Yield a pool whose workers end with this process, however it ends."""
    # Unlike Python's own pool, this does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        count or core_count(),
        initializer=_serve_only,
        initargs=(os.getpid(),),
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def isolated(work: Callable[[], Result], patience_s: float) -> Result:
    """Return the result of work that may crash its process, or never end.

    Raises:
        BrokenExecutor: It crashed.
        TimeoutError: It did not end in time.
    """
    from loky import get_reusable_executor

    # Without this variable, a crash would print a traceback.
    quiet = {"PYTHONFAULTHANDLER": ""}
    pool = get_reusable_executor(1, initializer=_serve_only, initargs=(os.getpid(),), env=quiet)
    try:
        return cast(Result, pool.submit(work).result(patience_s))
    except (TimeoutError, KeyboardInterrupt):
        pool.shutdown(kill_workers=True)
        raise


@contextmanager
def local_failures() -> Iterator[None]:
    """Turn the death of a worker into one line."""
    try:
        yield
    except BrokenExecutor as error:
        raise JobFailed(f"A worker process died; {RESUME}.") from error


def bounded_map(
    pool: Executor, work: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    """Yield the results in order, with only a few for each worker in memory."""
    waiting: deque[Future[Result]] = deque()
    for item in items:
        waiting.append(pool.submit(work, item))
        if len(waiting) > 2 * workers:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Iterator[Result]:
    """Do the same on a pool of its own. A few items are not worth workers."""
    if count <= FEW_ITEMS or core_count() < 2:
        yield from map(work, items)
        return
    size = min(count, core_count())
    with local_workers(size) as pool:
        yield from bounded_map(pool, work, items, size)


@contextmanager
def steps_ahead(
    work: Callable[[], Iterable[Result]], meanwhile: Callable[[], None] = lambda: None
) -> Iterator[Iterator[Result]]:
    """Yield the results of work that gives several, one after another.

    Take no more of them than there are. The work starts at once on another core, in a fork. That
    is only safe while MLflow, with its threads and connections, is still to be loaded. If there is
    a fork, this process does `meanwhile` before it waits for the first result.
    """
    if sys.platform != "linux" or "mlflow" in sys.modules or core_count() < 2:
        yield _lazily(work)
        return
    context, parent_id = multiprocessing.get_context("fork"), os.getpid()
    ours, theirs = context.Pipe(duplex=False)

    def send_results() -> None:
        _serve_only(parent_id)
        with suppress(Exception):
            for result in work():
                theirs.send(result)

    def results() -> Iterator[Result]:
        meanwhile()
        received = 0
        with suppress(EOFError):
            while True:
                yield ours.recv()
                received += 1
        # Whatever went wrong will do so again, here, where it can be reported.
        yield from islice(work(), received, None)

    child = context.Process(target=send_results)
    child.start()
    theirs.close()
    try:
        yield results()
    finally:
        child.kill()
        child.join()


def _lazily(work: Callable[[], Iterable[Result]]) -> Iterator[Result]:
    yield from work()


@contextmanager
def head_start(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Do the same for work with one result, and yield a function that returns it."""
    with steps_ahead(lambda: [work()]) as results:
        yield partial(next, results)
