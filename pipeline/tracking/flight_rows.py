"""Marks one run of each flight as its row, so that a filter on one tag lists the flights."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from mlflow.entities import RunTag

from pipeline.reports.names import controller_name
from pipeline.reports.what_ifs import OVERRIDES_TAG
from pipeline.stages.analysis import FLOWN
from pipeline.stages.certificate import CAUTION_TAG, CERTIFIED, VERDICT_TAG
from pipeline.tracking.failures import FAILURES
from pipeline.tracking.identity import flights_of, named_digests
from pipeline.tracking.queries import FLIGHT_RUNS, search
from pipeline.tracking.run import NOTE_TAG, SHA256_TAG
from pipeline.tracking.store import JOB_TAG, VERSION_TAG, Store

ROW_TAG, ROW_VALUE = "lipflight.row", "flight"
ROWS_FILTER = f"tags.`{ROW_TAG}` = '{ROW_VALUE}'"
CONTROLLER_TAG, SHORT_VERDICT_TAG = "lipflight.controller", "lipflight.verdict"
REHEARSAL_TAG = "lipflight.rehearsal"
# What the gate's rehearsal said of a flight, by the parameter `rehearsal`.
GATED = {"cleared": "flew on GO", "warned": "flew on NO GO", "overridden": "flew on NO GO"}
# A run of these jobs that has been through the stages has been through them all.
WHOLE_JOBS = ("fly", "import", "analyze")


def _is_what_if(run: Any) -> bool:
    if OVERRIDES_TAG in run.data.tags:
        return bool(run.data.tags[OVERRIDES_TAG] != "{}")
    return any(key.startswith(FLOWN) for key in run.data.params)


class Merit(NamedTuple):
    """What makes a run fit to stand for its flight, the most important first."""

    is_as_flown: bool
    has_all_stages: bool
    has_current_verdict: bool
    has_verdict: bool
    is_of_original: bool


def _merit(run: Any, flight: str) -> Merit:
    tags = run.data.tags
    has_verdict = VERDICT_TAG in tags or "certified" in run.data.metrics
    # The description is written last, so a run without one was cut off.
    has_all_stages = has_verdict and tags.get(JOB_TAG) in WHOLE_JOBS and NOTE_TAG in tags
    is_of_original = tags[SHA256_TAG] == flight
    return Merit(
        not _is_what_if(run), has_all_stages, VERDICT_TAG in tags, has_verdict, is_of_original
    )


def _choose(runs: Sequence[Any], flight: str) -> Any:
    """Return the run that stands for a flight. The runs come oldest first.

    An analysis by another version of lipflight replaces the row, as it may be a correction. One by
    the same version only repeats it.
    """
    best = max(_merit(run, flight) for run in runs)
    fit = [run for run in runs if _merit(run, flight) == best]
    if not best.has_verdict:
        return fit[0]
    version = fit[-1].data.tags.get(VERSION_TAG)
    return next(run for run in fit if run.data.tags.get(VERSION_TAG) == version)


def _certificate_text(run: Any) -> str:
    reason, metrics = run.data.tags.get(VERDICT_TAG), run.data.metrics
    if reason is None:
        return "outdated: analyse again" if "certified" in metrics else "not analysed"
    if reason != CERTIFIED:
        return f"NO: {reason.replace('_', ' ')}"
    text = "certified on one axis" if metrics.get("gamma_axes") == 1 else CERTIFIED
    return f"{text}, with {caution}" if (caution := run.data.tags.get(CAUTION_TAG)) else text


def _short_verdict(run: Any, rehearsal: str | None) -> str:
    """Lead with the guard, and with the flight's own rehearsal or else the latest on its log."""
    guard = "GUARD tripped" if run.data.metrics.get("guard_tripped") else None
    rehearsal = GATED.get(run.data.params.get("rehearsal"), rehearsal and f"rehearsed: {rehearsal}")
    return "; ".join(filter(None, (guard, rehearsal, _certificate_text(run))))


def _mark(store: Store, run: Any, rehearsal: str | None) -> None:
    wanted = {ROW_TAG: ROW_VALUE, SHORT_VERDICT_TAG: _short_verdict(run, rehearsal)}
    if CONTROLLER_TAG not in run.data.tags:
        wanted[CONTROLLER_TAG] = controller_name(store.flown_parameters(run))
    if changed := [RunTag(k, v) for k, v in wanted.items() if run.data.tags.get(k) != v]:
        store.client.log_batch(run.info.run_id, tags=changed)


def _settle(store: Store, runs: Sequence[Any]) -> int:
    """Give each flight among the runs one row. Return how many flights they are."""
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
        row = _choose(of_flight, flight)
        _mark(store, row, rehearsals.get(row.data.tags[SHA256_TAG]))
        for run in of_flight:
            if run is not row and ROW_TAG in run.data.tags:
                store.client.delete_tag(run.info.run_id, ROW_TAG)
    return len(by_flight)


def update_row(store: Store, run_id: str) -> None:
    """Settle the row of the flight that a run has just recorded.

    The run is safe by now, so a failure here is none of the command's: `lipflight ui` makes it up.
    """
    runs: dict[str, Any] = {}
    # Without the lock, two commands that end together would each keep their own run.
    with store.lock, suppress(*FAILURES):
        new = store.client.get_run(run_id)
        for start in (new.data.tags[SHA256_TAG], *named_digests(new)):
            same_log = f"tags.`{SHA256_TAG}` LIKE '{start}%' and {FLIGHT_RUNS}"
            runs |= {run.info.run_id: run for run in search(store, same_log, store.experiment_ids)}
        _settle(store, list(runs.values()))


def update_rows(store: Store, experiment_ids: Sequence[str]) -> int:
    """Settle every row: of an earlier lipflight, or after a deletion. Return how many there are."""
    with store.lock:
        return _settle(store, list(search(store, FLIGHT_RUNS, experiment_ids)))
