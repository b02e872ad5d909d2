"""A unicast NatNet server with rigid bodies, laid out as OptiTrack's sample clients read one."""

import socket
import struct
from collections.abc import Sequence

from flight.vehicles.emulator.cameras import Bodies

CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, DISCONNECT, KEEP_ALIVE = 0, 1, 4, 5, 7, 9, 10
TICKS_PER_S = 10_000_000
RIGID_BODY = 1
# Motive names it, and streams there only by multicast.
DATA_PORT = 1511
# OptiTrack says that unicast needs keep-alives, and not how soon Motive gives up without them.
FORGET_CLIENT_S = 3.0
# Users choose the ids, so they are not the bodies' places in a frame.
FIRST_ID, ID_STEP = 40, -7
MARKERS_M = ((0.05, 0.0, 0.0), (0.0, 0.08, 0.0), (-0.04, -0.03, 0.02))


def _packet(kind: int, payload: bytes) -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


class NatNetServer:
    """Streams to the command socket of each client, for as long as that sends keep-alives."""

    def __init__(
        self, address: tuple[str, int], names: Sequence[str], version: tuple[int, int]
    ) -> None:
        self.requests = socket.socket(type=socket.SOCK_DGRAM)
        self.requests.bind(address)
        self._ids = {name: FIRST_ID + ID_STEP * place for place, name in enumerate(names)}
        self._version = version
        self._heard_s: dict[tuple[str, int], float] = {}
        self._frame_number = 0

    def answer(self, now_s: float) -> None:
        """Answer a waiting request."""
        request, client = self.requests.recvfrom(1024)
        kind = int.from_bytes(request[:2], "little")
        if kind == CONNECT:
            self._heard_s[client] = now_s
            version = bytes([*self._version, 0, 0])
            fields = (b"lipflight emulator", version, version, TICKS_PER_S, DATA_PORT, False)
            info = struct.pack("<256s4s4sQH?4x", *fields)
            self.requests.sendto(_packet(SERVER_INFO, info), client)
        elif kind == KEEP_ALIVE and client in self._heard_s:
            self._heard_s[client] = now_s
        elif kind == DISCONNECT:
            self._heard_s.pop(client, None)
        elif kind == REQUEST_MODELS:
            models = [self._counted(RIGID_BODY, self._description(name)) for name in self._ids]
            payload = struct.pack("<i", len(models)) + b"".join(models)
            self.requests.sendto(_packet(MODELS, payload), client)

    def stream(self, bodies: Bodies, exposed_s: float, now_s: float) -> None:
        """Send one frame."""
        self._frame_number += 1
        packet = _packet(FRAME, self._frame(bodies, exposed_s, now_s))
        for client, heard_s in list(self._heard_s.items()):
            if now_s - heard_s > FORGET_CLIENT_S:
                del self._heard_s[client]
            else:
                self.requests.sendto(packet, client)

    def _counted(self, number: int, content: bytes = b"") -> bytes:
        """Return a section behind its count or type and, from 4.1 on, its size."""
        size = struct.pack("<i", len(content)) if self._version >= (4, 1) else b""
        return struct.pack("<i", number) + size + content

    def _description(self, name: str) -> bytes:
        content = name.encode() + struct.pack("<xii3f", self._ids[name], -1, 0, 0, 0)
        if self._version >= (4, 2):
            content += struct.pack("<4f", 0, 0, 0, 1)
        content += struct.pack("<i", len(MARKERS_M))
        content += b"".join(struct.pack("<3f", *marker) for marker in MARKERS_M)
        content += struct.pack("<i", 0) * len(MARKERS_M)
        if self._version >= (4, 0):
            content += b"".join(b"Marker%d\0" % number for number in range(len(MARKERS_M)))
        return content

    def _frame(self, bodies: Bodies, exposed_s: float, now_s: float) -> bytes:
        poses = b"".join(
            struct.pack("<i7ffh", body_id, *(body or [0.0] * 7), 0.0, body is not None)
            for body_id, body in zip(self._ids.values(), bodies, strict=True)
        )
        empty, is_recent = self._counted(0), self._version >= (4, 1)
        # Marker sets and loose markers come before the bodies. After them come skeletons, assets
        # from 4.1 on, labelled markers, force plates and devices.
        payload = struct.pack("<i", self._frame_number) + 2 * empty
        payload += self._counted(len(bodies), poses) + (5 if is_recent else 4) * empty
        exposed, sent = int(exposed_s * TICKS_PER_S), int(now_s * TICKS_PER_S)
        payload += struct.pack("<8xd3Q", exposed_s, exposed, exposed, sent)
        precision_stamp = bytes(8) if is_recent else b""
        return payload + precision_stamp + struct.pack("<hi", 0, 0)
