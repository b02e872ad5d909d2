"""Saves a new log, and only then records it: a failure of MLflow must not cost a flight."""

import shlex
import uuid
from datetime import datetime
from pathlib import Path

from flight.log import FlightLog
from flight.log.writer import check_destination, write_log
from pipeline.outcome import Outcome
from pipeline.report import describe, warnings_of
from pipeline.stages.stage import Findings
from pipeline.tracking.location import Location
from pipeline.tracking.store import open_store

DEFAULT_FOLDER = Path("flights")


def _unique_name(label: str) -> str:
    return f"{label[:100]}-{datetime.now():%Y%m%d-%H%M%S}-{uuid.uuid4().hex[:4]}.parquet"


def destination(out: Path | None, label: str) -> Path:
    """Return the absolute path of a new log, having checked that it can be written."""
    path = (out or DEFAULT_FOLDER / _unique_name(label)).expanduser().absolute()
    check_destination(path)
    return path


def save(log: FlightLog, path: Path) -> Path:
    """Write the log. If the path was taken in the meantime, write it beside that file."""
    try:
        write_log(log, path)
    except FileExistsError:
        path = path.with_name(_unique_name(path.stem))
        write_log(log, path)
    return path


def record_new_log(
    location: Location, job: str, name: str, log: FlightLog, path: Path, findings: Findings
) -> Outcome:
    """Record the run of a flight or of an import."""
    next_step = f"lipflight analyze {shlex.quote(str(path))}"
    remedy = f"The log is saved; record it later with `{next_step}`."
    reason = log.metadata.abort_reason
    with open_store(location, remedy) as store, store.run(name, job) as run:
        run.log_parameters(log.metadata.config)
        run.log_flight(log, path)
        run.log_metrics(findings.metrics, findings.curves)
        run.log_files(findings.files)
        run.failed = reason is not None
        metrics = run.metrics()
    lines = [*describe(log), *warnings_of(log, {job: findings}), *findings.conclusions]
    lines += ["", f"Log: {path}", f"Run: {run.id}", f"Next: {next_step}"]
    failure = reason and f"The flight was aborted: {reason}. Its log is {path}."
    return Outcome(run.id, path, metrics, lines, failure)
