"""`lipflight fly`."""

from pathlib import Path

from flight.log import FlightLog
from flight.mission import fly
from pipeline.jobs.saving import destination, record_new_log, save
from pipeline.options import FlyOptions
from pipeline.outcome import Outcome
from pipeline.progress import progress
from pipeline.stages import metrics
from pipeline.stages.stage import Subject
from pipeline.tracking.location import locate_store


def flight_name(options: FlyOptions) -> str:
    """Return the user's name for the flight, or one that tells it from its neighbours."""
    return options.name or f"{options.task} {options.plant} {options.adapt} seed {options.seed}"


def fly_and_save(options: FlyOptions) -> tuple[FlightLog, Path]:
    """Fly, and write the log."""
    path = destination(options.out, f"{options.task}-{options.adapt}")
    with progress(f"Flying {flight_name(options)}", options.duration) as show:
        log = fly(options, on_second=show)
    # Where a log lies is no part of it.
    del log.metadata.config["out"]
    return log, save(log, path)


def run_fly(options: FlyOptions) -> Outcome:
    """Fly once. The store is not touched until the log is on disk."""
    location = locate_store()
    log, path = fly_and_save(options)
    findings = metrics.run(Subject(log, log.controller))
    return record_new_log(location, "fly", flight_name(options), log, path, findings)
