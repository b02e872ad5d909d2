"""Searches the runs, and reads their curves.

It also keeps the runs of a job that can resume after an interruption, such as a sweep. Such a job
has one parent run, and a nested run for each finished piece of work.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from mlflow.entities import Metric, Param, ViewType
from mlflow.exceptions import MlflowException

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.tracking.run import SHA256_TAG, Run, parameter_text
from pipeline.tracking.store import JOB_TAG, PARENT_TAG, USER_TAG, Store

REHEARSAL_JOB = "rehearse"
# The MLflow filter for the runs of flights. A sweep or a rehearsal holds a log, but is no flight.
FLIGHT_RUNS = (
    f"tags.`{SHA256_TAG}` != '' and tags.`{JOB_TAG}` != 'sweep' "
    f"and tags.`{JOB_TAG}` != '{REHEARSAL_JOB}'"
)


def search(
    store: Store,
    filter_text: str,
    experiment_ids: Sequence[str] = (),
    view: int = ViewType.ACTIVE_ONLY,
) -> Iterator[Any]:
    """Yield the runs that a filter finds, oldest first; by default in the store's experiment."""
    token = None
    while True:
        page = store.client.search_runs(
            list(experiment_ids) or [store.experiment_id],
            filter_text,
            view,
            order_by=["attributes.start_time ASC"],
            page_token=token,
        )
        yield from page
        if not (token := page.token):
            return


def find_flights(store: Store, filter_text: str, limit: int) -> list[Any]:
    """Return the runs of a flight that an MLflow filter finds, oldest first."""
    both = f"{filter_text} and {FLIGHT_RUNS}" if filter_text else FLIGHT_RUNS
    try:
        found = list(islice(search(store, both, store.experiment_ids), limit + 1))
    except MlflowException as error:
        if error.error_code != "INVALID_PARAMETER_VALUE":
            raise
        raise InputError(
            f"--filter is not an MLflow filter ({error.message[:150]}); write one such as "
            "params.adapt = 'lipnet' and metrics.rms_model_x < 0.3."
        ) from error
    if len(found) > limit:
        raise InputError(f"Over {limit} runs match; narrow --filter.")
    return found


def read_curve(store: Store, run_id: str, key: str) -> tuple[Floats, Floats]:
    """Return a curve's steps and values."""
    points = sorted(
        (point.step, point.value) for point in store.client.get_metric_history(run_id, key)
    )
    steps, values = np.array(points, dtype=float).T
    return steps, values


@contextmanager
def resumable_run(store: Store, name: str, job: str, tag: str, key: str) -> Iterator[Run]:
    """Open the unfinished run that has this key, or else a new one."""
    unfinished = f"tags.`{tag}` = '{key}' and attributes.status != 'FINISHED'"
    if earlier := next(search(store, unfinished), None):
        store.pending_run_id = earlier.info.run_id
        store.client.update_run(earlier.info.run_id, "RUNNING")
    with store.run(name, job, tags={tag: key}) as run:
        yield run


def record_child(
    store: Store,
    parent: Run,
    name: str,
    tags: Mapping[str, str],
    parameters: Mapping[str, object],
    metrics: Mapping[str, float],
) -> None:
    """Record a small nested run, with all its values in one batch."""
    created = store.client.create_run(
        store.experiment_id,
        tags={**tags, PARENT_TAG: parent.id, USER_TAG: store.user},
        run_name=name,
    )
    run_id, now_ms = created.info.run_id, created.info.start_time
    store.client.log_batch(
        run_id,
        [Metric(key, value, now_ms, 0) for key, value in metrics.items()],
        [Param(key, parameter_text(value)) for key, value in parameters.items()],
    )
    store.client.set_terminated(run_id)


def finished_children(store: Store, parent: Run) -> list[Any]:
    """Return a run's finished children. Any that was cut off is deleted."""
    children = list(search(store, f"tags.`{PARENT_TAG}` = '{parent.id}'"))
    for child in children:
        if child.info.status != "FINISHED":
            store.client.delete_run(child.info.run_id)
    return [child for child in children if child.info.status == "FINISHED"]
