"""A mapping says where a file keeps the command and the response, and in what units."""

import math
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from flight.conventions import GRAVITY_M_S2
from flight.errors import InputError
from flight.settings import Settings
from pipeline.config import read_yaml, validate

SHIPPED_FOLDER = Path(__file__).parent / "mappings"
POSITION, EULER = ("x", "y", "z"), ("roll", "pitch", "yaw")
QUATERNION, ACCELERATION = ("qx", "qy", "qz", "qw"), ("ax", "ay")

# Factors to SI. The first unit is the default.
UNITS: dict[tuple[str, ...], dict[str, float]] = {
    ("time",): {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9},
    POSITION: {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    EULER: {"rad": 1.0, "deg": math.pi / 180},
    ACCELERATION: {"m/s^2": 1.0, "g": GRAVITY_M_S2, "cm/s^2": 1e-2, "mm/s^2": 1e-3},
    QUATERNION: {"1": 1.0},
}


def units_of(quantity: str) -> dict[str, float]:
    """Return the units that a quantity can have, with their factors to SI."""
    return next(units for quantities, units in UNITS.items() if quantity in quantities)


class Signal(Settings):
    """value = field × scale, in `unit`. A bare string is the field."""

    field: str
    unit: str | None = None
    scale: float = 1.0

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


class Stream(Settings):
    """Signals that share a clock and a frame."""

    topic: str | None = None
    time: Clock
    frame: Literal["z-up", "z-down", "y-up"] = "z-up"
    acceleration_frame: Literal["heading", "world"] = "heading"
    ax: Signal | None = None
    ay: Signal | None = None
    roll: Signal | None = None
    pitch: Signal | None = None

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
        if self.acceleration_frame == "world" and not (self.ax and self.ay):
            raise ValueError("acceleration_frame 'world' needs both ax and ay")
        return self


class Command(Stream):
    """What the vehicle was sent: accelerations, or a tilt."""

    idle_when_zero: bool = False

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.has(ACCELERATION) == self.has(EULER):
            raise ValueError("give either ax and ay, or roll and pitch")
        return self


class Response(Stream):
    """What was measured: accelerations, an attitude, a position, or several of these."""

    x: Signal | None = None
    y: Signal | None = None
    z: Signal | None = None
    yaw: Signal | None = None
    qx: Signal | None = None
    qy: Signal | None = None
    qz: Signal | None = None
    qw: Signal | None = None

    @model_validator(mode="after")
    def _whole_groups(self) -> Self:
        for group in (POSITION, QUATERNION):
            if self.has(group) and not self.signals.keys() >= set(group):
                raise ValueError(f"give all of {', '.join(group)}, or none")
        if self.has(QUATERNION) and self.has(EULER):
            raise ValueError("give either a quaternion or Euler angles")
        if not self.has(ACCELERATION + POSITION + QUATERNION + EULER[:2]):
            raise ValueError("give an acceleration, an attitude or a position")
        return self


class ImportMapping(Settings):
    """A whole mapping file."""

    description: str = ""
    command: Command
    response: Response

    @model_validator(mode="after")
    def _heading_is_known(self) -> Self:
        frames = (self.command.acceleration_frame, self.response.acceleration_frame)
        if "world" in frames and not self.response.has(("yaw", "qw")):
            raise ValueError("acceleration_frame 'world' needs the response's yaw or quaternion")
        return self


def plain_mapping(with_y: bool) -> ImportMapping:
    """Return the mapping of a CSV file that has the log's own columns."""
    axes = ACCELERATION[: 1 + with_y]
    return ImportMapping.model_validate(
        {
            "command": {"time": "t"} | {axis: f"cmd_{axis}" for axis in axes},
            "response": {"time": "t"} | {axis: axis for axis in axes},
        }
    )


def shipped_names() -> str:
    """Return the names of the shipped mappings, for a message."""
    return ", ".join(sorted(path.stem for path in SHIPPED_FOLDER.glob("*.yaml")))


def load_mapping(name_or_path: str) -> ImportMapping:
    """Return a shipped mapping by its name, or else the one in a file."""
    shipped = {path.stem: path for path in SHIPPED_FOLDER.glob("*.yaml")}
    path = shipped.get(name_or_path, Path(name_or_path))
    if not path.suffix and not path.is_file():
        raise InputError(
            f"There is no mapping {name_or_path!r}; give a YAML file or one of {shipped_names()}."
        )
    return validate(ImportMapping, read_yaml(path), origin=str(path))
