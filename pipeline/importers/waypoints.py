"""Reads timed waypoints from a table with the columns t, x and y."""

from pathlib import Path

import numpy as np

from flight.conventions import PERIOD_S, Floats
from flight.errors import InputError, check_readable
from flight.settings import MAX_DURATION_S
from flight.tasks.track import Waypoints
from pipeline.importers.mapping import units_of
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.formats import open_file
from pipeline.importers.readers.source import Column
from pipeline.importers.streams import stated_unit

MAX_BYTES = 100_000_000
QUANTITIES = {"t": "time", "x": "x", "y": "y", "z": "z"}
MAX_HEIGHT_CHANGE_M = 0.01
MAX_VALUE = 1e12


def _in_si(path: Path, name: str, column: Column) -> Floats:
    units, stated = units_of(QUANTITIES[name]), stated_unit(column)
    if stated and stated not in units:
        raise InputError(f"{path} has {name} in {column.unit!r}; use one of {', '.join(units)}.")
    if len(bad := np.flatnonzero(~(np.abs(column.values) < MAX_VALUE))):
        raise InputError(f"{path}: waypoint {bad[0] + 1} has no usable {name}; give it a number.")
    return column.values * units.get(stated, 1.0)


def read_waypoints(path: Path) -> Waypoints:
    """Return the path through a file's waypoints: t in s, and x and y in m in the room's frame."""
    check_readable(path, MAX_BYTES)
    opened = open_file(path, list(QUANTITIES))
    tables = opened.source.contents() if opened.is_table else []
    keys = {key_of(field) for table in tables for field in table.fields}
    if missing := [name for name in "txy" if name not in keys]:
        raise InputError(f"{path} has no column {', '.join(missing)}; waypoints need t, x and y.")
    names = [name for name in QUANTITIES if name in keys]
    columns = zip(names, opened.source.read(None, names), strict=True)
    values = {name: _in_si(path, name, column) for name, column in columns}
    times_s = values["t"]
    if len(times_s) < 2:
        raise InputError(f"{path} has only one waypoint; give at least two.")
    if len(early := np.flatnonzero(np.diff(times_s) <= 0)):
        raise InputError(f"{path}: waypoint {early[0] + 2} is not after the one before; sort by t.")
    if not PERIOD_S <= times_s[-1] - times_s[0] < MAX_DURATION_S:
        raise InputError(
            f"{path} spans {times_s[-1] - times_s[0]:g} s; give t in seconds, over less than "
            f"{MAX_DURATION_S // 3600} hours."
        )
    if "z" in values and np.ptp(values["z"]) > MAX_HEIGHT_CHANGE_M:
        raise InputError(f"{path} changes z, but the vehicle holds --height-m; drop that column.")
    return Waypoints(times_s, values["x"] + 1j * values["y"])
