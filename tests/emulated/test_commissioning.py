"""`lipflight commission`, from a lab that knows nothing of its frame to a flight."""

import pytest
import yaml

from flight.log import read_log
from flight.vehicles.parrot import drone
from pipeline.flying import commissioning
from tests.emulated.rig import Terminal, flags
from tests.realtime import judging_safety

pytestmark = pytest.mark.emulator


def words(rig, **options):
    unknown = ("vehicle", "mocap_up", "nose_deg")
    known = {key: value for key, value in rig.address.items() if key not in unknown}
    return ["commission", *flags(known | options)]


def test_a_person_is_led_to_a_config_that_flies(emulate, workspace):
    rig = emulate(mocap_up="y", body_nose_deg=90, heading_deg=40, hold_s=5, stream_latency_s=0.008)
    terminal = Terminal(rig, words(rig, room_centre="0.5,0"))
    for question, answer in [
        ("Stand the drone level", "yes"),
        ("ALL FOUR PROPELLERS", "yes"),
        ("Type cut", "cut"),
        ("stop at once", "yes"),
        ("hull guards", "yes"),
        ("Take off with the emulated drone", "yes"),
    ]:
        terminal.expect(question)
        assert answer != "cut" or not rig.times_of("TakeOff")
        terminal.type(answer)
    terminal.expect("Run: ")
    assert terminal.process.wait(30) == 0
    lab = yaml.safe_load((rig.folder / "lab.yaml").read_text())
    assert (lab["mocap_up"], lab["nose_deg"], lab["room_centre"]) == ("y", 90, [0.5, 0])
    assert lab["mocap_latency_s"] == pytest.approx(0.008, abs=0.003)
    (run,) = workspace.client.search_runs(["1"])
    assert (run.info.status, run.data.tags["lipflight.origin"]) == ("FINISHED", "emulated")
    assert workspace.artifact(run.info.run_id, "lab.yaml").read_text().startswith("# Written by")
    metrics = run.data.metrics
    assert 4.5 < metrics["hold_s"] < 12
    assert (metrics["session_kept"], metrics["cut_s"] < 1) == (1, True)
    # The plant's lag and delay, the stream's latency, and the time to swing through 16° at 300°/s.
    assert metrics["pulse_lag_s_x"] == pytest.approx(0.11 + 0.08 + 0.008 + 0.027, abs=0.035)
    # The emulator takes 2.5 /s of the speed by braking, and 0.3 /s by drag, after its delay.
    stop_m = metrics["braking_speed_m_s"] * (0.08 + 1 / 2.8)
    assert metrics["braking_distance_m"] == pytest.approx(stop_m, rel=0.2)
    flown = workspace.json("fly", "--config=lab.yaml", "--adapt=none", "--duration=2", "--yes")
    assert read_log(flown["log"]).metadata.abort_reason is None


def test_the_frame_alone_is_written_into_a_config(emulate, workspace):
    rig = emulate(mocap_up="z", body_nose_deg=180, stream="vrpn")
    wrong = yaml.safe_dump(rig.address | {"mocap_up": "y", "nose_deg": 0, "lipschitz": 0.5})
    (rig.folder / "lab.yaml").write_text(wrong)
    workspace.json("commission", "--config=lab.yaml", "--steps=frame", "--yes")
    lab = yaml.safe_load((rig.folder / "lab.yaml").read_text())
    assert (lab["mocap_up"], lab["nose_deg"], float(lab["lipschitz"])) == ("z", 180, 0.5)
    assert (rig.folder / "lab.1.yaml").read_text() == wrong
    assert not rig.times_of("TakeOff")


def test_a_drone_whose_propellers_stayed_on_is_landed_and_not_cut(emulate, workspace, monkeypatch):
    monkeypatch.setattr(commissioning.Bench, "handle_emulated", lambda *_: None)
    rig = emulate(hold_s=1)
    code, out, err = workspace.call(*words(rig, steps="cut,flight", mocap_up="z", yes=True))
    assert rig.states, err
    with judging_safety():
        assert (rig.last_state["state"], rig.times_of("Emergency")) == ("landed", [])
    assert (code, "remove its propellers" in err, "--steps cut,flight" in out) == (1, True, True)
    assert rig.last_state["highest_m"] < 0.4
    assert workspace.client.search_runs(["1"])[0].info.status == "FAILED"
    assert "cut FAILED" in (rig.folder / "lab.yaml").read_text()


def test_yes_does_not_stand_in_for_a_person_with_a_real_drone(emulate, workspace, monkeypatch):
    monkeypatch.setattr(drone, "EMULATOR_NAME", "so that the emulator passes for a real drone")
    rig = emulate()
    code, _, err = workspace.call(*words(rig, yes=True))
    assert (code, "leave out --yes" in err) == (2, True)
    assert not rig.times_of("TakeOff") + rig.times_of("Handle")
    assert not (rig.folder / "lab.yaml").exists()
