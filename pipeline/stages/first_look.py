"""The quick analysis that every new log gets."""

from analysis.threads import one_thread
from flight.log import FlightLog
from pipeline.stages import metrics, quality
from pipeline.stages.analysis import Analysis
from pipeline.stages.subject import Subject
from pipeline.system.log_file import LogFile


@one_thread
def first_look(log: FlightLog, file: LogFile) -> Analysis:
    """Return a flight's errors, or the quality of an import."""
    if log.metadata.source:
        found = {"quality": quality.run_at_import(log)}
    else:
        found = {"metrics": metrics.run(Subject(log, log.controller))}
    rows = len(log.samples)
    return Analysis(log.metadata, rows, [file.sha256], log.controller, frozenset(), found)
