"""`fly --plant LOG_OR_RUN_ID`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from analysis.identification.model import identify_vehicle
from analysis.twin.fit import identify_twin
from flight.attitude import tilt_for
from flight.log import read_log
from flight.log.files import write_log
from pipeline.flying.gate import NotCertified, require_certificate
from pipeline.options import FlyOptions
from pipeline.system.files import sha256
from tests.support import binary_command, flown, log_of, plant_log, resonant, sampled

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.fixture
def source(workspace):
    write_log(flown(adapt="none", duration=20), workspace.folder / "real.parquet")
    return workspace.folder / "real.parquet"


@pytest.mark.parametrize("drag_per_s", [0.0, 0.6])
def test_a_twin_has_the_whole_response_and_not_only_a_lag(drag_per_s):
    omega = 2 * np.pi * 2
    plant = sampled([omega**2, 0], np.polymul([1, 0.5 * omega, omega**2], [1, drag_per_s]), 3)
    twin = identify_twin(identify_vehicle(plant_log(plant, binary_command(0)))).twin
    assert twin.axes["y"].drag_per_s == pytest.approx(drag_per_s, abs=0.05)
    body, command, speeds = twin.body(1.0, 0.0, 0j), binary_command(1, 500), []
    delay = round(50 * twin.delay_s)
    for value in np.r_[np.zeros(delay), command[: 500 - delay]]:
        speeds.append(body.velocity_m_s)
        body.advance(*tilt_for(complex(value, -value)), 0j, 0.02)
    expected = signal.lfilter(*plant, command)
    between_samples = (expected[:-1] + expected[1:]) / 2
    np.testing.assert_allclose(np.diff(speeds) / 0.02, (1 - 1j) * between_samples, atol=0.04)


def test_wind_and_a_gain_change_act_on_a_twin_as_on_its_source(workspace, source):
    options = {"adapt": "none", "duration": 20, "wind_m_s": 1, "gain_change": 1.3}
    options["gain_change_at_s"] = 10
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    twin = read_log(workspace.json("fly", "--plant", source, *flags)["log"])
    np.testing.assert_allclose(
        twin.samples[["x", "y"]], flown(**options).samples[["x", "y"]], atol=0.04
    )


def test_its_log_is_simulated_names_its_source_and_certifies_nothing(workspace, source):
    run_id = workspace.json("metrics", source)["run_id"]
    by_file, by_run = (
        read_log(workspace.json("fly", "--plant", plant, "--duration=20", f"--out={out}")["log"])
        for plant, out in ((source, "twin.parquet"), (run_id, "again.parquet"))
    )
    pd.testing.assert_frame_equal(by_file.samples, by_run.samples)
    for log, name in ((by_file, "real.parquet"), (by_run, run_id)):
        config = log.metadata.config
        assert (log.metadata.origin, config["plant"]) == ("simulated", name)
        assert config["plant_sha256"] == sha256(source)
    source.unlink()
    result = workspace.json("analyze", "twin.parquet", "--lipschitz=0.1")
    metrics = result["metrics"]
    assert (metrics["certified"], metrics["replay_max_diff"]) == (0, 0)
    assert "lipschitz_max" not in metrics
    assert "twin of real.parquet" in workspace.artifact(result["run_id"], "report.html").read_text()
    words = ["--lipschitz=0.1", "--seeds=1", "--draws=1"]
    swept = workspace.json("sweep", "twin.parquet", *words, exit_code=1)
    (nested,) = (c for c in workspace.children(result["run_id"]) if c.info.run_name == "gamma")
    for run in (result["run_id"], nested.info.run_id, swept["run_id"]):
        for origin in ("emulated", "hardware"):
            with pytest.raises(NotCertified, match="twin"):
                require_certificate(FlyOptions(gamma_run=run, lipschitz=0.1), origin)
    assert "twin" in workspace.refusal("gamma", "twin.parquet", "again.parquet", "--pool")
    workspace.json(
        "release", "create", "twin.parquet", "--out=v1", "--include-text=source", "--yes"
    )
    assert workspace.json("release", "reproduce", "v1")["metrics"]["metrics_different"] == 0
    assert "twin of real.parquet" in Path("v1/flights.csv").read_text()


def test_a_built_in_name_wins_over_a_file(workspace, source):
    shutil.copy(source, "bebop2")
    logs = [
        workspace.json("fly", "--plant", p, "--duration=1")["log"] for p in ("bebop2", "./bebop2")
    ]
    assert [read_log(log).is_twin for log in logs] == [False, True]


def test_what_had_to_be_assumed_is_said(workspace):
    write_log(plant_log(resonant(2, 0.7), binary_command(0, 1000)), workspace.folder / "x.parquet")
    code, out, _ = workspace.call("fly", "--plant=x.parquet", "--duration=2")
    assert code == 0
    assert "the twin's y is a copy of its x" in out
    assert "no drag" in out


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (lambda: log_of(np.zeros(1000), np.zeros(1000)), "not excited"),
        (lambda: plant_log(sampled([-1], [0.1, 1]), binary_command(0, 1000)), "sign is opposite"),
        (lambda: plant_log(sampled([1], [0.1, 1]), binary_command(0), noise=2), "explains only"),
    ],
)
def test_a_log_that_shows_no_vehicle_is_refused(workspace, log, message):
    write_log(log(), workspace.folder / "f.parquet")
    assert message in workspace.refusal("fly", "--plant=f.parquet")
    assert not Path("flights").exists()


def test_a_plant_that_is_no_log_is_refused(workspace):
    Path("f.csv").write_text("t,cmd_ax,ax\n0,0,0\n")
    assert "lipflight import" in workspace.refusal("fly", "--plant=f.csv")
    assert "no run" in workspace.refusal("fly", "--plant", "0" * 32)
    assert "no such plant or file" in workspace.refusal("fly", "--plant", "x" * 5000)
    assert "bebop-lopsided" in workspace.refusal("emulate", "--plant=rotorpy-crazyflie")


@pytest.mark.parametrize(
    ("file", "mapping", "gain", "lag_s"),
    [
        ("monster_pitch_trn.bag", "bebop-mocap-bag", 0.96, 0.191),
        ("rbs_0_0_log_09052019_115405.mat", "tudelft-bebop-mat", 0.96, 0.194),
    ],
)
def test_the_twin_of_a_real_bebop_has_its_gain_and_lag(
    workspace, flight_data, file, mapping, gain, lag_s
):
    workspace.json("import", flight_data / file, "--map", mapping, "--out=f.parquet")
    twin = workspace.json("fly", "--plant=f.parquet", "--adapt=none", "--duration=20")["log"]
    metrics = workspace.json("forward", twin)["metrics"]
    assert metrics["forward_gain_x"] == pytest.approx(gain, rel=0.08)
    total_s = metrics["forward_tau_s_x"] + metrics["forward_delay_s_x"]
    assert total_s == pytest.approx(lag_s, abs=0.03)
