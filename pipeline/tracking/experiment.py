"""Which experiment is meant, and whether it can take a run. Asking creates nothing."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from flight.errors import InputError
from pipeline.system.errors import StoreFailed
from pipeline.system.workers import head_start
from pipeline.tracking.location import Location

DEFAULT_EXPERIMENT = "lipflight"
# `mlflow run` records here if it is given no experiment.
MLFLOW_DEFAULT_ID = "0"
ONE_QUICK_TRY = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "5"}
Experiment = tuple[str, str]
"""An id and a name."""


def wanted_id() -> str | None:
    """Return the id that the user or `mlflow run` gave. It beats the name."""
    return os.environ.get("MLFLOW_EXPERIMENT_ID") or None


def wanted_name() -> str:
    """Return the experiment's name."""
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT


def deleted_error(experiment_id: str, name: str, location: Location) -> InputError:
    """Return the refusal of a deleted experiment."""
    # MLflow's own command may find another store than ours.
    store = f"MLFLOW_TRACKING_URI={location.quoted_uri} " if location.database else ""
    return InputError(
        f"The experiment {name!r} was deleted; restore it with `{store}mlflow experiments restore "
        f"-x {experiment_id}`, or name another by MLFLOW_EXPERIMENT_NAME."
    )


def _deleted_in_file(database: Path) -> list[Experiment]:
    """Ask SQLite itself: MLflow takes seconds to load, and starts threads."""
    query = "SELECT experiment_id, name FROM experiments WHERE lifecycle_stage = 'deleted'"
    with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
        return [(str(experiment_id), name) for experiment_id, name in connection.execute(query)]
    return []


@contextmanager
def _impatient() -> Iterator[None]:
    """Keep a server that does not answer from holding up a take-off for minutes."""
    before = {name: os.environ.get(name) for name in ONE_QUICK_TRY}
    os.environ.update(ONE_QUICK_TRY)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def _deleted_on_server(location: Location) -> list[Experiment]:
    from mlflow.entities import ViewType

    from pipeline.tracking.store import read_store

    try:
        with _impatient(), read_store(location) as store:
            found = store.client.search_experiments(ViewType.DELETED_ONLY)
    except StoreFailed:
        return []
    return [(str(one.experiment_id), one.name) for one in found]


def check_experiment(location: Location) -> None:
    """Refuse a deleted experiment before any work is done.

    A store that cannot be reached is no reason: a lab that is on the drone's Wi-Fi can still fly,
    and record the log later.
    """
    if location.database:
        deleted = _deleted_in_file(location.database) if location.database.is_file() else []
    else:
        with head_start(partial(_deleted_on_server, location)) as result:
            deleted = result()
    for experiment_id, name in deleted:
        if experiment_id == wanted_id() or (not wanted_id() and name == wanted_name()):
            raise deleted_error(experiment_id, name, location)
