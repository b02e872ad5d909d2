"""What most jobs need of the store: finding a log, checking the experiment, and recording.

MLflow is imported only once it is needed.
"""

import importlib
import os
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from flight.errors import InputError
from flight.log import FlightLog, read_log
from pipeline.system.errors import JobFailed, StoreFailed
from pipeline.system.log_file import LogFile, save
from pipeline.system.workers import result_from_fork
from pipeline.tracking.location import (
    Location,
    deleted_error,
    locate_store,
    requested_experiment_id,
    requested_experiment_name,
)

if TYPE_CHECKING:
    from pipeline.tracking.store import Store

Source = FlightLog | str | os.PathLike[str]

SHORT_TIMEOUT_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "5",
}
Experiment = tuple[str, str]
"""An id and a name."""

Result = TypeVar("Result")


def is_run_id(source: object) -> bool:
    """Whether an argument names a run, and not a file."""
    has_form = isinstance(source, str) and re.fullmatch("[0-9a-f]{32}", source)
    return bool(has_form) and not Path(str(source)).exists()


def local_log(source: str | os.PathLike[str]) -> Path:
    """Return the path of a log, having recovered it from its journal if need be."""
    path = Path(source).expanduser().absolute()
    if path.exists():
        return path
    log = read_log(path)
    print(f"Recovering {path} from its journal ...", file=sys.stderr)
    return save(log, path)


def find_log(source: Source) -> LogFile:
    """Return the file of a log that is given in memory, by its path, or by the id of a run."""
    if isinstance(source, FlightLog):
        return LogFile.of(source)
    if is_run_id(source):
        from pipeline.tracking.store import read_store

        with read_store(locate_store()) as store:
            return LogFile.at(store.fetch_log(str(source)), str(source))
    return LogFile.at(local_log(source))


def _deleted_in_file(database: Path) -> list[Experiment]:
    """Return the deleted experiments, straight from SQLite: MLflow takes seconds to load."""
    query = "SELECT experiment_id, name FROM experiments WHERE lifecycle_stage = 'deleted'"
    with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as connection:
        return [(str(experiment_id), name) for experiment_id, name in connection.execute(query)]
    return []


@contextmanager
def _short_timeout() -> Iterator[None]:
    """Keep a server that does not answer from holding up a take-off for minutes."""
    before = {name: os.environ.get(name) for name in SHORT_TIMEOUT_SETTINGS}
    os.environ.update(SHORT_TIMEOUT_SETTINGS)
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
        with _short_timeout(), read_store(location) as store:
            found = store.client.search_experiments(ViewType.DELETED_ONLY)
    except StoreFailed:
        return []
    return [(str(one.experiment_id), one.name) for one in found]


def check_experiment(location: Location) -> None:
    """Refuse a deleted experiment before any work is done.

    A store that cannot be reached is not an error here. A lab that is on the drone's Wi-Fi can
    still fly, and record the log later.
    """
    if location.database:
        deleted = _deleted_in_file(location.database) if location.database.is_file() else []
    else:
        with result_from_fork(partial(_deleted_on_server, location)) as result:
            deleted = result()
    for experiment_id, name in deleted:
        if experiment_id == requested_experiment_id() or (
            not requested_experiment_id() and name == requested_experiment_name()
        ):
            raise deleted_error(experiment_id, name, location)


def load_mlflow(location: Location) -> None:
    """Import MLflow ahead of its use. This opens no store, since that may hang."""
    importlib.import_module("pipeline.tracking.analyses")
    if not location.is_server:
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")


def try_to_record(
    location: Location, record: Callable[["Store"], Result]
) -> tuple[Result | None, str | None]:
    """Return (the result of `record`, None), or (None, why the store could not take it)."""
    from pipeline.tracking.store import open_store

    try:
        with open_store(location) as store:
            return record(store), None
    except (JobFailed, InputError) as error:
        return None, str(error)
