"""A client of OptiTrack's Motive, by unicast or multicast as Motive announces it."""

import math
import select
import socket
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NoReturn

from flight.vehicles.parrot import natnet
from flight.vehicles.parrot.mocap_frame import MocapFrame

COMMAND_PORT = 1510
CONNECT_TIMEOUT_S, RECONNECT_AFTER_S, WATCH_S = 1.0, 2.0, 0.1
ASK_FOR_NAMES_S, KEEP_ALIVE_S = 0.5, 0.2
MAX_UNREADABLE_IN_A_ROW = {natnet.MODELS: 2, natnet.FRAME: 100}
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
            commands.sendto(natnet.request(kind), self._motive)

    def _greet(self, commands: socket.socket) -> natnet.Server | None:
        self._ask(commands, natnet.CONNECT)
        deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
        while time.monotonic() < deadline_s:
            for packet in _receive([commands]):
                if natnet.kind_of(packet) == natnet.SERVER_INFO:
                    with suppress(natnet.Unreadable):
                        return natnet.read_server(packet)
        return None

    def _listen(self, sockets: list[socket.socket], server: natnet.Server) -> None:
        self._names, self._has_unnamed = {}, True
        heard_s, asked_s, kept_alive_s = time.monotonic(), -math.inf, -math.inf
        while (now_s := time.monotonic()) - heard_s < RECONNECT_AFTER_S:
            if self._has_unnamed and now_s - asked_s > ASK_FOR_NAMES_S:
                asked_s = now_s
                self._ask(sockets[0], natnet.REQUEST_MODELS)
            if not server.multicast and now_s - kept_alive_s > KEEP_ALIVE_S:
                kept_alive_s = now_s
                self._ask(sockets[0], natnet.KEEP_ALIVE)
            for packet in _receive(sockets):
                heard_s = time.monotonic()
                self._take(packet, server, heard_s)

    def _take(self, packet: bytes, server: natnet.Server, arrived_s: float) -> None:
        kind = natnet.kind_of(packet)
        if kind is None or kind not in MAX_UNREADABLE_IN_A_ROW:
            return
        try:
            if kind == natnet.MODELS:
                self._names, self._has_unnamed = natnet.read_names(packet, server), False
            else:
                self._take_frame(packet, server, arrived_s)
            self._unreadable[kind] = 0
        except natnet.Unreadable:
            self._unreadable[kind] += 1
        # With the names that it has, a flight goes on.
        is_needed = kind == natnet.FRAME or not self._names
        if is_needed and self._unreadable[kind] >= MAX_UNREADABLE_IN_A_ROW[kind]:
            raise RuntimeError(
                "it cannot read this stream of NatNet {}.{}; in Motive, stream rigid bodies alone, "
                "or use VRPN".format(*server.version)
            )

    def _take_frame(self, packet: bytes, server: natnet.Server, arrived_s: float) -> None:
        (by_id, latency_s), names = natnet.read_frame(packet, server), self._names
        self._has_unnamed = not by_id.keys() <= names.keys()
        bodies = {names[key]: body for key, body in by_id.items() if body and key in names}
        self._forward(MocapFrame(arrived_s, bodies, latency_s))


def _receive(sockets: list[socket.socket]) -> list[bytes]:
    return [ready.recv(MAX_PACKET_BYTES) for ready in select.select(sockets, [], [], WATCH_S)[0]]
