"""Motion capture as Motive, Vicon Tracker and `rostopic echo -p` export it."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from flight.errors import InputError
from pipeline.importers.readers.cells import decimal_mark, parse_cell
from pipeline.importers.readers.header import MAX_TITLE_LINES, Header, split_line
from pipeline.importers.readers.headings import key_of

MOTIVE_UNITS = {"meters": "m", "centimeters": "cm", "millimeters": "mm"}
ROSTOPIC_TURN = re.compile(r"(field\.(?:.*\.)?)(orientation|rotation)\.w")


class Export(NamedTuple):
    """A recognised export: its table, and the mapping of each body's pose."""

    header: Header
    bodies: dict[str, dict[str, Any]]


def _motive(path: Path, rows: list[list[str]], delimiter: str, start: int) -> Export:
    facts = dict(zip(map(key_of, rows[start][::2]), rows[start][1::2], strict=False))
    last = next((n for n, row in enumerate(rows) if row[:1] and key_of(row[0]) == "frame"), 0)
    labelled = {key_of(row[1]): row for row in rows[start + 1 : last] if len(row) > 1}
    unit = MOTIVE_UNITS.get(facts.get("length_units", "").strip().lower())
    if not labelled.keys() >= {"type", "name"} or not unit:
        raise InputError(f"{path} lacks some of Motive's header; export it again, with the header.")
    if facts.get("rotation_type", "").strip().lower() != "quaternion":
        raise InputError(f"{path} has Euler angles; export it with the rotation type Quaternion.")
    quantities = next(row for row in reversed(rows[:last]) if any(row))
    columns = list(
        zip_longest(labelled["type"], labelled["name"], quantities, rows[last], fillvalue="")
    )[2:]
    headings = [*rows[last][:2], *(" ".join(column[1:]).strip() for column in columns)]
    names = [name for kind, name, *_ in columns if key_of(kind) == "rigid_body"]
    bodies = {
        name: {"time": headings[1], "frame": "y-up"}
        | {axis: {"field": f"{name} Position {axis.upper()}", "unit": unit} for axis in "xyz"}
        | {f"q{part}": f"{name} Rotation {part.upper()}" for part in "xyzw"}
        for name in names
    }
    return Export(Header(last, delimiter, headings), bodies)


def _vicon(path: Path, rows: list[list[str]], delimiter: str, start: int) -> Export:
    try:
        (rate, *_), objects, parts = [row for row in rows[start + 1 :] if any(row)][:3]
        period_s = 1 / parse_cell(rate, decimal_mark([rate]) or ".")
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{path} lacks Vicon's rate and headings; export it again.") from None
    if any("euler" in name.lower() for name in objects):
        raise InputError(f"{path} has Euler angles; export helical angles or quaternions.")
    # An object is named only above its first column, as "Global Angle subject:segment".
    names, last = [], ""
    for title in [*objects, *[""] * len(parts)][: len(parts)]:
        last = title.partition(":")[2].strip() or title.strip() or last
        names.append(last)
    headings = [f"{name} {part.strip()}".strip() for name, part in zip(names, parts, strict=False)]
    keys, bodies = set(map(key_of, headings)), {}
    for name in filter(None, names):
        turn = {f"r{axis}": f"{name} R{axis.upper()}" for axis in "xyz"}
        if key_of(f"{name} RW") in keys:
            turn = {f"q{part}": f"{name} R{part.upper()}" for part in "xyzw"}
        clock = {"field": headings[0], "scale": period_s, "offset_s": -period_s}
        bodies[name] = {"time": clock, **{a: f"{name} T{a.upper()}" for a in "xyz"}, **turn}
    return Export(Header(rows.index(parts), delimiter, headings, ends_at_title=True), bodies)


def _rostopic(rows: list[list[str]], delimiter: str, start: int) -> Export:
    keys, bodies = list(map(key_of, rows[start])), {}
    first = dict(zip(keys, next((row for row in rows[start + 1 :] if any(row)), []), strict=False))
    # The header's stamp is when the pose was measured; %time is when it arrived.
    stamped = first.get("field.header.stamp", "").strip(" 0.,")
    clock = {"field": "field.header.stamp" if stamped else "%time", "unit": "ns"}
    for match in filter(None, map(ROSTOPIC_TURN.fullmatch, keys)):
        prefix, turn = match.groups()
        place = prefix + ("position" if turn == "orientation" else "translation")
        bodies[prefix.rstrip(".")] = (
            {"time": clock}
            | {f"q{part}": f"{prefix}{turn}.{part}" for part in "xyzw"}
            | {axis: f"{place}.{axis}" for axis in "xyz" if f"{place}.x" in keys}
        )
    return Export(Header(start, delimiter, rows[start]), bodies)


def recognise(path: Path, lines: Sequence[str]) -> Export | None:
    """Return the export that these lines are, if they are one."""
    head = lines[:MAX_TITLE_LINES]
    # Commas come last, since they may mark decimals.
    delimiter = next((mark for mark in "\t;" if sum(mark in line for line in head[:12]) > 2), ",")
    rows = [split_line(line, delimiter) for line in head]
    for start, row in enumerate(rows[:10]):
        first, second = map(key_of, [*row, "", ""][:2])
        if first == "format_version":
            return _motive(path, rows, delimiter, start)
        if first == "objects" and not second:
            return _vicon(path, rows, delimiter, start)
        if first == "time" and second.startswith("field"):
            return _rostopic(rows, delimiter, start)
    return None
