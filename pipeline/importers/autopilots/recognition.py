"""Tells which autopilot wrote a file."""

from pathlib import Path
from typing import TYPE_CHECKING, cast

from flight.errors import InputError
from pipeline.importers.autopilots.crazyflie import WHAT_TO_LOG, crazyflie_standard
from pipeline.importers.autopilots.mavros import mavros_standard
from pipeline.importers.autopilots.px4 import exported_px4_standard, px4_standard
from pipeline.importers.autopilots.standard import Standard, Topics
from pipeline.importers.autopilots.tables import (
    exported_ardupilot_standard,
    is_blackbox_table,
)
from pipeline.importers.readers.formats import MICRO_SD, Opened
from pipeline.importers.readers.source import BLACKBOX_LOG, Unusable

if TYPE_CHECKING:
    from pipeline.importers.readers.bag import BagSource
    from pipeline.importers.readers.dataflash import DataFlashSource
    from pipeline.importers.readers.tlog import TlogSource
    from pipeline.importers.readers.ulog import UlogSource


def standard_of(path: Path, opened: Opened, commands: Opened | None = None) -> Standard | None:
    """Return the autopilot's mapping, if the file is an autopilot's.

    Raises:
        Unusable: The file is known, and is not a multirotor's flight that can be used.
        InputError: It is an autopilot's own log, and lacks what the mapping needs.
    """
    # The modules that load pymavlink are imported only for its formats.
    if opened.kind == ".bin":
        from pipeline.importers.autopilots.ardupilot import ardupilot_standard

        return ardupilot_standard(path, cast("DataFlashSource", opened.source))
    if opened.kind == ".tlog":
        from pipeline.importers.autopilots.mavlink import mavlink_standard

        return mavlink_standard(path, cast("TlogSource", opened.source))
    topics = Topics(opened.source)
    if opened.kind == ".ulg":
        return px4_standard(path, topics, cast("UlogSource", opened.source).parameters)
    if opened.kind == ".bag":
        bag = cast("BagSource", opened.source)
        return px4_standard(path, topics, {}) or mavros_standard(path, bag, topics)
    if is_blackbox_table(topics):
        raise Unusable(f"{path} is {BLACKBOX_LOG}")
    of_commands = Topics(commands.source) if commands else topics
    standard = (
        crazyflie_standard(path, topics, of_commands)
        or exported_ardupilot_standard(topics)
        or exported_px4_standard(path, topics, of_commands)
    )
    if standard is None and opened.kind == MICRO_SD:
        raise InputError(
            f"{path} is a Crazyflie's log without a target and an attitude. {WHAT_TO_LOG}"
        )
    return standard
