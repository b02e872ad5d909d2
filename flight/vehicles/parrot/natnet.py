"""A client of OptiTrack's Motive, and the NatNet packets that it reads."""

import math
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, NoReturn

# --------------------------------------------------------------------------------------------------
# What every motion-capture client makes of a frame.
# --------------------------------------------------------------------------------------------------


class MocapFrame(NamedTuple):
    """The tracked bodies by name, each as (x, y, z, qx, qy, qz, qw) in the stream's own axes."""

    arrived_s: float
    bodies: dict[str, list[float]]
    latency_s: float | None = None
    """From the cameras' exposure until the system sent the frame, if it says."""


# --------------------------------------------------------------------------------------------------
# Reads the rigid bodies and the latency from OptiTrack's NatNet packets, and passes over the rest.
#
# The layouts are those of `PacketClient.cpp` in the NatNet SDK 4.3. From 4.1 on, each part states
# its size, so that it can be skipped unread. Before that, each kind of part has to be walked
# through.
# --------------------------------------------------------------------------------------------------

Version = tuple[int, int]
SIZED_FROM: Version = (4, 1)

# The kinds of packet.
CONNECT, SERVER_INFO, REQUEST_MODELS, MODELS, FRAME, DISCONNECT, KEEP_ALIVE = 0, 1, 4, 5, 7, 9, 10
# The kinds of model.
MARKER_SET, RIGID_BODY, SKELETON, FORCE_PLATE, DEVICE, CAMERA = range(6)

HEADER, INTEGER = struct.Struct("<HH"), struct.Struct("<i")
# The server's name, its version, and NatNet's. From 3.0 on, how it streams follows.
GREETING, STREAMING = struct.Struct("<256x4xBB2x"), struct.Struct("<QH?4s")
# An id, a position and a quaternion.
POSE = struct.Struct("<i7f")
# The timecode and the time come before the ticks of the exposure, the arrival and the sending.
STAMPS = struct.Struct("<16xQ8xQ")
IS_TRACKED = 0x01

# Sizes in bytes.
NUMBER, FLAGS, POINT, QUATERNION = 4, 2, 12, 16
BONE, LABELLED_MARKER = POSE.size + NUMBER + FLAGS, 26
# Its width and length, origin, calibration matrix of 12 × 12, and four corners.
PLATE_GEOMETRY = 2 * NUMBER + POINT + 12 * 12 * NUMBER + 4 * POINT
# The stamps, a precision time, the flags and an end mark.
SIZED_SUFFIX = STAMPS.size + 8 + FLAGS + NUMBER
# Stamps that lie further apart were misread, or are of a recording that is played back.
MAX_BELIEVED_LATENCY_S = 10.0


class Unreadable(ValueError):
    """A packet is cut short, or is not laid out as its version says."""


class Server(NamedTuple):
    """What Motive says of itself. Before NatNet 3.0 it tells only the version."""

    version: Version
    ticks_per_s: int = 0
    multicast: tuple[str, int] | None = None


class _Reader:
    """A place in a packet. Nothing is read past its end, and no count exceeds what is left."""

    def __init__(self, content: bytes, version: Version = (0, 0)) -> None:
        self._content, self._at, self.version = content, 0, version

    @property
    def left(self) -> int:
        return len(self._content) - self._at

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.left:
            raise Unreadable
        self._at += size
        return self._content[self._at - size : self._at]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def integer(self) -> int:
        return int(self.unpack(INTEGER)[0])

    def count(self) -> int:
        if not 0 <= (count := self.integer()) <= self.left:
            raise Unreadable
        return count

    def text(self) -> bytes:
        """Return a string without its NUL."""
        if (end := self._content.find(b"\0", self._at)) < 0:
            raise Unreadable
        return self.take(end + 1 - self._at)[:-1]

    def sized_part(self) -> "_Reader":
        """Return a part that stands behind its size, and go on after it."""
        return _Reader(self.take(self.integer()), self.version)

    def skip_array(self, item_size: int) -> None:
        self.take(self.count() * item_size)

    def skip_each(self, skip: Callable[["_Reader"], object]) -> None:
        for _ in range(self.count()):
            skip(self)


def kind_of(packet: bytes) -> int | None:
    """Return what a packet holds."""
    return HEADER.unpack_from(packet)[0] if len(packet) >= HEADER.size else None


def request(kind: int) -> bytes:
    """Return a request, as OptiTrack's Python sample sends it."""
    text = b"Ping\0" if kind == CONNECT else b"\0"
    return HEADER.pack(kind, len(text)) + text


def read_server(packet: bytes) -> Server:
    """Read Motive's greeting."""
    reader = _Reader(packet[HEADER.size :])
    major, minor = reader.unpack(GREETING)
    if major < 3 or reader.left < STREAMING.size:
        return Server((major, minor))
    ticks_per_s, port, is_multicast, group = reader.unpack(STREAMING)
    multicast = (socket.inet_ntoa(group), port) if is_multicast else None
    return Server((major, minor), ticks_per_s, multicast)


def read_names(packet: bytes, server: Server) -> dict[int, str]:
    """Return the rigid bodies' names by their ids, up to the first model that cannot be passed."""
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
    except Unreadable:
        if not names:
            raise
    return names


def _decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        # Motive runs on Windows, whose western code page this is.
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
        raise Unreadable


def read_frame(packet: bytes, server: Server) -> tuple[dict[int, list[float] | None], float | None]:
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
            raise Unreadable
    else:
        reader.skip_each(_skip_marker_set)
        reader.skip_array(POINT)
        bodies = dict(_body(reader) for _ in range(reader.count()))
    # What follows the bodies can cost the latency, but not the poses.
    _, stated_size = HEADER.unpack_from(packet)
    if len(packet) >= HEADER.size + stated_size:
        with suppress(Unreadable):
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
    return latency_s if exposed and 0 <= latency_s < MAX_BELIEVED_LATENCY_S else None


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
# A client of OptiTrack's Motive, by unicast or multicast as Motive announces it.
# --------------------------------------------------------------------------------------------------

COMMAND_PORT = 1510
CONNECT_TIMEOUT_S, RECONNECT_AFTER_S, WATCH_S = 1.0, 2.0, 0.1
ASK_FOR_NAMES_S, KEEP_ALIVE_S = 0.5, 0.2
MAX_UNREADABLE_IN_A_ROW = {MODELS: 2, FRAME: 100}
MAX_PACKET_BYTES = 65536


def route_to(host: str, port: int) -> tuple[str, tuple[str, int]]:
    """Return our address on the way to Motive, and Motive's. The default route may be a drone's."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        # Nothing is sent.
        probe.connect((host, port))
        return probe.getsockname()[0], probe.getpeername()


def join(stream: socket.socket, multicast: tuple[str, int], own_address: str) -> None:
    """Receive a multicast group on one interface, beside any other client on this computer."""
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    stream.bind(multicast)
    membership = socket.inet_aton(multicast[0]) + socket.inet_aton(own_address)
    stream.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)


class OptiTrack:
    """Passes on each frame, with its bodies by name. It connects again if Motive falls silent."""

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
                if server := self._greet(sockets[0]):
                    if server.multicast:
                        sockets.append(stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)))
                        join(sockets[1], server.multicast, self._own_address)
                    self._listen(sockets, server)

    def _ask(self, commands: socket.socket, kind: int) -> None:
        # The network may be down for a moment.
        with suppress(OSError):
            commands.sendto(request(kind), self._motive)

    def _greet(self, commands: socket.socket) -> Server | None:
        self._ask(commands, CONNECT)
        deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
        while time.monotonic() < deadline_s:
            for packet in _receive([commands]):
                if kind_of(packet) == SERVER_INFO:
                    with suppress(Unreadable):
                        return read_server(packet)
        return None

    def _listen(self, sockets: list[socket.socket], server: Server) -> None:
        self._names, self._has_unnamed = {}, True
        heard_s, asked_s, kept_alive_s = time.monotonic(), -math.inf, -math.inf
        while (now_s := time.monotonic()) - heard_s < RECONNECT_AFTER_S:
            if self._has_unnamed and now_s - asked_s > ASK_FOR_NAMES_S:
                asked_s = now_s
                self._ask(sockets[0], REQUEST_MODELS)
            if not server.multicast and now_s - kept_alive_s > KEEP_ALIVE_S:
                kept_alive_s = now_s
                self._ask(sockets[0], KEEP_ALIVE)
            for packet in _receive(sockets):
                heard_s = time.monotonic()
                self._take(packet, server, heard_s)

    def _take(self, packet: bytes, server: Server, arrived_s: float) -> None:
        kind = kind_of(packet)
        if kind is None or kind not in MAX_UNREADABLE_IN_A_ROW:
            return
        try:
            if kind == MODELS:
                self._names, self._has_unnamed = read_names(packet, server), False
            else:
                self._take_frame(packet, server, arrived_s)
            self._unreadable[kind] = 0
        except Unreadable:
            self._unreadable[kind] += 1
        # With the names that it has, a flight goes on.
        is_needed = kind == FRAME or not self._names
        if is_needed and self._unreadable[kind] >= MAX_UNREADABLE_IN_A_ROW[kind]:
            raise RuntimeError(
                "it cannot read this stream of NatNet {}.{}; in Motive, stream rigid bodies alone, "
                "or use VRPN".format(*server.version)
            )

    def _take_frame(self, packet: bytes, server: Server, arrived_s: float) -> None:
        (by_id, latency_s), names = read_frame(packet, server), self._names
        self._has_unnamed = not by_id.keys() <= names.keys()
        bodies = {names[key]: body for key, body in by_id.items() if body and key in names}
        self._forward(MocapFrame(arrived_s, bodies, latency_s))


def _receive(sockets: list[socket.socket]) -> list[bytes]:
    return [ready.recv(MAX_PACKET_BYTES) for ready in select.select(sockets, [], [], WATCH_S)[0]]
