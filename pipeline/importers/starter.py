"""Lists a file, and guesses a mapping for the user to correct."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from flight.errors import InputError
from pipeline.importers.readers.formats import Opened
from pipeline.importers.readers.headings import key_of
from pipeline.importers.readers.source import Table

COMMAND = re.compile(r"cmd|command|setpoint|(^|[_./])(sp|des|desired|input|ref)s?([_./]|$)")
CLOCKS = ("header.stamp$", "^t$", "time", "stamp")
# The first group that is there in full wins.
GROUPS: Sequence[dict[str, str]] = (
    {f"q{part}": rf"(orientation|rotation|quat\w*|(^|_)q)[._]?{part}$" for part in "xyzw"},
    {"roll": r"(roll|phi)(_deg|_rad)?$", "pitch": r"(pitch|theta)(_deg|_rad)?$"},
    {axis: rf"(^|[._])(a|acc\w*)[._]?{axis[1]}$" for axis in ("ax", "ay")},
    {"pitch": r"linear\.x$", "roll": r"linear\.y$"},
    {"ax": r"(^|[._])(a|acc\w*)[._]?x$"},
    {"pitch": r"(pitch|theta)(_deg|_rad)?$"},
)
POSITIONS = {axis: rf"(^|(pos\w*|translation)[._]){axis}$" for axis in "xyz"}
ADVICE = """\
# A guess from the names alone. Check every line, and replace each FILL_IN.
# A signal is a field, or {field: NAME, unit: deg, scale: 10}: field x scale, in that unit.
# With z up, +pitch flies forward and +roll flies right. A stick needs its full tilt as its scale,
# negative for linear.y. Add `frame: z-down` or `frame: y-up` to a section that is not z-up.
"""


def _pick(patterns: dict[str, str], fields: Sequence[str]) -> dict[str, str]:
    found = {
        name: next((field for field in fields if re.search(pattern, key_of(field))), "")
        for name, pattern in patterns.items()
    }
    return found if all(found.values()) else {}


def _guesses(tables: Sequence[Table], for_command: bool) -> Iterator[dict[str, Any]]:
    for group in GROUPS:
        for table in sorted(tables, key=lambda table: -(table.rows or 0)):
            fields = [
                field
                for field in table.fields
                if bool(COMMAND.search(f"{table.topic or ''}/{key_of(field)}")) == for_command
            ]
            if signals := _pick(group, fields):
                clock = next(filter(None, (_pick({"time": c}, table.fields) for c in CLOCKS)), {})
                if "linear" in group.get("pitch", ""):
                    stick = {"unit": "deg", "scale": "FILL_IN"}
                    signals = {n: {"field": f, **stick} for n, f in signals.items()}  # type: ignore[misc]
                more = {} if for_command else _pick(POSITIONS, fields)
                if "roll" in signals and not for_command:
                    more |= _pick({"yaw": r"(yaw|psi)(_deg|_rad)?$"}, fields)
                topic = {"topic": table.topic} if table.topic else {}
                yield topic | (clock or {"time": "FILL_IN"}) | signals | more


def starter_mapping(opened: Opened, tables: Sequence[Table]) -> str:
    """Return a mapping's text."""
    keys = ["time", "roll", "pitch"]
    blank = dict.fromkeys(keys if opened.is_table else ["topic", *keys], "FILL_IN")
    content = {
        "command": next(_guesses(tables, True), dict(blank)),
        "response": next(_guesses(tables, False), dict(blank)),
    }
    if opened.bodies:
        content["response"] = next(iter(opened.bodies.values()))
    if opened.standard_mapping:
        with suppress(InputError):
            content = opened.standard_mapping()
    return ADVICE + yaml.safe_dump(content, sort_keys=False, allow_unicode=True)


def listing(path: Path, opened: Opened, tables: Sequence[Table]) -> list[str]:
    """Return lines that name every topic and field."""
    lines = []
    for table in tables:
        count = "" if table.rows is None else f" ({table.rows} rows)"
        lines.append(f"{table.topic or path.name}{count}")
        fields = ", ".join(filter(None, table.fields))
        lines += textwrap.wrap(fields, 100, initial_indent="    ", subsequent_indent="    ")
    return [*lines, f"Bodies: {', '.join(opened.bodies)}"] if opened.bodies else lines
