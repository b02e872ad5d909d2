"""A client for NatNet, the streaming protocol of OptiTrack's Motive.

It reads the rigid bodies and the latency, and skips the rest of each packet. The layouts are those
of `PacketClient.cpp` in the NatNet SDK 4.3. From NatNet 4.1 on, each section states its size and
can be skipped unread. In earlier versions every section has to be parsed.

Of real Motives, only recorded packets up to NatNet 3.0 have been read. Multicast has not been run.
The layout of NatNet 4.5 is known only from other people's clients.
"""

import math
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, NoReturn


class MocapFrame(NamedTuple):
    """One frame of any motion-capture system.

    `bodies` holds each tracked body by name, as (x, y, z, qx, qy, qz, qw) in the stream's own axes.
    """

    arrived_s: float
    bodies: dict[str, list[float]]
    latency_s: float | None = None
    """From the cameras' exposure until the system sent the frame, if the system reports it."""


# --------------------------------------------------------------------------------------------------
# Packet parsing
# --------------------------------------------------------------------------------------------------

Version = tuple[int, int]
SIZED_FROM: Version = (4, 1)

# The kinds of packet.
CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, DISCONNECT, KEEP_ALIVE = 0, 1, 4, 5, 7, 9, 10
# The kinds of model, which is Motive's description of one thing that it streams.
MARKER_SET, RIGID_BODY, SKELETON, FORCE_PLATE, DEVICE, CAMERA = range(6)

HEADER, INTEGER = struct.Struct("<HH"), struct.Struct("<i")
# The server's name, its version and NatNet's version. From 3.0 on, the streaming settings follow.
SERVER_VERSIONS, STREAMING = struct.Struct("<256x4xBB2x"), struct.Struct("<QH?4s")
# An id, a position and a quaternion.
POSE = struct.Struct("<i7f")
# The timecode and the time come before the ticks of the exposure, the arrival and the sending.
STAMPS = struct.Struct("<16xQ8xQ")
IS_TRACKED = 0x01

# Sizes in bytes.
NUMBER, FLAGS, POINT, QUATERNION = 4, 2, 12, 16
BONE, LABELLED_MARKER = POSE.size + NUMBER + FLAGS, 26
# A force plate's width and length, origin, 12 × 12 calibration matrix, and four corners.
PLATE_GEOMETRY = 2 * NUMBER + POINT + 12 * 12 * NUMBER + 4 * POINT
# The stamps, a precision time, the flags and an end mark.
SIZED_SUFFIX = STAMPS.size + 8 + FLAGS + NUMBER
# A longer latency means that the stamps were misread, or that Motive plays back a recording.
MAX_PLAUSIBLE_LATENCY_S = 10.0


class UnreadablePacket(ValueError):
    """A packet is cut short, or is not laid out as its version says."""


class ServerInfo(NamedTuple):
    """Motive's answer to a connection request. Before NatNet 3.0 it holds only the version."""

    version: Version
    ticks_per_s: int = 0
    multicast: tuple[str, int] | None = None


class _Reader:
    """A cursor in a packet. A read or a count that exceeds the rest raises `UnreadablePacket`."""

    def __init__(self, content: bytes, version: Version = (0, 0)) -> None:
        self._content, self._at, self.version = content, 0, version

    @property
    def left(self) -> int:
        return len(self._content) - self._at

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.left:
            raise UnreadablePacket
        self._at += size
        return self._content[self._at - size : self._at]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def integer(self) -> int:
        return int(self.unpack(INTEGER)[0])

    def count(self) -> int:
        if not 0 <= (count := self.integer()) <= self.left:
            raise UnreadablePacket
        return count

    def text(self) -> bytes:
        """Return a string without its NUL."""
        if (end := self._content.find(b"\0", self._at)) < 0:
            raise UnreadablePacket
        return self.take(end + 1 - self._at)[:-1]

    def sized_part(self) -> "_Reader":
        """Return a reader for a section that is prefixed by its size, and move past it."""
        return _Reader(self.take(self.integer()), self.version)

    def skip_array(self, item_size: int) -> None:
        self.take(self.count() * item_size)

    def skip_each(self, skip: Callable[["_Reader"], object]) -> None:
        for _ in range(self.count()):
            skip(self)


def kind_of(packet: bytes) -> int | None:
    """Return a packet's message id, or None if it is too short to have one."""
    return HEADER.unpack_from(packet)[0] if len(packet) >= HEADER.size else None


def request(kind: int) -> bytes:
    """Return a request, as OptiTrack's Python sample sends it."""
    text = b"Ping\0" if kind == CONNECT else b"\0"
    return HEADER.pack(kind, len(text)) + text


def read_server(packet: bytes) -> ServerInfo:
    """Parse Motive's answer to a connection request."""
    reader = _Reader(packet[HEADER.size :])
    major, minor = reader.unpack(SERVER_VERSIONS)
    if major < 3 or reader.left < STREAMING.size:
        return ServerInfo((major, minor))
    ticks_per_s, port, is_multicast, group = reader.unpack(STREAMING)
    multicast = (socket.inet_ntoa(group), port) if is_multicast else None
    return ServerInfo((major, minor), ticks_per_s, multicast)


def read_names(packet: bytes, server: ServerInfo) -> dict[int, str]:
    """Return the rigid bodies' names by id. A model that cannot be parsed ends the list."""
    reader, names = _Reader(packet[HEADER.size :], server.version), {}
    try:
        for _ in range(reader.count()):
            kind = reader.integer()
            if server.version >= SIZED_FROM:
                model = reader.sized_part()
                if kind == RIGID_BODY:
                    name, body_id = model.text(), model.integer()
                    names[body_id] = _decoded(name)
            elif kind == RIGID_BODY:
                name, body_id = _body_model(reader)
                names[body_id] = _decoded(name)
            else:
                _skip_model(reader, kind)
    except UnreadablePacket:
        if not names:
            raise
    return names


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        # Motive runs on Windows, so try its western code page.
        return name.decode("cp1252", errors="backslashreplace")


def _body_model(reader: _Reader) -> tuple[bytes, int]:
    name, body_id = reader.text(), reader.integer()
    # Its parent, and its offset from that.
    reader.take(NUMBER + POINT)
    markers = reader.count() if reader.version >= (3, 0) else 0
    reader.take(markers * (POINT + NUMBER))
    if reader.version >= (4, 0):
        for _ in range(markers):
            reader.text()
    return name, body_id


def _skip_model(reader: _Reader, kind: int) -> None:
    if kind == MARKER_SET:
        reader.text()
        reader.skip_each(_Reader.text)
    elif kind == SKELETON:
        reader.text()
        reader.integer()
        reader.skip_each(_body_model)
    elif kind == CAMERA:
        reader.text()
        reader.take(POINT + QUATERNION)
    elif kind in (FORCE_PLATE, DEVICE):
        # An id and a string; a plate's geometry or a second string; two types; the channels' names.
        reader.integer()
        reader.text()
        if kind == FORCE_PLATE:
            reader.take(PLATE_GEOMETRY)
        else:
            reader.text()
        reader.take(2 * NUMBER)
        reader.skip_each(_Reader.text)
    else:
        raise UnreadablePacket


def read_frame(
    packet: bytes, server: ServerInfo
) -> tuple[dict[int, list[float] | None], float | None]:
    """Return the bodies by their ids, and the time from exposure to sending if that is known.

    A body is (x, y, z, qx, qy, qz, qw), or None if it is not tracked.
    """
    reader = _Reader(packet[HEADER.size :], server.version)
    # The frame's number, the marker sets and the loose markers come first.
    reader.integer()
    if server.version >= SIZED_FROM:
        _skip_section(reader)
        _skip_section(reader)
        count, section = reader.count(), reader.sized_part()
        bodies = dict(_body(section) for _ in range(count))
        if section.left:
            raise UnreadablePacket
    else:
        reader.skip_each(_skip_marker_set)
        reader.skip_array(POINT)
        bodies = dict(_body(reader) for _ in range(reader.count()))
    # If the rest of the packet is unreadable, the poses are still returned, without a latency.
    _, stated_size = HEADER.unpack_from(packet)
    if len(packet) >= HEADER.size + stated_size:
        with suppress(UnreadablePacket):
            return bodies, _latency_s(reader, server.ticks_per_s)
    return bodies, None


def _body(reader: _Reader) -> tuple[int, list[float] | None]:
    body_id, *pose = reader.unpack(POSE)
    if reader.version < (3, 0):
        # Its markers, each with an id and a size.
        reader.skip_array(POINT + 2 * NUMBER)
    # The markers' mean error.
    reader.take(NUMBER)
    is_tracked = reader.version < (2, 6) or reader.take(FLAGS)[0] & IS_TRACKED
    return body_id, pose if is_tracked else None


def _latency_s(reader: _Reader, ticks_per_s: int) -> float | None:
    """Skip to the time stamps, and return the time from exposure to sending if it is plausible."""
    if not ticks_per_s:
        return None
    if reader.version >= SIZED_FROM:
        # There are five sections in 4.1, and 4.5 adds those of IMUs and of GPIO.
        while reader.left > SIZED_SUFFIX:
            _skip_section(reader)
    else:
        reader.skip_each(_skip_skeleton)
        reader.skip_array(LABELLED_MARKER)
        # The force plates, and then the other devices.
        reader.skip_each(_skip_channels)
        reader.skip_each(_skip_channels)
    exposed, sent = reader.unpack(STAMPS)
    latency_s: float = (sent - exposed) / ticks_per_s
    return latency_s if exposed and 0 <= latency_s < MAX_PLAUSIBLE_LATENCY_S else None


def _skip_section(reader: _Reader) -> None:
    reader.integer()
    reader.sized_part()


def _skip_marker_set(reader: _Reader) -> None:
    reader.text()
    reader.skip_array(POINT)


def _skip_skeleton(reader: _Reader) -> None:
    reader.integer()
    reader.skip_array(BONE)


def _skip_channels(reader: _Reader) -> None:
    reader.integer()
    for _ in range(reader.count()):
        reader.skip_array(NUMBER)


# --------------------------------------------------------------------------------------------------
# Network client
# --------------------------------------------------------------------------------------------------

COMMAND_PORT = 1510
CONNECT_TIMEOUT_S, RECONNECT_AFTER_S, SELECT_TIMEOUT_S = 1.0, 2.0, 0.1
ASK_FOR_NAMES_S, KEEP_ALIVE_S = 0.5, 0.2
MAX_UNREADABLE_IN_A_ROW = {MODELS: 2, FRAME: 100}
MAX_PACKET_BYTES = 65536


def route_to(host: str, port: int) -> tuple[str, tuple[str, int]]:
    """Return the address of our interface that reaches Motive, and Motive's host and port.

    The default route cannot be relied on, since it may lead to the drone's Wi-Fi.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        # Connecting a UDP socket sends nothing.
        probe.connect((host, port))
        return probe.getsockname()[0], probe.getpeername()


def join_multicast(stream: socket.socket, multicast: tuple[str, int], own_address: str) -> None:
    """Receive a multicast group on one interface, beside any other client on this computer."""
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    stream.bind(multicast)
    membership = socket.inet_aton(multicast[0]) + socket.inet_aton(own_address)
    stream.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


class OptiTrack:
    """Forwards each frame from Motive, and reconnects if Motive falls silent.

    It receives by unicast or by multicast, whichever Motive announces.
    """

    def __init__(self, host: str, port: int | None, forward: Callable[[MocapFrame], None]) -> None:
        self._own_address, self._motive = route_to(host, port or COMMAND_PORT)
        self._forward = forward
        self._names: dict[int, str] = {}
        self._has_unnamed = True
        self._unreadable: Counter[int] = Counter()

    def run(self) -> NoReturn:
        """Stream for ever. Raises `RuntimeError` if the stream cannot be read."""
        while True:
            with ExitStack() as stack:
                # By unicast, the frames come to the socket that asks.
                sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))]
                sockets[0].bind((self._own_address, 0))
                if server := self._connect(sockets[0]):
                    if server.multicast:
                        sockets.append(stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
                        join_multicast(sockets[1], server.multicast, self._own_address)
                    self._listen(sockets, server)

    def _send_request(self, commands: socket.socket, kind: int) -> None:
        # The network may be down for a moment.
        with suppress(OSError):
            commands.sendto(request(kind), self._motive)

    def _connect(self, commands: socket.socket) -> ServerInfo | None:
        self._send_request(commands, CONNECT)
        deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
        while time.monotonic() < deadline_s:
            for packet in _receive([commands]):
                if kind_of(packet) == SERVER_INFO:
                    with suppress(UnreadablePacket):
                        return read_server(packet)
        return None

    def _listen(self, sockets: list[socket.socket], server: ServerInfo) -> None:
        self._names, self._has_unnamed = {}, True
        heard_s, asked_s, kept_alive_s = time.monotonic(), -math.inf, -math.inf
        while (now_s := time.monotonic()) - heard_s < RECONNECT_AFTER_S:
            if self._has_unnamed and now_s - asked_s > ASK_FOR_NAMES_S:
                asked_s = now_s
                self._send_request(sockets[0], REQUEST_MODELS)
            if not server.multicast and now_s - kept_alive_s > KEEP_ALIVE_S:
                kept_alive_s = now_s
                self._send_request(sockets[0], KEEP_ALIVE)
            for packet in _receive(sockets):
                heard_s = time.monotonic()
                self._handle_packet(packet, server, heard_s)

    def _handle_packet(self, packet: bytes, server: ServerInfo, arrived_s: float) -> None:
        kind = kind_of(packet)
        if kind is None or kind not in MAX_UNREADABLE_IN_A_ROW:
            return
        try:
            if kind == MODELS:
                self._names, self._has_unnamed = read_names(packet, server), False
            else:
                self._forward_frame(packet, server, arrived_s)
            self._unreadable[kind] = 0
        except UnreadablePacket:
            self._unreadable[kind] += 1
        # Unreadable models are no reason to end a flight if the names are known already.
        is_needed = kind == FRAME or not self._names
        if is_needed and self._unreadable[kind] >= MAX_UNREADABLE_IN_A_ROW[kind]:
            raise RuntimeError(
                "it cannot read this stream of NatNet {}.{}; in Motive, stream rigid bodies alone, "
                "or use VRPN".format(*server.version)
            )

    def _forward_frame(self, packet: bytes, server: ServerInfo, arrived_s: float) -> None:
        (by_id, latency_s), names = read_frame(packet, server), self._names
        self._has_unnamed = not by_id.keys() <= names.keys()
        bodies = {names[key]: body for key, body in by_id.items() if body and key in names}
        self._forward(MocapFrame(arrived_s, bodies, latency_s))


def _receive(sockets: list[socket.socket]) -> list[bytes]:
    return [
        ready.recv(MAX_PACKET_BYTES)
        for ready in select.select(sockets, [], [], SELECT_TIMEOUT_S)[0]
    ]
