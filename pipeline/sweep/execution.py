"""Runs trials on this computer's cores, or on a Dask cluster."""

from collections.abc import Generator, Sequence
from concurrent.futures import as_completed
from copy import copy

from pipeline.options import WorkerOptions
from pipeline.sweep.trials import Bench, Scores, Trial, run_batch
from pipeline.system.cluster import cluster_client, cluster_failures
from pipeline.system.workers import core_count, local_failures, local_workers

BATCH_SAMPLES, MIN_BATCHES = 30_000, 16
Results = Generator[tuple[int, Scores], None, None]


def _batches(bench: Bench, trials: Sequence[Trial]) -> list[Sequence[Trial]]:
    size = max(1, min(BATCH_SAMPLES // len(bench.playback.sent), len(trials) // MIN_BATCHES))
    return [trials[start : start + size] for start in range(0, len(trials), size)]


def _run_locally(bench: Bench, trials: Sequence[Trial], workers: int | None) -> Results:
    batches = _batches(bench, trials)
    # One batch here compiles the kernels for all, and a tiny sweep needs no workers.
    own = len(batches) if workers == 1 or len(trials) <= 2 * MIN_BATCHES else 1
    for batch in batches[:own]:
        yield from run_batch(bench, batch)
    if rest := batches[own:]:
        with local_workers(min(workers or core_count(), len(rest))) as pool, local_failures():
            for future in as_completed([pool.submit(run_batch, bench, one) for one in rest]):
                yield from future.result()


def _run_on_cluster(bench: Bench, trials: Sequence[Trial], address: str) -> Results:
    with cluster_client(address) as client, cluster_failures():
        import distributed

        # A task, because scattered data would die with the worker that holds it.
        shared = client.submit(copy, bench, pure=False)
        futures = [
            client.submit(run_batch, shared, one, pure=False) for one in _batches(bench, trials)
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield from future.result()


def run_trials(bench: Bench, trials: Sequence[Trial], options: WorkerOptions) -> Results:
    """Yield each trial's number and scores, as they come."""
    if options.scheduler:
        return _run_on_cluster(bench, trials, options.scheduler)
    return _run_locally(bench, trials, options.workers)
