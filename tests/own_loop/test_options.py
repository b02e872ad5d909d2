"""What a `Controller` is built from."""

import subprocess
import sys

import numpy as np
import pytest

import lipflight
from pipeline.release.build import config_text
from pipeline.weights.stored import final_weights
from tests.support import ROOT, flown

LIGHT = """
import sys, lipflight
from numba.core import event
frames = lipflight.Frames("z-up", quaternion="xyzw")
poses = lipflight.PoseFilter(frames)
with lipflight.Controller(config="best.yaml", weights="weights.json", out="f.parquet") as ours:
    loaded = set(sys.modules)
    with event.install_recorder("numba:compiler_lock") as compilations:
        for tick in range(200):
            measured = poses.update(tick / 30, (0, 0, 1), (0, 0, 0, 1))
            ours.step(tick / 30, (1, 0), measured, position_m=(0, 0), yaw_rad=0)
    print(len(compilations.buffer), set(sys.modules) - loaded)
lipflight.Controller(weights="f.parquet")
lipflight.Controller(weights=ours.log)
print({"mlflow", "matplotlib", "torch"} & set(sys.modules))
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log_of(**options):
    with lipflight.Controller(out="f.parquet", **options) as controller:
        controller.step(0, (1, 0), (0, 0))
    return controller.log


def test_it_loads_nothing_heavy_and_nothing_in_flight(tmp_path):
    stored = final_weights(flown(adapt="hybrid", duration=6), "")
    (tmp_path / "weights.json").write_text(stored.model_dump_json())
    (tmp_path / "best.yaml").write_text(f"adapt: hybrid\ngamma_run: {'a' * 32}\nplant: bebop2\n")
    done = subprocess.run([sys.executable, "-c", LIGHT], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("0 set()\nset()\n", "")


def test_it_takes_the_whole_config_of_a_flight(tmp_path):
    flight = flown(adapt="hybrid", duration=6, lipschitz=0.5, max_tilt_deg=20)
    (tmp_path / "flight.yaml").write_text(config_text(flight))
    log = log_of(config="flight.yaml", learning_rate=2)
    assert log.controller == flight.controller.model_copy(
        update={"learning_rate": 2, "guard": True}
    )
    assert log.metadata.config["max_tilt_deg"] == 20
    assert not {"plant", "task", "vehicle"} & log.metadata.config.keys()
    assert lipflight.Controller(config=ROOT / "tests/fixtures/config-format-1.yaml")


def test_weights_bring_their_settings():
    flight = flown(adapt="hybrid", duration=6, lipschitz=0.5, max_tilt_deg=20)
    log = log_of(weights=flight)
    assert (log.controller.adapt, log.controller.lipschitz) == ("hybrid", 0.5)
    assert log.metadata.initial_weights == flight.metadata.final_weights
    assert np.abs(log.column("du_x")) > 0.1
    assert "weights_sha256" in log.metadata.config


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lipshitz": 0.5}, "nearest valid one is 'lipschitz'"),
        ({"config": "typo.yaml"}, "typo.yaml: unknown key 'adpt'"),
        ({"config": "missing.yaml"}, "does not exist"),
        ({"duration": 20}, "unknown key 'duration'"),
        ({"weights": "missing.json"}, "does not exist"),
        ({"gamma_upper": 1.3}, "not below 1"),
        ({"gamma_upper": 1, "adapt": "observer"}, "has no certificate"),
        ({"out": "typo.yaml"}, "never overwritten"),
    ],
)
def test_a_wrong_option_is_refused_and_leaves_nothing(options, words, tmp_path):
    (tmp_path / "typo.yaml").write_text("adpt: hybrid\n")
    with pytest.raises(lipflight.InputError, match=words):
        lipflight.Controller(**{"out": "f.parquet", **options})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["adpt: hybrid\n"]


def test_a_certified_law_is_accepted():
    assert log_of(gamma_upper=1.2).controller.lipschitz == 0.8
