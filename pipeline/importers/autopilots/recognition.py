"""Tells which autopilot wrote a file, by its format or, for a table, by its headings."""

from pathlib import Path
from typing import TYPE_CHECKING, cast

from flight.errors import InputError
from pipeline.importers.autopilots.common import ARDUPILOT, BuiltinMapping, Fields, Topics
from pipeline.importers.autopilots.crazyflie import WHAT_TO_LOG, crazyflie_mapping
from pipeline.importers.autopilots.mavros import mavros_mapping
from pipeline.importers.autopilots.px4 import exported_px4_mapping, px4_mapping
from pipeline.importers.readers.formats import MICRO_SD, OpenedFile
from pipeline.importers.readers.source import BLACKBOX_LOG, UnusableLog

if TYPE_CHECKING:
    from pipeline.importers.readers.bag import BagSource
    from pipeline.importers.readers.dataflash import DataFlashSource
    from pipeline.importers.readers.tlog import TlogSource
    from pipeline.importers.readers.ulog import UlogSource

ARDUPILOT_FIELDS = ("DesRoll", "DesPitch", "Roll", "Pitch", "Yaw")
BLACKBOX_FIELDS = ("loopIteration", "axisP[0]", "gyroADC[0]")


def _exported_ardupilot_mapping(topics: Topics) -> BuiltinMapping | None:
    """Return the mapping of a table that holds ArduPilot's ATT, if this is one."""
    if "" not in topics.tables:
        return None
    fields = Fields(topics.tables[""], "ATT", "ANG")
    named = {name: field for name in ARDUPILOT_FIELDS if (field := fields.get(name))}
    if not named.keys() >= {"DesRoll", "DesPitch", "Roll", "Pitch"}:
        return None
    if not (found := fields.clock(topics)):
        return None
    # Imported here because it loads pymavlink.
    from pipeline.importers.autopilots.ardupilot import attitude_sections, shaped_note

    clock, clock_note = found
    note = (
        "It has ArduPilot's columns, so DesRoll and DesPitch are mapped to Roll and Pitch. The "
        f"table does not say what flew, or in which modes; its DataFlash log does.{clock_note}"
    )
    command, response = attitude_sections(clock, named)
    return BuiltinMapping(
        ARDUPILOT, {"command": command, "response": response}, [note, shaped_note({})]
    )


def _is_blackbox_table(topics: Topics) -> bool:
    """Whether a table is a decoded Blackbox log without an attitude. INAV's have one."""
    if "" not in topics.tables:
        return False
    fields = Fields(topics.tables[""])
    found = [name for name in BLACKBOX_FIELDS if fields.get(name)]
    return len(found) > 1 and fields.get("attitude[0]") is None


def autopilot_mapping(
    path: Path, opened: OpenedFile, commands: OpenedFile | None = None
) -> BuiltinMapping | None:
    """Return the built-in mapping of an autopilot's log, or None for any other file.

    Raises:
        UnusableLog: The file is recognised, but holds no usable flight of a multirotor.
        InputError: It is an autopilot's own log, and lacks what the mapping needs.
    """
    # The modules that load pymavlink are imported only for its formats.
    if opened.kind == ".bin":
        from pipeline.importers.autopilots.ardupilot import ardupilot_mapping

        return ardupilot_mapping(path, cast("DataFlashSource", opened.source))
    if opened.kind == ".tlog":
        from pipeline.importers.autopilots.mavlink import mavlink_mapping

        return mavlink_mapping(path, cast("TlogSource", opened.source))
    topics = Topics(opened.source)
    if opened.kind == ".ulg":
        return px4_mapping(path, topics, cast("UlogSource", opened.source).parameters)
    if opened.kind == ".bag":
        bag = cast("BagSource", opened.source)
        return px4_mapping(path, topics, {}) or mavros_mapping(path, bag, topics)
    if _is_blackbox_table(topics):
        raise UnusableLog(f"{path} is {BLACKBOX_LOG}")
    of_commands = Topics(commands.source) if commands else topics
    builtin = (
        crazyflie_mapping(path, topics, of_commands)
        or _exported_ardupilot_mapping(topics)
        or exported_px4_mapping(path, topics, of_commands)
    )
    if builtin is None and opened.kind == MICRO_SD:
        raise InputError(
            f"{path} is a Crazyflie's log without a target and an attitude. {WHAT_TO_LOG}"
        )
    return builtin
