"""Records flights and their analyses, and keeps one row for each flight in MLflow's UI.

A flight is identified by the SHA-256 of its log, and may have many runs. The fullest analysis among
them gets the tag `ROW_TAG`, so a filter on that tag lists each flight once.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mlflow.entities import RunTag

from pipeline.reports.entries import OVERRIDES_TAG, name_suffix
from pipeline.reports.flight import FILE_NAME, render_report
from pipeline.reports.names import controller_name
from pipeline.reports.summary import sentence_lines
from pipeline.stages.certificate import CAUTION_TAG, CERTIFIED, VERDICT_TAG
from pipeline.stages.findings import FLOWN_PREFIX, Analysis
from pipeline.system.files import SHORT_DIGEST_LENGTH
from pipeline.system.log_file import LogFile
from pipeline.tracking.queries import FLIGHT_RUNS, search
from pipeline.tracking.run import NOTE_TAG, POOLED_TAG, SHA256_TAG, Run
from pipeline.tracking.store import JOB_TAG, STORE_ERRORS, VERSION_TAG, Store

# --------------------------------------------------------------------------------------------------
# The identity of a flight
# --------------------------------------------------------------------------------------------------

SHORT_DIGEST = re.compile(f"[0-9a-f]{{{SHORT_DIGEST_LENGTH}}}")


def _digests_in_name(run: Any) -> list[str]:
    """Return the words in the name of a run's log that may begin another log's SHA-256.

    A release takes private details out of a log, which changes its SHA-256. It ends the new file's
    name with the start of the old one.
    """
    names = [one.dataset.name for one in run.inputs.dataset_inputs]
    return [word for name in names for word in name.split("-") if SHORT_DIGEST.fullmatch(word)]


def flights_of(runs: Iterable[Any]) -> dict[str, str]:
    """Return, by run id, the SHA-256 that identifies the run's flight.

    That is the SHA-256 of its log. For a release's copy, it is that of the original, if one of the
    runs holds the original.
    """
    with_log = [run for run in runs if SHA256_TAG in run.data.tags]
    digests = [run.data.tags[SHA256_TAG] for run in with_log]
    known = {digest[:SHORT_DIGEST_LENGTH]: digest for digest in digests}
    originals: dict[str, str] = {}
    for run, digest in zip(with_log, digests, strict=True):
        if named := [known[word] for word in _digests_in_name(run) if word in known]:
            originals.setdefault(digest, named[0])
    return {
        run.info.run_id: originals.get(digest, digest)
        for run, digest in zip(with_log, digests, strict=True)
    }


# --------------------------------------------------------------------------------------------------
# A flight's row in the UI
# --------------------------------------------------------------------------------------------------

ROW_TAG, ROW_VALUE = "lipflight.row", "flight"
ROWS_FILTER = f"tags.`{ROW_TAG}` = '{ROW_VALUE}'"
CONTROLLER_TAG, SHORT_VERDICT_TAG = "lipflight.controller", "lipflight.verdict"
REHEARSAL_TAG = "lipflight.rehearsal"
# What the gate's rehearsal said of a flight, by the parameter `rehearsal`.
GATE_OUTCOMES = {"cleared": "flew on GO", "warned": "flew on NO GO", "overridden": "flew on NO GO"}
# These jobs run either all stages, or none that gives a verdict.
ALL_STAGE_JOBS = ("fly", "import", "analyze")


def _is_what_if(run: Any) -> bool:
    if OVERRIDES_TAG in run.data.tags:
        return bool(run.data.tags[OVERRIDES_TAG] != "{}")
    return any(key.startswith(FLOWN_PREFIX) for key in run.data.params)


class _Priority(NamedTuple):
    """How well a run would serve as its flight's row. The fields are compared in order."""

    is_as_flown: bool
    has_all_stages: bool
    has_current_verdict: bool
    has_verdict: bool
    has_original_log: bool


def _priority(run: Any, flight: str) -> _Priority:
    tags = run.data.tags
    has_verdict = VERDICT_TAG in tags or "certified" in run.data.metrics
    # The description is written last, so a run without one was cut off.
    has_all_stages = has_verdict and tags.get(JOB_TAG) in ALL_STAGE_JOBS and NOTE_TAG in tags
    has_original_log = tags[SHA256_TAG] == flight
    return _Priority(
        not _is_what_if(run), has_all_stages, VERDICT_TAG in tags, has_verdict, has_original_log
    )


def _choose_row(runs: Sequence[Any], flight: str) -> Any:
    """Return the run that stands for a flight. The runs come oldest first.

    An analysis by another version of lipflight replaces the row, as it may be a correction. One by
    the same version only repeats it.
    """
    best = max(_priority(run, flight) for run in runs)
    candidates = [run for run in runs if _priority(run, flight) == best]
    if not best.has_verdict:
        return candidates[0]
    version = candidates[-1].data.tags.get(VERSION_TAG)
    return next(run for run in candidates if run.data.tags.get(VERSION_TAG) == version)


def _certificate_text(run: Any) -> str:
    reason, metrics = run.data.tags.get(VERDICT_TAG), run.data.metrics
    if reason is None:
        return "outdated: analyse again" if "certified" in metrics else "not analysed"
    if reason != CERTIFIED:
        return f"NO: {reason.replace('_', ' ')}"
    text = "certified on one axis" if metrics.get("gamma_axes") == 1 else CERTIFIED
    return f"{text}, with {caution}" if (caution := run.data.tags.get(CAUTION_TAG)) else text


def _short_verdict(run: Any, rehearsal: str | None) -> str:
    """Return the verdict as the UI's column shows it: the guard, a rehearsal, the certificate.

    The rehearsal is that of the flight itself, or else the latest one that was made from its log.
    """
    guard = "GUARD tripped" if run.data.metrics.get("guard_tripped") else None
    rehearsal = GATE_OUTCOMES.get(
        run.data.params.get("rehearsal"), rehearsal and f"rehearsed: {rehearsal}"
    )
    return "; ".join(filter(None, (guard, rehearsal, _certificate_text(run))))


def _tag_row(store: Store, run: Any, rehearsal: str | None) -> None:
    wanted = {ROW_TAG: ROW_VALUE, SHORT_VERDICT_TAG: _short_verdict(run, rehearsal)}
    if CONTROLLER_TAG not in run.data.tags:
        wanted[CONTROLLER_TAG] = controller_name(store.flown_parameters(run))
    if changed := [RunTag(k, v) for k, v in wanted.items() if run.data.tags.get(k) != v]:
        store.client.log_batch(run.info.run_id, tags=changed)


def _assign_rows(store: Store, runs: Sequence[Any]) -> int:
    """Tag one run of each flight as its row, and untag the rest. Return the number of flights."""
    flights = flights_of(runs)
    rehearsals = {
        run.data.tags.get(SHA256_TAG): run.data.tags[REHEARSAL_TAG]
        for run in search(store, f"tags.`{REHEARSAL_TAG}` != ''", store.experiment_ids)
    }
    by_flight: dict[str, list[Any]] = {}
    for run in sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id)):
        if run.info.status != "RUNNING":
            by_flight.setdefault(flights[run.info.run_id], []).append(run)
    for flight, of_flight in by_flight.items():
        row = _choose_row(of_flight, flight)
        _tag_row(store, row, rehearsals.get(row.data.tags[SHA256_TAG]))
        for run in of_flight:
            if run is not row and ROW_TAG in run.data.tags:
                store.client.delete_tag(run.info.run_id, ROW_TAG)
    return len(by_flight)


def update_row(store: Store, run_id: str) -> None:
    """Choose the row of the flight that a run has just recorded.

    The run is already stored, so a failure here is ignored. `lipflight ui` assigns all rows again.
    """
    runs: dict[str, Any] = {}
    # Without the lock, two commands that end together would each keep their own run.
    with store.lock, suppress(*STORE_ERRORS):
        new = store.client.get_run(run_id)
        for start in (new.data.tags[SHA256_TAG], *_digests_in_name(new)):
            same_log = f"tags.`{SHA256_TAG}` LIKE '{start}%' and {FLIGHT_RUNS}"
            runs |= {run.info.run_id: run for run in search(store, same_log, store.experiment_ids)}
        _assign_rows(store, list(runs.values()))


def update_rows(store: Store, experiment_ids: Sequence[str]) -> int:
    """Choose every row again, as after an upgrade or a deletion. Return the number of flights."""
    with store.lock:
        return _assign_rows(store, list(search(store, FLIGHT_RUNS, experiment_ids)))


# --------------------------------------------------------------------------------------------------
# Recording
# --------------------------------------------------------------------------------------------------

# The name that was given to `lipflight.record`. A name from `--name` is a parameter instead.
GIVEN_NAME_TAG = "lipflight.given_name"


class RecordedRun(NamedTuple):
    """A run, and its metrics as the store has them."""

    run_id: str
    metrics: dict[str, float]
    report: str = ""
    """Where its report is, if it has one."""


def _log_report(store: Store, run: Run, name: str, file: LogFile | None, analysis: Analysis) -> str:
    run.log_files({FILE_NAME: render_report(name, file, analysis, run.id)})
    return store.artifact_address(run, FILE_NAME)


def record_flight(
    store: Store, job: str, name: str, file: LogFile, analysis: Analysis
) -> RecordedRun:
    """Record a new log as one run, with its full analysis or only the quick one."""
    analysis = analysis.with_figures_drawn()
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
    return RecordedRun(run.id, run.metrics, report)


def record_analysis(
    store: Store,
    job: str,
    name: str,
    file: LogFile | None,
    analysis: Analysis,
    tags: Mapping[str, str] | None = None,
) -> RecordedRun:
    """Record the stages as nested runs, under a parent that carries everything.

    A pool has no `file`. The parent has the `tags` from its start.
    """
    analysis = analysis.with_figures_drawn()
    with store.run(name + name_suffix(analysis.overrides), job, tags=tags) as parent:
        if file is None:
            pooled = ",".join(analysis.digests)
            parent.set_tags({"lipflight.origin": analysis.metadata.origin, POOLED_TAG: pooled})
        else:
            parent.log_flight(file, analysis.metadata, analysis.rows)
        if file and file.run_id:
            parent.set_tags({"lipflight.source_run_id": file.run_id})
        if analysis.given_keys:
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
    return RecordedRun(parent.id, parent.metrics, report)
