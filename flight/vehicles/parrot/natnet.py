"""Reads the rigid bodies and the latency from OptiTrack's NatNet packets, and passes over the rest.

The layouts are those of `PacketClient.cpp` in the NatNet SDK 4.3. From 4.1 on, each part states its
size, so that it can be skipped unread. Before that, each kind of part has to be walked through.
"""

import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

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
