"""Analyses many logs, in this process, on this computer's cores or on a Dask cluster."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from flight.errors import InputError
from pipeline.api.analysis import AnalysisRequest
from pipeline.options import AnalyzeOptions
from pipeline.stages.findings import Analysis
from pipeline.system.log_file import LogFile
from pipeline.system.workers import (
    bounded_map,
    check_version,
    cluster_client,
    cluster_failures,
    core_count,
    local_failures,
    local_workers,
)
from pipeline.tracking.access import find_log

# A store keeps a copy of every log that it has seen.
STORE_FOLDERS = ("mlruns", "mlartifacts")


class Skipped(NamedTuple):
    """A file that gave no analysis, and why."""

    path: Path
    reason: str


@dataclass
class Inputs:
    """A log that is named must be good. One that is found in a folder may be skipped."""

    named: list[LogFile] = field(default_factory=list)
    found: list[LogFile] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    has_folder: bool = False

    @property
    def files(self) -> list[LogFile]:
        """All the logs."""
        return [*self.named, *self.found]


def _logs_in(folder: Path) -> Iterator[Path]:
    """Yield the logs, and those that wait in a journal. Hidden files and stores are passed over."""
    for root, folders, files in os.walk(folder):
        folders[:] = sorted(
            name for name in folders if not name.startswith(".") and name not in STORE_FOLDERS
        )
        for name in sorted({file.removesuffix(".journal") for file in files}):
            if name.lower().endswith(".parquet") and not name.startswith("."):
                yield Path(root) / name


def _log_at(path: Path) -> LogFile:
    readable = os.fsencode(path).decode(errors="replace")
    if readable != str(path):
        raise InputError(f"{readable} has a name that is not UTF-8, as MLflow needs; rename it.")
    return find_log(path)


def list_inputs(sources: Sequence[str]) -> Inputs:
    """Return the logs of paths, runs and folders."""
    inputs = Inputs()
    for source in sources:
        folder = Path(source).expanduser().absolute()
        if not os.path.isdir(folder):  # noqa: PTH112 (`Path.is_dir` raises for too long a name)
            inputs.named.append(find_log(source))
            continue
        inputs.has_folder = True
        if not (paths := list(_logs_in(folder))):
            raise InputError(
                f"{folder} has no log that ends in .parquet; convert its files with `lipflight "
                "import`."
            )
        for path in paths:
            try:
                inputs.found.append(_log_at(path))
            except InputError as error:
                inputs.skipped.append(Skipped(path, str(error)))
    return inputs


def checked_options(request: AnalysisRequest, inputs: Inputs) -> AnalyzeOptions:
    """Check each named log and the options, before anything is recorded."""
    controllers = [file.read().controller for file in inputs.named]
    reasons = [one.reason for one in inputs.skipped]
    for file in inputs.found:
        if controllers:
            break
        try:
            controllers.append(file.read().controller)
        except InputError as error:
            reasons.append(str(error))
    if not controllers:
        raise InputError(f"No log in the folder can be read. The first: {reasons[0]}")
    return request.check(controllers)


# A Dask worker may have threads, and matplotlib is not made for them.
_ONE_AT_A_TIME = threading.Lock()
Results = Iterator[Analysis | Skipped]
LOG_FAILURES = (
    InputError,
    ArithmeticError,
    LookupError,
    MemoryError,
    OSError,
    TypeError,
    ValueError,
)


def skipped_for(error: Exception, file: LogFile) -> Skipped:
    """Return why a log gave no analysis."""
    if isinstance(error, InputError):
        return Skipped(file.path, str(error))
    reason = f"{file.path} could not be analysed ({error!r:.200}); please report this."
    return Skipped(file.path, reason)


def _attempt(request: AnalysisRequest, file: LogFile) -> Analysis | Skipped:
    """Analyse a log whose failure must not stop the job, and draw its figures."""
    check_version(request.version)
    try:
        with _ONE_AT_A_TIME:
            _, analysis = request.analyse([file])
            return analysis.with_figures_drawn()
    except LOG_FAILURES as error:
        return skipped_for(error, file)


@contextmanager
def analysis_workers(
    request: AnalysisRequest, options: AnalyzeOptions, count: int
) -> Iterator[Callable[[Sequence[LogFile]], Results]]:
    """Yield a function from logs to their results, in order and with only a few in memory."""
    size = min(options.workers or core_count(), count)
    attempt = partial(_attempt, request)
    if options.scheduler:
        with cluster_client(options.scheduler) as client:

            def on_cluster(files: Sequence[LogFile]) -> Results:
                with cluster_failures():
                    executor, threads = client.get_executor(pure=False), client.nthreads()
                    # A worker may not share this computer's disk.
                    sent = (file.in_memory() for file in files)
                    yield from bounded_map(executor, attempt, sent, sum(threads.values()))

            yield on_cluster
    elif size > 1:
        with local_workers(size) as pool:
            # They get ready while this process loads MLflow.
            for _ in range(size):
                pool.submit(request.load)

            def on_cores(files: Sequence[LogFile]) -> Results:
                with local_failures():
                    yield from bounded_map(pool, attempt, files, size)

            yield on_cores
    else:
        yield partial(map, attempt)
