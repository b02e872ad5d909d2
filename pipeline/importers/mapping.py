"""Mappings: where a file keeps the command and the response, and in which units and frame.

A mapping is YAML with one section for each stream. docs/mappings.md explains its keys.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from flight.conventions import GRAVITY_M_S2
from flight.errors import InputError
from flight.settings import Settings
from pipeline.importers.readers.cells import key_of
from pipeline.importers.readers.source import SECONDS_PER_UNIT, Table, matching_topics
from pipeline.options.config import read_yaml, validate

# --------------------------------------------------------------------------------------------------
# The schema of a mapping
# --------------------------------------------------------------------------------------------------

# The placeholder that --inspect writes for a value that the user must fill in.
PLACEHOLDER = "FILL_IN"
POSITION, EULER = ("x", "y", "z"), ("roll", "pitch", "yaw")
QUATERNION, ACCELERATION = ("qx", "qy", "qz", "qw"), ("ax", "ay")
ROTATION_VECTOR = ("rx", "ry", "rz")
ATTITUDE = EULER + QUATERNION + ROTATION_VECTOR
# The horizontal acceleration for one SI unit of each quantity, at small tilts.
ACCELERATION_PER_UNIT = {"ax": 1.0, "ay": 1.0, "roll": GRAVITY_M_S2, "pitch": GRAVITY_M_S2}

# Factors to SI. The first unit is the default.
UNITS: dict[tuple[str, ...], dict[str, float]] = {
    ("time",): SECONDS_PER_UNIT,
    POSITION: {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    EULER + ROTATION_VECTOR: {"rad": 1.0, "deg": math.pi / 180},
    ACCELERATION: {"m/s^2": 1.0, "g": GRAVITY_M_S2, "cm/s^2": 1e-2, "mm/s^2": 1e-3},
    (*QUATERNION, "landed", "uncommanded", "forward_flight"): {"1": 1.0},
}


def units_of(quantity: str) -> dict[str, float]:
    """Return the units that a quantity can have, with their factors to SI."""
    return next(units for quantities, units in UNITS.items() if quantity in quantities)


class Signal(Settings):
    """value = (field − zero) × scale, in `unit`. A bare name or column number is the field."""

    field: str
    unit: str | None = None
    scale: float = 1.0
    zero: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, str) else value

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("a scale of zero would erase the signal")
        return scale


class Clock(Signal):
    """A time field, which holds stamps or the length of each step."""

    kind: Literal["stamps", "durations"] = "stamps"
    offset_s: float = 0.0


class Flag(Signal):
    """A field that is read as true above zero or, if `at_least` is given, from that value up."""

    at_least: float | None = None


class Stream(Settings):
    """Signals that share a clock and a frame."""

    topic: str | None = None
    time: Clock
    frame: Literal["z-up", "z-down", "y-up"] = "z-up"

    @property
    def signals(self) -> dict[str, Signal]:
        """The mapped signals by quantity, the time among them."""
        return {name: value for name, value in self if isinstance(value, Signal)}

    def has(self, quantities: tuple[str, ...]) -> bool:
        """Whether any of the quantities is mapped."""
        return not self.signals.keys().isdisjoint(quantities)

    @model_validator(mode="after")
    def _known_units(self) -> Self:
        for quantity, signal in self.signals.items():
            if signal.unit is not None and signal.unit not in units_of(quantity):
                valid = ", ".join(units_of(quantity))
                raise ValueError(f"the unit of {quantity} must be one of {valid}")
        if self.frame == "y-up" and self.has(EULER + ACCELERATION):
            raise ValueError("the frame y-up takes only a position and a quaternion")
        for group in (QUATERNION, ROTATION_VECTOR):
            if self.has(group) and not self.signals.keys() >= set(group):
                raise ValueError(f"give all of {', '.join(group)}, or none")
        if len(self.signals) < 2:
            raise ValueError("give a signal besides the time")
        return self


class Motion(Stream):
    """Accelerations, or an attitude."""

    acceleration_frame: Literal["heading", "world"] = "heading"
    ax: Signal | None = None
    ay: Signal | None = None
    roll: Signal | None = None
    pitch: Signal | None = None
    yaw: Signal | None = None
    qx: Signal | None = None
    qy: Signal | None = None
    qz: Signal | None = None
    qw: Signal | None = None

    @model_validator(mode="after")
    def _one_attitude(self) -> Self:
        if sum(map(self.has, (EULER, QUATERNION, ROTATION_VECTOR))) > 1:
            raise ValueError("give one of a quaternion, Euler angles and a rotation vector")
        if self.acceleration_frame == "world" and not (self.ax and self.ay):
            raise ValueError("acceleration_frame 'world' needs both ax and ay")
        return self


class Command(Motion):
    """The vehicle's input: accelerations, or a tilt.

    Attributes:
        idle_when_zero: The vehicle hovers by itself while the command is exactly zero.
        sampled: The rows are samples of a command that also changed between them.
        shaped: It is an autopilot's target after input shaping (smoothing).
        full_stick_deg: The tilt at full stick, if roll and pitch are sticks from −1 to 1.
    """

    idle_when_zero: bool = False
    sampled: bool = False
    shaped: bool = False
    full_stick_deg: float | None = Field(None, gt=0, lt=90)

    @model_validator(mode="after")
    def _one_kind_of_command(self) -> Self:
        if self.has(ACCELERATION) == self.has(EULER[:2] + QUATERNION):
            raise ValueError("give either ax and ay, roll and pitch, or a quaternion")
        sticks = [signal for signal in (self.roll, self.pitch) if signal]
        if self.full_stick_deg and (not sticks or any(stick.unit for stick in sticks)):
            raise ValueError("full_stick_deg needs roll and pitch as sticks, without a unit")
        return self


class Response(Motion):
    """What was measured: accelerations, an attitude, a position, or several of these."""

    x: Signal | None = None
    y: Signal | None = None
    z: Signal | None = None
    rx: Signal | None = None
    ry: Signal | None = None
    rz: Signal | None = None
    nose_deg: float = 0.0

    @property
    def acceleration_source(self) -> Literal["field", "tilt", "position"]:
        """The most direct measurement of acceleration that is mapped."""
        if self.has(ACCELERATION):
            return "field"
        return "tilt" if self.has(tuple(set(ATTITUDE) - {"yaw"})) else "position"

    @model_validator(mode="after")
    def _has_measurement(self) -> Self:
        if self.has(POSITION) and not (self.x and self.y and self.z):
            raise ValueError("give all of x, y, z, or none")
        if self.signals.keys() <= {"time", "yaw"}:
            raise ValueError("give an acceleration, an attitude or a position")
        if self.nose_deg and not (self.qw or self.rx or (self.roll and self.pitch)):
            raise ValueError("nose_deg needs a whole attitude")
        return self


class AuxiliaryStream(Stream):
    """A stream besides the command and the response. If `optional`, a file may lack it."""

    optional: bool = False


class Position(AuxiliaryStream):
    """A position, or a height alone, that has a topic or a clock of its own."""

    x: Signal | None = None
    y: Signal | None = None
    z: Signal

    @model_validator(mode="after")
    def _complete_position(self) -> Self:
        if bool(self.x) != bool(self.y) or (self.frame == "y-up" and not self.x):
            raise ValueError("give all of x, y, z, or a height z alone")
        return self


class Reference(AuxiliaryStream):
    """Signals that depend on no measurement: an added excitation, or a target position.

    They serve as instrumental variables when the flight was under feedback.
    """

    ax: Signal | None = None
    ay: Signal | None = None
    x: Signal | None = None
    y: Signal | None = None

    @model_validator(mode="after")
    def _not_y_up(self) -> Self:
        if self.frame == "y-up":
            raise ValueError("map y to the field of z with a scale of -1, in place of y-up")
        return self


class Status(AuxiliaryStream):
    """The autopilot's land detector."""

    landed: Flag


class Mode(AuxiliaryStream):
    """Flags for when the autopilot did not follow the command, or flew on its wings."""

    uncommanded: Flag | None = None
    forward_flight: Flag | None = None


class ImportMapping(Settings):
    """A whole mapping file."""

    description: str = ""
    note: str = ""
    autopilot: Literal["PX4", "ArduPilot", "Crazyflie", "MAVLink"] | None = None
    """The autopilot that defines these fields. If given, their signs and units are trusted."""
    command: Command
    response: Response
    position: Position | None = None
    reference: Reference | None = None
    status: Status | None = None
    mode: Mode | None = None

    @property
    def sections(self) -> dict[str, Stream]:
        """The streams by name."""
        return {name: value for name, value in self if isinstance(value, Stream)}

    @model_validator(mode="after")
    def _heading_is_known(self) -> Self:
        frames = (self.command.acceleration_frame, self.response.acceleration_frame)
        if "world" in frames and not self.response.has(("yaw", "qw", "rx")):
            raise ValueError("acceleration_frame 'world' needs the response's yaw or quaternion")
        return self


# --------------------------------------------------------------------------------------------------
# Shipped mappings
# --------------------------------------------------------------------------------------------------

SHIPPED_FOLDER = Path(__file__).parent / "mappings"
# If a file fits several, these are tried first: their attitude has the higher rate or accuracy.
PREFERRED_MAPPINGS = ("bebop-mocap-bag", "mavros-rpyt-bag", "mavros-attitude-bag")
# A word that some topic must contain. This mapping would otherwise fit any cmd_vel, which on most
# vehicles is a velocity and not a stick.
REQUIRED_TOPIC_WORD = {"bebop-autonomy-bag": "bebop"}


def shipped_paths() -> dict[str, Path]:
    """Return the file of each shipped mapping by its name, in the order of preference."""
    paths = sorted(
        SHIPPED_FOLDER.glob("*.yaml"), key=lambda p: (p.stem not in PREFERRED_MAPPINGS, p.stem)
    )
    return {path.stem: path for path in paths}


def shipped_name(name_or_path: str) -> str | None:
    """Return the shipped mapping that --map names, if it names one."""
    name = name_or_path.replace("_", "-")
    return next((known for known in (name, f"{name}-bag") if known in shipped_paths()), None)


def read_mapping(name_or_path: str) -> tuple[dict[str, Any], str]:
    """Return the content and the path of a mapping, given a shipped name or a YAML file."""
    name = shipped_name(name_or_path)
    path = shipped_paths()[name] if name else Path(name_or_path).expanduser()
    if not path.suffix and not path.is_file():
        names = ", ".join(sorted(shipped_paths()))
        raise InputError(
            f"There is no mapping {name_or_path!r}; give a YAML file or one of {names}."
        )
    return read_yaml(path), str(path)


def has_stream(tables: Sequence[Table], stream: Stream) -> bool:
    """Whether exactly one topic matches a stream, and has all its fields."""
    by_topic = {table.topic: table for table in tables if table.rows != 0}
    topics = matching_topics(stream.topic, list(filter(None, by_topic))) if stream.topic else [None]
    if len(topics) != 1 or topics[0] not in by_topic:
        return False
    keys = set(map(key_of, by_topic[topics[0]].fields))
    return all(key_of(signal.field) in keys for signal in stream.signals.values())


def fitting_mapping(tables: Sequence[Table]) -> str | None:
    """Return the name of the shipped mapping whose command and response a file has."""
    topics = " ".join(table.topic or "" for table in tables).lower()
    for name in shipped_paths():
        mapping = validate(ImportMapping, *read_mapping(name))
        has_required_word = REQUIRED_TOPIC_WORD.get(name, "") in topics
        if (
            has_required_word
            and has_stream(tables, mapping.command)
            and has_stream(tables, mapping.response)
        ):
            return name
    return None
