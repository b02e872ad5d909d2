"""Serves an emulated PX4 or ArduCopter over MAVLink, with its pilot, its link and its faults."""

import cmath
import json
import math
import select
import socket
import struct
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.conventions import PERIOD_S, Stream, random_stream
from flight.errors import InputError, closest_names
from flight.vehicles.emulator.flight_controllers import (
    EmulatedCopter,
    EmulatedPx4,
    FlightController,
)
from flight.vehicles.emulator.settings import (
    AUTOPILOT_FAULTS,
    EmulatorSettings,
    TaskClock,
    parse_faults,
)
from flight.vehicles.mavlink.autopilots import ACCELERATION_HEIGHT_AND_YAW, Px4
from flight.vehicles.mavlink.link import Message
from flight.vehicles.simulator import Disturbances

CONTROLLERS: dict[str, type[FlightController]] = {"px4": EmulatedPx4, "arducopter": EmulatedCopter}
STEP_S = 0.01
RESET_M, RESET_RAD = 3 + 2j, math.radians(30)
# Our own choice. This estimate is far better than one from GPS.
POSITION_NOISE_M, VELOCITY_NOISE_M_S, ATTITUDE_NOISE_RAD = 0.001, 0.005, 0.0005
LOW_BATTERY_PERCENT = 8
# The pilot hovers at this height, and hands over once lipflight has waited for this long.
PILOT_HEIGHT_M, HAND_OVER_AFTER_S = 3.0, 2.0
BITS_PER_BYTE, PORT_BUFFER_S = 10, 0.1
# The flags that the recorded firmware gave with GPS, and with no position at all.
ALL_ESTIMATES, NO_POSITION = 831, 229
# Major, minor, patch and "dev".
VERSIONS = {"px4": 0x01100000, "arducopter": 0x04070000}


def parse_parameters(text: str, known: dict[str, float]) -> dict[str, float]:
    """Read NAME=VALUE pairs, each with the type that the autopilot gives it."""
    parameters = {}
    for part in filter(None, text.replace(" ", "").upper().split(",")):
        name, _, value = part.partition("=")
        if name not in known:
            likely = closest_names(name, known)
            raise InputError(f"The emulator has no parameter {name[:40]!r}; try {likely}.")
        try:
            parameters[name] = type(known[name])(value)
        except ValueError:
            parameters[name] = math.nan
        if not abs(parameters[name]) < 2**31:
            raise InputError(f"{name} cannot be {value[:40]!r}; give one such as {known[name]}.")
    return parameters


class EmulatedAutopilot:
    """An autopilot with its link, pilot and faults, in simulated time.

    `receive` takes a client's bytes, and `step` returns the answers. It can send each MAVLink
    message for which it has a method `_send_NAME`, which is looked up by that name.
    """

    def __init__(self, settings: EmulatorSettings) -> None:
        assert settings.autopilot is not None
        make = CONTROLLERS[settings.autopilot]
        parameters = parse_parameters(settings.parameters, make.default_parameters)
        self.controller = make(parameters, math.radians(settings.heading_deg))
        self.controller.has_radio = settings.pilot
        self.controller.has_global_position = not settings.indoors
        self.record: Callable[[dict[str, Any]], None] = lambda entry: None
        self._settings, self._is_px4 = settings, make is EmulatedPx4
        self._clock = TaskClock(parse_faults(settings.faults, AUTOPILOT_FAULTS))
        self._world = Disturbances(settings, settings.seed)
        self._noise = random_stream(settings.seed, Stream.MOTION_CAPTURE)
        self._mav = mavlink.MAVLink(self, 1, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._mav.robust_parsing = True
        self._rates_hz = dict(make.default_rates_hz)
        self._due_s: dict[str, float] = {}
        self._inbox: deque[tuple[float, bytes]] = deque()
        self._outbox: deque[tuple[float, bytes]] = deque()
        self._faults: set[str] = set()
        self._steps, self._wind_m_s, self._port_free_s = 0, 0j, 0.0
        self._tilt_rates_rad_s = (0.0, 0.0)
        self._asked_since_s = self._asked_s = -math.inf
        self._reported_state: tuple[int, bool, bool] | None = None

    def receive(self, datagram: bytes) -> None:
        """Take what a client sent."""
        if self._is_delivered() and "uplink-dropout" not in self._faults:
            self._inbox.append((self.controller.now_s + self._settings.link_delay_s, datagram))

    def step(self) -> list[bytes]:
        """Advance by `STEP_S`, and return the packets that reach the client."""
        controller, airframe = self.controller, self.controller.airframe
        while self._inbox and self._inbox[0][0] <= controller.now_s:
            for message in self._mav.parse_buffer(self._inbox.popleft()[1]) or ():
                self._handle_message(message)
        self._inject_faults()
        if self._settings.pilot:
            self._pilot()
        if self._steps % round(PERIOD_S / STEP_S) == 0:
            self._wind_m_s = self._world.wind_m_s()
        self._steps += 1
        before = airframe.roll_rad, airframe.pitch_rad
        gain = self._world.gain_factor(self._clock.elapsed_s(controller.now_s))
        controller.advance(STEP_S, self._wind_m_s, gain)
        self._tilt_rates_rad_s = (
            (airframe.roll_rad - before[0]) / STEP_S,
            (airframe.pitch_rad - before[1]) / STEP_S,
        )
        self._report()
        packets = []
        while self._outbox and self._outbox[0][0] <= controller.now_s:
            packets.append(self._outbox.popleft()[1])
        return packets

    def write(self, packet: bytes) -> None:
        """Queue a packet. A port that is full drops it."""
        now_s, baud = self.controller.now_s, self._settings.link_baud or math.inf
        if self._port_free_s - now_s < PORT_BUFFER_S and self._is_delivered():
            self._port_free_s = max(now_s, self._port_free_s) + BITS_PER_BYTE * len(packet) / baud
            self._outbox.append((self._port_free_s, packet))

    def _is_delivered(self) -> bool:
        loss = self._settings.packet_loss
        return "dropout" not in self._faults and not (loss and self._noise.random() < loss)

    def _note(self, **entry: Any) -> None:
        self.record({"time_s": self.controller.now_s, **entry})

    def _handle_message(self, message: Message) -> None:
        kind, controller = message.get_type(), self.controller
        if kind.startswith("SET_"):
            self._note(setpoint=kind, mask=message.type_mask)
            if kind == "SET_ATTITUDE_TARGET" or message.type_mask == ACCELERATION_HEIGHT_AND_YAW:
                self._clock.note_piloting(True, controller.now_s)
        controller.handle_message(message)
        if kind == "TIMESYNC" and not message.tc1:
            self._mav.timesync_send(round(1e9 * controller.now_s) + 1, message.ts1)
        elif kind == "PARAM_REQUEST_READ" and message.param_id in controller.parameters:
            self._send_parameter(message.param_id)
        elif kind == "PARAM_SET":
            self._note(parameter=message.param_id)
        elif kind == "COMMAND_LONG":
            result = self._command(message)
            sender = message.get_srcSystem(), message.get_srcComponent()
            self._mav.command_ack_send(message.command, result, 0, 0, *sender)

    def _command(self, command: Message) -> int:
        controller, accepted = self.controller, True
        if command.command in (
            mavlink.MAV_CMD_SET_MESSAGE_INTERVAL,
            mavlink.MAV_CMD_REQUEST_MESSAGE,
        ):
            return self._stream_command(command)
        self._note(command=command.command, arguments=[command.param1, command.param2])
        if command.command == mavlink.MAV_CMD_DO_SET_MODE:
            accepted = controller.set_mode(controller.mode_of(command))
        elif command.command == mavlink.MAV_CMD_COMPONENT_ARM_DISARM and command.param1:
            accepted = "estimator" not in self._faults and controller.arm()
            self._clock.note_take_off()
        elif command.command == mavlink.MAV_CMD_NAV_TAKEOFF:
            accepted = controller.on_ground and controller.take_off(command.param7)
        else:
            return int(mavlink.MAV_RESULT_UNSUPPORTED)
        return int(mavlink.MAV_RESULT_ACCEPTED if accepted else mavlink.MAV_RESULT_FAILED)

    def _stream_command(self, command: Message) -> int:
        kind = getattr(mavlink.mavlink_map.get(int(command.param1)), "msgname", "")
        foreign = "EKF_STATUS_REPORT" if self._is_px4 else "ESTIMATOR_STATUS"
        is_once = command.command == mavlink.MAV_CMD_REQUEST_MESSAGE
        is_fixed = self._is_px4 and kind == "HEARTBEAT" and not is_once
        if kind == foreign or is_fixed or not hasattr(self, f"_send_{kind.lower()}"):
            return int(mavlink.MAV_RESULT_DENIED)
        if not is_once:
            self._rates_hz[kind] = 1e6 / command.param2 if command.param2 > 0 else 0.0
            return int(mavlink.MAV_RESULT_ACCEPTED)
        getattr(self, f"_send_{kind.lower()}")()
        if kind == "HEARTBEAT":
            now_s = self.controller.now_s
            if now_s - self._asked_s > HAND_OVER_AFTER_S:
                self._asked_since_s = now_s
            self._asked_s = now_s
        return int(mavlink.MAV_RESULT_ACCEPTED)

    def _pilot(self) -> None:
        """Take off, and hand over once to each client that keeps requesting the heartbeat."""
        controller = self.controller
        if (
            controller.on_ground
            and not controller.armed
            and controller.set_mode(controller.pilot_mode)
        ):
            controller.arm()
            controller.take_off(PILOT_HEIGHT_M)
        is_up = controller.airframe.height_m > 0.9 * PILOT_HEIGHT_M
        if is_up and self._asked_s - self._asked_since_s > HAND_OVER_AFTER_S:
            self._asked_since_s = math.inf
            self._clock.note_take_off()
            controller.set_mode(controller.external_mode)

    def _inject_faults(self) -> None:
        controller, before = self.controller, self._faults
        self._faults = self._clock.active_faults(controller.now_s)
        begun, ended = self._faults - before, before - self._faults
        controller.other_failsafe = "failsafe" in self._faults and controller.armed
        if "pilot" in begun:
            controller.set_mode(controller.pilot_mode)
        if "pilot" in ended and controller.armed:
            controller.set_mode(controller.external_mode)
        if "pilot-returns" in begun or ("failsafe" in begun and not self._is_px4):
            controller.set_mode(controller.return_mode)
        if "position-reset" in begun:
            controller.reset_position(RESET_M)
        # A yaw reset corrects a wrong estimate, so the emulated true heading takes the same step.
        controller.airframe.heading_rad += RESET_RAD * ("yaw-reset" in begun)

    def _report(self) -> None:
        controller = self.controller
        state = controller.mode, controller.armed, controller.in_failsafe
        if state != self._reported_state:
            position_m = controller.airframe.position_m
            place = [position_m.real, position_m.imag, controller.airframe.height_m]
            self._note(mode=state[0], armed=state[1], failsafe=state[2], position_m=place)
            # Only ArduCopter reports a new mode at once.
            if not self._is_px4 and self._reported_state and state[0] != self._reported_state[0]:
                self._send_heartbeat()
            self._reported_state = state
        for kind, rate_hz in self._rates_hz.items():
            due_s = self._due_s.get(kind, controller.now_s)
            if rate_hz and due_s <= controller.now_s + STEP_S / 2:
                self._due_s[kind] = max(due_s, controller.now_s - STEP_S) + 1 / rate_hz
                getattr(self, f"_send_{kind.lower()}")()

    @property
    def _stamp_ms(self) -> int:
        return round(1e3 * self.controller.now_s)

    @property
    def _estimates(self) -> int:
        if "estimator" in self._faults:
            return NO_POSITION
        return int(ALL_ESTIMATES & ~(mavlink.ESTIMATOR_POS_HORIZ_ABS * self._settings.indoors))

    def _send_parameter(self, name: str) -> None:
        value, kind = self.controller.parameters[name], mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            kind = mavlink.MAV_PARAM_TYPE_INT32
            value = struct.unpack("<f", struct.pack("<i", value))[0] if self._is_px4 else value
        self._mav.param_value_send(name.encode(), value, kind, len(self.controller.parameters), 0)

    def _send_heartbeat(self) -> None:
        controller = self.controller
        flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED
        flags |= mavlink.MAV_MODE_FLAG_SAFETY_ARMED * controller.armed
        state = mavlink.MAV_STATE_ACTIVE if controller.armed else mavlink.MAV_STATE_STANDBY
        state = mavlink.MAV_STATE_CRITICAL if controller.in_failsafe else state
        quadrotor = mavlink.MAV_TYPE_QUADROTOR
        self._mav.heartbeat_send(quadrotor, controller.kind, flags, controller.mode, state)

    def _send_autopilot_version(self) -> None:
        version, no_hash = VERSIONS[str(self._settings.autopilot)], bytes(8)
        serial = self._settings.serial.encode()[-18:].ljust(18, b"\0")
        uid = Px4.SIMULATION_UID * self._is_px4
        self._mav.autopilot_version_send(0, version, 0, 0, 0, *[no_hash] * 3, 0, 0, uid, serial)

    def _send_attitude(self) -> None:
        airframe, (roll_rate, pitch_rate) = self.controller.airframe, self._tilt_rates_rad_s
        noise = (ATTITUDE_NOISE_RAD * self._noise.standard_normal(3)).tolist()
        roll, pitch = airframe.roll_rad + noise[0], -airframe.pitch_rad + noise[1]
        yaw = math.remainder(noise[2] - airframe.heading_rad, math.tau)
        yaw_rate = -self.controller.yaw_rate_rad_s
        # Rates about the body's y and z axes, as the real and the imaginary part.
        rates = complex(-pitch_rate, yaw_rate * math.cos(pitch)) * cmath.rect(1, -roll)
        roll_rate -= yaw_rate * math.sin(pitch)
        self._mav.attitude_send(self._stamp_ms, roll, pitch, yaw, roll_rate, rates.real, rates.imag)

    def _send_local_position_ned(self) -> None:
        controller, airframe = self.controller, self.controller.airframe
        x, y, vx, vy = self._noise.standard_normal(4).tolist()
        position_m = airframe.position_m + controller.offset_m + POSITION_NOISE_M * complex(x, y)
        velocity_m_s = airframe.velocity_m_s + VELOCITY_NOISE_M_S * complex(vx, vy)
        self._mav.local_position_ned_send(
            self._stamp_ms,
            *(position_m.real, -position_m.imag, -airframe.height_m),
            *(velocity_m_s.real, -velocity_m_s.imag, -controller.climb_m_s),
        )

    def _send_sys_status(self) -> None:
        radio = mavlink.MAV_SYS_STATUS_SENSOR_RC_RECEIVER * self.controller.has_radio
        percent = round(self._settings.battery_percent)
        percent = min(percent, LOW_BATTERY_PERCENT) if "low-battery" in self._faults else percent
        self._mav.sys_status_send(radio, radio, radio, 0, 16000, -1, percent, *[0] * 6)

    def _send_extended_sys_state(self) -> None:
        landed, flying = mavlink.MAV_LANDED_STATE_ON_GROUND, mavlink.MAV_LANDED_STATE_IN_AIR
        self._mav.extended_sys_state_send(0, landed if self.controller.on_ground else flying)

    def _send_estimator_status(self) -> None:
        self._mav.estimator_status_send(1000 * self._stamp_ms, self._estimates, *[0.0] * 8)

    def _send_ekf_status_report(self) -> None:
        self._mav.ekf_status_report_send(self._estimates, *[0.0] * 5)


class AutopilotEmulator:
    """Runs an `EmulatedAutopilot` in real time on a UDP port, and answers the latest sender."""

    def __init__(self, settings: EmulatorSettings) -> None:
        self._settings, self._autopilot = settings, EmulatedAutopilot(settings)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind((settings.address, settings.drone_port))

    @property
    def flight_config(self) -> dict[str, object]:
        """The options that let `fly` reach it."""
        host, port = self._socket.getsockname()
        config: dict[str, object] = {"vehicle": "mavlink", "connection": f"udpout:{host}:{port}"}
        return config if self._settings.pilot else config | {"take_off": True}

    def serve(self, stopped: Callable[[], bool], record: TextIO | None = None) -> None:
        """Run until `stopped` says so. `record` gets a line of JSON for each command and state."""
        if record:
            self._autopilot.record = lambda entry: print(json.dumps(entry), file=record, flush=True)
        client, due_s = None, time.monotonic()
        with self._socket as port:
            while not stopped():
                # Read first even when late, so that a stall here does not look like lost setpoints.
                while select.select([port], [], [], max(0.0, due_s - time.monotonic()))[0]:
                    datagram, client = port.recvfrom(65536)
                    self._autopilot.receive(datagram)
                due_s = max(due_s + STEP_S, time.monotonic() - PERIOD_S)
                packets = b"".join(self._autopilot.step())
                if client and packets:
                    with suppress(OSError):
                        port.sendto(packets, client)
