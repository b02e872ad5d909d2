"""MAVLink telemetry logs (.tlog), in which each packet follows its time of receipt."""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pymavlink.dialects.v20 import ardupilotmega as mavlink
from scipy.ndimage import median_filter

from analysis.signals.segments import zero_order_hold
from flight.conventions import Floats
from flight.errors import InputError
from pipeline.importers.readers.source import (
    LISTED_ELEMENTS,
    SKIPPED_DAMAGE_NOTE,
    Column,
    Table,
    find_topic,
    memory_map,
    unknown_name_error,
    without_outlier_stamps,
)

STAMP_BYTES, CHECKSUM_BYTES, SIGNATURE_BYTES = 8, 2, 13
MARKER_V1, MARKER_V2 = 0xFE, 0xFD
HEADER_BYTES = {MARKER_V1: 6, MARKER_V2: 10}
# A stamp is Unix time in µs, whose two highest bytes are these until 2041. Until May 2014,
# QGroundControl wrote it in the computer's own byte order, and padded each record to one length.
PACKET_STARTS: dict[Literal["big", "little"], re.Pattern[bytes]] = {
    "big": re.compile(rb"\x00[\x00-\x07].{6}[\xfd\xfe]", re.DOTALL),
    "little": re.compile(rb".{6}[\x01-\x07]\x00[\xfd\xfe]", re.DOTALL),
}
PADDED_RECORD_BYTES, COMPARED_BYTES = STAMP_BYTES + 263, 65_536
LOG_TIME, VEHICLE_TIME, BOOT_TIME = "log_time", "vehicle_time", "time_boot_ms"
SENT_ATTITUDE, SENT_POSITION = "SET_ATTITUDE_TARGET", "SET_POSITION_TARGET_LOCAL_NED"
SENT_TO_VEHICLE = (SENT_ATTITUDE, SENT_POSITION)
# These have a heartbeat and may have an attitude, but do not fly by themselves.
ACCESSORIES = (
    mavlink.MAV_TYPE_ANTENNA_TRACKER,
    mavlink.MAV_TYPE_GCS,
    mavlink.MAV_TYPE_ONBOARD_CONTROLLER,
    mavlink.MAV_TYPE_GIMBAL,
    mavlink.MAV_TYPE_CAMERA,
)
# A vehicle has rebooted if its clock jumps by this much against the ground station's. This and the
# next were chosen by judgement.
RESTART_S = 5.0
# The radio's jitter is removed by a median filter over this many ATTITUDE messages.
JITTER_SAMPLES = 21
Sender = tuple[int, int]


@dataclass(frozen=True)
class _VehicleClock:
    """The vehicle's clock against the ground station's, at the receipt of each ATTITUDE.

    The two clocks drift apart, most of all in a simulator, so no single offset relates them.
    """

    received_s: Floats
    ahead_s: Floats
    """How far the vehicle's clock is ahead of the ground station's."""
    boot_s: Floats
    """The time of the latest boot on this clock. Adding it to a stamp gives the clock's time."""

    @classmethod
    def of(cls, received_s: Floats, stamps_s: Floats) -> "_VehicleClock":
        """Return a clock that starts at the ground station's time, and continues across reboots."""
        offsets_s = received_s - stamps_s
        restarts = 1 + np.flatnonzero(np.abs(np.diff(offsets_s)) > RESTART_S)
        ahead_s, boot_s = np.zeros(len(offsets_s)), np.zeros(len(offsets_s))
        last_ahead_s = 0.0
        for rows in np.split(np.arange(len(offsets_s)), restarts):
            steady_s = median_filter(offsets_s[rows], JITTER_SAMPLES, mode="nearest")
            boot_s[rows] = steady_s[0] + last_ahead_s
            ahead_s[rows] = boot_s[rows] - steady_s
            last_ahead_s = ahead_s[rows[-1]]
        return cls(np.maximum.accumulate(received_s), ahead_s, boot_s)

    def at(self, received_s: Floats) -> Floats:
        """Convert times of the ground station's clock to the vehicle's."""
        return np.asarray(received_s + np.interp(received_s, self.received_s, self.ahead_s))

    def of_stamps(self, received_s: Floats, stamps_s: Floats) -> Floats:
        """Return the times of a message by its stamps, unless they are empty or another clock's."""
        times_s = stamps_s + zero_order_hold(self.received_s, self.boot_s, received_s)
        is_on_time = np.abs(times_s - self.at(received_s)) < RESTART_S
        is_new = np.diff(stamps_s, prepend=stamps_s[:1]) != 0
        if not is_on_time[is_new].sum() > is_new.sum() / 2:
            return self.at(received_s)
        # A message that arrives long after its stamp is stale, and is dropped.
        return np.where(is_on_time, times_s, np.nan)


class TlogSource:
    """A topic is the name of a message from the vehicle's autopilot, or of a target sent to it.

    Each has the clocks `log_time`, at which the ground station got or sent it, and `vehicle_time`,
    which is free of the radio's jitter if the message has a stamp, and goes on across a reboot.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._content = path, memory_map(path)
        self._decoder = mavlink.MAVLink(None)
        self.notes: list[str] = []
        self._cache: dict[str, dict[str, Floats]] = defaultdict(dict)
        head = self._content[:COMPARED_BYTES]
        self._byte_order = max(PACKET_STARTS, key=lambda o: len(PACKET_STARTS[o].findall(head)))
        packets = self._find_packets()
        if not packets:
            raise InputError(f"{path} has no MAVLink packet; check that it is a telemetry log.")
        vehicle = self._find_vehicle(packets)
        self._packets: dict[str, Sequence[int]] = {
            name: starts
            for (sender, name), starts in packets.items()
            if sender == vehicle and name not in SENT_TO_VEHICLE
        }
        for name in SENT_TO_VEHICLE:
            starts = sorted(at for (_, kind), ats in packets.items() if kind == name for at in ats)
            # System 0 stands for every system.
            ours = [
                at for at, sent in self._decoded(starts) if sent.target_system in (0, vehicle[0])
            ]
            if ours:
                self._packets[name] = ours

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
                raise unknown_name_error(f"The message {name}", "field", field, known)
        # Decoding is slow, and the clocks are asked for again and again.
        values = self._cache[name]
        if missing := set(fields) - values.keys():
            wanted = {BOOT_TIME, *missing} & set(known) - {LOG_TIME, VEHICLE_TIME}
            values |= self._numbers(name, sorted(wanted))
            values[VEHICLE_TIME] = self._vehicle_time(name, values)
        units = {LOG_TIME: "s", VEHICLE_TIME: "s", BOOT_TIME: "ms"}
        return [Column(values[field], units.get(field)) for field in fields]

    def status_texts(self) -> list[str]:
        """Return the text of each row of STATUSTEXT."""
        return [message.text for _, message in self._decoded(self._packets.get("STATUSTEXT", ()))]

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
        """Index the start of each packet, by its sender and its message name."""
        packets: dict[tuple[Sender, str], array[int]] = defaultdict(lambda: array("q"))
        content, size, pattern = self._content, len(self._content), PACKET_STARTS[self._byte_order]
        found, is_damaged, is_padded = pattern.search(content), False, self._is_padded()
        while found:
            start = found.start()
            end, sender, number = self._header(start)
            following = start + PADDED_RECORD_BYTES if is_padded else end
            found = pattern.match(content, following)
            if not found and following < size - STAMP_BYTES:
                is_damaged = True
                found = pattern.search(content, start + 1)
            elif end <= size and number in mavlink.mavlink_map:
                packets[sender, mavlink.mavlink_map[number].msgname].append(start)
        if is_damaged:
            self.notes.append(SKIPPED_DAMAGE_NOTE)
        return packets

    def _is_padded(self) -> bool:
        """Whether each record is padded to one length, as by old versions of QGroundControl."""
        starts = range(0, min(len(self._content), COMPARED_BYTES), PADDED_RECORD_BYTES)
        found = [PACKET_STARTS[self._byte_order].match(self._content, at) for at in starts]
        return len(found) > 1 and sum(map(bool, found)) > len(found) / 2

    def _find_vehicle(self, packets: Mapping[tuple[Sender, str], Sequence[int]]) -> Sender:
        """Return the autopilot that sent most attitudes. A gimbal may send more."""

        def is_autopilot(sender: Sender) -> bool:
            for _, beat in self._decoded(packets.get((sender, "HEARTBEAT"), ())):
                flies = beat.autopilot != mavlink.MAV_AUTOPILOT_INVALID
                return flies and beat.type not in ACCESSORIES
            return bool(sender[1] == mavlink.MAV_COMP_ID_AUTOPILOT1)

        attitudes = {sender: len(packets.get((sender, "ATTITUDE"), ())) for sender, _ in packets}
        autopilots = list(filter(is_autopilot, attitudes))
        vehicle = max(autopilots or attitudes, key=lambda sender: attitudes[sender])
        if len({sender[0] for sender in autopilots if attitudes[sender]}) > 1:
            self.notes.append(f"The log has several vehicles; this is system {vehicle[0]}.")
        return vehicle

    def _decoded(self, starts: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Yield the start and the message of each packet whose checksum is right."""
        for start in starts:
            packet = bytearray(self._content[start + STAMP_BYTES : self._header(start)[0]])
            try:
                yield start, self._decoder.decode(packet)
            except mavlink.MAVError:
                continue

    def _fields(self, name: str) -> list[str]:
        _, message = next(self._decoded(self._packets[name]), (0, None))
        fields = [LOG_TIME, VEHICLE_TIME]
        for field in message.get_fieldnames() if message else ():
            value = getattr(message, field)
            if isinstance(value, list):
                fields += [f"{field}[{n}]" for n in range(min(len(value), LISTED_ELEMENTS))]
            elif isinstance(value, int | float):
                fields.append(field)
        return fields

    def _numbers(self, name: str, fields: Sequence[str]) -> dict[str, Floats]:
        steps, values = [field.rstrip("]").partition("[")[::2] for field in fields], array("d")
        for start, message in self._decoded(self._packets[name]):
            stamp = self._content[start : start + STAMP_BYTES]
            values.append(int.from_bytes(stamp, self._byte_order) / 1e6)
            for field, index in steps:
                value = getattr(message, field)
                values.append(value[int(index)] if index else value)
        received, *columns = np.array(values).reshape(-1, 1 + len(fields)).T
        clock = {LOG_TIME: without_outlier_stamps(received, "s")}
        return clock | dict(zip(fields, columns, strict=True))

    @cached_property
    def _clock(self) -> _VehicleClock | None:
        if BOOT_TIME not in (self._fields("ATTITUDE") if "ATTITUDE" in self._packets else ()):
            return None
        values = self._numbers("ATTITUDE", [BOOT_TIME])
        known = np.isfinite(values[LOG_TIME])
        if len(np.unique(values[BOOT_TIME][known])) < 2:
            return None
        return _VehicleClock.of(values[LOG_TIME][known], values[BOOT_TIME][known] / 1e3)

    def _vehicle_time(self, name: str, values: dict[str, Floats]) -> Floats:
        if self._clock is None:
            return values[LOG_TIME]
        # What was sent to the vehicle bears the sender's stamp.
        if BOOT_TIME not in values or name in SENT_TO_VEHICLE:
            return self._clock.at(values[LOG_TIME])
        return self._clock.of_stamps(values[LOG_TIME], values[BOOT_TIME] / 1e3)
