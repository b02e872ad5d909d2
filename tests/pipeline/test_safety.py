"""What is refused before a drone is contacted, and what survives after it has landed."""

import errno
import importlib.util
import platform
import shutil
from types import SimpleNamespace

import pytest

from flight.log import read_log
from flight.log.files import write_log
from flight.mission import fly
from flight.supervisor import Supervisor
from pipeline.flying import preflight
from pipeline.flying.gate import NotCertified, require_certificate
from pipeline.options import FlyOptions
from pipeline.system import log_file
from tests.support import flown, free_port

pytestmark = pytest.mark.usefixtures("blank_figures")

BEBOP = ["--vehicle=bebop", "--drone-address=127.0.0.1", f"--drone-port={free_port()}"]
MOCAP = ["--mocap=optitrack", "--mocap-host=127.0.0.1", "--mocap-up=z"]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "γ is not known"),
        ({"gamma_upper": 1.25}, "is not below 1"),
        ({"gamma_upper": 0.1, "adapt": "nnet"}, "nnet has no certificate"),
        ({"gamma_upper": 0.1, "adapt": "observer"}, "observer has no certificate"),
        ({"gamma_upper": 1.25, "adapt": "hybrid"}, "is not below 1"),
        ({"gamma_run": "0" * 32}, "no run"),
    ],
)
def test_no_certificate(workspace, options, reason):
    with pytest.raises(NotCertified, match=reason):
        require_certificate(FlyOptions(**options), "hardware")


def test_a_simulated_gamma_certifies_a_rehearsal_and_no_real_flight(workspace):
    write_log(flown(adapt="none", duration=20), workspace.folder / "f.parquet")
    result = workspace.json("gamma", "f.parquet")
    options = FlyOptions(gamma_run=result["run_id"])
    gamma_upper = require_certificate(options, "emulated").gamma_upper
    assert gamma_upper == pytest.approx(1 / result["metrics"]["lipschitz_max"])
    with pytest.raises(NotCertified, match="not the analysis of a real flight"):
        require_certificate(options, "hardware")


def test_without_olympe_the_message_says_what_to_do(workspace, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "arm64")
    assert "Linux on x86-64" in workspace.refusal("fly", *BEBOP)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert "make install-bebop" in workspace.refusal("preflight", *BEBOP)


@pytest.mark.skipif(not importlib.util.find_spec("olympe"), reason="needs the extra bebop")
def test_the_up_axis_and_without_a_terminal_yes_are_required(workspace):
    assert "--mocap-up" in workspace.refusal("fly", *BEBOP, *MOCAP[:2])
    assert "--yes" in workspace.refusal("fly", *BEBOP, *MOCAP)


def test_preflight_wants_room_for_the_whole_flight(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=60e6))
    passed = [preflight._check_disk(FlyOptions(duration=s), tmp_path).passed for s in (60, 3600)]
    assert passed == [True, False]


def test_with_every_disk_full_the_journal_keeps_the_flight(workspace, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(log_file, "write_log", full)
        code, _, err = workspace.call("fly", "--duration=2", "--out=f.parquet")
    assert (code, "lipflight analyze" in err) == (1, True)
    assert "recovered" in workspace.refusal("fly", "--out=f.parquet")
    assert workspace.json("replay", "f.parquet")["metrics"]["replay_max_diff"] == 0
    log = read_log("f.parquet")
    assert (len(log.samples), log.metadata.incomplete) == (100, False)


def test_a_flight_that_ended_before_its_first_sample_can_be_analysed(workspace):
    options = FlyOptions(duration=1)
    supervisor = Supervisor(options)
    supervisor.request_stop("it was interrupted by Ctrl-C")
    log = fly(options, supervisor=supervisor)
    assert log.samples.empty
    write_log(log, workspace.folder / "f.parquet")
    result = workspace.json("analyze", "f.parquet")
    assert "Ctrl-C" in workspace.artifact(result["run_id"], "report.html").read_text()
