"""Analyses and records a new log, once it is on disk: nothing here may cost a flight."""

import sys
from collections.abc import Callable
from contextlib import suppress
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


def _awaited(work: Work, file: LogFile) -> Analysis | Skipped | None:
    """Return the result, or None if the user will not wait for it."""
    with suppress(KeyboardInterrupt), progress(f"Analysing {file.path.name}", None):
        return work()
    return None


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
    try:
        with head_start(work) as result:
            from pipeline.tracking.analyses import record_flight
            from pipeline.tracking.store import open_store

            with open_store(location, remedy) as store:
                found = _awaited(result, file)
                # Whatever became of its analysis, the flight is recorded.
                analysis = found if isinstance(found, Analysis) else _first_look(log, file)
                recorded = record_flight(store, job, name, file, analysis)
    except KeyboardInterrupt:
        raise JobFailed(f"Interrupted. {remedy}") from None
    except (InputError, OSError) as error:
        # Exit code 2 would say that nothing happened.
        raise JobFailed(f"{str(error).rstrip('.')}. {remedy}") from error
    if found is None:
        raise JobFailed(
            f"Interrupted. The flight is recorded; analyse it with `{analyze_command(path)}`. "
            f"{failure or ''}"
        )
    if isinstance(found, Skipped):
        print(f"! {found.reason}", file=sys.stderr)
    if log.metadata.source and not log.samples["valid"].any():
        failure = (
            f"No sample of {log.metadata.source.file_name} can be used; see what was "
            "left out, and check the mapping, --start and --end."
        )
    elif log.metadata.source and isinstance(found, Skipped):
        failure = f"The analysis failed. {remedy}".strip()
    outcome = analysis_outcome(recorded, file, analysis, show_log=True)
    return replace(outcome, failure=failure or outcome.failure)
