import os
import shutil
from pathlib import Path

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
for name in ("TRACKING_URI", "RUN_ID", "EXPERIMENT_ID", "EXPERIMENT_NAME"):
    os.environ.pop(f"MLFLOW_{name}", None)

import pytest  # noqa: E402

from tests.support import Workspace  # noqa: E402


@pytest.fixture(scope="session")
def flight_data():
    folder = os.environ.get("LIPFLIGHT_FLIGHT_DATA")
    if not folder:
        pytest.skip("set LIPFLIGHT_FLIGHT_DATA to the folder of real logs")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating MLflow's tables takes seconds, so tests copy them."""
    from mlflow import MlflowClient

    database = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{database}").search_experiments()
    return database


@pytest.fixture
def workspace(tmp_path, monkeypatch, capsys, empty_store):
    shutil.copy(empty_store, tmp_path)
    monkeypatch.chdir(tmp_path)
    return Workspace(tmp_path, capsys)
