"""OptiTrack's NatNet, through the `natnet` package. Written for its version 0.3.0."""

import math
import socket
import struct
import time
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from natnet import NatNetClient, NatNetNetworkError, NatNetProtocolError

from flight.vehicles.parrot.mocap_frame import MocapFrame

COMMAND_PORT = 1510
CONNECT_TIMEOUT_S, RECONNECT_AFTER_S, WATCH_S = 1.0, 2.0, 0.1
ASK_FOR_NAMES_S, KEEP_ALIVE_S = 0.5, 0.2
# After the header, the name and two versions: ticks a second, data port, multicast, its group.
STREAM_INFO, STREAM_INFO_OFFSET = struct.Struct("<QH?4s"), 4 + 256 + 8
MAX_UNREADABLE_IN_A_ROW = 100


class Stream(NamedTuple):
    """How Motive says that it streams. Before NatNet 3.0 it does not say."""

    ticks_per_s: int = 0
    multicast: tuple[str, int] | None = None


def stream_of(server_info: bytes) -> Stream:
    """Return the part of Motive's greeting that the package leaves unread."""
    if len(server_info) < STREAM_INFO_OFFSET + STREAM_INFO.size:
        return Stream()
    ticks_per_s, port, is_multicast, group = STREAM_INFO.unpack_from(
        server_info, STREAM_INFO_OFFSET
    )
    return Stream(ticks_per_s, (socket.inet_ntoa(group), port) if is_multicast else None)


def client_options(host: str, port: int, stream: Stream) -> dict[str, Any]:
    """Return the package's options. Its own default is multicast, which only Motive may ask for."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        # Nothing is sent. The default route may be the drone's Wi-Fi, so ask which one leads there.
        probe.connect((host, port))
        options = {
            "server_ip_address": probe.getpeername()[0],
            "local_ip_address": probe.getsockname()[0],
            "command_port": port,
            "use_multicast": stream.multicast is not None,
        }
    if stream.multicast:
        options["multicast_address"], options["data_port"] = stream.multicast
    return options


class _Client(NatNetClient):  # type: ignore[misc]
    """Also keeps Motive's greeting, and survives a packet that it cannot read."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.stream = Stream()
        self.arrived_s = time.monotonic()
        self.unreadable: dict[int, int] = {}
        self._kept_alive_s = -math.inf

    def send_request(self, command: int, command_str: str = "") -> Any:
        """Send a request. The package would answer every frame with a keep-alive."""
        if command == self.NAT_KEEPALIVE:
            if time.monotonic() - self._kept_alive_s < KEEP_ALIVE_S:
                return 0
            self._kept_alive_s = time.monotonic()
        return super().send_request(command, command_str)

    # The package has no public way to a raw packet, and an exception would end its thread.
    def _NatNetClient__process_message(self, buffer: Any) -> None:
        self.arrived_s = time.monotonic()
        kind = int.from_bytes(buffer.data[:2], "little")
        if kind == self.NAT_SERVERINFO:
            self.stream = stream_of(bytes(buffer.data))
        elif self.server_info is None:
            return
        try:
            super()._NatNetClient__process_message(buffer)
            self.unreadable[kind] = 0
        except (struct.error, ValueError, NatNetProtocolError):
            self.unreadable[kind] = self.unreadable.get(kind, 0) + 1


class OptiTrack:
    """Passes on each frame, with its bodies by name. It connects again if Motive falls silent."""

    def __init__(self, host: str, port: int | None, forward: Callable[[MocapFrame], None]) -> None:
        self._host, self._port, self._forward = host, port or COMMAND_PORT, forward
        self._names: dict[int, str] = {}
        self._has_unnamed = False

    def run(self) -> NoReturn:
        """Stream for ever. Raises `RuntimeError` if the stream cannot be read."""
        while True:
            try:
                client = self._connect(Stream())
                if client.stream.multicast:
                    client.shutdown()
                    client = self._connect(client.stream)
            except TimeoutError:
                continue
            except NatNetNetworkError as error:
                raise RuntimeError(f"it cannot open its socket: {error.inner_error}") from error
            try:
                self._listen(client)
            finally:
                client.shutdown()

    def _connect(self, stream: Stream) -> _Client:
        client = _Client(**client_options(self._host, self._port, stream))
        client.connect(CONNECT_TIMEOUT_S)
        return client

    def _listen(self, client: _Client) -> None:
        self._names, self._has_unnamed, asked_s = {}, True, -math.inf
        client.on_data_description_received_event.handlers.append(self._take_names)
        client.on_data_frame_received_event.handlers.append(
            lambda frame: self._take_frame(client, frame)
        )
        client.run_async()
        while time.monotonic() - client.arrived_s < RECONNECT_AFTER_S:
            if self._has_unnamed and time.monotonic() - asked_s > ASK_FOR_NAMES_S:
                asked_s = time.monotonic()
                client.request_modeldef()
            no_names = not self._names and client.unreadable.get(client.NAT_MODELDEF, 0) > 1
            if (
                no_names
                or client.unreadable.get(client.NAT_FRAMEOFDATA, 0) > MAX_UNREADABLE_IN_A_ROW
            ):
                raise RuntimeError(
                    f"it cannot read this stream of NatNet {client.protocol_version}; in Motive, "
                    "stream rigid bodies alone, or use VRPN"
                )
            time.sleep(WATCH_S)

    def _take_names(self, descriptions: Any) -> None:
        self._names = {body.id_num: body.name for body in descriptions.rigid_bodies}
        self._has_unnamed = False

    def _take_frame(self, client: _Client, frame: Any) -> None:
        names, suffix = self._names, frame.suffix
        self._has_unnamed = any(body.id_num not in names for body in frame.rigid_bodies)
        bodies = {
            names[body.id_num]: [*body.pos, *body.rot]
            for body in frame.rigid_bodies
            if body.id_num in names and body.tracking_valid is not False
        }
        latency_s = None
        if client.stream.ticks_per_s and suffix.stamp_camera_mid_exposure:
            ticks = suffix.stamp_transmit - suffix.stamp_camera_mid_exposure
            latency_s = ticks / client.stream.ticks_per_s
        self._forward(MocapFrame(client.arrived_s, bodies, latency_s))
