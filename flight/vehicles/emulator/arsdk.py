"""The drone's side of the ARSDK protocol, modelled on the example device of Parrot's arsdk-ng."""

import json
import socket
import struct
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from flight.errors import InputError
from flight.vehicles.parrot import protocol
from flight.vehicles.parrot.protocol import (
    ACK,
    ACK_OFFSET,
    COMMAND,
    DATA,
    DATA_WITH_ACK,
    EVENTS,
    PING,
    PONG,
    RELIABLE_EVENTS,
    Frame,
    discovery_port,
)

RESEND_S, PING_S = 0.15, 2.0
REFUSED = -1
PORT_ATTEMPTS = 20

# Each command's name and the `struct` format of its arguments, by its ids.
COMMAND_FORMATS = {
    protocol.DISCONNECT: ("Disconnect", ""),
    (0, 2, 0): ("AllSettings", ""),
    protocol.ALL_STATES: ("AllStates", ""),
    (0, 4, 4): ("CurrentDateTime", ""),
    protocol.FLAT_TRIM: ("FlatTrim", ""),
    (1, 0, 1): ("TakeOff", ""),
    protocol.PCMD: ("PCMD", protocol.PCMD_LAYOUT),
    protocol.LANDING: ("Landing", ""),
    protocol.EMERGENCY: ("Emergency", ""),
    protocol.NAVIGATE_HOME: ("NavigateHome", "B"),
    (1, 2, 0): ("MaxAltitude", "f"),
    (1, 2, 1): ("MaxTilt", "f"),
    (1, 2, 3): ("MaxDistance", "f"),
    (1, 2, 4): ("NoFlyOverMaxDistance", "B"),
    (1, 2, 10): ("BankedTurn", "B"),
    (1, 11, 0): ("MaxVerticalSpeed", "f"),
    (1, 11, 1): ("MaxRotationSpeed", "f"),
    (1, 11, 4): ("MaxPitchRollRotationSpeed", "f"),
    (1, 23, 4): ("ReturnHomeDelay", "H"),
    (146, 0, 19): ("AutoTriggerMode", "i"),
    protocol.HANDLE: ("Handle", "B"),
}
# Each event's ids, and a `struct` letter for each argument. Our z is a NUL-terminated string.
EVENT_FORMATS = {
    "AllSettingsChanged": ((0, 3, 0), ""),
    "ProductNameChanged": ((0, 3, 2), "z"),
    "ProductVersionChanged": ((0, 3, 3), "zz"),
    "ProductSerialHighChanged": ((0, 3, 4), "z"),
    "ProductSerialLowChanged": ((0, 3, 5), "z"),
    "AllStatesChanged": ((0, 5, 0), ""),
    "BatteryStateChanged": ((0, 5, 1), "B"),
    "SensorsStatesListChanged": ((0, 5, 8), "iB"),
    "MagnetoCalibrationRequiredState": ((0, 14, 1), "B"),
    "FlatTrimChanged": (protocol.FLAT_TRIM_CHANGED, ""),
    "FlyingStateChanged": (protocol.FLYING_STATE_CHANGED, "i"),
    "AlertStateChanged": ((1, 4, 2), "i"),
    "SpeedChanged": ((1, 4, 5), "fff"),
    "AttitudeChanged": ((1, 4, 6), "fff"),
    "AltitudeChanged": ((1, 4, 8), "d"),
    "GpsLocationChanged": ((1, 4, 9), "dddbbb"),
    "AltitudeAboveGroundChanged": ((1, 4, 21), "f"),
    "MaxAltitudeChanged": ((1, 6, 0), "fff"),
    "MaxTiltChanged": ((1, 6, 1), "fff"),
    "MaxDistanceChanged": ((1, 6, 3), "fff"),
    "NoFlyOverMaxDistanceChanged": ((1, 6, 4), "B"),
    "BankedTurnChanged": ((1, 6, 10), "B"),
    "MaxVerticalSpeedChanged": ((1, 12, 0), "fff"),
    "MaxRotationSpeedChanged": ((1, 12, 1), "fff"),
    "MaxPitchRollRotationSpeedChanged": ((1, 12, 4), "fff"),
    "GPSFixStateChanged": ((1, 24, 2), "B"),
    "ReturnHomeDelayChanged": ((1, 24, 5), "H"),
    # Of the features rth, battery and alarms, which only an ANAFI has.
    "AutoTriggerModeChanged": ((146, 0, 20), "i"),
    "BatteryAlert": ((149, 0, 1), "iiB"),
    "Alarms": ((175, 0, 1), "iiB"),
    "TakeoffChecklist": ((175, 0, 2), "iiB"),
}
UNACKNOWLEDGED_EVENTS = (
    *("BatteryStateChanged", "SpeedChanged", "GpsLocationChanged"),
    *("AttitudeChanged", "AltitudeChanged", "AltitudeAboveGroundChanged"),
)


class Command(NamedTuple):
    """What a controller sent, and on which buffer."""

    name: str
    arguments: tuple[Any, ...]
    buffer: int


def _event_payload(event: str, arguments: tuple[Any, ...]) -> bytes:
    ids, layout = EVENT_FORMATS[event]
    payload = COMMAND.pack(*ids)
    for letter, value in zip(layout, arguments, strict=True):
        payload += value.encode() + b"\0" if letter == "z" else struct.pack(f"<{letter}", value)
    return payload


def parse_events(text: str) -> list[str]:
    """Read a comma-separated list of events."""
    events = text.replace(",", " ").split()
    for event in events:
        if event not in EVENT_FORMATS:
            raise InputError(
                f"{event[:40]!r} is no event; give some of {', '.join(EVENT_FORMATS)}."
            )
    return events


class Product(NamedTuple):
    """How a drone identifies itself to a controller, and the events that it never sends."""

    announced_id: int | None
    """The product id that its discovery port sends, or None if it has no such port."""
    newest_version: int
    withheld_events: Collection[str]


def _listen(address: tuple[str, int], announces: bool) -> list[socket.socket]:
    """Return the handshake's listener, and that of discovery if the drone has one."""
    host, port = address
    attempts_left = 1 if port else PORT_ATTEMPTS
    while True:
        handshakes, attempts_left = socket.create_server(address), attempts_left - 1
        if port and not announces:
            return [handshakes]
        try:
            discovery = socket.create_server((host, discovery_port(handshakes.getsockname()[1])))
        except (OSError, OverflowError) as error:
            handshakes.close()
            if not attempts_left:
                raise OSError(None, "the port after the drone's is not free") from error
            continue
        if announces:
            return [handshakes, discovery]
        # The port was bound only to check that a controller will reach no other program there.
        discovery.close()
        return [handshakes]


class ArsdkServer:
    """Serves one controller, and refuses others until that one has been silent for `hold_s`.

    It ignores `Disconnect`, since Parrot's definitions name no product that supports it. An
    outgoing frame is dropped if `is_delivered` returns false for it. The handshake selects the
    highest protocol version that both sides offer, but only version 1 is implemented.
    """

    def __init__(
        self,
        address: tuple[str, int],
        product: Product,
        hold_s: float,
        is_delivered: Callable[[Frame], bool],
    ) -> None:
        self._product = product
        self.listener, *self.discovery = _listen(address, product.announced_id is not None)
        self.datagrams = socket.socket(type=socket.SOCK_DGRAM)
        self.datagrams.bind((address[0], 0))
        self.client: tuple[str, int] | None = None
        self._hold_s, self._is_delivered = hold_s, is_delivered
        self._sent: dict[int, int] = defaultdict(int)
        self._received: dict[int, int] = {}
        self._unacknowledged: deque[Frame] = deque()
        self._resend_s = self._heard_s = self._pinged_s = 0.0

    def announce(self) -> None:
        """Accept a connection on the discovery port, and send it the product id."""
        announcement = {
            "model.id": f"0x{self._product.announced_id:04x}",
            "port": self.listener.getsockname()[1],
        }
        with self.discovery[0].accept()[0] as connection, suppress(OSError):
            connection.sendall(json.dumps(announcement).encode() + b"\0")

    def accept(self, now_s: float, reachable: bool) -> str:
        """Answer a waiting handshake. Return "accepted", "refused" or "unanswered"."""
        connection, (host, _) = self.listener.accept()
        with connection, suppress(OSError, ValueError, KeyError, TypeError):
            connection.settimeout(0.5)
            request = json.loads(connection.recv(4096).rstrip(b"\0"))
            # Some clients give the port as a string.
            port = int(request["d2c_port"])
            version = min(int(request.get("proto_v_max", 1)), self._product.newest_version)
            if reachable and 0 < port < 65536:
                reply = {"status": REFUSED, "c2d_port": 0}
                if self.client is None:
                    self._begin_session((host, port), now_s)
                    reply = {"status": 0, "c2d_port": self.datagrams.getsockname()[1]}
                    reply |= {"proto_v": version} if self._product.newest_version > 1 else {}
                connection.sendall(json.dumps(reply).encode() + b"\0")
                return "refused" if reply["status"] else "accepted"
        return "unanswered"

    def commands(self, datagram: bytes, now_s: float) -> Iterator[Command]:
        """Answer a datagram's pings and acknowledgements, and yield its new commands."""
        if self.client is None:
            return
        self._heard_s = now_s
        for frame in protocol.frames_of(datagram):
            if frame.buffer == PING:
                self._send(self._frame(DATA, PONG, frame.payload))
            elif frame.kind == ACK:
                self._take_acknowledgement(frame)
            elif frame.buffer != PONG:
                if frame.kind == DATA_WITH_ACK:
                    buffer = (frame.buffer + ACK_OFFSET) % 256
                    self._send(self._frame(ACK, buffer, bytes([frame.sequence])))
                if self._is_new(frame):
                    with suppress(KeyError, struct.error):
                        name, layout = COMMAND_FORMATS[COMMAND.unpack_from(frame.payload)]
                        arguments = struct.unpack_from(f"<{layout}", frame.payload, COMMAND.size)
                        yield Command(name, arguments, frame.buffer)

    def emit(self, event: str, *arguments: Any) -> None:
        """Send an event; a reliable one is repeated until it is acknowledged."""
        if event in self._product.withheld_events:
            return
        payload = _event_payload(event, arguments)
        if event in UNACKNOWLEDGED_EVENTS:
            self._send(self._frame(DATA, EVENTS, payload))
        elif self.client:
            self._unacknowledged.append(self._frame(DATA_WITH_ACK, RELIABLE_EVENTS, payload))

    def maintain_link(self, now_s: float) -> None:
        """Send the oldest reliable event if it is due, and ping or drop a silent controller."""
        if now_s - self._heard_s > self._hold_s:
            self.client = None
        if now_s - max(self._heard_s, self._pinged_s) > min(PING_S, self._hold_s / 4):
            self._pinged_s = now_s
            self._send(self._frame(DATA, PING, struct.pack("<d", now_s)))
        if self._unacknowledged and now_s >= self._resend_s:
            self._resend_s = now_s + RESEND_S
            self._send(self._unacknowledged[0])

    def _begin_session(self, client: tuple[str, int], now_s: float) -> None:
        self.client, self._heard_s = client, now_s
        self._received.clear()
        self._sent.clear()
        self._unacknowledged.clear()

    def _take_acknowledgement(self, frame: Frame) -> None:
        if not self._unacknowledged or frame.buffer != RELIABLE_EVENTS + ACK_OFFSET:
            return
        if frame.payload == bytes([self._unacknowledged[0].sequence]):
            self._unacknowledged.popleft()
            self._resend_s = 0.0

    def _is_new(self, frame: Frame) -> bool:
        last = self._received.get(frame.buffer)
        if last is not None and 0 <= last - frame.sequence <= protocol.REPEAT_WINDOW:
            return False
        self._received[frame.buffer] = frame.sequence
        return True

    def _frame(self, kind: int, buffer: int, payload: bytes) -> Frame:
        self._sent[buffer] = (self._sent[buffer] + 1) % 256
        return Frame(kind, buffer, self._sent[buffer], payload)

    def _send(self, frame: Frame) -> None:
        if self.client and self._is_delivered(frame):
            self.datagrams.sendto(frame.packed(), self.client)
