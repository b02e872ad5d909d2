"""Which kinds of vehicle a log can be of, as far as it says so itself."""

import json
import re

from flight.log.schema import LogMetadata

BEBOP, ANAFI, PX4, ARDUCOPTER, CRAZYFLIE = "Bebop", "ANAFI", "PX4", "ArduCopter", "Crazyflie"
AUTOPILOTS = (PX4, ARDUCOPTER)
KINDS_BY_VEHICLE = {"bebop": (BEBOP,), "anafi": (ANAFI,), "mavlink": AUTOPILOTS}
# What an import's mapping and notes hold, in lower case. The first mark that is found decides.
MARKS = {
    "vehicle_attitude": (PX4,),
    "ardupilot": (ARDUCOPTER,),
    "desroll": (ARDUCOPTER,),
    "despitch": (ARDUCOPTER,),
    "mavros": AUTOPILOTS,
    "mavlink": AUTOPILOTS,
    "crazyflie": (CRAZYFLIE,),
    "stateestimate.": (CRAZYFLIE,),
    "bebop": (BEBOP,),
    "anafi": (ANAFI,),
}
# By the `autopilot` of a mapping, which comes before any mark.
KINDS = {
    "PX4": (PX4,),
    "ArduPilot": (ARDUCOPTER,),
    "Crazyflie": (CRAZYFLIE,),
    "MAVLink": AUTOPILOTS,
}
# The topics in which a sender logs its own commands. An autopilot times all others, after the link.
TIMED_BY_THE_SENDER = re.compile(r"^SET_|/in(/|$)|/setpoint_(?!raw/target_)")
# For a mapping that names no autopilot, the topics that are known to be timed on board.
ONBOARD_TARGETS = ("vehicle_attitude_setpoint", "ATTITUDE_TARGET", "target_attitude", "ATT", "ANG")


def has_onboard_command(metadata: LogMetadata) -> bool:
    """Whether the log's command was timed inside the autopilot."""
    mapping = metadata.source.mapping if metadata.source else {}
    topic = str(mapping.get("command", {}).get("topic"))
    if mapping.get("autopilot"):
        return not TIMED_BY_THE_SENDER.search(topic)
    return topic.rpartition("/")[2] in ONBOARD_TARGETS


def kinds_of(metadata: LogMetadata) -> tuple[str, ...]:
    """Return the kinds that are possible, or nothing if the log does not tell."""
    config, source = metadata.config, metadata.source
    if autopilot := config.get("drone_autopilot"):
        return (str(autopilot),)
    if source is None:
        return KINDS_BY_VEHICLE.get(str(config.get("vehicle")), ())
    if kinds := KINDS.get(source.mapping.get("autopilot", "")):
        return kinds
    text = json.dumps([source.mapping, source.notes[:2]]).lower()
    return next((kinds for mark, kinds in MARKS.items() if mark in text), ())
