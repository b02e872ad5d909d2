"""Runs batches of work on this computer's cores, or on a Dask cluster."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import as_completed
from copy import copy
from typing import TypeVar

from pipeline.system.cluster import cluster_client, cluster_failures
from pipeline.system.workers import core_count, local_failures, local_workers

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Result = TypeVar("Result")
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
    """Yield the results in the order in which they come."""
    size = max(1, min(BATCH_SAMPLES // samples_each, len(items) // MIN_BATCHES))
    batches = [items[start : start + size] for start in range(0, len(items), size)]
    if scheduler:
        with cluster_client(scheduler) as client, cluster_failures():
            import distributed

            # A task, because scattered data would die with the worker that holds it.
            held = client.submit(copy, shared, pure=False)
            futures = [client.submit(work, held, batch, pure=False) for batch in batches]
            for future in distributed.as_completed(futures, loop=client.loop):
                yield from future.result()
        return
    workers = workers or core_count()
    is_small = samples_each * len(items) < MIN_SAMPLES_FOR_WORKERS
    # One batch here compiles the kernels for all.
    own = len(batches) if workers == 1 or is_small else 1
    for batch in batches[:own]:
        yield from work(shared, batch)
    if rest := batches[own:]:
        with local_workers(min(workers, len(rest))) as pool, local_failures():
            for future in as_completed([pool.submit(work, shared, batch) for batch in rest]):
                yield from future.result()
