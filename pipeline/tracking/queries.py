"""Finds runs, and reads their curves."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
from mlflow.entities import ViewType
from mlflow.exceptions import MlflowException

from flight.conventions import Floats
from flight.errors import InputError
from pipeline.tracking.run import SHA256_TAG
from pipeline.tracking.store import JOB_TAG, Store

REHEARSAL_JOB = "rehearse"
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
