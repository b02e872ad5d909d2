"""Records a new log, once it is on disk: a failure of MLflow must not cost a flight."""

from pathlib import Path

from flight.log import FlightLog
from pipeline.jobs.outcome import Outcome
from pipeline.reports.flight import summary_lines
from pipeline.stages.first_look import first_look
from pipeline.system.destination import analyze_command
from pipeline.system.log_file import LogFile
from pipeline.tracking.analyses import record_flight
from pipeline.tracking.location import Location
from pipeline.tracking.store import open_store


def record_new_log(location: Location, job: str, name: str, log: FlightLog, path: Path) -> Outcome:
    """Record the run of a flight or of an import."""
    next_step, file = analyze_command(path), LogFile.at(path)
    remedy = f"The log is saved; record it later with `{next_step}`."
    reason = log.metadata.abort_reason
    failure = reason and f"The flight was aborted: {reason}. Its log is {path}."
    first = first_look(log, file)
    with open_store(location, f"{remedy} {failure or ''}") as store:
        run_id, metrics = record_flight(store, job, name, file, first)
    lines = [*summary_lines(first, bullet=""), "", f"Log: {path}", f"Run: {run_id}"]
    return Outcome(run_id, path, metrics, [*lines, f"Next: {next_step}"], failure)
