"""Tables that are known by their headings: exports of ArduPilot, and of a Blackbox log."""

import re

from pipeline.importers.autopilots.standard import ARDUPILOT, Standard, Topics
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.source import Table
from pipeline.importers.streams import unit_of_clock

CLOCKS = ("TimeUS", "TimeMS", "timestamp", "tick", "time", "t")
ARDUPILOT_FIELDS = ("DesRoll", "DesPitch", "Roll", "Pitch", "Yaw")
BLACKBOX_FIELDS = ("loopIteration", "axisP[0]", "gyroADC[0]")


class Fields:
    """A table's fields, under any spelling and behind any of some prefixes."""

    def __init__(self, table: Table, *prefixes: str) -> None:
        self._table, self._prefixes = table, ("", *prefixes)
        self._by_key = {self._key(field): field for field in table.fields}

    @staticmethod
    def _key(field: str) -> str:
        return re.sub(r"[._/]", "", key_of(field))

    def get(self, name: str) -> str | None:
        """Return the field that has a name, if there is one."""
        keys = (self._key(prefix + name) for prefix in self._prefixes)
        return next((self._by_key[key] for key in keys if key in self._by_key), None)

    def clock(self, topics: Topics) -> tuple[dict[str, str], str] | None:
        """Return the clock's signal, and a sentence on its unit unless the file states that."""
        field = next(filter(None, map(self.get, CLOCKS)), None)
        if field is None:
            return None
        (column,) = topics.source.read(self._table.topic, [field])
        unit, evidence = unit_of_clock(field, column)
        note = "" if column.unit else f" The clock {field} is taken to be in {unit}: {evidence}."
        return {"field": field, "unit": unit}, note


def exported_ardupilot_standard(topics: Topics) -> Standard | None:
    """Return the mapping of a table that holds ArduPilot's ATT, if this is one."""
    if "" not in topics.tables:
        return None
    fields = Fields(topics.tables[""], "ATT", "ANG")
    named = {name: field for name in ARDUPILOT_FIELDS if (field := fields.get(name))}
    if not named.keys() >= {"DesRoll", "DesPitch", "Roll", "Pitch"}:
        return None
    if not (found := fields.clock(topics)):
        return None
    # It loads pymavlink.
    from pipeline.importers.autopilots.ardupilot import attitude_sections, shaped_note

    clock, clock_note = found
    note = (
        "It has ArduPilot's columns, so DesRoll and DesPitch are mapped to Roll and Pitch. The "
        f"table does not say what flew, or in which modes; its DataFlash log does.{clock_note}"
    )
    command, response = attitude_sections(clock, named)
    return Standard(ARDUPILOT, {"command": command, "response": response}, [note, shaped_note({})])


def is_blackbox_table(topics: Topics) -> bool:
    """Whether a table is a decoded Blackbox log without an attitude. INAV's have one."""
    if "" not in topics.tables:
        return False
    fields = Fields(topics.tables[""])
    found = [name for name in BLACKBOX_FIELDS if fields.get(name)]
    return len(found) > 1 and fields.get("attitude[0]") is None
