"""The log of a lab's own loop is an ordinary one, and is never lost."""

import math
import os
import re
import subprocess
import sys
import threading
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import lipflight
from analysis.pooling import pool_logs
from analysis.replay import audit_replay
from flight.own_loop import recording
from tests.own_loops import VEHICLES, fly_loop, multisine, pair
from tests.support import ROOT, flown

KILLED = """
import os, time, lipflight
controller = lipflight.Controller(adapt="hybrid", out="killed.parquet")
for tick in range(101):
    controller.step(tick / 50 + (tick > 50), (1, 0), (0.5, 0), position_m=(tick, 0))
while controller._journal.path.read_bytes().count(b"own-loop") < 101:
    time.sleep(0.01)
forgotten = lipflight.Controller(out="forgotten.parquet")
forgotten.step(0, (1, 0), (0, 0))
import atexit; atexit.unregister(controller.close); atexit._run_exitfuncs()
os.kill(os.getpid(), 9)
"""


def eventful_flight(path, adapt="hybrid", rate_hz=70):
    """It is disengaged from 2 to 3 s, pauses from 4 to 5 s, and is blind from 6 to 6.2 s."""
    times_s = np.arange(8 * rate_hz) / rate_hz
    times_s = times_s[(times_s < 4) | (times_s >= 5)]
    with lipflight.Controller(adapt=adapt, out=path, max_tilt_deg=15) as controller:
        for time_s, wanted in zip(times_s, multisine(times_s), strict=True):
            controller.disengage() if 2 <= time_s < 3 else controller.engage()
            measured = None if 6 <= time_s < 6.2 else pair(0.7 * wanted)
            places = {"position_m": (time_s, 1, 2), "target_m": (time_s, 0), "yaw_rad": time_s}
            controller.step(1.8e9 + time_s, pair(wanted), measured, **places)
    return lipflight.read_log(path)


def test_the_log_tells_what_happened(tmp_path):
    log = eventful_flight(tmp_path / "f.parquet")
    rows, timing = log.samples.set_index("t"), log.metadata.timing
    assert [path.name for path in tmp_path.iterdir()] == ["f.parquet"]
    assert (log.metadata.origin, log.metadata.abort_reason) == ("own-loop", None)
    assert (timing["loop_pauses"], timing["loop_missing_measurements"]) == (1, 14)
    assert timing["loop_rate_hz"] == pytest.approx(70)
    assert rows.index[rows["phase"] == "pause"][[0, -1]].tolist() == [4, 4.98]
    assert not rows["valid"][6.06:6.18].any()
    assert not rows.loc[2.52:2.98, ["du_x", "engagement", "learning"]].any(axis=None)
    good = rows[rows["valid"] & ~rows.index.to_series().between(6, 6.3)]
    times_s = good.index.to_numpy()
    np.testing.assert_allclose(good["u_x"], multisine(times_s).real, atol=0.005)
    np.testing.assert_allclose(good["ay"], 0.7 * multisine(times_s).imag, atol=0.03)
    np.testing.assert_allclose(good[["x", "target_x"]].T, [times_s] * 2, atol=1e-5)
    np.testing.assert_allclose(np.exp(1j * good["yaw"]), np.exp(1j * times_s), atol=1e-4)
    assert good["saturated_x"].any()
    assert good["cmd_ax"].abs().max() == pytest.approx(9.81 * math.tan(math.radians(15)))


@pytest.mark.parametrize("rate_hz", [20, 130])
@pytest.mark.parametrize("adapt", ["lipnet", "hybrid", "observer"])
def test_it_passes_its_audit_and_an_edit_does_not(adapt, rate_hz, tmp_path):
    log = eventful_flight(tmp_path / "f.parquet", adapt, rate_hz)
    assert audit_replay(log).max_difference == 0
    edits = [("du_x", 50, 9), ("du_x", 140, 0.1), ("du_y", 220, 0.1), ("ax", 50, 3)]
    edits += [("engagement", 50, 0.5), ("engagement", 50, np.nan), ("cmd_ax", 50, 3)]
    for name, row, value in edits:
        edited = log.samples.copy()
        edited.loc[row, name] = value
        assert not audit_replay(lipflight.FlightLog(edited, log.metadata)).passed, (name, row)


@pytest.mark.parametrize("adapt", ["lipnet", "hybrid", "linear", "observer", "nnet"])
def test_no_number_raises_or_spoils_the_log(adapt, tmp_path):
    rng, time_s = np.random.default_rng(0), 1.8e9
    bad = [np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, 1e-320, 900.0, 40.0, 0, None, 10**400]

    def spoilt(*numbers):
        return [bad[rng.integers(len(bad))] if rng.random() < 0.05 else one for one in numbers]

    options = {"adapt": adapt, "learning_rate": 1e3, "out": tmp_path / "f.parquet"}
    with lipflight.Controller(**options) as controller:
        for _ in range(1000):
            time_s += rng.choice([0, 1e-6, 0.002, 0.02, 0.02, 0.05, 0.2, 0.3, -0.01])
            wanted, measured, place, sent = (spoilt(*rng.normal(size=2)) for _ in range(4))
            extras = {"position_m": place, "feedforward_m_s2": sent, "yaw_rad": place[0]}
            assert np.abs(controller.step(*spoilt(time_s), wanted, measured, **extras)).max() <= 50
            controller.report_sent(sent)
    log = lipflight.read_log(tmp_path / "f.parquet")
    assert audit_replay(log).passed
    assert not np.isinf(log.samples.select_dtypes(float)).any(axis=None)


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (ZeroDivisionError("at /home/me"), "the loop raised ZeroDivisionError"),
        (KeyboardInterrupt(), "it was interrupted by Ctrl-C"),
        (SystemExit(0), None),
    ],
)
def test_an_exception_passes_and_the_log_is_kept(error, reason, tmp_path):
    def fly():
        with lipflight.Controller(out=tmp_path / "f.parquet") as controller:
            for tick in range(50):
                controller.step(tick / 50, (1, 0), (0, 0))
            raise error

    with pytest.raises(type(error)):
        fly()
    log = lipflight.read_log(tmp_path / "f.parquet")
    assert (len(log.samples), log.metadata.abort_reason) == (50, reason)
    assert "x" not in log.samples


def test_ctrl_c_in_the_middle_of_a_call_spoils_nothing(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with lipflight.Controller(out=tmp_path / "f.parquet") as controller:
        for tick in range(20):
            controller.step(tick / 50, (1, 0), (0, 0))
        monkeypatch.setattr(recording.RowBuilder, "begin", interrupted)
        with pytest.raises(KeyboardInterrupt):
            controller.step(0.4, (1, 0), (0, 0))
    assert len(controller.log.samples) == 20
    assert audit_replay(controller.log).passed


def test_a_killed_or_forgetful_program_leaves_its_log(tmp_path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED], cwd=tmp_path, timeout=300).returncode == -9
    )
    log = lipflight.read_log(tmp_path / "killed.parquet")
    assert (len(log.samples), log.samples["valid"].sum(), log.metadata.incomplete) == (
        150,
        100,
        True,
    )
    assert audit_replay(log).passed
    assert not lipflight.read_log(tmp_path / "forgotten.parquet").metadata.incomplete


def test_a_call_does_not_wait_for_a_disk_that_hangs(tmp_path, monkeypatch):
    hangs, released, write = threading.Event(), threading.Event(), os.write

    def hanging_write(*arguments):
        assert threading.current_thread() is not threading.main_thread() or released.is_set()
        hangs.set()
        released.wait()
        return write(*arguments)

    with lipflight.Controller(out=tmp_path / "f.parquet") as controller:
        monkeypatch.setattr(os, "write", hanging_write)
        try:
            for tick in range(200):
                controller.step(tick / 50, (1, 0), (0, 0))
                assert tick < 5 or hangs.wait(60)
        finally:
            released.set()
    assert len(controller.log.samples) == 200


def test_closing_twice_or_before_any_call_is_harmless(tmp_path):
    with lipflight.Controller(adapt="none", out=tmp_path / "f.parquet") as controller:
        with pytest.raises(lipflight.InputError, match="being recorded"):
            lipflight.Controller(out=tmp_path / "f.parquet")
        controller.close()
    assert controller.step(0, (1, 2), None).tolist() == [1, 2]
    assert lipflight.read_log(tmp_path / "f.parquet").samples.empty


def test_a_flight_that_outlasts_the_longest_log_flies_on(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "MAX_ROWS", 60)
    log = eventful_flight(tmp_path / "f.parquet")
    assert len(log.samples) == 60
    assert "outlasted" in log.metadata.abort_reason


@pytest.mark.parametrize(
    ("start", "stride", "is_kept"),
    [
        ((47.397742, 8.545594), 1e-6, False),
        ((-33.856784, 151.215297), 0, False),
        ((473977420, 85455940), 10, False),
        ((465710.2, 5249465.1), 0.1, False),
        ((47.397742, 8.545594), 0.01, True),
        ((10, 20), 0, True),
    ],
)
def test_no_place_on_the_globe_reaches_the_log(start, stride, is_kept, tmp_path):
    controller = lipflight.Controller(out=tmp_path / "f.parquet")
    for tick in range(20):
        place = np.add(start, stride * tick)
        controller.step(tick / 50, (0, 0), (0, 0), position_m=place, target_m=start)
    with nullcontext() if is_kept else pytest.warns(UserWarning, match="on the globe"):
        controller.close()
    assert len(controller.log.samples.filter(["x", "y", "target_x", "target_y"]).T) == 4 * is_kept


def own_flight(path, adapt, rate_hz=100, track=False, **options):
    with lipflight.Controller(adapt=adapt, out=path, **options) as controller:
        truth = fly_loop(controller.step, VEHICLES["weak"](), rate_hz, 0.2, track=track)
    return controller.log, truth


def test_the_analysis_finds_the_vehicle_and_the_errors(tmp_path):
    log, truth = own_flight(tmp_path / "f.parquet", "hybrid", rate_hz=30)
    result = lipflight.analyze(log)
    metrics = result.metrics
    assert (metrics["replay_max_diff"], metrics["certified"]) == (0, 1)
    assert metrics["forward_gain_x"] == pytest.approx(0.68, rel=0.03)
    assert metrics["forward_tau_s_x"] + metrics["forward_delay_s_x"] == pytest.approx(
        0.19, abs=0.02
    )
    both_axes = math.hypot(metrics["rms_model_x"], metrics["rms_model_y"])
    # The log's error also holds the measurement's noise.
    assert both_axes == pytest.approx(math.hypot(truth.rms_model(0), 0.05), rel=0.15)
    assert "Own-loop flight" in repr(result)
    assert result.to_frame()["meaning"].all()


def test_it_pools_as_a_real_flight_unless_it_is_said_to_be_simulated(tmp_path):
    unknown, simulated = eventful_flight(tmp_path / "f.parquet"), flown(duration=2)
    with pytest.raises(lipflight.InputError, match="Real and simulated"):
        pool_logs([unknown, simulated])
    with lipflight.Controller(out=tmp_path / "s.parquet", simulated=True) as controller:
        controller.step(0, (0, 0), (0, 0))
    assert pool_logs([controller.log, simulated]).metadata.origin == "simulated"


def test_the_code_in_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-loop.md").read_text(), re.S):
        exec(block, names)
    assert audit_replay(lipflight.read_log("flight.parquet")).passed


@pytest.mark.slow
def test_from_a_first_flight_to_a_release(workspace):
    own_flight("first.parquet", "none")
    workspace.json("sweep", "first.parquet", "--seeds=1", "--draws=1", "--out=best.yaml")
    workspace.json("train", "first.parquet", "--config=best.yaml", "--steps=5", "--register-as=own")
    workspace.json("fly", "--plant=first.parquet", "--config=best.yaml", "--no-analyze")
    warm, truth = own_flight("warm.parquet", None, track=True, weights="models:/own/latest")
    tuned, _ = own_flight("tuned.parquet", None, config="best.yaml")
    eventful_flight("eventful.parquet")
    runs = lipflight.compare(lipflight.record(warm), tuned, "first.parquet").to_frame()
    assert runs["rms_position"].max() == pytest.approx(truth.rms_position(0), rel=0.01)
    errors = runs[runs["rms_position"].isna()].set_index("adapt")["rms_model_x"]
    assert errors["hybrid"] < errors["none"] / 3
    logs = [f"{name}.parquet" for name in ("first", "warm", "tuned", "eventful")]
    workspace.json("release", "create", *logs, "--out=v1")
    workspace.json("release", "verify", "v1")
    workspace.json("release", "reproduce", "v1")
    assert pd.read_parquet("v1/flights.parquet")["kind"].tolist() == ["own-loop"] * 4
    assert all(lipflight.Controller(config=path) for path in workspace.folder.glob("v1/configs/*"))
