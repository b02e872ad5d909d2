"""A wrong frame does not fly."""

import math

import pytest

pytestmark = pytest.mark.emulator


@pytest.mark.parametrize(("streamed", "given"), [("y", "z"), ("z", "y")])
def test_a_wrong_up_axis_lands_at_once_and_is_named(emulate, streamed, given):
    rig = emulate(mocap_up=streamed)
    log = rig.fly(mocap_up=given, room_radius_m=4)
    assert f"up axis is {streamed}, and not {given}" in log.metadata.abort_reason
    rig.wait_for_landing()
    assert rig.last_state["highest_m"] < 0.8
    assert not rig.all_pcmds[["flag", "gaz"]].to_numpy().any()


@pytest.mark.parametrize("nose_deg", [90, 180])
def test_a_wrong_nose_is_named_before_the_task(emulate, nose_deg):
    rig = emulate(body_nose_deg=nose_deg, heading_deg=30)
    log = rig.fly(nose_deg=0)
    assert f"set nose_deg: {nose_deg}," in log.metadata.abort_reason
    assert log.samples.empty
    rig.wait_for_landing()
    assert math.hypot(*rig.last_state["position_m"]) < 0.15


def test_the_right_nose_flies_in_wind(emulate):
    rig = emulate(body_nose_deg=-90, heading_deg=30, mocap_up="y", wind_m_s=3, gust_m_s=0.5)
    log = rig.fly(duration=1)
    assert log.metadata.abort_reason is None
    first = log.samples.iloc[0]
    assert math.degrees(first["yaw"]) == pytest.approx(30, abs=3)
    assert math.hypot(first["x"], first["y"]) < 0.5


@pytest.mark.parametrize(
    ("fault", "reason"), [("height-drift", "up axis"), ("tilt-drift", "own tilt")]
)
def test_tracking_that_drifts_from_the_drones_own_senses_lands_it(emulate, fault, reason):
    rig = emulate(faults=f"{fault}@0.5")
    log = rig.fly(excite_rms_m_s2=0.3)
    rig.assert_levelled_and_landed()
    assert reason in log.metadata.abort_reason
    assert log.samples["t"].iloc[-1] < 3
    assert rig.last_state["highest_m"] < 1.5
