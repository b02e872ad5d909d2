"""Telemetry logs as ground stations really write them."""

import struct

import numpy as np
import pytest
from pymavlink.dialects.v10 import ardupilotmega as mavlink
from scipy.spatial.transform import Rotation

from analysis.gain import estimate_gain
from flight.errors import InputError
from pipeline.flying.rehearsal import WRONG_MODEL
from pipeline.importers.readers.formats import looks_like_flight
from tests.pipeline.importers import autopilot_files as files
from tests.pipeline.importers import known_flight as known
from tests.pipeline.importers.checks import imported, summaries, valid_spans_s

TIMES_S = np.arange(600) / 50
ARDUPILOT, PX4, GUIDED, OFFBOARD, QHOVER, FBWA = 3, 12, 4, 6 << 16, 18, 5
VEHICLE, STATION = (1, 1), (255, 190)
ENCODER = mavlink.MAVLink(None)


def stamp_ms(time_s):
    return round(1e3 * (files.BOOT_S + time_s))


def quaternion(time_s):
    angles_deg = files.ned_angles(np.array([time_s]))[0, ::-1]
    return Rotation.from_euler("ZYX", angles_deg, degrees=True).as_quat(scalar_first=True)


def flight(autopilot=PX4, mode=lambda _: 0, mav_type=2, target_s=lambda time_s: time_s):
    """Return (time, sender, message) of the known flight."""
    packets = []
    for row, (time_s, angles) in enumerate(zip(TIMES_S, files.ned_angles(TIMES_S), strict=True)):
        messages = [ENCODER.attitude_encode(stamp_ms(time_s), *np.radians(angles), 0, 0, 0)]
        if (then_s := target_s(time_s)) is not None:
            target = stamp_ms(then_s), 0, quaternion(then_s), 0, 0, 0, 0.5
            messages.append(ENCODER.attitude_target_encode(*target))
        if row % 50 == 0:
            messages.append(ENCODER.heartbeat_encode(mav_type, autopilot, 128, mode(time_s), 4))
        packets += [(time_s, VEHICLE, message) for message in messages]
    return packets


def saved(tmp_path, packets, pace=1.0, order=">", record_bytes=0):
    """Padding holds what is left of the packets before, as QGroundControl's did."""
    records, buffer = [], bytes(record_bytes)
    for time_s, sender, message in sorted(packets, key=lambda packet: packet[0]):
        stamp = struct.pack(f"{order}Q", round(1e6 * (1.39e9 + time_s / pace)))
        record = stamp + message.pack(mavlink.MAVLink(None, *sender))
        buffer = record + buffer[len(record) : record_bytes]
        records.append(buffer)
    (tmp_path / "f.mavlink").write_bytes(b"".join(records))
    return tmp_path / "f.mavlink"


def assert_known(log, lead_s=0.0):
    samples = log.samples[log.samples["valid"]]
    times_s = samples["t"].to_numpy()
    assert len(samples) > 200
    np.testing.assert_allclose(samples[["ax", "ay"]], known.acceleration(times_s), atol=0.01)
    sent = known.acceleration(times_s + lead_s)
    np.testing.assert_allclose(samples[["cmd_ax", "cmd_ay"]][10:-10], sent[10:-10], atol=0.01)


def test_a_real_slow_log_gives_k_and_a_rough_lag_and_no_limit(flight_data):
    log = imported(flight_data / "slow_telemetry.tlog")
    assert summaries(log)["x"] == pytest.approx((1.0, 0.25), abs=0.03)
    result = estimate_gain(log)
    assert (result.refusal.reason, result.joint) == ("slow_log", None)
    assert result.refusal.reason in WRONG_MODEL


def test_a_slow_target_beside_a_quick_attitude_gives_no_limit(tmp_path):
    packets = flight(target_s=lambda time_s: time_s if round(50 * time_s) % 25 == 0 else None)
    assert estimate_gain(imported(saved(tmp_path, packets))).refusal.reason == "slow_log"


@pytest.mark.parametrize("order", "<>")
def test_the_padded_form_of_2014(tmp_path, order):
    path = saved(tmp_path, flight(), order=order, record_bytes=271)
    log = imported(path)
    assert_known(log)
    assert looks_like_flight(path)
    assert "Damaged" not in " ".join(log.metadata.source.notes)


@pytest.mark.parametrize("gimbal", [(1, 154), (71, 67)])
@pytest.mark.parametrize("heartbeat", [None, (26, 8), (26, ARDUPILOT)])
def test_a_gimbal_that_sends_more_attitudes_is_not_the_vehicle(tmp_path, gimbal, heartbeat):
    times_s = np.arange(0, 12, 0.01)
    others = [(t, gimbal, ENCODER.attitude_encode(round(1e3 * t), *[0.1] * 6)) for t in times_s]
    if heartbeat:
        others.append((0, gimbal, ENCODER.heartbeat_encode(*heartbeat, 0, 0, 4)))
    log = imported(saved(tmp_path, others + flight()))
    assert_known(log)
    assert "several vehicles" not in " ".join(log.metadata.source.notes)


@pytest.mark.parametrize("until_s", [4, 10, 12])
def test_the_last_target_that_px4_repeats_under_rate_control_is_no_command(tmp_path, until_s):
    packets = flight(target_s=lambda time_s: 2.0 if 2 < time_s < until_s else time_s)
    spans_s = [(0, 2), (until_s, 12)][: 1 + (until_s < 12)]
    log = imported(saved(tmp_path, packets))
    assert valid_spans_s(log) == [pytest.approx(span, abs=0.05) for span in spans_s]


def test_a_quadplane_that_calls_itself_an_aeroplane_keeps_its_hover(tmp_path):
    packets = flight(ARDUPILOT, lambda time_s: QHOVER if time_s < 8 else FBWA, mav_type=1)
    assert valid_spans_s(imported(saved(tmp_path, packets))) == [pytest.approx((0, 8), abs=0.05)]
    with pytest.raises(InputError, match="an aeroplane"):
        imported(saved(tmp_path, flight(ARDUPILOT, lambda _: FBWA, mav_type=1)))


def test_a_sweep_is_left_out_as_the_telemetry_does_not_show_it(tmp_path):
    copter = flight(ARDUPILOT, lambda time_s: 25 * (4 <= time_s < 7))
    texts = {4: b"SystemID Starting: axis=7", 5: b"EKF3 lane switch 1", 7: b"SystemID stopped"}
    texts |= {0.01 * n: b"Starting up" for n in range(20)}
    plane = flight(ARDUPILOT, lambda _: QHOVER, mav_type=1)
    plane += [(t, VEHICLE, ENCODER.statustext_encode(6, text)) for t, text in texts.items()]
    for packets in (copter, plane):
        spans_s = valid_spans_s(imported(saved(tmp_path, packets)))
        assert spans_s == [pytest.approx(span, abs=0.05) for span in ((0, 4), (7, 12))]


def sent_attitudes(system=1, lead_s=0.2):
    targets = [(0, system, 1, 7, quaternion(t + lead_s), 0, 0, 0, 0.5) for t in TIMES_S]
    messages = [ENCODER.set_attitude_target_encode(*target) for target in targets]
    return [(t, STATION, message) for t, message in zip(TIMES_S, messages, strict=True)]


@pytest.mark.parametrize(
    ("autopilot", "listening", "pace"), [(PX4, OFFBOARD, 0.9), (ARDUPILOT, GUIDED, 3)]
)
def test_what_was_sent_counts_on_the_vehicle_s_clock_while_it_listens(
    tmp_path, autopilot, listening, pace
):
    packets = flight(autopilot, lambda time_s: listening * (time_s < 9.5))
    packets += sent_attitudes() + sent_attitudes(system=2, lead_s=1)
    log = imported(saved(tmp_path, packets, pace))
    # It may have left the mode just after its last heartbeat in it.
    assert valid_spans_s(log) == [pytest.approx((0, 9), abs=0.05)]
    assert_known(log, lead_s=0.2)


@pytest.mark.parametrize(
    ("autopilot", "mask", "frame", "is_taken"),
    [
        (PX4, 2363, 1, True),
        (PX4, 2111, 8, True),
        (ARDUPILOT, 2111, 1, True),
        # ArduCopter takes no acceleration without its z. With a position it is only a feedforward.
        (ARDUPILOT, 2363, 1, False),
        (PX4, 2104, 1, False),
        (PX4, 2055, 1, False),
    ],
)
def test_accelerations_count_if_the_autopilot_follows_them_alone(
    tmp_path, autopilot, mask, frame, is_taken
):
    pushes = (known.acceleration(TIMES_S + 0.2) @ [1, 1j]) * np.exp(
        1j * known.HEADING_RAD * (frame == 1)
    )
    packets = flight(autopilot, lambda _: OFFBOARD if autopilot == PX4 else GUIDED)
    for time_s, push in zip(TIMES_S, pushes, strict=True):
        target = 0, 1, 1, frame, mask, *[0] * 6, push.real, -push.imag, 0, 0, 0
        packets.append((time_s, STATION, ENCODER.set_position_target_local_ned_encode(*target)))
    assert_known(imported(saved(tmp_path, packets)), lead_s=0.2 * is_taken)
