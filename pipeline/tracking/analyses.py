"""Records flights and their analyses."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from pipeline.reports.flight import render_report, summary_lines
from pipeline.reports.what_ifs import OVERRIDES_TAG, name_suffix
from pipeline.stages.analysis import Analysis
from pipeline.system.log_file import LogFile
from pipeline.tracking.run import POOLED_TAG
from pipeline.tracking.store import Store


class Recorded(NamedTuple):
    """A run, and its metrics as the store has them."""

    run_id: str
    metrics: dict[str, float]


def record_flight(store: Store, job: str, name: str, file: LogFile, first: Analysis) -> Recorded:
    """Record a new log, with the first look at it, as one run."""
    with store.run(name, job) as run:
        run.log_parameters(first.metadata.config)
        run.log_flight(file, first.metadata, first.rows)
        for findings in first.drawn().found.values():
            run.log_findings(findings)
        run.describe(summary_lines(first))
        run.failed = first.metadata.abort_reason is not None
    return Recorded(run.id, run.metrics)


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
    analysis, name = analysis.drawn(), name + name_suffix(analysis.overrides)
    with store.run(name, job, tags=tags) as parent:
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
        parent.log_files({"report.html": render_report(name, analysis)})
        parent.describe(summary_lines(analysis))
    return Recorded(parent.id, parent.metrics)
