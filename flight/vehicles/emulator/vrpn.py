"""A VRPN tracker server, after VRPN's Format_Of_Protocol.txt.

A client sends the address of a TCP port by UDP, and the server connects to it. Each message is
(length, seconds, microseconds, sender, type, sequence) and a payload padded to 8 bytes.
"""

import socket
import struct
from collections.abc import Sequence
from contextlib import suppress

from flight.vehicles.emulator.cameras import Bodies

COOKIE = b"vrpn: ver. 07.35  0".ljust(24, b"\0")
HEADER = struct.Struct(">6i")
SENDER_DESCRIPTION, TYPE_DESCRIPTION = -1, -2
POSE_TYPE, POSE_TYPE_NAME = 0, "vrpn_Tracker Pos_Quat"
CONNECT_TIMEOUT_S = 0.2


def _message(sender: int, kind: int, payload: bytes, time_s: float = 0.0) -> bytes:
    seconds, microseconds = divmod(int(1e6 * time_s), 1_000_000)
    header = HEADER.pack(HEADER.size + len(payload), seconds, microseconds, sender, kind, 0)
    return header + payload + bytes(-len(payload) % 8)


def _description(number: int, kind: int, name: str) -> bytes:
    text = name.encode() + b"\0"
    return _message(number, kind, struct.pack(">i", len(text)) + text)


class VrpnServer:
    """Sends a message for each tracked body of each frame, and none for one that is lost."""

    def __init__(self, address: tuple[str, int], names: Sequence[str]) -> None:
        self.requests = socket.socket(type=socket.SOCK_DGRAM)
        self.requests.bind(address)
        self._greeting = COOKIE + _description(POSE_TYPE, TYPE_DESCRIPTION, POSE_TYPE_NAME)
        for number, name in enumerate(names):
            self._greeting += _description(number, SENDER_DESCRIPTION, name)
        self._clients: dict[tuple[str, int], socket.socket] = {}

    def answer(self, now_s: float) -> None:
        """Call a waiting client back."""
        request, (host, _) = self.requests.recvfrom(1024)
        with suppress(OSError, ValueError, IndexError, OverflowError):
            # The host that it names is passed over, so that the emulator stays on loopback.
            address = host, int(request.rstrip(b"\0").split()[1])
            if address not in self._clients:
                client = socket.create_connection(address, CONNECT_TIMEOUT_S)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
                client.sendall(self._greeting)
                client.setblocking(False)
                self._clients[address] = client

    def stream(self, bodies: Bodies, exposed_s: float, now_s: float) -> None:
        """Send one frame."""
        messages = b"".join(
            _message(number, POSE_TYPE, struct.pack(">i4x7d", 0, *body), exposed_s)
            for number, body in enumerate(bodies)
            if body
        )
        for address, client in list(self._clients.items()):
            try:
                client.sendall(messages)
            except OSError:
                self._clients.pop(address).close()
