"""Which kinds of vehicle a log can be of, as far as it says so itself."""

import json

from flight.log.schema import LogMetadata

BEBOP, PX4, ARDUCOPTER, CRAZYFLIE = "Bebop", "PX4", "ArduCopter", "Crazyflie"
AUTOPILOTS = (PX4, ARDUCOPTER)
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
}
# The topics of an autopilot's own attitude target, which comes after the link and its outer loops.
ONBOARD_TARGETS = ("vehicle_attitude_setpoint", "ATTITUDE_TARGET", "ATT", "ANG")


def has_onboard_command(metadata: LogMetadata) -> bool:
    """Whether the log's command is one that arose inside the autopilot."""
    command = metadata.source.mapping.get("command", {}) if metadata.source else {}
    return str(command.get("topic")).rpartition("/")[2] in ONBOARD_TARGETS


def kinds_of(metadata: LogMetadata) -> tuple[str, ...]:
    """Return the kinds that are possible, or nothing if the log does not tell."""
    config, source = metadata.config, metadata.source
    if autopilot := config.get("drone_autopilot"):
        return (str(autopilot),)
    if source is None:
        return {"bebop": (BEBOP,), "mavlink": AUTOPILOTS}.get(str(config.get("vehicle")), ())
    text = json.dumps([source.mapping, source.notes[:2]]).lower()
    return next((kinds for mark, kinds in MARKS.items() if mark in text), ())
