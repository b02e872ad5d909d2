"""The tracking store: opens it, starts runs in it, and finds logs in it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from flight.errors import InputError
from flight.version import code_version
from pipeline.system.errors import JobFailed
from pipeline.system.hashing import sha256
from pipeline.tracking.location import Location
from pipeline.tracking.run import LOG_FOLDER, SHA256_TAG, Run

DEFAULT_EXPERIMENT = "lipflight"
PARENT_TAG = "mlflow.parentRunId"
# Without it, the UI may open on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


class Store:
    """An open store. Use `open_store` or `read_store`."""

    def __init__(self, location: Location, takes_over_run: bool) -> None:
        self.location = location
        # Under `mlflow run` the run exists already. Take its id, so that nothing else reuses it.
        self._project_run_id = os.environ.get("MLFLOW_RUN_ID")
        self.waiting_run_id = os.environ.pop("MLFLOW_RUN_ID", None) if takes_over_run else None
        self._lock: AbstractContextManager[object] = nullcontext()
        if location.database:
            location.database.parent.mkdir(parents=True, exist_ok=True)
            # Commands that start together would race to create the tables.
            self._lock = FileLock(f"{location.database}.lock")
        with self._lock:
            self.client = MlflowClient(
                location.uri, os.environ.get("MLFLOW_REGISTRY_URI", location.uri)
            )

    @cached_property
    def experiment_id(self) -> str:
        """The experiment, which is created if need be."""
        with self._lock:
            return self._find_experiment()

    def _find_experiment(self) -> str:
        if self._project_run_id:
            return str(self.client.get_run(self._project_run_id).info.experiment_id)
        if experiment_id := os.environ.get("MLFLOW_EXPERIMENT_ID"):
            return experiment_id
        name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or DEFAULT_EXPERIMENT
        database = self.location.database
        artifacts = (database.parent / "mlruns").as_uri() if database else None
        if (experiment := self.client.get_experiment_by_name(name)) is None:
            try:
                return self.client.create_experiment(name, artifacts, EXPERIMENT_TAGS)
            except MlflowException:
                # Another command may have got there first.
                if (experiment := self.client.get_experiment_by_name(name)) is None:
                    raise
        if experiment.lifecycle_stage != "active":
            raise InputError(
                f"The experiment {name!r} was deleted; restore it with `mlflow experiments "
                f"restore -x {experiment.experiment_id}`, or set MLFLOW_EXPERIMENT_NAME."
            )
        return str(experiment.experiment_id)

    @contextmanager
    def run(
        self,
        name: str,
        job: str,
        parent: Run | None = None,
        tags: Mapping[str, str] | None = None,
    ) -> Iterator[Run]:
        """Open a run. The first one takes over the run that `mlflow run` made, if any."""
        tags = {"lipflight.job": job, "lipflight.code_version": code_version(), **(tags or {})}
        if parent:
            tags[PARENT_TAG] = parent.id
        run_id, self.waiting_run_id = self.waiting_run_id, None
        if run_id:
            run = Run(self.client, self.client.get_run(run_id))
            run.set_tags(tags | {"mlflow.runName": name})
            run.flush()
        else:
            tags["mlflow.source.name"] = f"lipflight {job}"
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
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise InputError(
                f"There is no run {run_id} in {self.location}; check the id and "
                "MLFLOW_TRACKING_URI."
            ) from error

    def fetch_log(self, run_id: str) -> Path:
        """Return the log of a run or of its parent, downloading it if the store is remote."""
        tags = self.get_run(run_id).data.tags
        if SHA256_TAG not in tags and PARENT_TAG in tags:
            return self.fetch_log(tags[PARENT_TAG])
        files = self.client.list_artifacts(run_id, LOG_FOLDER)
        if SHA256_TAG not in tags or not files:
            raise InputError(
                f"The run {run_id} holds no log; give a flight's run, or the log itself."
            )
        path = Path(self.client.download_artifacts(run_id, files[0].path))
        if sha256(path) != tags[SHA256_TAG]:
            raise InputError(f"The log of run {run_id} has changed since; restore it from a copy.")
        return path


@contextmanager
def _store_failures(location: Location, remedy: str) -> Iterator[None]:
    try:
        yield
    except (MlflowException, SQLAlchemyError) as error:
        cause = str(error).splitlines()[0].replace(location.uri, str(location))[:200]
        raise JobFailed(
            f"MLflow could not use the store {location} ({cause}); check MLFLOW_TRACKING_URI. "
            f"{remedy}"
        ) from error


@contextmanager
def open_store(
    location: Location, remedy: str = "", takes_over_run: bool = True
) -> Iterator[Store]:
    """Open the store to write, and turn its failures into one line. `remedy` is added to that."""
    with _store_failures(location, remedy):
        store = Store(location, takes_over_run)
        _ = store.experiment_id
        yield store


@contextmanager
def read_store(location: Location) -> Iterator[Store]:
    """Open a store that exists."""
    if location.database and not location.database.is_file():
        raise InputError(
            f"There is no store {location}; go to the folder that has your mlflow.db, set "
            "MLFLOW_TRACKING_URI, or run `lipflight demo`."
        )
    with _store_failures(location, ""):
        yield Store(location, takes_over_run=False)
