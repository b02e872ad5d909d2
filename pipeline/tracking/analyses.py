"""Records flights and their analyses."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from pipeline.reports.flight import FILE_NAME, render_report
from pipeline.reports.names import controller_name
from pipeline.reports.summary import sentence_lines
from pipeline.reports.what_ifs import OVERRIDES_TAG, name_suffix
from pipeline.stages.analysis import Analysis
from pipeline.system.log_file import LogFile
from pipeline.tracking.flight_rows import CONTROLLER_TAG, update_row
from pipeline.tracking.run import POOLED_TAG, Run
from pipeline.tracking.store import Store

# A name that `lipflight.record` was given. That of `--name` is a parameter.
GIVEN_NAME_TAG = "lipflight.given_name"


class Recorded(NamedTuple):
    """A run, and its metrics as the store has them."""

    run_id: str
    metrics: dict[str, float]
    report: str = ""
    """Where its report is, if it has one."""


def _log_report(store: Store, run: Run, name: str, file: LogFile | None, analysis: Analysis) -> str:
    run.log_files({FILE_NAME: render_report(name, file, analysis, run.id)})
    return store.where_is(run, FILE_NAME)


def record_flight(store: Store, job: str, name: str, file: LogFile, analysis: Analysis) -> Recorded:
    """Record a new log as one run, with its analysis or with only a first look."""
    analysis = analysis.drawn()
    tags = {CONTROLLER_TAG: controller_name(analysis.metadata.config)}
    with store.run(name, job, tags=tags) as run:
        run.log_parameters(analysis.parameters)
        run.log_flight(file, analysis.metadata, analysis.rows)
        for findings in analysis.found.values():
            run.log_findings(findings)
        report = _log_report(store, run, name, file, analysis) if analysis.verdict else ""
        run.describe(sentence_lines(analysis))
        run.failed |= analysis.metadata.abort_reason is not None
    update_row(store, run.id)
    return Recorded(run.id, run.metrics, report)


def record_analysis(
    store: Store,
    job: str,
    name: str,
    file: LogFile | None,
    analysis: Analysis,
    tags: Mapping[str, str] | None = None,
) -> Recorded:
    """Record the stages as nested runs, under a parent that carries everything.

    A pool has no `file`. The parent has the `tags` from its start.
    """
    analysis = analysis.drawn()
    with store.run(name + name_suffix(analysis.overrides), job, tags=tags) as parent:
        if file is None:
            pooled = ",".join(analysis.digests)
            parent.set_tags({"lipflight.origin": analysis.metadata.origin, POOLED_TAG: pooled})
        else:
            parent.log_flight(file, analysis.metadata, analysis.rows)
        if file and file.run_id:
            parent.set_tags({"lipflight.source_run_id": file.run_id})
        if analysis.chosen:
            parent.set_tags({OVERRIDES_TAG: json.dumps(analysis.overrides)})
        for stage, findings in analysis.found.items():
            with store.run(stage, stage, parent) as child:
                child.log_parameters(findings.parameters)
                child.log_findings(findings)
            parent.log_findings(findings)
        parent.log_parameters(analysis.parameters)
        parent.set_tags({CONTROLLER_TAG: controller_name(analysis.parameters)})
        report = _log_report(store, parent, name, file, analysis)
        parent.describe(sentence_lines(analysis))
    if file:
        update_row(store, parent.id)
    return Recorded(parent.id, parent.metrics, report)
