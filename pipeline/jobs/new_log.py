"""Analyses and records a new log, once it is on disk: nothing here may cost a flight."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from flight.errors import InputError
from flight.log import FlightLog
from pipeline.batch.execution import Request
from pipeline.batch.inputs import Skipped
from pipeline.jobs.outcome import Outcome, analysis_outcome
from pipeline.options.config import Given
from pipeline.stages import STAGES
from pipeline.stages.analysis import Analysis
from pipeline.system.destination import analyze_command
from pipeline.system.errors import JobFailed
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.system.workers import head_start
from pipeline.tracking.location import Location

Work = Callable[[], Analysis | Skipped]


def _first_look(log: FlightLog, file: LogFile) -> Analysis:
    from pipeline.stages.first_look import first_look

    return first_look(log, file).drawn()


def _awaited(work: Work, log: FlightLog, file: LogFile) -> Analysis:
    """Return the analysis. If it fails or the user will not wait, the flight is still recorded."""
    try:
        with progress(f"Analysing {file.path.name}", None):
            result = work()
    except KeyboardInterrupt:
        result = Skipped(file.path, "The analysis was interrupted.")
    if isinstance(result, Analysis):
        return result
    print(f"! {result.reason}", file=sys.stderr)
    return _first_look(log, file)


def record_new_log(
    location: Location, job: str, name: str, log: FlightLog, path: Path, analyse: bool
) -> Outcome:
    """Record the run of a flight or of an import, with every stage or with a first look only."""
    print(f"The log is saved as {path}", file=sys.stderr)
    file, reason = LogFile.at(path), log.metadata.abort_reason
    failure = reason and f"The flight was aborted: {reason}. Its log is {path}."
    remedy = f"The log is saved; record it later with `{analyze_command(path)}`. {failure or ''}"
    work: Work = partial(_first_look, log, file)
    if analyse:
        work = partial(Request(list(STAGES), Given({})).attempt, file, in_halves=True)
    with head_start(work) as result:
        from pipeline.tracking.analyses import record_flight
        from pipeline.tracking.store import open_store

        try:
            with open_store(location, remedy) as store:
                analysis = _awaited(result, log, file)
                recorded = record_flight(store, job, name, file, analysis)
        except (InputError, OSError) as error:
            # Exit code 2 would say that nothing happened.
            raise JobFailed(f"{str(error).rstrip('.')}. {remedy}") from error
    outcome = analysis_outcome(recorded, file, analysis, show_log=True)
    return replace(outcome, failure=failure or outcome.failure)
