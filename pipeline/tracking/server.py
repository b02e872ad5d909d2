"""Runs MLflow's server for a store, reachable from this computer only."""

import http.client
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, suppress
from importlib.metadata import entry_points

from flight.errors import InputError
from pipeline.system.errors import JobFailed
from pipeline.tracking.location import Location

LOOPBACK, APP_NAME = "127.0.0.1", "lipflight"
POLL_S, ANSWER_S = 0.2, 2.0
# MLflow's login needs the first of these. With either, our app keeps that login.
LOGIN_SETTINGS = ("MLFLOW_FLASK_SERVER_SECRET_KEY", "MLFLOW_AUTH_CONFIG_PATH")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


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
    """A server that has been started. Ctrl-C stops it."""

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

    def _check_ending(self) -> None:
        if not self._was_stopped:
            raise JobFailed(
                f"MLflow's server ended with the code {self._process.returncode}; see its message "
                "above."
            )

    def wait_until_ready(self) -> None:
        """Return once it answers."""
        while not _answers(self._port):
            if self._process.poll() is not None:
                self._check_ending()
                raise KeyboardInterrupt
            time.sleep(POLL_S)

    def wait_until_stopped(self) -> None:
        """Return once the user has stopped it."""
        self._process.wait()
        self._check_ending()
