"""Runs work in other processes, on this computer or on a Dask cluster."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from itertools import islice
from typing import Any, TypeVar, cast

from flight.errors import InputError
from flight.version import __version__
from pipeline.system.errors import RESUME, JobFailed

# --------------------------------------------------------------------------------------------------
# Local processes
# --------------------------------------------------------------------------------------------------

Result = TypeVar("Result")
Item = TypeVar("Item")
MAX_WORKERS = 64
# Up to this many items are done in this process, without workers.
FEW_ITEMS = 6
PARENT_CHECK_S = 0.2


def reduce_garbage_collection() -> None:
    """Run the garbage collector less often: it would rescan the million objects of the imports."""
    gc.set_threshold(200_000, 100)


def core_count() -> int:
    """Return the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_WORKERS)


def _init_worker(parent_id: int) -> None:
    """Make a worker ignore Ctrl-C, and exit when its parent does."""
    # Ctrl-C is for the parent: a worker would take it as an aborted flight and go on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    reduce_garbage_collection()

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
        initializer=_init_worker,
        initargs=(os.getpid(),),
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def run_isolated(work: Callable[[], Result], timeout_s: float) -> Result:
    """Return the result of work that may crash its process, or never end.

    Raises:
        BrokenExecutor: It crashed.
        TimeoutError: It did not end in time.
    """
    from loky import get_reusable_executor

    # Without this variable, a crash would print a traceback.
    quiet = {"PYTHONFAULTHANDLER": ""}
    pool = get_reusable_executor(1, initializer=_init_worker, initargs=(os.getpid(),), env=quiet)
    try:
        return cast(Result, pool.submit(work).result(timeout_s))
    except (TimeoutError, KeyboardInterrupt):
        pool.shutdown(kill_workers=True)
        raise


@contextmanager
def local_failures() -> Iterator[None]:
    """Turn the death of a worker into a `JobFailed`."""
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
    """Yield the results of `count` items in order, from a new pool if they are enough for one."""
    if count <= FEW_ITEMS or core_count() < 2:
        yield from map(work, items)
        return
    size = min(count, core_count())
    with local_workers(size) as pool:
        yield from bounded_map(pool, work, items, size)


@contextmanager
def results_from_fork(
    work: Callable[[], Iterable[Result]], meanwhile: Callable[[], None] = lambda: None
) -> Iterator[Iterator[Result]]:
    """Start `work` at once in a forked process, and yield an iterator over its results.

    Take no more results than `work` gives. This process calls `meanwhile` before it waits for the
    first. A fork is only safe before MLflow has started its threads and connections. After that, on
    one core, or off Linux, the work runs lazily in this process, and `meanwhile` is not called.
    """
    if sys.platform != "linux" or "mlflow" in sys.modules or core_count() < 2:
        yield _lazily(work)
        return
    context, parent_id = multiprocessing.get_context("fork"), os.getpid()
    receiver, sender = context.Pipe(duplex=False)

    def send_results() -> None:
        _init_worker(parent_id)
        with suppress(Exception):
            for result in work():
                sender.send(result)

    def results() -> Iterator[Result]:
        meanwhile()
        received = 0
        with suppress(EOFError):
            while True:
                yield receiver.recv()
                received += 1
        # The child failed. Repeat the work in this process, where its error can be reported.
        yield from islice(work(), received, None)

    child = context.Process(target=send_results)
    child.start()
    sender.close()
    try:
        yield results()
    finally:
        child.kill()
        child.join()


def _lazily(work: Callable[[], Iterable[Result]]) -> Iterator[Result]:
    yield from work()


@contextmanager
def result_from_fork(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start work with one result in a fork, and yield a function that returns the result."""
    with results_from_fork(lambda: [work()]) as results:
        yield partial(next, results)


# --------------------------------------------------------------------------------------------------
# A Dask cluster
# --------------------------------------------------------------------------------------------------

CONNECT_TIMEOUT_S, WORKER_TIMEOUT_S = 10, 120


def check_version(wanted: str) -> None:
    """On a worker, refuse work that another version of lipflight has sent."""
    if wanted != __version__:
        raise RuntimeError(f"a worker has lipflight {__version__}, and not {wanted}")


@contextmanager
def cluster_failures() -> Iterator[None]:
    """Turn whatever the cluster or a worker raises into a `JobFailed`."""
    try:
        yield
    except Exception as error:
        raise JobFailed(
            f"The cluster failed ({str(error)[:200]}); check that it has workers with this "
            f"lipflight, and {RESUME}."
        ) from error


@contextmanager
def cluster_client(address: str) -> Iterator[Any]:
    """Yield the client of a scheduler, once that has a worker."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "--scheduler needs the extra `cluster`; in the lipflight folder, run `pip install "
            "'.[cluster]'`."
        ) from error
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}; check --scheduler.") from error
    with client:
        with cluster_failures():
            if not client.nthreads():
                print("Waiting for a Dask worker ...", file=sys.stderr)
                client.wait_for_workers(1, WORKER_TIMEOUT_S)
        yield client


# --------------------------------------------------------------------------------------------------
# Batches
# --------------------------------------------------------------------------------------------------

Shared = TypeVar("Shared")
# These sizes were chosen by judgement. They affect the speed, and never a result.
BATCH_SAMPLES, MIN_BATCHES = 30_000, 16
# Fewer simulated samples than this are done before a worker would have started.
MIN_SAMPLES_FOR_WORKERS = 50_000


def run_batches(
    work: Callable[[Shared, Sequence[Item]], list[Result]],
    shared: Shared,
    items: Sequence[Item],
    samples_each: int,
    workers: int | None,
    scheduler: str | None,
) -> Generator[Result, None, None]:
    """Call `work(shared, batch)` on batches of the items, and yield the results as they come.

    `samples_each` is the length of one item's simulation, which sets the size of a batch. With a
    `scheduler`, the batches run on that Dask cluster, which repeats the work of a lost worker.
    """
    size = max(1, min(BATCH_SAMPLES // samples_each, len(items) // MIN_BATCHES))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    if scheduler:
        with cluster_client(scheduler) as client, cluster_failures():
            import distributed

            # A task, because scattered data would die with the worker that holds it.
            shared_future = client.submit(copy, shared, pure=False)
            futures = [client.submit(work, shared_future, batch, pure=False) for batch in batches]
            for future in distributed.as_completed(futures, loop=client.loop):
                yield from future.result()
        return
    workers = workers or core_count()
    is_small = samples_each * len(items) < MIN_SAMPLES_FOR_WORKERS
    # The first batch runs here, which fills numba's cache for the workers.
    local_count = len(batches) if workers == 1 or is_small else 1
    for batch in batches[:local_count]:
        yield from work(shared, batch)
    if rest := batches[local_count:]:
        with local_workers(min(workers, len(rest))) as pool, local_failures():
            for future in as_completed([pool.submit(work, shared, batch) for batch in rest]):
                yield from future.result()
