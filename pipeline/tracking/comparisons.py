"""Takes the runs to compare out of a store, and records the comparison."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from flight.errors import InputError
from flight.log import FlightLog, read_log
from pipeline.reports.comparison import Comparison
from pipeline.reports.comparison_report import case_lines, comparison_files
from pipeline.reports.entries import Entry, as_flown, overrides_of
from pipeline.stages.certificate import VERDICT_TAG
from pipeline.stages.metric_names import COMPARED_CURVES
from pipeline.tracking.analyses import GIVEN_NAME_TAG, RecordedRun, flights_of
from pipeline.tracking.queries import REHEARSAL_JOB, find_flights, read_curve
from pipeline.tracking.store import JOB_TAG, Store, store_failures

MAX_RUNS, MAX_PLOTTED = 2000, 100


def _read_log(store: Store, run_id: str) -> FlightLog:
    with store_failures(store.location):
        return read_log(store.fetch_log(run_id))


def _entry(store: Store, run: Any, flight: str | None, with_curves: bool) -> Entry:
    data, run_id = run.data, run.info.run_id
    curves = [key for key in COMPARED_CURVES if with_curves and key in data.metrics]
    parameters = store.flown_parameters(run)
    entry = Entry(
        run_id,
        run.info.run_name,
        flight,
        parameters,
        dict(data.metrics),
        {key: read_curve(store, run_id, key) for key in curves},
        has_current_verdict=VERDICT_TAG in data.tags,
        origin=data.tags.get("lipflight.origin", ""),
        was_aborted="lipflight.abort_reason" in data.tags,
        given_name=data.tags.get(GIVEN_NAME_TAG) or parameters.get("name", ""),
        read_log=partial(_read_log, store, run_id) if flight else None,
    )
    return as_flown(entry, overrides_of(entry, data.tags))


def stored_entries(store: Store, run_ids: Sequence[str], filter_text: str | None) -> list[Entry]:
    """Return the named runs and the flights that a filter finds; without either, all flights."""
    runs = [store.get_run(run_id) for run_id in dict.fromkeys(run_ids)]
    if filter_text or not runs:
        found = find_flights(store, filter_text or "", MAX_RUNS)
        runs += [run for run in found if run.info.run_id not in run_ids]
    if not runs:
        raise InputError(
            f"No flight in {store.location} matches; check --filter, MLFLOW_TRACKING_URI and "
            "MLFLOW_EXPERIMENT_NAME."
        )
    # A sweep or a rehearsal holds a log too, but its settings are not that flight's.
    flights = flights_of(
        run for run in runs if run.data.tags.get(JOB_TAG) not in ("sweep", REHEARSAL_JOB)
    )
    return [
        _entry(store, run, flights.get(run.info.run_id), with_curves=number < MAX_PLOTTED)
        for number, run in enumerate(runs)
    ]


def record_comparison(
    store: Store,
    comparison: Comparison,
    filter_text: str | None,
    files: dict[str, bytes] | None = None,
    name: str = "",
) -> RecordedRun:
    """Record a comparison as a run. Its `files` are rendered here unless they are given."""
    entries = comparison.entries
    with store.run(name or f"compare {len(entries)} runs", "compare") as run:
        run_ids = [entry.run_id for entry in entries if entry.run_id]
        run.log_parameters({"runs": run_ids, "filter": filter_text})
        run.log_metrics({"runs": len(entries), "cases": len(comparison.cases)})
        run.log_files(files or comparison_files(comparison))
        run.describe(case_lines(comparison))
    return RecordedRun(run.id, run.metrics, store.artifact_address(run, "report.html"))
