"""Emulated motion capture, served by NatNet and by VRPN."""

import math
import socket
import struct
from collections.abc import Container, Sequence
from contextlib import suppress

import numpy as np

from flight.vehicles.body import POSITION_NOISE_M
from flight.vehicles.emulator.settings import EmulatorSettings
from flight.vehicles.parrot import natnet
from flight.vehicles.plants import Airframe
from flight.vehicles.vehicle import Pose

# --------------------------------------------------------------------------------------------------
# Cameras
# --------------------------------------------------------------------------------------------------

OTHER_BODY_NAMES = ("pendulum", "wand")
JUMP_M = 0.5
HEIGHT_DRIFT_M_S, TILT_DRIFT_RAD_S = -0.5, math.radians(10)
# Where the pendulum waits in someone's hand.
IN_HAND = Pose(3 + 0j, 1.0, 0.0, 0.0, 0.0)
# A body that has nothing to do with the flight.
WAND = Pose(-3 + 1j, 0.8, 0.0, 0.0, 0.0)

Bodies = list[list[float] | None]


def _body(pose: Pose, up_axis: str, nose_rad: float = 0.0) -> list[float]:
    """Return a pose as a system streams it: (x, y, z, qx, qy, qz, qw) in its own axes."""
    (cr, sr), (cp, sp), (cy, sy) = ((math.cos(a / 2), math.sin(a / 2)) for a in pose[2:])
    qx, qy = sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy
    qz, qw = cr * cp * sy - sr * sp * cy, cr * cp * cy + sr * sp * sy
    # The tracked body is the drone, turned back about its own z.
    cn, sn = math.cos(nose_rad / 2), math.sin(nose_rad / 2)
    qx, qy, qz, qw = cn * qx - sn * qy, cn * qy + sn * qx, cn * qz - sn * qw, cn * qw + sn * qz
    x, y, z = pose.position_m.real, pose.position_m.imag, pose.height_m
    return [x, z, -y, qx, qz, -qy, qw] if up_axis == "y" else [x, y, z, qx, qy, qz, qw]


class Cameras:
    """Produces each frame's bodies with noise and faults: the drone, then `OTHER_BODY_NAMES`."""

    def __init__(self, settings: EmulatorSettings, noise: np.random.Generator) -> None:
        self._up_axis, self._nose_rad = settings.mocap_up, math.radians(settings.body_nose_deg)
        self._frame_s, self._noise = 1 / settings.stream_hz, noise
        self._last_drone: list[float] | None = None
        self._drifted_s = 0.0

    def capture(self, airframe: Airframe, faults: Container[str]) -> Bodies:
        """Return (x, y, z, qx, qy, qz, qw) for each body, or None if it is not tracked."""
        pose = self._drifted(airframe.seen_pose(self._noise), faults)
        if "flip" in faults:
            pose = pose._replace(yaw_rad=pose.yaw_rad + math.pi)
        if "jump" in faults:
            pose = pose._replace(position_m=pose.position_m + JUMP_M)
        if "frozen" not in faults:
            self._last_drone = (
                [0.0] * 6 + [1.0]
                if "zeros" in faults
                else _body(pose, self._up_axis, self._nose_rad)
            )
        pendulum = IN_HAND._replace(height_m=self._noise.normal(IN_HAND.height_m, POSITION_NOISE_M))
        position_m = airframe.seen_pendulum_m(self._noise)
        if airframe.pendulum and position_m is not None:
            height_m = math.sqrt(
                airframe.pendulum.length_m**2 - abs(airframe.pendulum.offset_m) ** 2
            )
            pendulum = Pose(position_m, airframe.height_m + height_m, 0.0, 0.0, 0.0)
        return [
            None if "occlusion" in faults else self._last_drone,
            None if "pendulum-occlusion" in faults else _body(pendulum, self._up_axis),
            _body(WAND, self._up_axis),
        ]

    def _drifted(self, pose: Pose, faults: Container[str]) -> Pose:
        drifts = "height-drift" in faults or "tilt-drift" in faults
        self._drifted_s = self._drifted_s + self._frame_s if drifts else 0.0
        if "height-drift" in faults:
            pose = pose._replace(height_m=pose.height_m + HEIGHT_DRIFT_M_S * self._drifted_s)
        if "tilt-drift" in faults:
            pose = pose._replace(roll_rad=pose.roll_rad + TILT_DRIFT_RAD_S * self._drifted_s)
        return pose


# --------------------------------------------------------------------------------------------------
# NatNet server
# --------------------------------------------------------------------------------------------------

TICKS_PER_S = 10_000_000
# Motive announces this port, but uses it only for multicast.
DATA_PORT = 1511
# Our guess. OptiTrack says that unicast needs keep-alives, but gives no timeout.
FORGET_CLIENT_S = 3.0
# Users choose the ids, so these deliberately differ from the bodies' order in a frame.
FIRST_ID, ID_STEP = 40, -7
MARKERS_M = ((0.05, 0.0, 0.0), (0.0, 0.08, 0.0), (-0.04, -0.03, 0.02))
MARKERS = b"".join(struct.pack("<3f", *marker) for marker in MARKERS_M)
MARKER_NAMES = [b"Marker%d\0" % number for number in range(len(MARKERS_M))]
# A crowded scene has a body whose name is not UTF-8, and a kind of model that no client knows.
BYSTANDER_ID, BYSTANDER_NAME = 77, "Würfel".encode("cp1252")
BYSTANDER = [2.0, 2.0, 0.1, 0.0, 0.0, 0.0, 1.0]
FUTURE_KIND = 99


def _packet(kind: int, payload: bytes) -> bytes:
    return struct.pack("<HH", kind, len(payload)) + payload


def _integers(*numbers: int) -> bytes:
    return struct.pack(f"<{len(numbers)}i", *numbers)


def _list(items: Sequence[bytes]) -> bytes:
    return _integers(len(items)) + b"".join(items)


def _floats(count: int) -> bytes:
    return struct.pack("<f", 0.3) * count


def _pose(body_id: int, body: list[float] | None) -> bytes:
    return struct.pack("<i7ffh", body_id, *(body or [0.0] * 7), 0.0, body is not None)


class Scene:
    """Writes NatNet packets, laid out as OptiTrack's sample clients read them.

    It shares no layout with our own client, so that a mistake in one cannot hide a mistake in the
    other. A crowded scene also has one of each other thing that Motive streams, such as a skeleton.
    """

    def __init__(self, names: Sequence[str], version: tuple[int, int], is_crowded: bool) -> None:
        self._ids = {name: FIRST_ID + ID_STEP * place for place, name in enumerate(names)}
        self._version, self._is_crowded = version, is_crowded
        self._frame_number = 0

    def server_info(self) -> bytes:
        """Return the answer to a client that connects."""
        version = bytes([*self._version, 0, 0])
        fields = (b"lipflight emulator", version, version, TICKS_PER_S, DATA_PORT, False)
        return _packet(natnet.SERVER_INFO, struct.pack("<256s4s4sQH?4x", *fields))

    def models(self) -> bytes:
        """Return the descriptions of all that is streamed. The named bodies come last."""
        models = self._other_models() if self._is_crowded else []
        for name, body_id in self._ids.items():
            models.append((natnet.RIGID_BODY, self._body_model(name.encode(), body_id)))
        return _packet(natnet.MODELS, _list([self._part(*model) for model in models]))

    def frame(self, bodies: Bodies, exposed_s: float, now_s: float) -> bytes:
        """Return the next frame."""
        self._frame_number += 1
        poses = [_pose(*body) for body in zip(self._ids.values(), bodies, strict=True)]
        channels = _integers(1) + _list([_list([_floats(1)] * 8)] * 3)
        sections = {
            "marker sets": b"wand\0" + _integers(len(MARKERS_M)) + MARKERS,
            "loose markers": _floats(3),
            "rigid bodies": _pose(BYSTANDER_ID, BYSTANDER),
            "skeletons": _integers(1) + _list([_pose(1 << 16 | 1, BYSTANDER)]),
            "assets": _integers(2) + _list([_pose(1, BYSTANDER)]) + _list([]),
            "labelled markers": _integers(5) + _floats(4) + bytes(2) + _floats(1),
            "force plates": channels,
            "devices": channels,
        }
        if self._version < (4, 1):
            del sections["assets"]
        if self._version >= (4, 5):
            # We know where these sections lie, but not their content.
            sections |= {"IMUs": _floats(9), "GPIO": _floats(2)}
        payload = _integers(self._frame_number)
        for name, other in sections.items():
            items = [other] if self._is_crowded else []
            items += poses if name == "rigid bodies" else []
            payload += self._part(len(items), b"".join(items))
        exposed, sent = int(exposed_s * TICKS_PER_S), int(now_s * TICKS_PER_S)
        payload += struct.pack("<8xd3Q", exposed_s, exposed, exposed, sent)
        precision_stamp = bytes(8) if self._version >= (4, 1) else b""
        return _packet(natnet.FRAME, payload + precision_stamp + struct.pack("<hi", 0, 0))

    def _part(self, number: int, content: bytes) -> bytes:
        """Return content prefixed by its count or kind and, from NatNet 4.1 on, by its size."""
        size = _integers(len(content)) if self._version >= (4, 1) else b""
        return _integers(number) + size + content

    def _body_model(self, name: bytes, body_id: int) -> bytes:
        content = name + struct.pack("<xii3f", body_id, -1, 0, 0, 0)
        if self._version >= (4, 2):
            content += struct.pack("<4f", 0, 0, 0, 1)
        content += _integers(len(MARKERS_M)) + MARKERS + _integers(0) * len(MARKERS_M)
        return content + (b"".join(MARKER_NAMES) if self._version >= (4, 0) else b"")

    def _other_models(self) -> list[tuple[int, bytes]]:
        channels = _integers(1, 0) + _list([b"Fx\0", b"Fy\0", b"Fz\0"])
        # A width, a length, an origin, a matrix of 12 × 12, and four corners.
        geometry = _floats(2 + 3 + 12 * 12 + 4 * 3)
        models = [
            (natnet.MARKER_SET, b"wand\0" + _list(MARKER_NAMES)),
            (natnet.SKELETON, b"actor\0" + _integers(1) + _list([self._body_model(b"hip", 1)])),
            (natnet.FORCE_PLATE, _integers(1) + b"plate-1\0" + geometry + channels),
            (natnet.DEVICE, _integers(1) + b"EMG\0emg-1\0" + channels),
            (natnet.RIGID_BODY, self._body_model(BYSTANDER_NAME, BYSTANDER_ID)),
        ]
        if self._version >= (4, 0):
            models.append((natnet.CAMERA, b"Prime 13\0" + _floats(7)))
        if self._version >= (4, 5):
            models.append((FUTURE_KIND, _floats(5)))
        return models


class NatNetServer:
    """Streams by unicast to each client's command socket, while that client sends keep-alives."""

    def __init__(self, address: tuple[str, int], scene: Scene) -> None:
        self.requests = socket.socket(type=socket.SOCK_DGRAM)
        self.requests.bind(address)
        self._scene = scene
        self._heard_s: dict[tuple[str, int], float] = {}

    def answer(self, now_s: float) -> None:
        """Answer a waiting request."""
        request, client = self.requests.recvfrom(1024)
        kind = natnet.kind_of(request)
        if kind == natnet.CONNECT:
            self._heard_s[client] = now_s
            self.requests.sendto(self._scene.server_info(), client)
        elif kind == natnet.KEEP_ALIVE and client in self._heard_s:
            self._heard_s[client] = now_s
        elif kind == natnet.DISCONNECT:
            self._heard_s.pop(client, None)
        elif kind == natnet.REQUEST_MODELS:
            self.requests.sendto(self._scene.models(), client)

    def stream(self, bodies: Bodies, exposed_s: float, now_s: float) -> None:
        """Send one frame."""
        packet = self._scene.frame(bodies, exposed_s, now_s)
        for client, heard_s in list(self._heard_s.items()):
            if now_s - heard_s > FORGET_CLIENT_S:
                del self._heard_s[client]
            else:
                self.requests.sendto(packet, client)


# --------------------------------------------------------------------------------------------------
# VRPN server
# --------------------------------------------------------------------------------------------------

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
    """A VRPN tracker server, following VRPN's Format_Of_Protocol.txt.

    A client sends the address of its TCP port by UDP, and the server connects to it. Each message
    is (length, seconds, microseconds, sender, type, sequence) and a payload padded to 8 bytes. A
    frame has one message for each tracked body, and none for a lost one.
    """

    def __init__(self, address: tuple[str, int], names: Sequence[str]) -> None:
        self.requests = socket.socket(type=socket.SOCK_DGRAM)
        self.requests.bind(address)
        self._greeting = COOKIE + _description(POSE_TYPE, TYPE_DESCRIPTION, POSE_TYPE_NAME)
        for number, name in enumerate(names):
            self._greeting += _description(number, SENDER_DESCRIPTION, name)
        self._clients: dict[tuple[str, int], socket.socket] = {}

    def answer(self, now_s: float) -> None:
        """Connect to the TCP port that a waiting request names."""
        request, (host, _) = self.requests.recvfrom(1024)
        with suppress(OSError, ValueError, IndexError, OverflowError):
            # The host in the request is ignored, so that the emulator stays on loopback.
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
