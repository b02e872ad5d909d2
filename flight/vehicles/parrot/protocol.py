"""Version 1 of Parrot's ARSDK protocol, as far as we speak it without Olympe.

A NUL-terminated JSON handshake on TCP names the UDP ports. A datagram holds frames of (type u8,
buffer u8, sequence u8, size u32), and a command is (project u8, class u8, command u16) and its
arguments. The ids are those of Parrot's common.xml and ardrone3.xml.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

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
