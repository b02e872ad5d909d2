"""Known plants, cached flights, and ways to run the product as a user does."""

import json
import os
import socket
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

from analysis.metrics import compute_metrics
from flight.log.schema import FlightLog, ImportSource, LogMetadata
from flight.mission import fly
from flight.settings import ControllerSettings, FlightSettings

ROOT = Path(__file__).parent.parent
# Only a hang takes this long, however busy the computer is.
PATIENCE_S = 900
LAPTOP = {"width": 1440, "height": 800}


def flown(**settings):
    return _flown(FlightSettings(**{"plant": "bebop-paper", **settings}))


_flown = cache(fly)


def multisine_errors(**settings):
    """Return `rms_model` of both axes over 40 s."""
    log = flown(**settings, duration=40)
    assert log.metadata.abort_reason is None
    return np.array([axis.rms for axis in compute_metrics(log).axes.found.values()])


def sampled(numerator, denominator, delay_samples=0):
    """Return (b, a) of a continuous plant behind a 50 Hz hold."""
    b, a, _ = signal.cont2discrete((numerator, denominator), 0.02)
    return np.r_[np.zeros(delay_samples), b[0]], a


def resonant(frequency_hz, damping, delay_samples=3):
    omega = 2 * np.pi * frequency_hz
    return sampled([omega**2], [1, 2 * damping * omega, omega**2], delay_samples)


def binary_command(seed, count=3000):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], count // 10), 10)


def log_of(command, response):
    """Return an imported, unadapted log of the x axis."""
    columns = ("u_y", "du_y", "cmd_ay", "ay", "model_ay")
    samples = pd.DataFrame(
        {
            "t": np.arange(len(command)) / 50,
            "u_x": command,
            "du_x": 0.0,
            "cmd_ax": command,
            "ax": response,
            "model_ax": signal.lfilter([0, 0.35], [1, -0.65], command),
            "valid": np.isfinite(response),
        }
        | dict.fromkeys(columns, np.nan)
    )
    config = ControllerSettings(adapt="none").model_dump(mode="json")
    source = ImportSource(
        file_name="known.csv", sha256="", mapping={}, start_s=0, acceleration_from="field", notes=[]
    )
    return FlightLog(samples, LogMetadata(origin="imported", config=config, seed=0, source=source))


def planar_log(commands, responses):
    """Return an imported, unadapted log of both axes, which are the arrays' columns."""
    log = log_of(commands[:, 0], responses[:, 0])
    other = log_of(commands[:, 1], responses[:, 1]).samples
    for name in ("u_{}", "du_{}", "cmd_a{}", "a{}", "model_a{}"):
        log.samples[name.format("y")] = other[name.format("x")]
    return log


def plant_log(plant, command, noise=0.05, seed=0):
    rng = np.random.default_rng([seed, 1])
    return log_of(command, signal.lfilter(*plant, command) + noise * rng.normal(size=len(command)))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(*command, cwd, output=subprocess.PIPE, **environment):
    """Start a program of this Python environment, as if that were activated."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.Popen(
        [str(word) for word in command],
        cwd=cwd,
        env=os.environ | {"PATH": path} | environment,
        stdout=output,
        stderr=output,
        text=True,
        process_group=0,
    )


def wait_until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.05)


def json_of(process):
    out, err = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 0, err
    return json.loads(out)


def only_failure(err):
    """Return the one line in which a command says what went wrong."""
    assert "Traceback" not in err
    (line,) = (line for line in err.splitlines() if line.startswith("lipflight:"))
    return line


class Workspace:
    """A working directory with a store in it."""

    def __init__(self, folder, capsys):
        self.folder = folder
        self._capsys = capsys

    @property
    def client(self):
        from mlflow import MlflowClient

        return MlflowClient(f"sqlite:///{self.folder / 'mlflow.db'}")

    def call(self, *words):
        from pipeline.cli import main

        self._capsys.readouterr()
        code = main([str(word) for word in words])
        return code, *self._capsys.readouterr()

    def json(self, *words, exit_code=0):
        code, out, err = self.call(*words, "--json")
        assert code == exit_code, err
        return json.loads(out)

    def refusal(self, *words):
        code, out, err = self.call(*words)
        assert (code, out, err.count("\n")) == (2, "", 1), err
        return err

    def children(self, run_id):
        experiment = self.client.get_run(run_id).info.experiment_id
        return self.client.search_runs([experiment], f"tags.mlflow.parentRunId = '{run_id}'")

    def artifact(self, run_id, name):
        return Path(self.client.download_artifacts(run_id, name))

    def mlflow_run(self, entry_point, environment=(), **parameters):
        options = [word for key, value in parameters.items() for word in ("-P", f"{key}={value}")]
        command = ["mlflow", "run", ROOT, "-e", entry_point, "--env-manager", "local"]
        command += ["--experiment-name", "project", "-P", "json=true", *options]
        return json_of(start(*command, cwd=self.folder, **dict(environment)))
