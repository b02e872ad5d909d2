"""The drone's side of version 1 of Parrot's ARSDK protocol.

A NUL-terminated JSON handshake on TCP names the UDP ports. A datagram holds frames of (type u8,
buffer u8, sequence u8, size u32), and a command is (project u8, class u8, command u16) and its
arguments.
"""

import json
import socket
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from flight.vehicles.emulator import LOOPBACK

FRAME, COMMAND = struct.Struct("<BBBI"), struct.Struct("<BBH")
ACK, DATA, DATA_WITH_ACK = 1, 2, 4
PING, PONG, RELIABLE_EVENTS, EVENTS, ACK_OFFSET = 0, 1, 126, 127, 128
RESEND_S, FORGET_CLIENT_S = 0.15, 5.0

# The ids and the argument formats, from Parrot's common.xml and ardrone3.xml.
COMMANDS = {
    (0, 2, 0): ("AllSettings", ""),
    (0, 4, 0): ("AllStates", ""),
    (1, 0, 1): ("TakeOff", ""),
    (1, 0, 2): ("PCMD", "BbbbbI"),
    (1, 0, 3): ("Landing", ""),
    (1, 0, 4): ("Emergency", ""),
    (1, 2, 1): ("MaxTilt", "f"),
    (1, 11, 0): ("MaxVerticalSpeed", "f"),
    (1, 11, 1): ("MaxRotationSpeed", "f"),
}
EVENT_FORMATS = {
    "AllSettingsChanged": ((0, 3, 0), "", RELIABLE_EVENTS),
    "ProductNameChanged": ((0, 3, 2), "32s", RELIABLE_EVENTS),
    "AllStatesChanged": ((0, 5, 0), "", RELIABLE_EVENTS),
    "BatteryStateChanged": ((0, 5, 1), "B", EVENTS),
    "FlyingStateChanged": ((1, 4, 1), "i", RELIABLE_EVENTS),
    "SpeedChanged": ((1, 4, 5), "fff", EVENTS),
    "AttitudeChanged": ((1, 4, 6), "fff", EVENTS),
    "AltitudeChanged": ((1, 4, 8), "d", EVENTS),
    "MaxTiltChanged": ((1, 6, 1), "fff", RELIABLE_EVENTS),
    "MaxVerticalSpeedChanged": ((1, 12, 0), "fff", RELIABLE_EVENTS),
    "MaxRotationSpeedChanged": ((1, 12, 1), "fff", RELIABLE_EVENTS),
}


def _frames(datagram: bytes) -> Iterator[tuple[int, int, int, bytes]]:
    while len(datagram) >= FRAME.size:
        kind, buffer, sequence, size = FRAME.unpack_from(datagram)
        if not FRAME.size <= size <= len(datagram):
            return
        yield kind, buffer, sequence, datagram[FRAME.size : size]
        datagram = datagram[size:]


class ArsdkServer:
    """Serves one controller at a time; a new handshake replaces the one before.

    `passes` is asked for each outgoing datagram, and may drop it.
    """

    def __init__(self, port: int, passes: Callable[[], bool]) -> None:
        self.listener = socket.create_server((LOOPBACK, port))
        self.datagrams = socket.socket(type=socket.SOCK_DGRAM)
        self.datagrams.bind((LOOPBACK, 0))
        self._passes = passes
        self._client: tuple[str, int] | None = None
        self._sent: dict[int, int] = defaultdict(int)
        self._received: dict[int, int] = {}
        self._unacknowledged: list[bytes] = []
        self._resend_s = self._heard_s = 0.0

    def accept(self, now_s: float, reachable: bool) -> None:
        """Answer a waiting handshake."""
        connection, _ = self.listener.accept()
        with connection, suppress(OSError, ValueError, KeyError, TypeError):
            connection.settimeout(0.5)
            request = json.loads(connection.recv(4096).rstrip(b"\0"))
            if reachable and 0 < request["d2c_port"] < 65536:
                self._client, self._heard_s = (LOOPBACK, int(request["d2c_port"])), now_s
                self._received.clear()
                self._sent.clear()
                self._unacknowledged.clear()
                reply = {"status": 0, "c2d_port": self.datagrams.getsockname()[1]}
                connection.sendall(json.dumps(reply).encode() + b"\0")

    def commands(self, datagram: bytes, now_s: float) -> Iterator[tuple[str, tuple[Any, ...]]]:
        """Answer a datagram's pings and acknowledgements, and yield its new commands."""
        self._heard_s = now_s
        for kind, buffer, sequence, payload in _frames(datagram):
            if buffer == PING:
                self._send(self._frame(DATA, PONG, payload))
            elif kind == ACK and self._unacknowledged and payload == self._unacknowledged[0][2:3]:
                del self._unacknowledged[0]
                self._resend_s = 0.0
            elif kind != ACK and buffer != PONG:
                if kind == DATA_WITH_ACK:
                    self._send(self._frame(ACK, buffer + ACK_OFFSET, bytes([sequence])))
                repeated = self._received.get(buffer) == sequence
                self._received[buffer] = sequence
                with suppress(KeyError, struct.error):
                    name, layout = COMMANDS[COMMAND.unpack_from(payload)]
                    if not repeated:
                        yield name, struct.unpack_from(f"<{layout}", payload, COMMAND.size)

    def emit(self, event: str, *arguments: Any) -> None:
        """Send an event; a reliable one is repeated until it is acknowledged."""
        ids, layout, buffer = EVENT_FORMATS[event]
        payload = COMMAND.pack(*ids) + struct.pack(f"<{layout}", *arguments)
        if buffer == EVENTS:
            self._send(self._frame(DATA, buffer, payload))
        elif self._client:
            self._unacknowledged.append(self._frame(DATA_WITH_ACK, buffer, payload))

    def resend(self, now_s: float) -> None:
        """Send the oldest reliable event if it is due, and forget a controller that has gone."""
        if now_s - self._heard_s > FORGET_CLIENT_S:
            self._client = None
        if self._unacknowledged and now_s >= self._resend_s:
            self._resend_s = now_s + RESEND_S
            self._send(self._unacknowledged[0])

    def _frame(self, kind: int, buffer: int, payload: bytes) -> bytes:
        self._sent[buffer] = (self._sent[buffer] + 1) % 256
        return (
            FRAME.pack(kind, buffer % 256, self._sent[buffer], FRAME.size + len(payload)) + payload
        )

    def _send(self, frame: bytes) -> None:
        if self._client and self._passes():
            self.datagrams.sendto(frame, self._client)
