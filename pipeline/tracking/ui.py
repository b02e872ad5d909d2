"""MLflow's UI for a store: its server on loopback, and the saved view that lists the flights.

The UI keeps a saved view as JSON in a tag of the experiment. The field names are those of its
`ExperimentPageUIState` and `RunsChartsCardConfig`, and a browser test checks them.
"""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from importlib.metadata import entry_points
from typing import Any
from urllib.parse import urlencode

from flight.errors import InputError
from pipeline.stages.metric_names import CURVE_PREFIX
from pipeline.system.errors import JobFailed
from pipeline.tracking.analyses import CONTROLLER_TAG, ROWS_FILTER, SHORT_VERDICT_TAG
from pipeline.tracking.location import Location
from pipeline.tracking.store import Store

LOOPBACK, APP_NAME = "127.0.0.1", "lipflight"
POLL_S, ANSWER_S = 0.2, 2.0
# If either variable is set, `ui_app` turns MLflow's login on. MLflow itself requires the first.
LOGIN_SETTINGS = ("MLFLOW_FLASK_SERVER_SECRET_KEY", "MLFLOW_AUTH_CONFIG_PATH")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

VIEW_KEY, VIEW_NAME = "flights", "Flights"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW_KEY}"
NAME_COLUMN, USER_COLUMN = "attributes.`Run Name`", "attributes.`User`"
# A laptop shows the first seven without scrolling.
COLUMN_WIDTHS_PX = {
    USER_COLUMN: 75,
    f"tags.`{CONTROLLER_TAG}`": 150,
    f"tags.`{SHORT_VERDICT_TAG}`": 170,
    "metrics.`gamma_x`": 90,
    "metrics.`nugap_x`": 90,
    "metrics.`rms_model_x`": 110,
    "metrics.`rms_position`": 110,
    "metrics.`gamma_y`": 90,
    "metrics.`nugap_y`": 90,
    "metrics.`rms_model_y`": 110,
    "metrics.`rms_pendulum`": 120,
    "metrics.`lipschitz_max`": 115,
    "attributes.`Dataset`": 220,
}
NAME_WIDTH_PX = 195
# By section, whose name has to give the units: a chart is titled with its metric's key.
CHARTS = {
    "Error in each second (m/s²)": [
        "curve_rms_model_x",
        "curve_rms_model_y",
    ],
    "The whole flight": [
        "rms_model_x",
        "rms_position",
        "nugap_x",
        "lipschitz_max",
    ],
}
# The UI adds a chart for every other metric to the section of this name.
OTHER_CHARTS = "Model metrics"


def check_port(port: int) -> None:
    """Refuse a port that another program has."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        raise InputError(f"Port {port} is taken; give another by --port.") from error


def _answers(port: int) -> bool:
    # Unlike urllib, this never goes through a proxy.
    with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=ANSWER_S)) as connection:
        with suppress(OSError, http.client.HTTPException):
            connection.request("GET", "/health")
            return connection.getresponse().status == http.HTTPStatus.OK
        return False


class Server:
    """MLflow's server in a child process. Ctrl-C stops it."""

    def __init__(self, location: Location, port: int) -> None:
        self.address, self._port, self._was_stopped = f"http://{LOOPBACK}:{port}", port, False
        command = [sys.executable, "-m", "mlflow", "server", f"--host={LOOPBACK}", f"--port={port}"]
        command += ["--workers=1", "--uvicorn-opts=--no-access-log --log-level=warning"]
        # A checkout that was never installed has no entry point.
        if entry_points(group="mlflow.app", name=APP_NAME):
            command.append(f"--app-name={APP_NAME}")
        # In the environment, a password does not show in the list of processes.
        settings = {
            "MLFLOW_BACKEND_STORE_URI": location.uri,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "PYTHONWARNINGS": "ignore",
        }
        inherited = {key: value for key, value in os.environ.items() if key not in LOGIN_SETTINGS}
        self._process = subprocess.Popen(
            command, env=inherited | settings, stdout=subprocess.DEVNULL
        )
        for number in STOP_SIGNALS:
            signal.signal(number, self._stop)

    def _stop(self, *_: object) -> None:
        self._was_stopped = True
        self._process.terminate()

    def _check_exit(self) -> None:
        """Raise `JobFailed` if the server ended without being told to."""
        if not self._was_stopped:
            raise JobFailed(
                f"MLflow's server ended with the code {self._process.returncode}; see its message "
                "above."
            )

    def wait_until_ready(self) -> None:
        """Return once it answers."""
        while not _answers(self._port):
            if self._process.poll() is not None:
                self._check_exit()
                raise KeyboardInterrupt
            time.sleep(POLL_S)

    def wait_until_stopped(self) -> None:
        """Return once the user has stopped it."""
        self._process.wait()
        self._check_exit()


def _chart(section: str, metric: str) -> dict[str, Any]:
    chart = {"uuid": metric, "metricKey": metric, "metricSectionId": section, "deleted": False}
    if metric.startswith(CURVE_PREFIX):
        return chart | {"type": "LINE", "xAxisKey": "step", "lineSmoothness": 0}
    return chart | {"type": "BAR"}


def _section(name: str) -> dict[str, Any]:
    is_open = name != OTHER_CHARTS
    layout = {"columns": 2, "cardHeight": 300}
    return {"uuid": name, "name": name, "display": is_open, "isReordered": is_open} | layout


def view_state() -> dict[str, Any]:
    """Return the filter, the columns and the charts."""
    return {
        "searchFilter": ROWS_FILTER,
        "selectedColumns": list(COLUMN_WIDTHS_PX),
        "columnOrder": [NAME_COLUMN, *COLUMN_WIDTHS_PX],
        "columnWidths": {NAME_COLUMN: NAME_WIDTH_PX, **COLUMN_WIDTHS_PX},
        "compareRunCharts": [_chart(name, key) for name, keys in CHARTS.items() for key in keys],
        "compareRunSections": [_section(name) for name in (*CHARTS, OTHER_CHARTS)],
        "isAccordionReordered": True,
    }


def _is_previous_default(stored_view: str) -> bool:
    """Whether a stored view is our earlier one, without the user's column. Widths are ignored."""
    ours = view_state()
    for key in ("selectedColumns", "columnOrder"):
        ours[key].remove(USER_COLUMN)
    with suppress(ValueError, LookupError, TypeError):
        view = json.loads(stored_view)
        state = json.loads(view["state"]) | {"columnWidths": ours["columnWidths"]}
        return bool(view["name"] == VIEW_NAME and state == ours)
    return False


def save_view(store: Store, experiment_ids: Sequence[str]) -> None:
    """Save the view in each experiment, unless it has one that the user may have changed."""
    for experiment_id in experiment_ids:
        experiment = store.client.get_experiment(experiment_id)
        if VIEW_TAG not in experiment.tags or _is_previous_default(experiment.tags[VIEW_TAG]):
            created_ms = experiment.creation_time or 0
            view = {"name": VIEW_NAME, "createdAt": created_ms, "state": json.dumps(view_state())}
            store.client.set_experiment_tag(experiment_id, VIEW_TAG, json.dumps(view))


def view_page(experiment_ids: Sequence[str]) -> str:
    """Return the part of the view's address that follows the server's."""
    # Without the workflow, the UI may open on its pages for language models.
    query = {"viewStateShareKey": VIEW_KEY, "workflowType": "machine_learning"}
    if len(experiment_ids) == 1:
        return f"#/experiments/{experiment_ids[0]}/runs?{urlencode(query)}"
    query["experiments"] = json.dumps(list(experiment_ids), separators=(",", ":"))
    return f"#/compare-experiments/s?{urlencode(query)}"
