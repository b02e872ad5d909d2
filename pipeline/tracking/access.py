"""Finds logs, checks the experiment and records results. MLflow loads only once it is needed."""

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
from pipeline.system.workers import head_start
from pipeline.tracking.location import Location, deleted_error, locate_store, wanted_id, wanted_name

if TYPE_CHECKING:
    from pipeline.tracking.store import Store

Source = FlightLog | str | os.PathLike[str]


def is_run_id(source: object) -> bool:
    """Whether an argument names a run, and not a file."""
    looks_so = isinstance(source, str) and re.fullmatch("[0-9a-f]{32}", source)
    return bool(looks_so) and not Path(str(source)).exists()


def local_log(source: str | os.PathLike[str]) -> Path:
    """Return the path of a log, having recovered it from its journal if need be."""
    path = Path(source).expanduser().absolute()
    if path.exists():
        return path
    log = read_log(path)
    print(f"Recovering {path} from its journal ...", file=sys.stderr)
    return save(log, path)


def find_log(source: Source) -> LogFile:
    """Return the file of a log, of a path or of a run."""
    if isinstance(source, FlightLog):
        return LogFile.of(source)
    if is_run_id(source):
        from pipeline.tracking.store import read_store

        with read_store(locate_store()) as store:
            return LogFile.at(store.fetch_log(str(source)), str(source))
    return LogFile.at(local_log(source))


ONE_QUICK_TRY = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "5"}
Experiment = tuple[str, str]
"""An id and a name."""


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


Result = TypeVar("Result")


def load_mlflow(location: Location) -> None:
    """Spend the seconds that loading takes, but touch no store: that may hang."""
    importlib.import_module("pipeline.tracking.analyses")
    if not location.is_server:
        importlib.import_module("mlflow.store.tracking.sqlalchemy_store")


def try_to_record(
    location: Location, record: Callable[["Store"], Result]
) -> tuple[Result | None, str | None]:
    """Return what `record` gives, or else why the store could not take it."""
    from pipeline.tracking.store import open_store

    try:
        with open_store(location) as store:
            return record(store), None
    except (JobFailed, InputError) as error:
        return None, str(error)
