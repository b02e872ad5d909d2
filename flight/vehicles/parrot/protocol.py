"""Parrot's ARSDK protocol, its drone models, and the settings that lipflight gives a drone.

This is the part of the protocol's version 1 that is used without Olympe. A NUL-terminated JSON
handshake over TCP names a UDP port for each direction: `c2d_port` from the controller to the drone,
and `d2c_port` back. That pair of ports is a session. A datagram holds frames, each with the header
(type u8, buffer u8, sequence u8, size u32). A command is (project u8, class u8, command u16),
followed by its arguments. The ids are those of Parrot's common.xml and ardrone3.xml.

`rescue` imports this module and must start quickly, so it loads only the standard library.
"""

import json
import socket
import struct
from collections.abc import Iterator, Set
from contextlib import suppress
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from flight.settings import FlightSettings

# Olympe is made to offer only this version, because `rescue` speaks no other.
VERSION = 1
Ids = tuple[int, int, int]
HEADER, COMMAND = struct.Struct("<BBBI"), struct.Struct("<BBH")

# The types of frames.
ACK, DATA, DATA_WITH_ACK = 1, 2, 4
# The buffer ids. A frame is acknowledged on its own buffer's id plus ACK_OFFSET.
PING, PONG = 0, 1
COMMANDS, RELIABLE_COMMANDS = 10, 11
RELIABLE_EVENTS, EVENTS = 126, 127
ACK_OFFSET = 128
# A frame is a duplicate if its sequence number is at most this far below the last one, or equal.
REPEAT_WINDOW = 10

DISCONNECT, ALL_STATES = (0, 0, 0), (0, 4, 0)
FLAT_TRIM, PCMD, LANDING, EMERGENCY = (1, 0, 0), (1, 0, 2), (1, 0, 3), (1, 0, 4)
NAVIGATE_HOME = (1, 0, 5)
FLAT_TRIM_CHANGED, FLYING_STATE_CHANGED = (1, 4, 0), (1, 4, 1)
# The piloting command: flag, roll, pitch, yaw rate, climb rate (Parrot's "gaz") and a time stamp.
# The four in the middle are percentages of the drone's maximum settings.
PCMD_LAYOUT = "BbbbbI"
# Not one of Parrot's commands. It makes the emulator act as a person who handles the drone.
HANDLE = (250, 0, 0)

# In the order of Parrot's enumerations.
STATES = (
    *("landed", "takingoff", "hovering", "flying", "landing", "emergency"),
    *("usertakeoff", "motor_ramping", "emergency_landing"),
)
AIRBORNE_STATES, DOWN_STATES = ("hovering", "flying"), ("landed", "emergency")

DISCOVERY_TIMEOUT_S, MAX_ANNOUNCEMENT_BYTES = 3.0, 255

# The product name that tells the emulator from a real drone.
EMULATOR_NAME = "lipflight emulator"
# Set on the drone, so that PCMD's percentages of climb and turn have a known scale.
MAX_CLIMB_M_S = 1.0
MAX_TURN_DEG_S = 100.0
# A Bebop's return home cannot be switched off, only delayed. Parrot names no longest delay, and the
# drone may ignore one that is too long, so both are sent.
RETURN_HOME_DELAYS_S = (120, 3600)
SETTING_TOLERANCE = 0.05

TICK_S, STATUS_INTERVAL_S = 0.02, 0.1
# For this long, the state "landed" may still date from before a take-off.
TAKE_OFF_GRACE_S = 1.5
# If the motors have not stopped this long after a cut, the drone is also told to land.
CUT_TIMEOUT_S = 1.0
# How long Olympe tries to land the drone, and how long the rescue then tries.
GIVE_UP_S = 180.0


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
# The ids of the features (groups of messages) camera, rth, gimbal, battery and alarms. Parrot lists
# no Bebop for any of them.
ANAFI_FEATURES = frozenset((143, 146, 148, 149, 175))


def discovery_port(handshake_port: int) -> int:
    """Return the TCP port on which a drone announces its model, usually 44445."""
    return handshake_port + 1


def announced_id(address: str, handshake_port: int) -> int | None:
    """Return the product id that the discovery port announces, or None. This call can block."""
    where = address, discovery_port(handshake_port)
    with (
        suppress(OSError, OverflowError, ValueError, KeyError, TypeError),
        socket.create_connection(where, DISCOVERY_TIMEOUT_S) as connection,
    ):
        announcement = connection.recv(MAX_ANNOUNCEMENT_BYTES).rstrip(b"\0")
        # The announcement also holds a name that the owner chose, which may not be UTF-8.
        return int(json.loads(announcement.decode(errors="replace"))["model.id"], 16)
    return None


def model_of(product_id: int | None, features: Set[int], product_name: str | None) -> Model:
    """Return the drone's model, which the handshake does not name.

    An ANAFI announces its product id, but a Bebop may not. Without an id, a drone counts as a Bebop
    unless its name or the features of its events are an ANAFI's. Parrot's other vehicles report no
    `MaxTilt`, so preflight refuses them.
    """
    if product_id is not None:
        return MODELS.get(product_id, Model(f"product 0x{product_id:04x}", None))
    if features & ANAFI_FEATURES or "anafi" in (product_name or "").lower():
        return UNANNOUNCED_ANAFI
    return UNANNOUNCED_BEBOP


def wanted_settings(settings: "FlightSettings") -> dict[str, float]:
    """Return the settings that a flight needs, by their names in the link's status."""
    return {
        "max_tilt_deg": settings.max_tilt_deg,
        "max_tilt_rate_deg_s": settings.max_tilt_rate_deg_s,
        "max_climb_m_s": MAX_CLIMB_M_S,
        "max_turn_deg_s": MAX_TURN_DEG_S,
        # A banked turn would add roll whenever the heading hold turns the drone.
        "banked_turn": 0,
    } | ({"auto_return_home": 0} if settings.vehicle == "anafi" else {})


def is_set(reported: Any, wanted: float) -> bool:
    """Return whether the drone has reported the value that was wanted."""
    return reported is not None and bool(abs(reported - wanted) < SETTING_TOLERANCE)
