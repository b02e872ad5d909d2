"""A MAVLink connection to one autopilot, with its newest messages, replies and parameters."""

import math
import re
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pymavlink import mavutil
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from flight.errors import InputError
from flight.settings import NETWORK_CONNECTION

Message = Any

# No ground station has this id by default, so our leaving triggers no failsafe by accident.
OWN_SYSTEM = 245
DEFAULT_BAUD = 921_600
TCP_ATTEMPTS, TCP_TIMEOUT_S = 3, 5.0
# Short enough that a few lost heartbeats do not trigger ArduCopter's failsafe.
HEARTBEAT_S = 0.09
# One poll reads at most this much, so that a flood cannot hold up the loop.
READ_BYTES, MAX_READS = 4096, 64
POLL_S = 0.002
REMEMBERED_PINGS = 500
REQUEST_ATTEMPTS, REQUEST_TIMEOUT_S = 6, 0.3
# ArduPilot queues 20 requests for parameters, and drops the rest.
PARAMETER_BATCH = 15
# An autopilot's warning may end up in a log, so latitudes and longitudes are removed from it.
COORDINATE = re.compile(r"\d+\.\d{3,}|\d{6,}")


def _tcp_port(address: str) -> Any:
    # pymavlink sets no timeout, and the system's own is minutes.
    usual_s = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TCP_TIMEOUT_S)
    try:
        return mavutil.mavtcp(address, retries=TCP_ATTEMPTS)
    finally:
        socket.setdefaulttimeout(usual_s)


def open_port(connection: str) -> Any:
    """Open a network address or a serial port, and return pymavlink's object for it.

    pymavlink's own `mavlink_connection` is avoided, because it runs a program if given its name.
    """
    try:
        if network := NETWORK_CONNECTION.fullmatch(connection):
            kind, address = network["kind"], network["address"]
            if kind == "tcp":
                return _tcp_port(address)
            if kind == "tcpin":
                return mavutil.mavtcpin(address)
            return mavutil.mavudp(address, input=kind != "udpout")
        device, _, baud = connection.partition(",")
        if Path(device).is_file():
            raise OSError("it is a file, and not a serial port")
        serial = mavutil.mavserial(device, baud=int(baud or DEFAULT_BAUD))
        # Otherwise a write to a port with a full buffer would block the loop for ever.
        serial.port.write_timeout = 0
        return serial
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot open {connection} ({getattr(error, 'strerror', None) or error}); check "
            "--connection, that the autopilot is on, and that no other program has the port."
        ) from error


class Link:
    """Talks to the first autopilot whose heartbeat it receives.

    A method blocks only if its docstring says that it waits.
    """

    def __init__(self, connection: str) -> None:
        self._port = open_port(connection)
        self.mav = mavlink.MAVLink(self, OWN_SYSTEM, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self.mav.robust_parsing = True
        self.target: tuple[int, int] | None = None
        self.newest: dict[str, Message] = {}
        self.arrived_s: dict[str, float] = {}
        self.parameters: dict[str, float] = {}
        self.results: dict[int, int] = {}
        """The autopilot's answer to the latest command of each kind."""
        self.warnings: deque[str] = deque(maxlen=2)
        self.autopilots: set[int] = set()
        self.other_systems: set[int] = set()
        """The ids of other systems that have sent a heartbeat, such as ground stations."""
        self.echoed_s = -math.inf
        """When we sent the newest ping that has come back."""
        self.round_trips_s: deque[float] = deque(maxlen=REMEMBERED_PINGS)
        self._pings: deque[int] = deque(maxlen=REMEMBERED_PINGS)
        self._wanted: list[str] = []
        self._heartbeat_sent_s = -math.inf
        self._is_broken = False

    def close(self) -> None:
        """Close the port."""
        self._port.close()

    def write(self, packet: bytes) -> None:
        """Send bytes. Errors are ignored: a failed port is detected by its silence."""
        if not self._is_broken:
            with suppress(OSError):
                self._port.write(packet)

    def poll(self) -> list[Message]:
        """Read the waiting messages, and return those from the autopilot."""
        received = []
        for _ in range(MAX_READS):
            if not (data := self._read()):
                break
            received += [
                one for one in self.mav.parse_buffer(data) or () if self._handle_message(one)
            ]
        return received

    def age_s(self, kind: str) -> float:
        """Return how long ago a kind of message last came."""
        return time.monotonic() - self.arrived_s.get(kind, -math.inf)

    def send_heartbeat(self) -> None:
        """Send our heartbeat, if it is due."""
        if time.monotonic() - self._heartbeat_sent_s >= HEARTBEAT_S:
            self._heartbeat_sent_s = time.monotonic()
            kind, state = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_STATE_ACTIVE
            self.mav.heartbeat_send(kind, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, state)

    def ping(self) -> None:
        """Send a TIMESYNC. Its echo shows that both directions work, and how quickly."""
        self._pings.append(round(1e9 * time.monotonic()))
        self.mav.timesync_send(0, self._pings[-1])

    def command(self, command: int, *arguments: float) -> None:
        """Send a command once. Its answer will be in `results`."""
        assert self.target is not None
        self.results.pop(command, None)
        padded = [*arguments, *[0.0] * (7 - len(arguments))]
        self.mav.command_long_send(*self.target, command, 0, *padded)

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        """Wait for a condition, while polling and sending heartbeats. Return whether it held."""
        deadline_s = time.monotonic() + timeout_s
        while time.monotonic() < deadline_s:
            self.send_heartbeat()
            self.poll()
            if condition():
                return True
            time.sleep(POLL_S)
        return False

    def retry_until(self, ask: Callable[[], None], answered: Callable[[], object]) -> bool:
        """Send a request and wait for its answer, with retries. Return whether it was answered."""
        for _ in range(REQUEST_ATTEMPTS):
            ask()
            if self.wait_until(answered, REQUEST_TIMEOUT_S):
                return True
        return False

    def catch_up(self) -> None:
        """Read the backlog of messages, by waiting for the echo of a new ping."""
        asked_s = time.monotonic() - POLL_S
        self.retry_until(self.ping, lambda: self.echoed_s >= asked_s)

    def request_stream(self, message_id: int, rate_hz: float) -> None:
        """Request a message at a rate, and wait. The rate lasts until the autopilot restarts."""
        command = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL
        self.retry_until(
            lambda: self.command(command, message_id, 1e6 / rate_hz),
            lambda: command in self.results,
        )

    def read_parameters(self, names: Iterable[str]) -> None:
        """Wait while these are read into `parameters`. Any that get no answer are left out."""
        self._wanted, self.parameters = list(names), {}

        def ask() -> None:
            assert self.target is not None
            missing = [name for name in self._wanted if name not in self.parameters]
            for name in missing[:PARAMETER_BATCH]:
                self.mav.param_request_read_send(*self.target, name.encode(), -1)

        self.retry_until(ask, lambda: self.parameters.keys() >= set(self._wanted))

    def _read(self) -> bytes:
        if self._is_broken:
            return b""
        try:
            # At the end of a TCP stream, pymavlink would print a line for each read.
            if isinstance(self._port, mavutil.mavtcp):
                data = self._port.port.recv(READ_BYTES)
                self._is_broken = not data
                return bytes(data)
            return self._port.recv(READ_BYTES) or b""
        except OSError:
            return b""

    def _handle_message(self, message: Message) -> bool:
        """Record a message, and return whether it came from the autopilot."""
        kind, now_s = message.get_type(), time.monotonic()
        source = message.get_srcSystem(), message.get_srcComponent()
        if kind == "HEARTBEAT":
            self._note_heartbeat(message, source)
        if source != self.target:
            return False
        self.newest[kind], self.arrived_s[kind] = message, now_s
        if kind == "TIMESYNC" and message.tc1 and message.ts1 in self._pings:
            self.echoed_s = max(self.echoed_s, message.ts1 / 1e9)
            self.round_trips_s.append(now_s - message.ts1 / 1e9)
        elif kind == "COMMAND_ACK" and message.target_component in (0, self.mav.srcComponent):
            self.results[message.command] = message.result
        # Real ArduCopter also broadcasts parameters unasked, such as its flight time.
        elif kind == "PARAM_VALUE" and message.param_id in self._wanted:
            self.parameters[message.param_id] = self._value_of(message)
        elif kind == "STATUSTEXT" and message.severity <= mavlink.MAV_SEVERITY_WARNING:
            text = COORDINATE.sub("…", "".join(filter(str.isprintable, message.text)).strip())
            if text not in self.warnings:
                self.warnings.append(text)
        return True

    def _note_heartbeat(self, heartbeat: Message, source: tuple[int, int]) -> None:
        is_autopilot = source[1] == mavlink.MAV_COMP_ID_AUTOPILOT1
        if is_autopilot and heartbeat.autopilot != mavlink.MAV_AUTOPILOT_INVALID:
            self.autopilots.add(source[0])
            self.target = self.target or source
        elif source != (self.mav.srcSystem, self.mav.srcComponent):
            self.other_systems.add(source[0])

    def _value_of(self, parameter: Message) -> float:
        # PX4 puts an integer's bytes into the float; ArduPilot converts its value.
        is_px4 = self.newest["HEARTBEAT"].autopilot == mavlink.MAV_AUTOPILOT_PX4
        if is_px4 and parameter.param_type == mavlink.MAV_PARAM_TYPE_INT32:
            return float(struct.unpack("<i", struct.pack("<f", parameter.param_value))[0])
        return float(f"{parameter.param_value:.6g}")
