"""The certificate as a run stores it. It is of the vehicle, and holds for any L below its limit."""

import json
import re
from collections.abc import Mapping
from typing import Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
)

from analysis.results import Refusal
from flight.log.schema import LogMetadata, LogOrigin

# --------------------------------------------------------------------------------------------------
# Which kinds of vehicle a log can be of, as far as it says so itself.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# The certificate
# --------------------------------------------------------------------------------------------------

FILE_NAME = "certificate.json"
# Raise it when the samples get a new check: a certificate of another version is worked out again.
FORMAT_VERSION = 2
VERDICT_TAG = "lipflight.certificate"
# That tag's value, unless it is the reason for a refusal.
CERTIFIED = "certified"
# On a certified run: why its certificate is a weak one, in a few words.
CAUTION_TAG = "lipflight.caution"
# From this heading error on, a reader is warned.
NOTABLE_HEADING_DEG = 10.0
DRONE_PREFIX = "drone_"
PARROT_KEYS = ("max_tilt_deg", "max_tilt_rate_deg_s", "banked_turn")
AUTOPILOT_KEYS = ("autopilot", "attitude_gains")


class Record(BaseModel):
    """Nothing in a certificate changes, or is infinite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class AxisBound(Record):
    """The bound on one axis's own gain, and the frequencies that it rests on."""

    gamma_upper: float = Field(gt=0)
    band_hz: tuple[float, float]


class Evidence(Record):
    """What else the flight showed. None stands for what it could not show."""

    audit_passed: bool | None
    heading_error_deg: float | None
    coupling: float | None
    cross_upper: float | None
    """A bound on the gain from one axis's command to the other axis."""


class Drone(Record):
    """Which vehicle flew, and how it said that it was set. None stands for what is not known."""

    model: str | None = None
    """Of a Parrot drone. It is stored only if it is known."""
    serial_sha256: str | None = None
    firmware: str | None = None
    max_tilt_deg: float | None = None
    max_tilt_rate_deg_s: float | None = None
    banked_turn: bool | None = None
    autopilot: str | None = None
    attitude_gains: tuple[tuple[str, float], ...] | None = None
    """Parameters by name; stored as a mapping."""

    @field_validator("attitude_gains", mode="before")
    @classmethod
    def _as_pairs(cls, gains: Any) -> Any:
        return sorted(gains.items()) if isinstance(gains, Mapping) else gains

    @model_serializer(mode="wrap")
    def _of_its_kind(self, serialise: SerializerFunctionWrapHandler) -> Any:
        values = serialise(self) | {"attitude_gains": dict(self.attitude_gains or ()) or None}
        if self.model is None:
            del values["model"]
        return {key: value for key, value in values.items() if self.has(key)}

    def has(self, key: str) -> bool:
        """Whether this kind of vehicle has such a setting, known or not."""
        return key not in (PARROT_KEYS if self.autopilot else AUTOPILOT_KEYS)

    @classmethod
    def reported_in(cls, status: Mapping[str, Any]) -> Self:
        """Return the drone of a link's status."""
        values = {key: status.get(key) for key in cls.model_fields}
        # The drone keeps its numbers in single precision.
        return cls(**{k: round(v, 2) if isinstance(v, float) else v for k, v in values.items()})

    @classmethod
    def logged_in(cls, config: Mapping[str, Any]) -> Self:
        """Return the drone of a log's config."""
        return cls(**{key: config.get(DRONE_PREFIX + key) for key in cls.model_fields})

    def as_config(self) -> dict[str, object]:
        """Return what a log's config keeps of it."""
        return {DRONE_PREFIX + key: value for key, value in self.model_dump().items()}


class Source(Record):
    """The flights."""

    origin: LogOrigin
    log_sha256: tuple[str, ...]
    drones: tuple[Drone, ...] = ()
    """One for each flight, unless none of them names its drone."""
    kinds: tuple[str, ...] = ()
    """The kinds of vehicle that they can be of, if they tell."""

    @model_serializer(mode="wrap")
    def _without_what_is_unknown(self, serialise: SerializerFunctionWrapHandler) -> Any:
        values = serialise(self)
        return {k: v for k, v in values.items() if v or k not in ("drones", "kinds")}


class Certificate(Record):
    """`gamma_upper` bounds all of `axes` together. It may be flown on only without a `refusal`."""

    format_version: int = FORMAT_VERSION
    gamma_upper: float | None = Field(gt=0)
    axes: dict[str, AxisBound]
    evidence: Evidence
    source: Source
    refusal: Refusal | None
