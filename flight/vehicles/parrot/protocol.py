"""What both ends of the link agree on: Parrot's ARSDK protocol, its drones, and our limits."""

import json
import socket
import struct
from collections.abc import Iterator, Set
from contextlib import suppress
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from flight.settings import FlightSettings

# --------------------------------------------------------------------------------------------------
# Version 1 of Parrot's ARSDK protocol, as far as we speak it without Olympe.
#
# A NUL-terminated JSON handshake on TCP names the UDP ports. A datagram holds frames of (type u8,
# buffer u8, sequence u8, size u32), and a command is (project u8, class u8, command u16) and its
# arguments. The ids are those of Parrot's common.xml and ardrone3.xml.
# --------------------------------------------------------------------------------------------------

VERSION = 1
Ids = tuple[int, int, int]
HEADER, COMMAND = struct.Struct("<BBBI"), struct.Struct("<BBH")

# The types of frames.
ACK, DATA, DATA_WITH_ACK = 1, 2, 4
# The buffers. That of an acknowledgement is the acknowledged one's plus the offset.
PING, PONG = 0, 1
COMMANDS, RELIABLE_COMMANDS = 10, 11
RELIABLE_EVENTS, EVENTS = 126, 127
ACK_OFFSET = 128
# A frame is taken for a repeat if its number is the last one's, or up to this much below it.
REPEAT_WINDOW = 10

DISCONNECT, ALL_STATES = (0, 0, 0), (0, 4, 0)
FLAT_TRIM, PCMD, LANDING, EMERGENCY = (1, 0, 0), (1, 0, 2), (1, 0, 3), (1, 0, 4)
NAVIGATE_HOME = (1, 0, 5)
FLAT_TRIM_CHANGED, FLYING_STATE_CHANGED = (1, 4, 0), (1, 4, 1)
PCMD_LAYOUT = "BbbbbI"
# Ours, and only ever sent to the emulator: it stands in for a person who handles the drone.
HANDLE = (250, 0, 0)

# In the order of Parrot's enumerations.
STATES = (
    *("landed", "takingoff", "hovering", "flying", "landing", "emergency"),
    *("usertakeoff", "motor_ramping", "emergency_landing"),
)
AIRBORNE_STATES, DOWN_STATES = ("hovering", "flying"), ("landed", "emergency")


class Handling(IntEnum):
    """What a person can do with the emulated drone."""

    PUT_DOWN = 0
    LIFT_AND_TIP = 1
    REMOVE_PROPELLERS = 2
    FIT_PROPELLERS = 3


class Frame(NamedTuple):
    """One message of a datagram."""

    kind: int
    buffer: int
    sequence: int
    payload: bytes

    def packed(self) -> bytes:
        """Return the frame as it is sent."""
        size = HEADER.size + len(self.payload)
        return HEADER.pack(self.kind, self.buffer, self.sequence, size) + self.payload


def frames_of(datagram: bytes) -> Iterator[Frame]:
    """Yield a datagram's frames, up to the first one that is broken."""
    while len(datagram) >= HEADER.size:
        kind, buffer, sequence, size = HEADER.unpack_from(datagram)
        if not HEADER.size <= size <= len(datagram):
            return
        yield Frame(kind, buffer, sequence, datagram[HEADER.size : size])
        datagram = datagram[size:]


# --------------------------------------------------------------------------------------------------
# Finds out which of Parrot's drones is at the other end. Its handshake does not say.
# --------------------------------------------------------------------------------------------------

DISCOVERY_TIMEOUT_S, MAX_ANNOUNCEMENT_BYTES = 3.0, 255


class Model(NamedTuple):
    """A drone's name, and the `--vehicle` that flies it, if any does."""

    name: str
    vehicle: str | None


# By the product ids of Parrot's libarsdk.
MODELS = {
    0x0901: Model("Bebop", "bebop"),
    0x090C: Model("Bebop 2", "bebop"),
    0x090E: Model("Disco", None),
    0x0914: Model("ANAFI 4K", "anafi"),
    0x0919: Model("ANAFI Thermal", "anafi"),
    0x091A: Model("ANAFI Ai", None),
    0x091B: Model("ANAFI UA", None),
    0x091E: Model("ANAFI USA", None),
}
UNANNOUNCED_BEBOP, UNANNOUNCED_ANAFI = Model("Bebop", "bebop"), Model("ANAFI", None)
# The features camera, rth, gimbal, battery and alarms. Parrot lists no Bebop for any of them.
ANAFI_FEATURES = frozenset((143, 146, 148, 149, 175))


def discovery_port(handshake_port: int) -> int:
    """Return where a drone announces itself: 44445, beside its handshake's 44444."""
    return handshake_port + 1


def announced_id(address: str, handshake_port: int) -> int | None:
    """Return the product id that a drone sends to whoever connects, or None. It can block."""
    where = address, discovery_port(handshake_port)
    with (
        suppress(OSError, OverflowError, ValueError, KeyError, TypeError),
        socket.create_connection(where, DISCOVERY_TIMEOUT_S) as connection,
    ):
        announcement = connection.recv(MAX_ANNOUNCEMENT_BYTES).rstrip(b"\0")
        # It also holds the drone's name, which its owner has chosen.
        return int(json.loads(announcement.decode(errors="replace"))["model.id"], 16)
    return None


def model_of(product_id: int | None, features: Set[int], product_name: str | None) -> Model:
    """Return the announced model, or else what the features of its events and its name allow.

    An ANAFI announces itself, and a Bebop need not. Of the other drones that speak this protocol,
    none reports a `MaxTilt`, so preflight refuses them.
    """
    if product_id is not None:
        return MODELS.get(product_id, Model(f"product 0x{product_id:04x}", None))
    if features & ANAFI_FEATURES or "anafi" in (product_name or "").lower():
        return UNANNOUNCED_ANAFI
    return UNANNOUNCED_BEBOP


# --------------------------------------------------------------------------------------------------
# What the link sets on the drone, and its timing. It is light, so any process can load it.
# --------------------------------------------------------------------------------------------------

EMULATOR_NAME = "lipflight emulator"
# These give a percentage of the climb and of the turn a known meaning.
MAX_CLIMB_M_S = 1.0
MAX_TURN_DEG_S = 100.0
# A Bebop's return home can only be put off. It may ignore a delay that is too long,
# so both are sent.
RETURN_HOME_DELAYS_S = (120, 3600)
SETTING_TOLERANCE = 0.05

TICK_S, STATUS_INTERVAL_S = 0.02, 0.1
# So soon after a take-off, "landed" may be old news.
TAKE_OFF_GRACE_S = 1.5
# If a cut has not worked by then, the drone is told to land as well.
CUT_ALONE_S = 1.0
GIVE_UP_S = 180.0


def wanted_settings(settings: "FlightSettings") -> dict[str, float]:
    """Return the settings that a flight needs, by their names in the link's status."""
    return {
        "max_tilt_deg": settings.max_tilt_deg,
        "max_tilt_rate_deg_s": settings.max_tilt_rate_deg_s,
        "max_climb_m_s": MAX_CLIMB_M_S,
        "max_turn_deg_s": MAX_TURN_DEG_S,
        # It would mix the heading hold into the tilt.
        "banked_turn": 0,
    } | ({"auto_return_home": 0} if settings.vehicle == "anafi" else {})


def is_set(reported: Any, wanted: float) -> bool:
    """Return whether the drone has reported the value that was wanted."""
    return reported is not None and bool(abs(reported - wanted) < SETTING_TOLERANCE)
