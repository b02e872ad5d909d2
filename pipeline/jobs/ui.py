"""`lipflight ui`."""

import os
import socket
import sys

from flight.errors import InputError
from pipeline.jobs.outcome import Outcome
from pipeline.options import UiOptions
from pipeline.tracking.location import locate_store
from pipeline.tracking.store import read_store

LOOPBACK = "127.0.0.1"


def run_ui(options: UiOptions) -> Outcome:
    """Become MLflow's server for this very store, reachable from this computer only."""
    location = locate_store()
    if location.uri.startswith("http"):
        return Outcome(None, None, {}, [location.how_to_browse])
    with read_store(location) as store:
        # The UI's front door leads to its pages for language models.
        page = f"#/experiments/{store.experiment_id}/runs?workflowType=machine_learning"
    try:
        socket.create_server((LOOPBACK, options.port)).close()
    except OSError as error:
        raise InputError(f"Port {options.port} is taken; give another by --port.") from error
    address = f"http://{LOOPBACK}:{options.port}/{page}"
    print(f"Serving {location} until Ctrl-C. In a few seconds, open {address}", flush=True)
    command = ["-m", "mlflow", "server", f"--host={LOOPBACK}", f"--port={options.port}"]
    command += ["--workers=1", "--uvicorn-opts=--no-access-log"]
    # In the environment, a password does not show in the list of processes.
    settings = {
        "MLFLOW_BACKEND_STORE_URI": location.uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    os.execve(sys.executable, [sys.executable, *command], os.environ | settings)
