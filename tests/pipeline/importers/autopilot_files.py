"""Writers and independent readers of autopilots' logs."""

import io
import struct
import zlib

import numpy as np
import pandas as pd
from pymavlink import DFReader
from pymavlink.dialects.v10 import ardupilotmega as mavlink1
from pymavlink.dialects.v20 import ardupilotmega as mavlink2
from scipy.spatial.transform import Rotation

from tests.pipeline.importers import known_flight as known

BOOT_S, UNIX_S = 20.0, 1.7e9


def ned_angles(times_s):
    """Return the known flight's roll, pitch and yaw in degrees, with z down."""
    return known.pose_in(180, times_s)[1].as_euler("ZYX", degrees=True)[:, ::-1]


def dataflash_messages(times_s, firmware="ArduCopter V4.5.1 (0123abcd)", name="ATT", **more):
    """Return {name: (types, columns, rows)} of the known flight. Rows start with a time in s."""
    roll, pitch, yaw = ned_angles(times_s).T
    rows = np.column_stack([times_s, roll, roll, pitch, pitch, yaw % 360]).tolist()
    layouts = {"MODE": ("QMB", "Mode,ModeNum"), "EV": ("QB", "Id"), "PARM": ("QNf", "Name,Value")}
    layouts |= {"SIDS": ("QB", "Ax"), "SIDD": ("Qf", "Targ"), "CTUN": ("Qf", "Alt")}
    layouts |= {"GUIA": ("QBfffff", "Type,Roll,Pitch,Yaw,RollRt,PitchRt")}
    layouts |= {"GUIP": ("QBff", "Type,aX,aY"), "FMTU": ("QBNN", "FmtType,UnitIds,MultIds")}
    return {
        "MSG": ("QZ", "Message", [[0, firmware]]),
        name: ("Qfffff", "DesRoll,Roll,DesPitch,Pitch,Yaw", rows),
        "POS": ("QLL", "Lat,Lng", [[t, 473977420, 85455940] for t in times_s[::10]]),
    } | {key: (*layouts[key], rows) for key, rows in more.items()}


def _in_order(messages):
    rows = [(row[0], n, row) for n, (*_, rows) in enumerate(messages.values()) for row in rows]
    for time_s, number, row in sorted(rows, key=lambda entry: entry[:2]):
        yield number, [round(1e6 * (BOOT_S + time_s)), *row[1:]]


def dataflash(messages):
    """Return a binary log."""
    layouts = [
        DFReader.DFFormat(n, name, 0, types, f"TimeUS,{columns}")
        for n, (name, (types, columns, _)) in enumerate(messages.items())
    ]

    def define(number, length, *texts):
        return b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, length, *map(str.encode, texts))

    content = define(128, 89, "FMT", "BBnNZ", "Type,Length,Name,Format,Columns")
    for one in layouts:
        length = 3 + struct.calcsize(one.msg_struct)
        content += define(one.type, length, one.name, one.format, ",".join(one.columns))
    records = [
        bytes([0xA3, 0x95, number])
        + struct.pack(
            layouts[number].msg_struct, *(v.encode() if isinstance(v, str) else v for v in row)
        )
        for number, row in _in_order(messages)
    ]
    return content + b"".join(records)


def as_text(path):
    """Return a binary log as Mission Planner converts it, by way of pymavlink's own reader."""
    lines, reader = [], DFReader.DFReader_binary(str(path))
    while message := reader.recv_msg():
        cells = message.to_dict()
        if message.get_type() == "MODE":
            cells["Mode"] = reader.flightmode.title()
        lines.append(", ".join(map(str, cells.values())))
    reader.close()
    return "\r\n".join(lines) + "\r\n"


def messages_by_pymavlink(path):
    """Return each message's table."""
    kind = DFReader.DFReader_text if path.suffix == ".log" else DFReader.DFReader_binary
    reader, rows = kind(str(path)), {}
    while message := reader.recv_msg():
        rows.setdefault(message.get_type(), []).append(message.to_dict())
    reader.close()
    return {name: pd.DataFrame(table).drop(columns="mavpackettype") for name, table in rows.items()}


def tlog(times_s, wanted_deg, seen_deg, *, version=2, target="ATTITUDE_TARGET", **vehicle):
    """Return a telemetry log of angles with z down, from a radio with a jitter of up to 30 ms."""
    mavlink = mavlink2 if version == 2 else mavlink1
    vehicle = {"type": 2, "autopilot": 12, "mode": lambda _: 0, "reboot_s": np.inf} | vehicle
    link, station = mavlink.MAVLink(None, 1, 1), mavlink.MAVLink(None, 255, 190)
    jitter_s, packets = np.random.default_rng(0).uniform(0, 0.03, len(times_s)), []
    for k, time_s in enumerate(times_s):
        boot_ms = round(1e3 * (time_s + (BOOT_S if time_s < vehicle["reboot_s"] else 0)))
        turn = Rotation.from_euler("ZYX", wanted_deg[k, ::-1], degrees=True)
        messages = [
            link.attitude_encode(boot_ms, *np.radians(seen_deg[k]), 0, 0, 0),
            link.attitude_target_encode(boot_ms, 0, turn.as_quat(scalar_first=True), 0, 0, 0, 0.5)
            if target == "ATTITUDE_TARGET"
            else link.nav_controller_output_encode(*wanted_deg[k, :2], 0, 0, 0, 0, 0, 0),
        ]
        if k % 10 == 0:
            state = (vehicle["type"], vehicle["autopilot"], 128, vehicle["mode"](time_s), 4)
            messages.append(link.heartbeat_encode(*state))
            messages.append(link.global_position_int_encode(boot_ms, 473977420, 85455940, *[0] * 6))
        stamp = struct.pack(
            ">Q", round(1e6 * (UNIX_S + time_s + jitter_s[k] * (target == "ATTITUDE_TARGET")))
        )
        packets += [stamp + message.pack(link) for message in messages]
        packets.append(stamp + station.heartbeat_encode(6, 8, 0, 0, 0).pack(station))
    return b"".join(packets)


def crazyflie_variables(times_s):
    """Return the known flight as the firmware logs it, with its pitch negated."""
    yaw, pitch, roll = known.attitude(times_s).as_euler("ZYX", degrees=True).T
    angles = {"roll": roll, "pitch": -pitch}
    variables = {
        f"{group}.{n}": v for group in ("controller", "stateEstimate") for n, v in angles.items()
    }
    place = {f"stateEstimate.{a}": v for a, v in zip("xyz", known.position(times_s).T, strict=True)}
    return pd.DataFrame(variables | {"stateEstimate.yaw": yaw} | place)


def micro_sd(times_s, version):
    """Return a log of the deck, in version 1 or 2, or in the form from before those as 0."""
    table = crazyflie_variables(times_s).astype("<f4")
    names = [f"{name}(f)".encode() for name in table]
    stamps_ms = np.round(1e3 * (BOOT_S + times_s)).astype(int).tolist()
    if version == 0:
        rows = [
            struct.pack("<I", t) + row.tobytes()
            for t, row in zip(stamps_ms, table.to_numpy(), strict=True)
        ]
        blocks = [bytes([1 + len(names)]) + b",".join([b"tick(I)", *names, b""])]
        blocks += [
            bytes([len(rows[n : n + 7])]) + b"".join(rows[n : n + 7])
            for n in range(0, len(rows), 7)
        ]
        return b"".join(
            block + struct.pack("<I", zlib.crc32(block) ^ 0xFFFFFFFF) for block in blocks
        )
    clock, ticks = ("<HI", 1) if version == 1 else ("<HQ", 1000)
    content = struct.pack("<BHH", 0xBC, version, 2) + b"\x07\x00estTOF\0\x01\x00range(H)\0"
    content += (
        b"\xff\xfffixedFrequency\0" + struct.pack("<H", len(names)) + b"\0".join([*names, b""])
    )
    for k, (stamp_ms, row) in enumerate(zip(stamps_ms, table.to_numpy(), strict=True)):
        content += struct.pack(clock, 0xFFFF, ticks * stamp_ms) + row.tobytes()
        content += struct.pack(f"{clock}H", 7, ticks * stamp_ms, 1000) if k % 3 == 0 else b""
    return content + struct.pack("<I", zlib.crc32(content))


def micro_sd_records(path):
    """Read a log of a Crazyflie's micro-SD deck."""
    stream = io.BytesIO(path.read_bytes()[1:-4])

    def unpack(layout):
        return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))

    def text():
        return b"".join(iter(lambda: stream.read(1), b"\0")).decode()

    version, count = unpack("HH")
    events, rows = {}, []
    for _ in range(count):
        (number,), _name = unpack("H"), text()
        events[number] = [text() for _ in range(*unpack("H"))]
    clock, ticks_per_s = ("I", 1e3) if version == 1 else ("Q", 1e6)
    while stream.tell() < len(stream.getbuffer()):
        number, ticks = unpack(f"H{clock}")
        values = {field[:-3]: unpack(field[-2])[0] for field in events[number]}
        rows.append(values | {"t": ticks / ticks_per_s})
    return pd.DataFrame(rows).dropna(subset="controller.roll")
