"""Analyses logs in this process, on this computer's cores, or on a Dask cluster."""

import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from flight.errors import InputError
from flight.version import __version__
from pipeline.batch.inputs import Skipped
from pipeline.options import AnalyzeOptions
from pipeline.options.config import Given
from pipeline.stages.analysis import Analysis
from pipeline.system.cluster import check_version, cluster_client, cluster_failures
from pipeline.system.log_file import LogFile
from pipeline.system.workers import (
    bounded_map,
    core_count,
    local_failures,
    local_workers,
    steps_ahead,
)

# Only these stages need the gain. With it and their figures, they are about half of the work.
FIRST_HALF = {"gamma", "replay"}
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


@dataclass(frozen=True)
class Request:
    """What to do with each log. A worker needs nothing else."""

    stages: Sequence[str]
    given: Given
    version: str = __version__

    def analyse(self, files: Sequence[LogFile]) -> Analysis:
        """Return the analysis of one log, or of the pool of several, with its figures drawn."""
        from pipeline.stages.runner import analyse, subject_of

        return analyse(subject_of(files, self.given), self.stages).drawn()

    def told_then_drawn(self, files: Sequence[LogFile]) -> Iterator[Analysis]:
        """Yield that analysis twice: as soon as it is known, and then with its figures.

        It takes two cores, if this process can still be forked.
        """
        from pipeline.stages.runner import analyse, subject_of

        subject = subject_of(files, self.given)

        def steps(stages: Sequence[str]) -> Iterator[Analysis]:
            analysis = analyse(subject, stages)
            yield analysis.without_figures()
            yield analysis.drawn()

        first = [stage for stage in self.stages if stage in FIRST_HALF]
        second = [stage for stage in self.stages if stage not in FIRST_HALF]
        if subject.pooled or not (first and second):
            yield from steps(self.stages)
            return
        # Both halves need these, and a fork has them for nothing.
        self.load()
        _ = subject.models
        with steps_ahead(partial(steps, first)) as other_half:
            for half in steps(second):
                found = {**half.found, **next(other_half).found}
                yield replace(half, found={stage: found[stage] for stage in self.stages})

    def attempt(self, file: LogFile) -> Analysis | Skipped:
        """Analyse a log whose failure must not stop the job."""
        check_version(self.version)
        try:
            with _ONE_AT_A_TIME:
                return self.analyse([file])
        except LOG_FAILURES as error:
            return skipped_for(error, file)

    def load(self) -> None:
        """Load the stages' libraries."""
        for stage in self.stages:
            importlib.import_module(f"pipeline.stages.{stage}")


@contextmanager
def analysts(
    request: Request, options: AnalyzeOptions, count: int
) -> Iterator[Callable[[Sequence[LogFile]], Results]]:
    """Yield a function from logs to their results, in order and with only a few in memory."""
    size = min(options.workers or core_count(), count)
    if options.scheduler:
        with cluster_client(options.scheduler) as client:

            def on_cluster(files: Sequence[LogFile]) -> Results:
                with cluster_failures():
                    executor, threads = client.get_executor(pure=False), client.nthreads()
                    # A worker may not share this computer's disk.
                    sent = (file.in_memory() for file in files)
                    yield from bounded_map(executor, request.attempt, sent, sum(threads.values()))

            yield on_cluster
    elif size > 1:
        with local_workers(size) as pool:
            # They get ready while this process loads MLflow.
            for _ in range(size):
                pool.submit(request.load)

            def on_cores(files: Sequence[LogFile]) -> Results:
                with local_failures():
                    yield from bounded_map(pool, request.attempt, files, size)

            yield on_cores
    else:
        yield partial(map, request.attempt)
