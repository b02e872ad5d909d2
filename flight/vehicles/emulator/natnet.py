"""A unicast NatNet 3.0 server, as OptiTrack's Motive is, with rigid bodies only."""

import socket
import struct
from collections.abc import Sequence

from flight.vehicles.emulator import LOOPBACK

CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME = 0, 1, 4, 5, 7
VERSION = bytes([3, 0, 0, 0])
TICKS_PER_S = 1_000_000
RIGID_BODY = 1


def _packet(kind: int, payload: bytes) -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


class NatNetServer:
    """Streams to the data port that it named to the latest client."""

    def __init__(self, port: int, names: Sequence[str]) -> None:
        self.requests = socket.socket(type=socket.SOCK_DGRAM)
        self.requests.bind((LOOPBACK, port))
        self._names = names
        self._data_port = 0
        self._frame_number = 0

    def answer(self) -> None:
        """Answer a waiting request."""
        request, client = self.requests.recvfrom(1024)
        kind = int.from_bytes(request[:2], "little")
        if kind == CONNECT:
            # The client binds the port that it is told, so tell it a free one.
            with socket.socket(type=socket.SOCK_DGRAM) as probe:
                probe.bind((LOOPBACK, 0))
                self._data_port = probe.getsockname()[1]
            fields = (b"lipflight emulator", VERSION, VERSION, TICKS_PER_S, self._data_port, False)
            self.requests.sendto(
                _packet(SERVER_INFO, struct.pack("<256s4s4sQH?4x", *fields)), client
            )
        elif kind == REQUEST_MODELS:
            bodies = [
                struct.pack("<i", RIGID_BODY)
                + name.encode()
                + struct.pack("<xii3fi", n, -1, 0, 0, 0, 0)
                for n, name in enumerate(self._names, 1)
            ]
            count = struct.pack("<i", len(bodies))
            self.requests.sendto(_packet(MODELS, count + b"".join(bodies)), client)

    def stream(self, bodies: Sequence[Sequence[float] | None], time_s: float) -> None:
        """Send one frame of (x, y, z, qx, qy, qz, qw) by body; None for one that is not tracked."""
        if not self._data_port:
            return
        self._frame_number += 1
        # No marker sets and no loose markers.
        payload = struct.pack("<4i", self._frame_number, 0, 0, len(bodies))
        for number, body in enumerate(bodies, 1):
            payload += struct.pack("<i7ffh", number, *(body or [0.0] * 7), 0.0, body is not None)
        # No skeletons, labelled markers, force plates, devices or timecode; then the time stamps.
        ticks = int(time_s * TICKS_PER_S)
        payload += struct.pack("<24xd3Qhi", time_s, ticks, ticks, ticks, 0, 0)
        self.requests.sendto(_packet(FRAME, payload), (LOOPBACK, self._data_port))
