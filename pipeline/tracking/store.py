"""The tracking store: opens it, starts runs in it, finds logs in it, and explains its failures."""

import getpass
import json
import logging
import os
import re
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.tracking._tracking_service import utils as client_internals
from mlflow.utils.credentials import read_mlflow_creds
from sqlalchemy import create_engine
from sqlalchemy.exc import SQLAlchemyError

from flight.errors import InputError
from flight.version import code_version
from pipeline.system.errors import StoreFailed
from pipeline.system.files import sha256
from pipeline.tracking.location import (
    DEFAULT_EXPERIMENT,
    MLFLOW_DEFAULT_ID,
    Location,
    deleted_error,
    requested_experiment_id,
    requested_experiment_name,
)
from pipeline.tracking.relocation import ARTIFACT_FOLDER, local_path, repair_paths
from pipeline.tracking.run import LOG_FOLDER, PARAMETERS_FILE, SHA256_TAG, Run, parameter_texts

# --------------------------------------------------------------------------------------------------
# Failures
# --------------------------------------------------------------------------------------------------

STORE_ERRORS = (MlflowException, SQLAlchemyError, sqlite3.Error, OSError, ImportError)
MAX_CAUSE_LENGTH = 300
# This logger is silenced: it prints a traceback of each error that MLflow then raises anyway.
DATABASE_LOGGER = "mlflow.store.db.utils"
OR_ANOTHER_STORE = "or set MLFLOW_TRACKING_URI to another store"
# (pattern, cause, remedy), of which the first match counts. Patterns are needed because MLflow
# passes on the errors of a server, a database or a disk only as text.
KNOWN_FAILURES = (
    (
        "invalid host header",
        "the server does not answer to this name",
        "have it started with this name in --allowed-hosts",
    ),
    (
        r"code 401\b|\b401 client error|unauthenticated",
        "401: the server wants a login, and got none or a wrong one",
        "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD",
    ),
    (
        r"code 403\b|\b403 client error|permission_denied",
        "403: this user has no permission for the experiment",
        "ask its owner or the server's admin for the permission EDIT, or name an experiment of "
        "your own by MLFLOW_EXPERIMENT_NAME",
    ),
    (
        "disk is full|no space left|quota exceeded",
        "its disk is full",
        f"make room, {OR_ANOTHER_STORE}",
    ),
    (
        "disk i/o error|file too large",
        "its disk is full or failing",
        f"make room, {OR_ANOTHER_STORE}",
    ),
    (
        r"read-?only|\[errno 13\]|unable to open database",
        "it is read-only",
        f"work in a folder where you may write, {OR_ANOTHER_STORE}",
    ),
    (
        "database is locked",
        "another program keeps it locked",
        "close that program",
    ),
    (
        "failed to establish a new connection|failed to resolve|connect timeout",
        "the server cannot be reached",
        "check the network and MLFLOW_TRACKING_URI",
    ),
)


def _cause_and_remedy(error: Exception, location: Location) -> tuple[str, str]:
    if isinstance(error, ModuleNotFoundError):
        return (
            f"Python lacks its driver, {error.name}",
            "install it, as by `pip install mlflow[db]`",
        )
    # After its first line, a database's error quotes the query, which holds users' text.
    first_line = (str(error).strip() or type(error).__name__).splitlines()[0]
    for pattern, cause, remedy in KNOWN_FAILURES:
        if re.search(pattern, first_line, re.IGNORECASE):
            return cause, remedy
    return location.without_password(first_line)[:MAX_CAUSE_LENGTH], "check MLFLOW_TRACKING_URI"


def _as_store_failed(error: Exception, location: Location) -> StoreFailed:
    """Return the error to raise in place of a library's."""
    cause, remedy = _cause_and_remedy(error, location)
    return StoreFailed(f"MLflow could not use the store {location} ({cause}); {remedy}.")


@contextmanager
def store_failures(location: Location) -> Iterator[None]:
    """Raise `StoreFailed` for whatever the store raises, and print nothing."""
    logger = logging.getLogger(DATABASE_LOGGER)
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    except STORE_ERRORS as error:
        raise _as_store_failed(error, location) from error
    finally:
        logger.disabled = was_disabled


# --------------------------------------------------------------------------------------------------
# The store
# --------------------------------------------------------------------------------------------------

PARENT_TAG, JOB_TAG = "mlflow.parentRunId", "lipflight.job"
VERSION_TAG, PROJECT_TAG = "lipflight.code_version", "mlflow.project.entryPoint"
USER_TAG = "mlflow.user"
DATABASE_SERVERS = ("postgres", "mysql", "mssql")
CONNECT_TIMEOUT_S = 10
# MLflow's error codes for a run or a model that does not exist, or whose id is malformed.
NOT_FOUND_CODES = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")
# Without it, the UI may open on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


def check_not_deleted(runs: Sequence[Any], remedy: str) -> None:
    """Refuse a run that the user has thrown away."""
    if deleted := [run.info.run_id for run in runs if run.info.lifecycle_stage != "active"]:
        raise InputError(
            f"The run {deleted[0]} was deleted; {remedy}, or restore it with `mlflow runs "
            f"restore --run-id {deleted[0]}`."
        )


def _check_readable(database: Path) -> None:
    """Raise SQLite's error for a damaged file. MLflow would first try it again for 100 s."""
    # A locked store is no error here, since MLflow's retries may outlast the lock.
    with (
        suppress(sqlite3.OperationalError),
        closing(sqlite3.connect(database, timeout=0)) as connection,
    ):
        connection.execute("SELECT count(*) FROM sqlite_master")


def _check_reachable(location: Location) -> None:
    """Connect once to a database's server. MLflow would try again for 100 s."""
    if not location.uri.startswith(DATABASE_SERVERS):
        return
    timeout = {} if location.uri.startswith("mssql") else {"connect_timeout": CONNECT_TIMEOUT_S}
    try:
        engine = create_engine(location.uri, connect_args=timeout)
    except ValueError as error:
        raise _as_store_failed(error, location) from error
    engine.connect().close()
    engine.dispose()


def _lock_of(database: Path) -> AbstractContextManager[object]:
    """Return a lock, unless the store is read-only: commands would race to create the tables."""
    database.parent.mkdir(parents=True, exist_ok=True)
    path = Path(f"{database}.lock")
    is_read_only = database.is_file() and not os.access(
        path if path.exists() else path.parent, os.W_OK
    )
    return nullcontext() if is_read_only else FileLock(path)


def _user_name(location: Location) -> str:
    """Return the login or else this computer's account, as MLflow's `start_run` does."""
    login = read_mlflow_creds().username or (location.user if location.is_server else "")
    # A container's account may have no name.
    with suppress(KeyError, OSError):
        return str(login or getpass.getuser())
    return "unknown"


class Store:
    """An open MLflow store. Get one from `open_store` to write, or from `read_store`."""

    def __init__(self, location: Location, takes_over_run: bool) -> None:
        self.location = location
        # Under `mlflow run` the run exists already. Take its id, so that nothing else reuses it.
        self._project_run_id = os.environ.get("MLFLOW_RUN_ID")
        self.pending_run_id = os.environ.pop("MLFLOW_RUN_ID", None) if takes_over_run else None
        self.user = _user_name(location)
        self.lock = _lock_of(location.database) if location.database else nullcontext()
        _check_reachable(location)
        with self.lock:
            if location.database and location.database.is_file():
                _check_readable(location.database)
            if location.database and repair_paths(location.database):
                # The client remembers where a run's files were, for as long as the process lives.
                getattr(client_internals, "_artifact_repos_cache", {}).clear()
            self.client = MlflowClient(
                location.uri, os.environ.get("MLFLOW_REGISTRY_URI", location.uri)
            )

    @cached_property
    def experiment_id(self) -> str:
        """The experiment, which is created if need be."""
        with self.lock:
            return self._find_experiment()

    def _find_experiment(self) -> str:
        if self._project_run_id:
            return str(self.client.get_run(self._project_run_id).info.experiment_id)
        experiment_id = requested_experiment_id()
        experiment = self.client.get_experiment(experiment_id) if experiment_id else self._by_name()
        if experiment.lifecycle_stage != "active":
            raise deleted_error(experiment.experiment_id, experiment.name, self.location)
        return str(experiment.experiment_id)

    def _by_name(self) -> Any:
        name, database = requested_experiment_name(), self.location.database
        if experiment := self.client.get_experiment_by_name(name):
            return experiment
        artifacts = (database.parent / ARTIFACT_FOLDER).as_uri() if database else None
        try:
            self.client.create_experiment(name, artifacts, EXPERIMENT_TAGS)
        except MlflowException:
            # Another command may have got there first.
            if self.client.get_experiment_by_name(name) is None:
                raise
        return self.client.get_experiment_by_name(name)

    @cached_property
    def _default_experiments(self) -> list[str]:
        """Where runs go if the user names no experiment: ours, and that of `mlflow run`."""
        found = [self.client.get_experiment_by_name(DEFAULT_EXPERIMENT)]
        # A server need not have it, or may not let this user see it.
        with suppress(MlflowException):
            found.append(self.client.get_experiment(MLFLOW_DEFAULT_ID))
        return [str(one.experiment_id) for one in found if one and one.lifecycle_stage == "active"]

    def experiment_group(self, experiment_id: str) -> list[str]:
        """Return the experiments that are searched with this one. The default ones are a group."""
        defaults = self._default_experiments
        return defaults if experiment_id in defaults else [experiment_id]

    @property
    def experiment_ids(self) -> list[str]:
        """The experiments in which to look for runs."""
        return self.experiment_group(self.experiment_id)

    @contextmanager
    def run(
        self,
        name: str,
        job: str,
        parent: Run | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> Iterator[Run]:
        """Open a run. The first one takes over the run that `mlflow run` made, if any."""
        tags = {JOB_TAG: job, VERSION_TAG: code_version(), **(tags or {})}
        if parent:
            tags[PARENT_TAG] = parent.id
        run_id, self.pending_run_id = self.pending_run_id, None
        if run_id:
            run = Run(self.client, self.client.get_run(run_id))
            run.set_tags(tags | {"mlflow.runName": name})
            run.flush()
        else:
            tags |= {"mlflow.source.name": f"lipflight {job}", USER_TAG: self.user}
            created = self.client.create_run(self.experiment_id, tags=tags, run_name=name)
            run = Run(self.client, created)
        try:
            yield run
            run.flush()
        except BaseException:
            with suppress(MlflowException):
                run.flush()
            with suppress(MlflowException):
                self.client.set_terminated(run.id, "FAILED")
            raise
        self.client.set_terminated(run.id, "FAILED" if run.failed else "FINISHED")

    def get_run(self, run_id: str) -> Any:
        """Return MLflow's record of a run."""
        try:
            return self.client.get_run(run_id)
        except MlflowException as error:
            if error.error_code not in NOT_FOUND_CODES:
                raise
            raise InputError(
                f"There is no run {run_id} in {self.location}; check the id and "
                "MLFLOW_TRACKING_URI."
            ) from error

    def with_parent(self, run_id: str) -> list[Any]:
        """Return a run and, if it is only a stage of another, that one too."""
        run = self.get_run(run_id)
        is_stage = PARENT_TAG in run.data.tags and SHA256_TAG not in run.data.tags
        return [run, self.get_run(run.data.tags[PARENT_TAG])] if is_stage else [run]

    def artifact_address(self, run: Run, name: str) -> str:
        """Return the path of a run's file, or else the page that shows it."""
        if self.location.is_server:
            page = f"#/experiments/{run.experiment_id}/runs/{run.id}/artifacts/{name}"
            return f"{self.location.web_address}/{page}"
        return f"{local_path(run.artifact_uri) or run.artifact_uri}/{name}"

    def read_file(self, run_id: str, name: str) -> bytes:
        """Return a small file of a run."""
        with TemporaryDirectory() as folder:
            return Path(self.client.download_artifacts(run_id, name, folder)).read_bytes()

    def flown_parameters(self, run: Any) -> dict[str, str]:
        """Return a run's parameters as lipflight would have written them.

        `mlflow run` logs the text that was typed, in which 2 and 2.0 differ, and it includes flags
        such as `out`. For such a run, the parameters are read from parameters.json.
        """
        if PROJECT_TAG in run.data.tags:
            with suppress(MlflowException, OSError, ValueError):
                return parameter_texts(json.loads(self.read_file(run.info.run_id, PARAMETERS_FILE)))
        return dict(run.data.params)

    def fetch_log(self, run_id: str) -> Path:
        """Return the log of a run or of its parent, downloading it if the store is remote."""
        holder = self.with_parent(run_id)[-1]
        run_id, tags = holder.info.run_id, holder.data.tags
        if SHA256_TAG not in tags:
            raise InputError(
                f"The run {run_id} holds no log; give a flight's run, or the log itself."
            )
        if not (files := self.client.list_artifacts(run_id, LOG_FOLDER)):
            raise InputError(
                f"The run {run_id} holds no log, as its files are missing; put the folder "
                f"{ARTIFACT_FOLDER} back beside {self.location}, or give the log itself."
            )
        path = Path(self.client.download_artifacts(run_id, files[0].path))
        if sha256(path) != tags[SHA256_TAG]:
            raise InputError(f"The log of run {run_id} has changed since; restore it from a copy.")
        return path


@contextmanager
def open_store(location: Location, takes_over_run: bool = True) -> Iterator[Store]:
    """Open the store to write. Whatever goes wrong with it raises `StoreFailed`."""
    with store_failures(location):
        store = Store(location, takes_over_run)
        _ = store.experiment_id
        yield store


@contextmanager
def read_store(location: Location) -> Iterator[Store]:
    """Open a store that must exist already. Its failures raise `StoreFailed`."""
    if location.database and not location.database.is_file():
        raise InputError(
            f"There is no store {location}; go to the folder that has your mlflow.db, set "
            "MLFLOW_TRACKING_URI, or run `lipflight demo`."
        )
    with store_failures(location):
        yield Store(location, takes_over_run=False)
