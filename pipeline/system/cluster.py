"""A Dask cluster. Dask repeats what a lost worker had."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flight.errors import InputError
from flight.version import __version__
from pipeline.system.errors import RESUME, JobFailed

CONNECT_TIMEOUT_S, WORKER_TIMEOUT_S = 10, 120


def check_version(wanted: str) -> None:
    """On a worker, refuse work that another version of lipflight has sent."""
    if wanted != __version__:
        raise RuntimeError(f"a worker has lipflight {__version__}, and not {wanted}")


@contextmanager
def cluster_failures() -> Iterator[None]:
    """Turn whatever the cluster or a worker raises into one line."""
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
