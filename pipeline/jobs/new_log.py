"""Analyses and records a new log, once it is on disk: nothing here may cost a flight."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from flight.log import FlightLog
from pipeline.batch.execution import LOG_FAILURES, Request, skipped_for
from pipeline.jobs.outcome import Outcome, analysis_outcome, joined, tell
from pipeline.options.config import Given
from pipeline.reports.summary import summary_lines
from pipeline.stages import STAGES
from pipeline.stages.analysis import Analysis
from pipeline.system.destination import analyze_command
from pipeline.system.errors import JobFailed
from pipeline.system.log_file import LogFile
from pipeline.system.progress import progress
from pipeline.system.workers import steps_ahead
from pipeline.tracking.attempt import load_mlflow, try_to_record
from pipeline.tracking.location import Location


def _first_look(log: FlightLog, file: LogFile) -> Analysis:
    from pipeline.stages.first_look import first_look

    return first_look(log, file).drawn()


def _import_failure(log: FlightLog, path: Path, was_skipped: bool) -> str | None:
    if log.metadata.source and not log.samples["valid"].any():
        return (
            f"No sample of {log.metadata.source.file_name} can be used; see what was "
            "left out, and check the mapping, --start and --end."
        )
    if log.metadata.source and was_skipped:
        return f"The analysis failed. The log is saved; try `{analyze_command(path)}` later."
    return None


def record_new_log(
    location: Location,
    job: str,
    name: str,
    log: FlightLog,
    path: Path,
    analyse: bool,
    show: Callable[[Sequence[str]], None] = tell,
) -> Outcome:
    """Record the run of a flight or of an import, with every stage or with a first look only.

    `show` gets the summary as soon as it is known.
    """
    print(f"The log is saved as {path}", file=sys.stderr)
    file, reason = LogFile.at(path), log.metadata.abort_reason
    aborted = reason and f"The flight was aborted: {reason}. Its log is {path}."
    later = f"The log is saved; record it later with `{analyze_command(path)}`."

    def work() -> Iterator[Analysis]:
        if analyse:
            yield from Request(list(STAGES), Given({})).told_then_drawn([file])
        else:
            yield from [_first_look(log, file)] * 2

    told, analysis, was_interrupted = None, None, False
    try:
        with steps_ahead(work, partial(load_mlflow, location)) as steps:
            try:
                with progress(f"Analysing {file.path.name}", None):
                    told = next(steps)
                show(summary_lines(told))
                analysis = next(steps)
            except KeyboardInterrupt:
                was_interrupted = True
            except LOG_FAILURES as error:
                print(f"! {skipped_for(error, file).reason}", file=sys.stderr)
        from pipeline.tracking.analyses import record_flight

        # Whatever became of its analysis, the flight is recorded.
        found = analysis or told or _first_look(log, file)
        if told is None and not was_interrupted:
            show(summary_lines(found))
        recorded, unrecorded = try_to_record(
            location, lambda store: record_flight(store, job, name, file, found)
        )
    except KeyboardInterrupt:
        raise JobFailed(joined("Interrupted.", later, aborted)) from None
    if was_interrupted:
        again = f"The flight is recorded; analyse it with `{analyze_command(path)}`."
        raise JobFailed(joined("Interrupted.", unrecorded, later if unrecorded else again, aborted))
    outcome = analysis_outcome(recorded, file, found, show_log=True)
    failure = _import_failure(log, path, analysis is None) or aborted or outcome.failure
    return replace(outcome, failure=joined(unrecorded, unrecorded and later, failure))
