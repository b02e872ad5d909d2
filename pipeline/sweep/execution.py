"""Runs trials on this computer's cores, or on a Dask cluster."""

import sys
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from copy import copy

from flight.errors import InputError
from pipeline.sweep.trials import Bench, Scores, Trial, run_batch
from pipeline.system.errors import JobFailed
from pipeline.system.workers import core_count, local_workers

BATCH_SAMPLES, MIN_BATCHES = 30_000, 16
CONNECT_TIMEOUT_S, WORKER_TIMEOUT_S = 10, 120
RESUME = "run the same command again to resume"
Results = Generator[list[tuple[int, Scores]], None, None]


def _batches(bench: Bench, trials: Sequence[Trial]) -> list[Sequence[Trial]]:
    size = max(1, min(BATCH_SAMPLES // len(bench.rehearsal.sent), len(trials) // MIN_BATCHES))
    return [trials[start : start + size] for start in range(0, len(trials), size)]


def run_locally(bench: Bench, trials: Sequence[Trial], workers: int | None) -> Results:
    """Yield the batches' results as they come."""
    batches = _batches(bench, trials)
    # One batch here compiles the kernels for all, and a tiny sweep needs no workers.
    own = len(batches) if workers == 1 or len(trials) <= 2 * MIN_BATCHES else 1
    yield from (run_batch(bench, batch) for batch in batches[:own])
    if rest := batches[own:]:
        with local_workers(min(workers or core_count(), len(rest))) as pool:
            try:
                for future in as_completed([pool.submit(run_batch, bench, one) for one in rest]):
                    yield future.result()
            except BrokenExecutor as error:
                raise JobFailed(f"A worker process died; {RESUME}.") from error


def run_on_cluster(bench: Bench, trials: Sequence[Trial], address: str) -> Results:
    """Yield the batches' results as they come. Dask repeats what a lost worker had."""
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
        try:
            if not client.nthreads():
                print("Waiting for a Dask worker ...", file=sys.stderr)
                client.wait_for_workers(1, WORKER_TIMEOUT_S)
            # A task, because scattered data would die with the worker that holds it.
            shared = client.submit(copy, bench, pure=False)
            futures = [
                client.submit(run_batch, shared, one, pure=False) for one in _batches(bench, trials)
            ]
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
        except Exception as error:  # whatever a worker raised
            raise JobFailed(
                f"The cluster failed ({str(error)[:200]}); check that it has workers with this "
                f"lipflight, and {RESUME}."
            ) from error
