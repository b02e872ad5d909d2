"""Logs and registers trained weights as MLflow models, and fetches them.

A model's files are only downloaded. MLflow never loads it, so no code in it runs.
"""

from contextlib import suppress
from pathlib import Path

from mlflow.artifacts import download_artifacts
from mlflow.entities import LoggedModelOutput
from mlflow.exceptions import MlflowException

from flight.errors import InputError
from pipeline.tracking.run import Run
from pipeline.tracking.store import NOT_FOUND_CODES, Store

MODEL_NAME = "lipnet"


def log_model(store: Store, run: Run, folder: Path, register_as: str | None) -> str:
    """Log a saved model as the run's output, and return its URI."""
    client = store.client
    model = client.create_logged_model(store.experiment_id, MODEL_NAME, run.id)
    client.log_model_artifacts(model.model_id, str(folder))
    client.finalize_logged_model(model.model_id, "READY")
    client.log_outputs(run.id, [LoggedModelOutput(model.model_id, 0)])
    uri = f"models:/{model.model_id}"
    if register_as:
        # It may exist already; any other trouble shows in the next call.
        with suppress(MlflowException):
            client.create_registered_model(register_as)
        version = client.create_model_version(register_as, uri, run.id, model_id=model.model_id)
        uri = f"models:/{register_as}/{version.version}"
    run.set_tags({"lipflight.model_uri": uri})
    return uri


def _model_id(store: Store, name: str) -> str:
    """Return the logged model behind ID, NAME/VERSION, NAME/latest or NAME@ALIAS."""
    if "@" in name:
        version = store.client.get_model_version_by_alias(*name.rsplit("@", 1))
    elif name.endswith("/latest"):
        versions = store.client.get_registered_model(name.removesuffix("/latest")).latest_versions
        if not versions:
            raise InputError(f"models:/{name} has no version; register one.")
        version = max(versions, key=lambda one: int(one.version))
    elif "/" in name:
        version = store.client.get_model_version(*name.rsplit("/", 1))
    else:
        return name
    return str(version.model_id or str(version.source).removeprefix("models:/"))


def fetch_weights(store: Store, source: str, folder: Path) -> tuple[Path, dict[str, str]]:
    """Return the file or folder with the weights of a model or a run, and their lineage."""
    try:
        if source.startswith("models:/"):
            model_id = _model_id(store, source.removeprefix("models:/").strip("/"))
        else:
            run_id = source.removeprefix("runs:/").split("/")[0]
            outputs = store.client.get_run(run_id).outputs
            if not (outputs and outputs.model_outputs):
                return store.fetch_log(run_id), {"weights_run_id": run_id}
            model_id = outputs.model_outputs[0].model_id
        model = store.client.get_logged_model(model_id)
    except MlflowException as error:
        if error.error_code not in NOT_FOUND_CODES:
            raise
        raise InputError(f"There is no {source} in {store.location}; check --weights.") from error
    path = download_artifacts(
        model.artifact_location, dst_path=str(folder), tracking_uri=store.location.uri
    )
    return Path(path), {"weights_model_id": model_id, "weights_run_id": model.source_run_id or ""}
