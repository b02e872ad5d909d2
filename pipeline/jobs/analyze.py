"""`lipflight analyze`, and each stage on its own."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from analysis.pooling import pool_logs
from flight.errors import InputError
from flight.log import read_log
from flight.settings import ControllerSettings
from pipeline.config import load_options, read_yaml
from pipeline.hashing import sha256
from pipeline.jobs.comparison import record_comparison
from pipeline.jobs.destination import save
from pipeline.outcome import Outcome
from pipeline.progress import progress
from pipeline.report import describe, render_report, warnings_of
from pipeline.stages import forward, gamma, metrics, nugap, quality, replay
from pipeline.stages.stage import Findings, Stage, Subject
from pipeline.tracking.location import locate_store
from pipeline.tracking.run import Run
from pipeline.tracking.store import Store, open_store

STAGES: dict[str, Stage] = {
    "quality": quality.run,
    "gamma": gamma.run,
    "forward": forward.run,
    "replay": replay.run,
    "nugap": nugap.run,
    "metrics": metrics.run,
}

POOLED_STAGES = ("gamma", "forward")


def _is_run_id(source: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{32}", source)) and not Path(source).exists()


def _subject(path: Path, config: Path | None, flags: Mapping[str, Any]) -> Subject:
    log = read_log(path)
    settings = load_options(ControllerSettings, config, flags, log.controller.model_dump())
    return Subject(log, settings, frozenset([*flags, *(read_yaml(config) if config else ())]))


def _record_findings(run: Run, findings: Findings) -> None:
    run.log_metrics(findings.metrics, findings.curves)
    run.log_files(findings.files)
    run.failed |= findings.failure is not None


def record_analysis(
    store: Store,
    job: str,
    name: str,
    subject: Subject,
    path: Path | None,
    stages: Sequence[str] = tuple(STAGES),
    tags: Mapping[str, str] | None = None,
) -> Outcome:
    """Run stages as nested runs, under a parent that carries everything."""
    log = subject.log
    found: dict[str, Findings] = {}
    with (
        store.run(name, job) as parent,
        progress(f"Analysing {path.name if path else name}", len(stages)) as show,
    ):
        if path:
            parent.log_flight(log, path)
        parent.set_tags(tags or {})
        # Under `mlflow run` an option's own key holds what was typed, so keep the flight's apart.
        parameters = log.metadata.config | {
            f"flown_{key}": log.metadata.config.get(key) for key in sorted(subject.chosen)
        }
        for stage in stages:
            with store.run(stage, stage, parent) as child:
                found[stage] = findings = STAGES[stage](subject)
                child.log_parameters(findings.parameters)
                _record_findings(child, findings)
            _record_findings(parent, findings)
            parameters |= findings.parameters
            show(len(found))
        parent.log_parameters(parameters)
        parent.log_files(
            {"report.html": render_report(name, log, sha256(path) if path else "", found)}
        )
        recorded = parent.metrics()
    lines = describe(log) + [f"! {warning}" for warning in warnings_of(log, found)]
    lines += [f"- {line}" for findings in found.values() for line in findings.conclusions]
    failure = next((findings.failure for findings in found.values() if findings.failure), None)
    return Outcome(parent.id, path, recorded, [*lines, "", f"Run: {parent.id}"], failure)


def _record_pool(
    store: Store,
    job: str,
    stages: Sequence[str],
    paths: Sequence[Path],
    config: Path | None,
    flags: Mapping[str, Any],
) -> Outcome:
    digests = [sha256(path) for path in paths]
    if len(set(digests)) < len(paths):
        raise InputError("A flight is given twice, which would overstate the evidence; drop one.")
    subjects = [_subject(path, config, flags) for path in paths]
    logs = [subject.log for subject in subjects]
    joined = pool_logs(logs)
    settings = joined.controller.model_dump(mode="json") | {"pooled": [p.name for p in paths]}
    joined = replace(joined, metadata=joined.metadata.model_copy(update={"config": settings}))
    subject = replace(subjects[0], log=joined, pooled=logs)
    tags = {
        "lipflight.origin": joined.metadata.origin,
        "lipflight.pooled_sha256": ",".join(digests),
    }
    wanted = [stage for stage in stages if stage in POOLED_STAGES]
    return record_analysis(store, job, f"{job} {len(logs)} pooled", subject, None, wanted, tags)


def run_analysis(
    job: str,
    stages: Sequence[str],
    sources: Sequence[str],
    config: Path | None,
    flags: Mapping[str, Any],
    pool: bool = False,
) -> Outcome:
    """Analyse each log or run. Nothing is recorded unless all of them can be read."""
    if pool and not set(stages) & set(POOLED_STAGES):
        raise InputError("--pool is for analyze, gamma and forward; leave it out.")
    location = locate_store()
    paths = {s: Path(s).expanduser().absolute() for s in sources if not _is_run_id(s)}
    for source, path in paths.items():
        log = _subject(path, config, flags).log
        if not path.exists():
            print(f"Recovering {path} from its journal ...", file=sys.stderr)
            paths[source] = save(log, path)
    with open_store(location) as store:
        for run_id in filter(_is_run_id, sources):
            paths[run_id] = store.fetch_log(run_id)
            _subject(paths[run_id], config, flags)

        def analyse(source: str) -> Outcome:
            path = paths[source]
            subject = _subject(path, config, flags)
            name = f"{job} {subject.log.metadata.config.get('name') or path.stem}"
            tags = {"lipflight.source_run_id": source} if _is_run_id(source) else {}
            return record_analysis(store, job, name, subject, path, stages, tags)

        if pool and len(sources) > 1:
            outcome = _record_pool(store, job, stages, [paths[s] for s in sources], config, flags)
        elif len(sources) == 1:
            outcome = analyse(sources[0])
        else:
            with store.run(f"{job} {len(sources)} flights", job) as run:
                outcomes = {f"flight{n}": analyse(source) for n, source in enumerate(sources, 1)}
                outcome = record_comparison(run, outcomes)
            each = [
                line for n, one in outcomes.items() for line in (f"{n}: {one.log}", *one.lines, "")
            ]
            outcome = replace(outcome, lines=[*each, *outcome.lines])
    return replace(outcome, lines=[*outcome.lines, location.how_to_browse])
