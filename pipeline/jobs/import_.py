"""`lipflight import`."""

from pathlib import Path

from flight.conventions import PERIOD_S
from pipeline.importers.importer import import_flight
from pipeline.jobs.destination import destination, save
from pipeline.options import ImportOptions
from pipeline.outcome import Outcome
from pipeline.tracking.location import locate_store


def run_import(file: Path, options: ImportOptions) -> Outcome:
    """Convert a file into a log, and record it."""
    location = locate_store()
    log = import_flight(file.expanduser(), options)
    # MLflow and matplotlib take seconds to load, and a bad file should be refused before that.
    from pipeline.jobs.record import record_new_log
    from pipeline.stages.stage import Findings

    path = save(log, destination(options.out, file.stem))
    findings = Findings()
    usable = log.samples["valid"]
    findings.add({"duration_s": len(usable) * PERIOD_S, "usable_s": usable.sum() * PERIOD_S})
    return record_new_log(location, "import", options.name or file.name, log, path, findings)
