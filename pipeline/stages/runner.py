"""Runs stages on a flight, or on a pool of flights."""

import importlib
from collections.abc import Sequence
from dataclasses import replace

from analysis.threads import one_thread
from flight.errors import InputError
from flight.log import FlightLog
from flight.settings import ControllerSettings
from pipeline.options import AnalyzeOptions
from pipeline.options.config import GivenOptions
from pipeline.stages import POOLED_STAGES, STAGES, metrics, quality
from pipeline.stages.findings import Analysis
from pipeline.stages.subject import Subject
from pipeline.system.log_file import LogFile


def subject_of(files: Sequence[LogFile], given: GivenOptions) -> Subject:
    """Return a flight, or the pool of several, with the user's settings over its own."""
    if len({file.sha256 for file in files}) < len(files):
        raise InputError("A flight is given twice, which would overstate the evidence; drop one.")
    subject = Subject.of(files)
    options = given.resolve(AnalyzeOptions, subject.log.controller.model_dump())
    given_keys = frozenset(given.values.keys() & ControllerSettings.model_fields.keys())
    return replace(subject, settings=options.controller, given_keys=given_keys)


@one_thread
def analyse(subject: Subject, stages: Sequence[str] = tuple(STAGES)) -> Analysis:
    """Run the stages. On a pool of flights, only those in `POOLED_STAGES` run."""
    metadata, found = subject.log.metadata, {}
    if subject.pooled:
        stages = [stage for stage in stages if stage in POOLED_STAGES]
        config = metadata.controller.model_dump(mode="json") | {"pooled": list(subject.names)}
        metadata = metadata.model_copy(update={"config": config})
    for stage in stages:
        # By name, so that a command of one stage does not load the libraries of the others.
        found[stage] = importlib.import_module(f"pipeline.stages.{stage}").run(subject)
    rows = len(subject.log.samples)
    return Analysis(metadata, rows, subject.digests, subject.settings, subject.given_keys, found)


@one_thread
def quick_analysis(log: FlightLog, file: LogFile) -> Analysis:
    """Return the quick analysis of a new log: a flight's errors, or an import's quality."""
    if log.metadata.source:
        found = {"quality": quality.run_at_import(log)}
    else:
        found = {"metrics": metrics.run(Subject(log, log.controller))}
    rows = len(log.samples)
    return Analysis(log.metadata, rows, [file.sha256], log.controller, frozenset(), found)
