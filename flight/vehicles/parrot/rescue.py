"""Lands a drone after its Olympe connection is lost, by continuing that connection's session.

A drone refuses a new controller for as long as it keeps the old one's session. But a session is
only a pair of UDP ports, so any process that binds the controller's port can continue it. Olympe
cannot do that, and takes seconds to load. This module imports only the standard library.

It works against Parrot's own device library. `lipflight commission` tests it on a real drone.
"""

import json
import select
import signal
import socket
import struct
import time
from contextlib import suppress

from flight.vehicles.parrot import protocol
from flight.vehicles.parrot.channel import Channel, Message, connect_to_parent
from flight.vehicles.parrot.protocol import (
    ACK,
    COMMAND,
    DATA,
    DATA_WITH_ACK,
    GIVE_UP_S,
    STATUS_INTERVAL_S,
    TAKE_OFF_GRACE_S,
    TICK_S,
    Frame,
)

LANDING_INTERVAL_S, ASK_STATE_S = 0.1, 3.0
HANDSHAKE_INTERVAL_S, HANDSHAKE_TIMEOUT_S = 1.0, 0.5
# The session's last sequence numbers are unknown. With this step, the drone can mistake at most our
# first frame for a duplicate.
SEQUENCE_STEP = protocol.REPEAT_WINDOW + 1
HOVER = struct.pack(f"<{protocol.PCMD_LAYOUT}", 0, 0, 0, 0, 0, 0)


class Rescue:
    """Commands a landing until the drone reports that it is down.

    While the drone acknowledges nothing, it also asks for a new session, in case the old has ended.
    """

    def __init__(self, channel: Channel, options: Message) -> None:
        self._channel = channel
        self._address: tuple[str, int] = options["address"], options["port"]
        self._c2d_port: int = options["session"]["c2d_port"]
        self._motors_cut: bool = options["motors_cut"]
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        # If the port is taken, commands still get through, and a new session brings the events.
        try:
            self._socket.bind(("", options["session"]["d2c_port"]))
        except OSError:
            self._socket.bind(("", 0))
        self._sequences: dict[int, int] = {}
        self._state: str | None = None
        self._kept_session = True
        self._started_s = self._last_ack_s = self._last_handshake_s = time.monotonic()
        self._piloted_s = self._asked_to_land_s = self._asked_state_s = self._reported_s = 0.0
        self._last_event_s = 0.0

    def run(self) -> None:
        """Run until the drone is down, or for at most `GIVE_UP_S`."""
        with self._socket:
            while not self._is_down() and time.monotonic() - self._started_s < GIVE_UP_S:
                self._motors_cut |= any(m["do"] == "cut_motors" for m in self._channel.receive())
                self._command(time.monotonic())
                self._listen()
                if (
                    time.monotonic() - max(self._last_ack_s, self._last_handshake_s)
                    > HANDSHAKE_INTERVAL_S
                ):
                    self._ask_for_new_session()
                if time.monotonic() - self._reported_s > STATUS_INTERVAL_S:
                    self._report()
            if self._is_down():
                self._send_command(protocol.DISCONNECT)
            self._report()

    def _is_down(self) -> bool:
        settled = time.monotonic() - self._started_s > TAKE_OFF_GRACE_S
        return settled and self._state in protocol.DOWN_STATES

    def _command(self, now_s: float) -> None:
        """Send what is due: a hover, a cancelled return home, a landing, and any motor cut."""
        if now_s - self._piloted_s >= TICK_S:
            self._piloted_s = now_s
            self._send(DATA, protocol.COMMANDS, COMMAND.pack(*protocol.PCMD) + HOVER)
            if self._motors_cut:
                self._send(DATA, protocol.COMMANDS, COMMAND.pack(*protocol.EMERGENCY))
        if now_s - self._asked_to_land_s >= LANDING_INTERVAL_S:
            self._asked_to_land_s = now_s
            if self._motors_cut:
                self._send_command(protocol.EMERGENCY)
            self._send_command(protocol.NAVIGATE_HOME, b"\0")
            self._send_command(protocol.LANDING)
            # Each request makes the drone queue all its states, so wait until it has sent them.
            if now_s - max(self._asked_state_s, self._last_event_s) > ASK_STATE_S:
                self._asked_state_s = now_s
                self._send_command(protocol.ALL_STATES)

    def _listen(self) -> None:
        if not select.select([self._socket], [], [], TICK_S / 2)[0]:
            return
        with suppress(OSError):
            for frame in protocol.frames_of(self._socket.recv(65536)):
                self._handle_frame(frame)

    def _handle_frame(self, frame: Frame) -> None:
        if frame.buffer == protocol.PING:
            self._send(DATA, protocol.PONG, frame.payload)
        elif frame.kind == ACK:
            self._last_ack_s = time.monotonic()
        elif frame.kind == DATA_WITH_ACK:
            self._last_event_s = time.monotonic()
            self._send(ACK, (frame.buffer + protocol.ACK_OFFSET) % 256, bytes([frame.sequence]))
        if frame.payload.startswith(COMMAND.pack(*protocol.FLYING_STATE_CHANGED)):
            with suppress(struct.error, IndexError):
                (number,) = struct.unpack_from("<I", frame.payload, COMMAND.size)
                self._state = protocol.STATES[number]

    def _ask_for_new_session(self) -> None:
        request = {
            "controller_type": "computer",
            "controller_name": "lipflight",
            "d2c_port": self._socket.getsockname()[1],
        }
        with (
            suppress(OSError, ValueError, KeyError, TypeError),
            socket.create_connection(self._address, HANDSHAKE_TIMEOUT_S) as connection,
        ):
            connection.sendall(json.dumps(request).encode())
            reply = json.loads(connection.recv(4096).rstrip(b"\0"))
            if reply["status"] == 0:
                self._c2d_port, self._kept_session = int(reply["c2d_port"]), False
                self._state, self._asked_state_s, self._last_event_s = None, 0.0, 0.0
        self._last_handshake_s = time.monotonic()

    def _send_command(self, ids: protocol.Ids, arguments: bytes = b"") -> None:
        self._send(DATA_WITH_ACK, protocol.RELIABLE_COMMANDS, COMMAND.pack(*ids) + arguments)

    def _send(self, kind: int, buffer: int, payload: bytes) -> None:
        sequence = (self._sequences.get(buffer, 0) + SEQUENCE_STEP) % 256
        self._sequences[buffer] = sequence
        # The network may be down.
        with suppress(OSError):
            frame = Frame(kind, buffer, sequence, payload)
            self._socket.sendto(frame.packed(), (self._address[0], self._c2d_port))

    def _report(self) -> None:
        self._reported_s = time.monotonic()
        self._channel.send(state=self._state, down=self._is_down(), kept_session=self._kept_session)


def main() -> None:
    """Land the drone in place of a failed link process. Signals are ignored meanwhile."""
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    Rescue(*connect_to_parent()).run()


if __name__ == "__main__":
    main()
