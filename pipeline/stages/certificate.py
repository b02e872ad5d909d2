"""The certificate as a run stores it in certificate.json, and the vehicle that it is valid for.

A certificate is an upper bound on the vehicle's gain γ, with the evidence behind it. It names no
controller, since the small-gain condition L·γ < 1 [Khalil2002] can be checked against it for any
Lipschitz constant L. That condition concerns the acceleration loop only, and not the task's outer
loop. The take-off gate reads the certificate, and checks that it is of the vehicle to fly.
"""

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

BEBOP, ANAFI, PX4, ARDUCOPTER, CRAZYFLIE = "Bebop", "ANAFI", "PX4", "ArduCopter", "Crazyflie"
AUTOPILOTS = (PX4, ARDUCOPTER)
KINDS_BY_VEHICLE = {"bebop": (BEBOP,), "anafi": (ANAFI,), "mavlink": AUTOPILOTS}
# Lower-case words to look for in an import's mapping and notes. The first one found decides.
KINDS_BY_KEYWORD = {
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
# By the key `autopilot` of a mapping, which takes precedence over the keywords.
KINDS_BY_AUTOPILOT = {
    "PX4": (PX4,),
    "ArduPilot": (ARDUCOPTER,),
    "Crazyflie": (CRAZYFLIE,),
    "MAVLink": AUTOPILOTS,
}
# The topics in which a sender logs its own commands. An autopilot times all others, after the link.
SENDER_TOPICS = re.compile(r"^SET_|/in(/|$)|/setpoint_(?!raw/target_)")
# For a mapping that names no autopilot, the topics that are known to be timed on board.
ONBOARD_TARGETS = ("vehicle_attitude_setpoint", "ATTITUDE_TARGET", "target_attitude", "ATT", "ANG")

FILE_NAME = "certificate.json"
# Raise it when the analysis gains a check: a certificate of another version is then recomputed.
FORMAT_VERSION = 2
VERDICT_TAG = "lipflight.certificate"
# That tag holds this value, or else the reason for the refusal.
CERTIFIED = "certified"
# On a certified run: why its certificate is a weak one, in a few words.
CAUTION_TAG = "lipflight.caution"
# A heading error of this size or more gets a warning. Chosen by judgement.
NOTABLE_HEADING_DEG = 10.0
DRONE_PREFIX = "drone_"
PARROT_KEYS = ("max_tilt_deg", "max_tilt_rate_deg_s", "banked_turn")
AUTOPILOT_KEYS = ("autopilot", "attitude_gains")


def has_onboard_command(metadata: LogMetadata) -> bool:
    """Whether the log's command was timed inside the autopilot, and so lacks the link's delay."""
    mapping = metadata.source.mapping if metadata.source else {}
    topic = str(mapping.get("command", {}).get("topic"))
    if mapping.get("autopilot"):
        return not SENDER_TOPICS.search(topic)
    return topic.rpartition("/")[2] in ONBOARD_TARGETS


def kinds_of(metadata: LogMetadata) -> tuple[str, ...]:
    """Return the kinds of vehicle that a log can be of, or () if its metadata does not tell."""
    config, source = metadata.config, metadata.source
    if autopilot := config.get("drone_autopilot"):
        return (str(autopilot),)
    if source is None:
        return KINDS_BY_VEHICLE.get(str(config.get("vehicle")), ())
    if kinds := KINDS_BY_AUTOPILOT.get(source.mapping.get("autopilot", "")):
        return kinds
    text = json.dumps([source.mapping, source.notes[:2]]).lower()
    return next((kinds for keyword, kinds in KINDS_BY_KEYWORD.items() if keyword in text), ())


class _Record(BaseModel):
    """The base of a certificate's parts, which are immutable and hold only finite numbers."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class AxisBound(_Record):
    """The bound on one axis's own gain, and the excited band that the bound rests on."""

    gamma_upper: float = Field(gt=0)
    band_hz: tuple[float, float]


class Evidence(_Record):
    """What the flight showed besides γ. A field is None if the flight could not show it."""

    audit_passed: bool | None
    heading_error_deg: float | None
    coupling: float | None
    cross_upper: float | None
    """A bound on the gain from one axis's command to the other axis."""


class Drone(_Record):
    """The identity and the settings that a vehicle reported. An unknown one is None."""

    model: str | None = None
    """The model of a Parrot drone. It is stored only if it is known."""
    serial_sha256: str | None = None
    firmware: str | None = None
    max_tilt_deg: float | None = None
    max_tilt_rate_deg_s: float | None = None
    banked_turn: bool | None = None
    autopilot: str | None = None
    attitude_gains: tuple[tuple[str, float], ...] | None = None
    """An autopilot's parameters as (name, value). They are stored as a mapping."""

    @field_validator("attitude_gains", mode="before")
    @classmethod
    def _as_pairs(cls, gains: Any) -> Any:
        return sorted(gains.items()) if isinstance(gains, Mapping) else gains

    @model_serializer(mode="wrap")
    def _applicable_fields(self, serialise: SerializerFunctionWrapHandler) -> Any:
        values = serialise(self) | {"attitude_gains": dict(self.attitude_gains or ()) or None}
        if self.model is None:
            del values["model"]
        return {key: value for key, value in values.items() if self.has(key)}

    def has(self, key: str) -> bool:
        """Whether a key applies to this kind of vehicle: a Parrot drone or an autopilot."""
        return key not in (PARROT_KEYS if self.autopilot else AUTOPILOT_KEYS)

    @classmethod
    def reported_in(cls, status: Mapping[str, Any]) -> Self:
        """Return the drone that a link's status describes."""
        values = {key: status.get(key) for key in cls.model_fields}
        # The drone keeps its numbers in single precision.
        return cls(**{k: round(v, 2) if isinstance(v, float) else v for k, v in values.items()})

    @classmethod
    def logged_in(cls, config: Mapping[str, Any]) -> Self:
        """Return the drone that a log's config describes."""
        return cls(**{key: config.get(DRONE_PREFIX + key) for key in cls.model_fields})

    def as_config(self) -> dict[str, object]:
        """Return the fields as entries of a log's config."""
        return {DRONE_PREFIX + key: value for key, value in self.model_dump().items()}


class Source(_Record):
    """The flights from which a certificate was computed."""

    origin: LogOrigin
    log_sha256: tuple[str, ...]
    drones: tuple[Drone, ...] = ()
    """One for each flight, unless none of them names its drone."""
    kinds: tuple[str, ...] = ()
    """The kinds of vehicle that the flights can be of; empty if the logs do not tell."""

    @model_serializer(mode="wrap")
    def _without_what_is_unknown(self, serialise: SerializerFunctionWrapHandler) -> Any:
        values = serialise(self)
        return {k: v for k, v in values.items() if v or k not in ("drones", "kinds")}


class Certificate(_Record):
    """`gamma_upper` bounds the gain of all `axes` together. With a `refusal`, it is not valid."""

    format_version: int = FORMAT_VERSION
    gamma_upper: float | None = Field(gt=0)
    axes: dict[str, AxisBound]
    evidence: Evidence
    source: Source
    refusal: Refusal | None
