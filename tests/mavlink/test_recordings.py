"""The emulator and the estimator, held to what real firmware sent and did."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.autopilot_estimator import AutopilotEstimator
from flight.vehicles.emulator.mavlink_server import EmulatedAutopilot
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.mavlink.autopilots import Px4
from flight.vehicles.mavlink.frame import LocalFrame
from flight.vehicles.vehicle import Observation

FACTORY = {
    "px4": "COM_OBL_RC_ACT=0,COM_OF_LOSS_T=1",
    "arducopter": "GUID_TIMEOUT=3,FS_GCS_ENABLE=0",
}
STAMP_BYTES, CLIENT = 8, 255


@cache
def recorded(path):
    """Return each message with the vehicle's time."""
    data, parser, messages, at, time_s = path.read_bytes(), mavlink.MAVLink(None), [], 0, 0.0
    while at < len(data):
        at += STAMP_BYTES
        end = at + data[at + 1] + (12 if data[at] == mavlink.PROTOCOL_MARKER_V2 else 8)
        message, at = parser.decode(bytearray(data[at:end])), end
        time_s = message.time_boot_ms / 1e3 if message.get_type() == "ATTITUDE" else time_s
        messages.append((time_s, message))
    return messages


class Flight:
    def __init__(self, messages):
        self.messages = defaultdict(list)
        for time_s, message in messages:
            if message.get_srcSystem() != CLIENT:
                self.messages[message.get_type()].append((time_s, message))

    def at(self, kind, field, times_s):
        stamps_s, messages = zip(*self.messages[kind], strict=True)
        return np.interp(times_s, stamps_s, [getattr(message, field) for message in messages])

    def roll_deg(self, time_s):
        return np.degrees(self.at("ATTITUDE", "roll", time_s))

    def state(self, field, time_s):
        return self.at("LOCAL_POSITION_NED", field, time_s)

    def mode(self, time_s):
        """Return the mode and the status of the last heartbeat before."""
        last = [message for stamp_s, message in self.messages["HEARTBEAT"] if stamp_s < time_s][-1]
        return last.custom_mode, last.system_status


def replayed(messages, autopilot, until_s):
    """Send the emulator what the firmware was sent, and when. Return what it sends back."""
    settings = EmulatorSettings(autopilot=autopilot, parameters=FACTORY[autopilot])
    emulator, parser, answers = EmulatedAutopilot(settings), mavlink.MAVLink(None), []
    for time_s, message in messages:
        while emulator.controller.now_s < min(time_s, until_s):
            packets = [parser.decode(bytearray(packet)) for packet in emulator.step()]
            answers += [(emulator.controller.now_s, packet) for packet in packets]
        if message.get_srcSystem() == CLIENT:
            emulator.receive(message.get_msgbuf())
    return Flight(answers)


def both(flight_data, name, autopilot, until_s):
    messages = recorded(flight_data / name)
    return Flight(messages), replayed(messages, autopilot, until_s)


@pytest.mark.parametrize(
    ("name", "autopilot", "span_s", "least_fit"),
    [
        ("px4_offboard_acceleration.tlog", "px4", (28, 70), 70),
        ("arducopter_guided.tlog", "arducopter", (60, 105), 85),
    ],
)
def test_it_answers_a_multisine_as_the_firmware_did(
    flight_data, name, autopilot, span_s, least_fit
):
    real, ours = both(flight_data, name, autopilot, span_s[1])
    for angle in ("roll", "pitch"):
        truth, emulated = (
            one.at("ATTITUDE", angle, np.arange(*span_s, 0.02)) for one in (real, ours)
        )
        assert 100 * (1 - np.std(truth - emulated) / np.std(truth)) > least_fit


def test_px4_and_its_emulator_take_the_faults_alike(flight_data):
    for flight in both(flight_data, "px4_faults.tlog", "px4", 105):
        offboard = (Px4.OFFBOARD, mavlink.MAV_STATE_ACTIVE)
        failsafe = (Px4.POSITION, mavlink.MAV_STATE_CRITICAL)
        # It takes offboard mode with no stream while it is disarmed, and tells its mode at 1 Hz.
        assert flight.mode(14.69)[0] == Px4.OFFBOARD
        assert len([s for s, _ in flight.messages["HEARTBEAT"] if 20 <= s < 50]) == 30
        # The stream stops at 52.8 s: the last tilt for 1 s, and then it sinks.
        assert flight.roll_deg(53.6) == pytest.approx(5, abs=0.5)
        assert (flight.mode(53.7), flight.mode(55.1)) == (offboard, failsafe)
        assert flight.roll_deg(56) == pytest.approx(0, abs=0.5)
        assert flight.state("vz", 57.5) == pytest.approx(0.65, abs=0.06)
        # It resumes at 58.8 s, and is obeyed with no command.
        assert flight.mode(60.1) == offboard
        assert flight.roll_deg(61) == pytest.approx(5, abs=0.5)
        # A quaternion of length 1.01 is taken, and the bit that ignores the thrust cuts it.
        assert flight.roll_deg(75.1) == pytest.approx(5, abs=0.5)
        assert flight.state("z", 88.3) - flight.state("z", 87.3) == pytest.approx(3.3, abs=0.7)
        # Accelerations hold the height, and their end is a failsafe too.
        assert flight.roll_deg(100) == pytest.approx(5, abs=0.5)
        assert flight.state("z", 100) == pytest.approx(-10, abs=0.2)
        assert flight.mode(102.6) == failsafe


def test_arducopter_and_its_emulator_take_the_faults_alike(flight_data):
    for flight in both(flight_data, "arducopter_faults.tlog", "arducopter", 125):
        # The stream stops at 75.7 s: the last tilt for 3 s, and then it drifts, and says nothing.
        assert flight.roll_deg([78.6, 80]) == pytest.approx([5, 0], abs=0.3)
        assert flight.state("vy", [78, 81]) == pytest.approx([2.08, 1.16], abs=0.2)
        assert flight.state("z", 81) == pytest.approx(-10, abs=0.1)
        assert flight.roll_deg(83) == pytest.approx(5, abs=0.3)
        # It brakes for a quaternion of length 1.01, and for the bit that ignores the thrust.
        for fault_s in (96.7, 110.2):
            assert flight.state("vy", fault_s) > 1
            assert flight.state("vy", fault_s + 1.4) < 0.3
        # It does not follow accelerations with a height.
        assert abs(flight.state("y", 124.6)) < 0.3
        modes = {flight.mode(time_s) for time_s in range(50, 125)}
        assert modes == {(4, mavlink.MAV_STATE_ACTIVE)}


@pytest.mark.parametrize(
    ("autopilot", "rates_hz"),
    [("px4", {"ATTITUDE": 100, "LOCAL_POSITION_NED": 30}), ("arducopter", {})],
)
def test_only_px4_tells_its_state_unasked(autopilot, rates_hz):
    emulator, parser = (
        EmulatedAutopilot(EmulatorSettings(autopilot=autopilot)),
        mavlink.MAVLink(None),
    )
    packets = [packet for _ in range(100) for packet in emulator.step()]
    kinds = [parser.decode(bytearray(packet)).get_type() for packet in packets]
    for kind in ("ATTITUDE", "LOCAL_POSITION_NED"):
        assert kinds.count(kind) == pytest.approx(rates_hz.get(kind, 0), abs=1)
    odometry = mavlink.MAVLINK_MSG_ID_ODOMETRY
    emulator.receive(parser.command_long_encode(1, 1, 511, 0, odometry, 2e4, *[0] * 5).pack(parser))
    answers = [parser.decode(bytearray(packet)) for packet in emulator.step()]
    assert answers[0].result == mavlink.MAV_RESULT_DENIED


def estimated(path, span_s):
    """Return the frame, and each tick's position and estimated acceleration in the room."""
    newest, frame, estimator, rows, due_s = {}, None, AutopilotEstimator(), [], span_s[0]
    for time_s, message in recorded(path):
        newest[message.get_type()] = message
        if due_s <= time_s < span_s[1]:
            state = newest["LOCAL_POSITION_NED"], newest["ATTITUDE"]
            frame = frame or LocalFrame(*state, 0j, 1.0, 0.0)
            frame.update(*state, due_s)
            seen = Observation(
                frame.pose(due_s), frame.age_s(due_s), velocity_m_s=frame.velocity_m_s
            )
            estimate = estimator.update(seen)
            turned = estimate.acceleration_m_s2 / estimate.to_heading_frame(1)
            rows.append((seen.drone.position_m + seen.age_s * seen.velocity_m_s, turned))
            due_s += 0.02
    return frame, *np.array(rows).T


@pytest.mark.parametrize("name", ["px4_faults.tlog", "arducopter_faults.tlog"])
def test_neither_a_fall_nor_a_noisy_gps_is_taken_for_a_reset(flight_data, name):
    assert estimated(flight_data / name, (58, 110))[0].resets == 0


def test_the_estimate_of_a_real_flight_is_its_positions_second_derivative(flight_data):
    _, position_m, acceleration_m_s2 = estimated(flight_data / "arducopter_guided.tlog", (58, 107))
    # A second difference over 0.3 s is the acceleration under a triangular window.
    step = 15
    differenced = position_m[2 * step :] - 2 * position_m[step:-step] + position_m[: -2 * step]
    window = np.bartlett(2 * step + 1)
    smoothed = np.convolve(acceleration_m_s2, window / window.sum(), "valid")
    assert np.std(differenced / (0.02 * step) ** 2 - smoothed) / np.std(smoothed) < 0.1
