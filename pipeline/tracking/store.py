"""The tracking store: opens it, starts runs in it, and finds logs in it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException
from sqlalchemy.exc import SQLAlchemyError

from flight.conventions import Floats
from flight.errors import InputError
from flight.version import code_version
from pipeline.hashing import sha256
from pipeline.outcome import JobFailed
from pipeline.tracking.location import Location
from pipeline.tracking.run import LOG_FOLDER, SHA256_TAG, Run, parameter_text

DEFAULT_EXPERIMENT = "lipflight"
PARENT_TAG = "mlflow.parentRunId"
# Without it, the UI may open on its pages for language models.
EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


class Store:
    """An open store. Use `open_store`."""

    def __init__(self, location: Location, only_reading: bool = False) -> None:
        self.location = location
        # Under `mlflow run` the run exists already. Take its id, so that nothing else reuses it.
        take = os.environ.get if only_reading else os.environ.pop
        self._waiting_run_id: str | None = take("MLFLOW_RUN_ID", None)
        lock: AbstractContextManager[object] = nullcontext()
        if location.database:
            location.database.parent.mkdir(parents=True, exist_ok=True)
            # Commands that start together would race to create the tables.
            lock = FileLock(f"{location.database}.lock")
        with lock:
            self.client = MlflowClient(
                location.uri, os.environ.get("MLFLOW_REGISTRY_URI", location.uri)
            )
            self.experiment_id = self._find_experiment()

    def _find_experiment(self) -> str:
        if self._waiting_run_id:
            return str(self.client.get_run(self._waiting_run_id).info.experiment_id)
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
    def run(self, name: str, job: str, parent: Run | None = None) -> Iterator[Run]:
        """Open a run. The first one takes over the run that `mlflow run` made, if any."""
        tags = {"lipflight.job": job, "lipflight.code_version": code_version()}
        if parent:
            tags[PARENT_TAG] = parent.id
        run_id, self._waiting_run_id = self._waiting_run_id, None
        if run_id:
            run = Run(self.client, run_id)
            run.set_tags(tags | {"mlflow.runName": name})
        else:
            tags["mlflow.source.name"] = f"lipflight {job}"
            created = self.client.create_run(self.experiment_id, tags=tags, run_name=name)
            run = Run(self.client, created.info.run_id)
        try:
            yield run
        except BaseException:
            with suppress(MlflowException):
                self.client.set_terminated(run.id, "FAILED")
            raise
        self.client.set_terminated(run.id, "FAILED" if run.failed else "FINISHED")

    @contextmanager
    def resumable_run(self, name: str, job: str, tag: str, key: str) -> Iterator[Run]:
        """Open the unfinished run that has this key, or else a new one."""
        unfinished = f"tags.`{tag}` = '{key}' and attributes.status != 'FINISHED'"
        if earlier := next(self._search(unfinished), None):
            self._waiting_run_id = earlier.info.run_id
            self.client.update_run(earlier.info.run_id, "RUNNING")
        with self.run(name, job) as run:
            run.set_tags({tag: key})
            yield run

    def record_child(
        self,
        parent: Run,
        name: str,
        tags: Mapping[str, str],
        parameters: Mapping[str, object],
        metrics: Mapping[str, float],
    ) -> None:
        """Record a small nested run, with all its values in one batch."""
        created = self.client.create_run(
            self.experiment_id, tags={**tags, PARENT_TAG: parent.id}, run_name=name
        )
        run_id, now_ms = created.info.run_id, created.info.start_time
        self.client.log_batch(
            run_id,
            [Metric(key, value, now_ms, 0) for key, value in metrics.items()],
            [Param(key, parameter_text(value)) for key, value in parameters.items()],
        )
        self.client.set_terminated(run_id)

    def finished_children(self, parent: Run) -> list[Any]:
        """Return a run's finished children. Any that was cut off is deleted."""
        children = list(self._search(f"tags.`{PARENT_TAG}` = '{parent.id}'"))
        for child in children:
            if child.info.status != "FINISHED":
                self.client.delete_run(child.info.run_id)
        return [child for child in children if child.info.status == "FINISHED"]

    def flights(self, filter_text: str, limit: int) -> list[Any]:
        """Return the runs of a flight that an MLflow filter finds, oldest first."""
        ours = f"tags.`{SHA256_TAG}` != '' and tags.`lipflight.job` != 'sweep'"
        try:
            found = list(
                islice(
                    self._search(f"{filter_text} and {ours}" if filter_text else ours), limit + 1
                )
            )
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

    def curve(self, run_id: str, key: str) -> tuple[Floats, Floats]:
        """Return a curve's steps and values."""
        points = sorted(
            (point.step, point.value) for point in self.client.get_metric_history(run_id, key)
        )
        steps, values = np.array(points, dtype=float).T
        return steps, values

    def _search(self, filter_text: str) -> Iterator[Any]:
        token = None
        while True:
            page = self.client.search_runs(
                [self.experiment_id],
                filter_text,
                order_by=["attributes.start_time ASC"],
                page_token=token,
            )
            yield from page
            if not (token := page.token):
                return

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
def open_store(location: Location, remedy: str = "", only_reading: bool = False) -> Iterator[Store]:
    """Open the store, and turn its failures into one line. `remedy` is added to that line."""
    try:
        yield Store(location, only_reading)
    except (MlflowException, SQLAlchemyError) as error:
        cause = str(error).splitlines()[0].replace(location.uri, str(location))[:200]
        raise JobFailed(
            f"MLflow could not use the store {location} ({cause}); check MLFLOW_TRACKING_URI. "
            f"{remedy}"
        ) from error
