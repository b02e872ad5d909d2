"""MAVLink telemetry logs (.tlog): each packet behind the time at which it was received."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from analysis.signals import latest_values
from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.readers.records import SKIPPED_DAMAGE, map_file, without_strays
from pipeline.importers.readers.source import (
    LISTED_ELEMENTS,
    Column,
    Table,
    find_topic,
    unknown,
)

STAMP_BYTES, CHECKSUM_BYTES, SIGNATURE_BYTES = 8, 2, 13
MARKER_V1, MARKER_V2 = 0xFE, 0xFD
HEADER_BYTES = {MARKER_V1: 6, MARKER_V2: 10}
# A stamp is Unix time in µs, big-endian. Until 2041 it starts with these two bytes.
PACKET_START = re.compile(rb"\x00[\x00-\x07].{6}[\xfd\xfe]", re.DOTALL)
RECEIVE_TIME, VEHICLE_TIME, BOOT_TIME = "log_time", "vehicle_time", "time_boot_ms"
# A clock that gains or loses this much against the ground station's has started again.
RESTART_S = 5.0
Sender = tuple[int, int]


class TlogSource:
    """A topic is a message's name, from the autopilot that sent most attitudes.

    Each has the clocks `log_time`, at which the ground station got it, and `vehicle_time`, which is
    free of the radio's jitter if the message has a stamp, and goes on across a reboot.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._content = path, map_file(path)
        self._decoder = mavlink.MAVLink(None)
        self.notes: list[str] = []
        packets = self._find_packets()
        if not packets:
            raise InputError(f"{path} has no MAVLink packet; check that it is a telemetry log.")
        attitudes: Counter[Sender] = Counter()
        for (sender, name), starts in packets.items():
            attitudes[sender] += len(starts) if name == "ATTITUDE" else 0
        ((vehicle, _),) = attitudes.most_common(1)
        if len({system for (system, _), count in attitudes.items() if count}) > 1:
            self.notes.append(f"The log has several vehicles; this is system {vehicle[0]}.")
        self._packets = {name: at for (sender, name), at in packets.items() if sender == vehicle}

    def contents(self) -> list[Table]:
        """Return each message, with its numbers."""
        return [
            Table(name, len(starts), self._fields(name))
            for name, starts in sorted(self._packets.items())
        ]

    def read(self, topic: str | None, fields: Sequence[str]) -> list[Column]:
        """Return the fields of each packet whose checksum is right."""
        name = find_topic(self._path, topic, self._packets)
        known = self._fields(name)
        for field in fields:
            if field not in known:
                raise unknown(f"The message {name}", "field", field, known)
        wanted = [field for field in fields if field not in (RECEIVE_TIME, VEHICLE_TIME)]
        values = self._numbers(name, [*wanted, *({BOOT_TIME} & set(known))])
        if VEHICLE_TIME in fields:
            values[VEHICLE_TIME] = self._vehicle_time(values)
        units = {RECEIVE_TIME: "s", VEHICLE_TIME: "s", BOOT_TIME: "ms"}
        return [Column(values[field], units.get(field)) for field in fields]

    def _header(self, start: int) -> tuple[int, Sender, int]:
        """Return where a packet ends, who sent it, and its message's number."""
        at = start + STAMP_BYTES
        head = self._content[at : at + HEADER_BYTES[MARKER_V2]].ljust(HEADER_BYTES[MARKER_V2])
        end = at + HEADER_BYTES[head[0]] + head[1] + CHECKSUM_BYTES
        if head[0] == MARKER_V1:
            return end, (head[3], head[4]), head[5]
        if head[2] & mavlink.MAVLINK_IFLAG_SIGNED:
            end += SIGNATURE_BYTES
        return end, (head[5], head[6]), int.from_bytes(head[7:], "little")

    def _find_packets(self) -> dict[tuple[Sender, str], "array[int]"]:
        packets: dict[tuple[Sender, str], array[int]] = defaultdict(lambda: array("q"))
        found, size, is_damaged = PACKET_START.search(self._content), len(self._content), False
        while found:
            start = found.start()
            end, sender, number = self._header(start)
            found = PACKET_START.match(self._content, end)
            if not found and end < size - STAMP_BYTES:
                is_damaged = True
                found = PACKET_START.search(self._content, start + 1)
            elif end <= size and number in mavlink.mavlink_map:
                packets[sender, mavlink.mavlink_map[number].msgname].append(start)
        if is_damaged:
            self.notes.append(SKIPPED_DAMAGE)
        return packets

    def _messages(self, name: str) -> Iterator[tuple[float, Any]]:
        for start in self._packets[name]:
            packet = bytearray(self._content[start + STAMP_BYTES : self._header(start)[0]])
            try:
                message = self._decoder.decode(packet)
            except mavlink.MAVError:
                continue
            yield int.from_bytes(self._content[start : start + STAMP_BYTES]) / 1e6, message

    def _fields(self, name: str) -> list[str]:
        _, message = next(self._messages(name), (0.0, None))
        fields = [RECEIVE_TIME, VEHICLE_TIME]
        for field in message.get_fieldnames() if message else ():
            value = getattr(message, field)
            if isinstance(value, list):
                fields += [f"{field}[{n}]" for n in range(min(len(value), LISTED_ELEMENTS))]
            elif isinstance(value, int | float):
                fields.append(field)
        return fields

    def _numbers(self, name: str, fields: Sequence[str]) -> dict[str, Floats]:
        steps, values = [field.rstrip("]").partition("[")[::2] for field in fields], array("d")
        for received_s, message in self._messages(name):
            values.append(received_s)
            for field, index in steps:
                value = getattr(message, field)
                values.append(value[int(index)] if index else value)
        received, *columns = np.array(values).reshape(-1, 1 + len(fields)).T
        clock = {RECEIVE_TIME: without_strays(received, "s")}
        return clock | dict(zip(fields, columns, strict=True))

    @cached_property
    def _offsets(self) -> tuple[Floats, Floats]:
        """From which time on each boot lasts, and the ground station's clock less the vehicle's."""
        name = "ATTITUDE"
        if name not in self._packets or BOOT_TIME not in self._fields(name):
            return np.zeros(0), np.zeros(0)
        values = self._numbers(name, [BOOT_TIME])
        known = np.isfinite(values[RECEIVE_TIME])
        if not known.any():
            return np.zeros(0), np.zeros(0)
        received_s, boot_s = values[RECEIVE_TIME][known], values[BOOT_TIME][known] / 1e3
        restarts = 1 + np.flatnonzero(np.abs(np.diff(received_s - boot_s)) > RESTART_S)
        offsets_s = [np.median(part) for part in np.split(received_s - boot_s, restarts)]
        return received_s[np.r_[0, restarts]], np.array(offsets_s)

    def _vehicle_time(self, values: dict[str, Floats]) -> Floats:
        (boots_s, offsets_s), received_s = self._offsets, values[RECEIVE_TIME]
        if BOOT_TIME not in values or not len(boots_s):
            return received_s
        times_s = values[BOOT_TIME] / 1e3 + latest_values(boots_s, offsets_s, received_s)
        return np.where(np.abs(times_s - received_s) < RESTART_S, times_s, received_s)
