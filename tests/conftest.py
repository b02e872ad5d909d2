import os
import shutil
import time
from types import SimpleNamespace

from pipeline.system.workers import reduce_garbage_collection

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
for name in ("TRACKING_URI", "RUN_ID", "EXPERIMENT_ID", "EXPERIMENT_NAME"):
    os.environ.pop(f"MLFLOW_{name}", None)

reduce_garbage_collection()

import pytest  # noqa: E402

from tests.fetch_logs import folder_of_the_tests, why_missing  # noqa: E402
from tests.support import LAPTOP, PATIENCE_S, Workspace  # noqa: E402

pytest_plugins = ["tests.realtime", "tests.shortcuts"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """What reads the logs of other labs and other programs is an integration test."""
    for item in items:
        if "flight_data" in item.fixturenames and not item.get_closest_marker("emulator"):
            item.add_marker(pytest.mark.integration)


@pytest.fixture(autouse=True)
def no_wall_clock(request):
    """Unless a test is in real time, a stall of the computer must not count against its task."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("emulator"):
            processor_clock = SimpleNamespace(perf_counter=time.thread_time)
            patch.setattr("flight.tasks.own.time", processor_clock)
            patch.setattr("flight.tasks.own._queued_s", lambda: 0.0)
            patch.setattr("flight.tasks.own.UNPACED_PATIENCE_S", PATIENCE_S)
        yield


class RealLogs:
    """`logs / name` is the path of a real log. If that log is missing, the test is skipped."""

    def __init__(self, folder):
        self._folder = folder

    def __truediv__(self, name):
        if not (self._folder / name).is_file():
            pytest.skip(why_missing(name, self._folder))
        return self._folder / name


@pytest.fixture(scope="session")
def flight_data():
    return RealLogs(folder_of_the_tests())


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory, quick_stores):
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


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not program:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        loopback_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=program, args=[loopback_only])
        page = browser.new_page(viewport=LAPTOP)
        page.set_default_timeout(90_000)
        yield page
        browser.close()
