"""Records a new log, once it is on disk: a failure of MLflow must not cost a flight."""

from pathlib import Path

from flight.log import FlightLog
from pipeline.jobs.outcome import Outcome
from pipeline.reports.flight import describe, warnings_of
from pipeline.stages.findings import Findings
from pipeline.system.destination import analyze_command
from pipeline.tracking.location import Location
from pipeline.tracking.store import open_store


def record_new_log(
    location: Location, job: str, name: str, log: FlightLog, path: Path, findings: Findings
) -> Outcome:
    """Record the run of a flight or of an import."""
    next_step = analyze_command(path)
    remedy = f"The log is saved; record it later with `{next_step}`."
    reason = log.metadata.abort_reason
    failure = reason and f"The flight was aborted: {reason}. Its log is {path}."
    with open_store(location, f"{remedy} {failure or ''}") as store, store.run(name, job) as run:
        run.log_parameters(log.metadata.config)
        run.log_flight(log, path)
        run.log_findings(findings)
        warnings = [f"! {text}" for text in warnings_of(log, {job: findings})]
        lines = [*describe(log), *warnings, *findings.conclusions]
        run.describe(lines)
        run.failed = reason is not None
        metrics = run.metrics()
    lines += ["", f"Log: {path}", f"Run: {run.id}", f"Next: {next_step}"]
    return Outcome(run.id, path, metrics, lines, failure)
