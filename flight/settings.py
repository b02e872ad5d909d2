"""The settings of a controller and of a flight. Each field is a flag and a config key."""

import re
from ipaddress import IPv4Address
from typing import Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)

__all__ = ["ControllerSettings"]

# This module loads no numpy, so that the command line starts quickly.
MAX_DURATION_S = 12 * 3600
CERTIFIED_LAWS = ("lipnet", "hybrid")
BEBOP_PLANTS = ("bebop-lopsided", "bebop2", "bebop-paper")
PARROT_VEHICLES = ("bebop", "anafi")
ROTORPY_PLANTS = ("rotorpy-hummingbird", "rotorpy-crazyflie")
PLANT_NAMES = (*BEBOP_PLANTS, *ROTORPY_PLANTS)
PENDULUM_TASKS = ("pendulum-hover", "pendulum-circle")
TASK_NAMES = ("excite", "track", *PENDULUM_TASKS)
GUARD_KEYS = ("guard", "guard_model")
# The annotations of fields that are on or off.
SWITCH_TYPES = (bool, bool | None)
NETWORK_CONNECTION = re.compile(
    r"(?P<kind>udpin|udpout|udp|tcpin|tcp):(?P<address>[\w.-]+:(?P<port>\d{1,5}))", re.ASCII
)
SERIAL_CONNECTION = re.compile(r"(/[^,]+|COM\d+)(,[1-9]\d{2,7})?", re.ASCII)


def _split_numbers(value: Any, example: str) -> Any:
    """Split a flag's text into as many parts as the example has."""
    parts = value.strip("[]() ").split(",") if isinstance(value, str) else value
    count = example.count(",") + 1
    if not isinstance(parts, list | tuple) or len(parts) != count:
        raise ValueError(f"give {count} numbers, such as {example}")
    return parts


class Settings(BaseModel):
    """The base of all settings: immutable, with finite numbers and no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _no_boolean_as_number(cls, value: Any, info: ValidationInfo) -> Any:
        if (
            isinstance(value, bool)
            and cls.model_fields[str(info.field_name)].annotation not in SWITCH_TYPES
        ):
            raise ValueError("it takes a value, not yes or no")
        return value


class ControllerSettings(Settings):
    """The adaptive controller of both horizontal axes.

    Each field is a flag of `lipflight fly`. Only `delay_s` has a unit.

    Raises:
        ValueError: A value is out of its range, or a key is unknown.

    Examples:
        >>> ControllerSettings(adapt="nnet", learning_rate=0.1).is_bounded
        False
    """

    # L, λ, depth, width and the reference model default to those of the experiments in [Zhou2022].
    # The default delay is a Bebop 2's, from real logs.
    adapt: Literal["lipnet", "hybrid", "linear", "observer", "nnet", "none"] = Field(
        "lipnet",
        description="The paper's LipNet, our hybrid of it and linear terms, linear MRAC, a "
        "disturbance observer, the tanh network, or no adaptation. Only lipnet and hybrid have a "
        "certificate.",
    )
    lipschitz: float = Field(0.8, gt=0, le=1e3, description="The LipNet's Lipschitz constant L.")
    learning_rate: float = Field(0.8, ge=0, le=1e9, description="The learning rate λ.")
    depth: int = Field(3, ge=1, le=10, description="Layers of weights.")
    width: int = Field(20, ge=1, le=128, description="Units in a hidden layer.")
    group_size: int = Field(
        0, ge=0, description="Units that GroupSort sorts together; 0 is a whole layer."
    )
    weight_norm: Literal["free", "fixed"] = Field(
        "free",
        description="If free, the LipNet's raw weights grow and learning slows; fixed stops that.",
    )
    reference: tuple[float, float, float, float] = Field(
        (0.35, 0.65, 0.35, 0.65),
        description="αx,βx,αy,βy of the reference model a[k+1] = β·a[k] + α·u[k].",
    )
    delay_s: float = Field(
        0.08, ge=0, le=1, description="The vehicle's pure delay, in s; it is rounded to 20 ms."
    )
    forward_model: Literal["blr", "none"] = Field(
        "blr",
        description="Predict the error by Bayesian linear regression (BLR), or wait to measure it.",
    )
    window_samples: int = Field(
        100, ge=5, le=10_000, description="The sliding window of the BLR forward model."
    )
    input_gain: Literal["folded", "estimated"] = Field(
        "folded",
        description="The vehicle's input gain H: folded into λ (H = 1), or estimated by the BLR.",
    )
    seed: int = Field(
        0,
        ge=0,
        lt=2**63,
        description="Seeds the initial weights, the excitation and simulated noise.",
    )
    guard: bool | None = Field(
        None, description="Take adaptation out if it does harm; by default on for a real vehicle."
    )
    guard_model: tuple[float, float, float, float] | None = Field(
        None, description="The guard's model: gain, frequency in rad/s, damping, and delay in s."
    )

    @model_serializer(mode="wrap")
    def _without_unset_guard(self, serialise: SerializerFunctionWrapHandler) -> Any:
        values = serialise(self)
        return {k: v for k, v in values.items() if v is not None or k not in GUARD_KEYS}

    @property
    def is_guarded(self) -> bool:
        """Whether the guard is on, and a law adapts. A log without the key had no guard."""
        return bool(self.guard) and self.adapt != "none"

    @property
    def is_bounded(self) -> bool:
        """Whether, at fixed weights, `lipschitz` bounds δu's slope in the measurement."""
        return self.adapt in (*CERTIFIED_LAWS, "none")

    @field_validator("reference", mode="before")
    @classmethod
    def _four_numbers(cls, value: Any) -> Any:
        return _split_numbers(value, "0.35,0.65,0.35,0.65")

    @field_validator("guard_model", mode="before")
    @classmethod
    def _four_numbers_or_none(cls, value: Any) -> Any:
        return value if value is None else _split_numbers(value, "0.95,14,0.7,0.08")

    @field_validator("guard_model")
    @classmethod
    def _guard_model_in_range(cls, model: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if model and not (all(0 < value <= 100 for value in model[:3]) and 0 <= model[3] <= 1):
            raise ValueError("the first three must be in (0, 100], and the delay in [0, 1]")
        return model

    @field_validator("reference")
    @classmethod
    def _stable(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if not all(0 < alpha <= 10 for alpha in value[::2]) or max(map(abs, value[1::2])) >= 1:
            raise ValueError("each α must be in (0, 10], and each β in (-1, 1) for a stable model")
        return value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.group_size and self.width % self.group_size:
            raise ValueError(f"group_size {self.group_size} must divide width {self.width}")
        if self.input_gain == "estimated" and self.forward_model == "none":
            raise ValueError("input_gain 'estimated' needs forward_model 'blr'")
        return self


class WorldSettings(Settings):
    """The simulated plant, and its disturbances. Times count from the start of the flight."""

    plant: str = Field(
        "bebop2",
        min_length=1,
        description=f"{', '.join(PLANT_NAMES)}; or a log or a run id, to fly its vehicle's twin.",
    )
    pendulum_length_m: float = Field(
        0.565, ge=0.1, le=3, description="From the vehicle to the pendulum's centre of mass."
    )
    wind_m_s: float = Field(0.0, ge=-15, le=15, description="Steady wind along x.")
    gust_m_s: float = Field(0.0, ge=0, le=10, description="The gusts' RMS on each axis.")
    tap_m_s: float = Field(0.0, ge=0, le=5, description="The speed that a tap gives the pendulum.")
    tap_interval_s: float = Field(
        5.0, ge=0.1, le=MAX_DURATION_S, description="The time between taps."
    )
    gain_change: float = Field(
        1.0, gt=0, le=5, description="The factor by which the plant's gain changes."
    )
    gain_change_at_s: float = Field(
        30.0, ge=0, description="When the gain starts to change, from the flight's start."
    )
    gain_change_over_s: float = Field(
        0.0, ge=0, description="How long the change takes: 0 for a payload, minutes for a battery."
    )


SIMULATOR_ONLY = set(WorldSettings.model_fields) - {"pendulum_length_m"}


class RealVehicleSettings(Settings):
    """The settings of any vehicle that is flown over a link."""

    connect_timeout_s: float = Field(
        45.0,
        ge=1,
        le=600,
        description="How long to wait for a drone that is busy, silent or without a position.",
    )
    min_battery_percent: float = Field(
        20.0, ge=5, le=90, description="The flight ends below this charge."
    )


class MavlinkSettings(RealVehicleSettings):
    """How to reach a PX4 or an ArduCopter, and who takes off."""

    connection: str | None = Field(
        None,
        description="udpin:, udpout:, tcp: or tcpin: with HOST:PORT, such as "
        "udpin:127.0.0.1:14540; or a serial PORT[,BAUD], by default at 921600 baud.",
    )
    take_off: bool = Field(False, description="Arm, climb and land without a pilot.")

    @field_validator("connection")
    @classmethod
    def _address_or_port(cls, connection: str | None) -> str | None:
        if connection is None or SERIAL_CONNECTION.fullmatch(connection):
            return connection
        network = NETWORK_CONNECTION.fullmatch(connection)
        if not (network and 0 < int(network["port"]) < 65536):
            raise ValueError(
                "give udpin:, udpout:, tcp: or tcpin: with HOST:PORT, or a serial port such as "
                "/dev/ttyUSB0,921600"
            )
        return connection


class ParrotSettings(RealVehicleSettings):
    """How to reach a Bebop or an ANAFI, and its motion capture."""

    drone_address: str = Field("192.168.42.1", description="The drone's IPv4 address.")
    drone_port: int = Field(44444, ge=1, lt=65536, description="The port of its handshake.")
    max_tilt_rate_deg_s: float = Field(
        300.0, gt=0, le=1000, description="How fast the drone may tilt; γ holds for one value."
    )
    mocap: Literal["vicon", "optitrack", "qualisys", "vrpn"] | None = Field(
        None, description="The motion-capture system."
    )
    mocap_host: str | None = Field(None, description="The computer that streams the poses.")
    mocap_port: int | None = Field(
        None, ge=1, lt=65536, description="The port of motion capture, if not the usual one."
    )
    mocap_up: Literal["z", "y"] | None = Field(
        None, description="The up axis of the poses; it has no default."
    )
    nose_deg: float = Field(
        0.0, ge=-360, le=360, description="Where the nose points in the tracked rigid body."
    )
    mocap_latency_s: float = Field(
        0.0,
        ge=0,
        le=0.1,
        description="From exposure to a pose's arrival; the estimator predicts across it.",
    )
    drone_body: str = Field("bebop", description="The drone's rigid body; anafi for an ANAFI.")
    pendulum_body: str = Field("pendulum", description="The pendulum's rigid body.")

    @field_validator("drone_address")
    @classmethod
    def _numeric(cls, address: str) -> str:
        return str(IPv4Address(address))

    @model_validator(mode="before")
    @classmethod
    def _body_named_as_the_vehicle(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("vehicle") == "anafi":
            return {"drone_body": "anafi"} | values
        return values


class RoomSettings(Settings):
    """The fence, and the height to fly at."""

    room_radius_m: float = Field(
        2.0, ge=0.5, le=100, description="The radius of the fence, which is a cylinder."
    )
    room_centre: tuple[float, float] = Field(
        (0.0, 0.0),
        description="x,y of the fence's centre in the motion-capture frame. With an autopilot, the "
        "fence is centred on the place of the hand-over.",
    )
    ceiling_m: float = Field(2.5, ge=1, le=100, description="The top of the fence.")
    height_m: float = Field(1.0, ge=0.5, le=50, description="The height to fly at.")

    @property
    def room_centre_m(self) -> complex:
        """The fence's centre."""
        return complex(*self.room_centre)

    @field_validator("room_centre", mode="before")
    @classmethod
    def _two_numbers(cls, value: Any) -> Any:
        return _split_numbers(value, "0,1.5")

    @model_validator(mode="after")
    def _below_the_ceiling(self) -> Self:
        if self.height_m > self.ceiling_m - 0.3:
            raise ValueError("height_m must be at least 0.3 below ceiling_m")
        return self


class TaskSettings(RoomSettings):
    """How long and how hard a task is, and the limits that end it."""

    duration: float = Field(
        60.0,
        ge=1,
        le=MAX_DURATION_S,
        description="Seconds of the task, after any warm-up; at most 12 hours.",
    )
    max_tilt_deg: float = Field(25.0, ge=1, le=35, description="The tilt of a 100 % command.")
    excite_rms_m_s2: float = Field(
        1.2, gt=0, le=3, description="The multisine's RMS acceleration on each axis."
    )
    excite_max_hz: float = Field(2.0, ge=0.5, le=10, description="The multisine's top frequency.")
    max_speed_m_s: float = Field(4.0, ge=0.1, le=100, description="The speed limit.")
    omega: float = Field(
        1.25,
        ge=-20,
        le=20,
        description="The circle's or the eight's rate, in rad/s; a lap takes 2π/omega s.",
    )
    eight_m: float = Field(
        0.75,
        gt=0,
        le=50,
        description="Half the length of the eight in track; it is half as wide as long.",
    )
    warm_up_s: float = Field(
        10.0, ge=0, le=600, description="Seconds of multisine before the pendulum is released."
    )
    lqr_drag_per_s: float = Field(0.0, ge=0, le=2, description="Drag in the LQR's design model.")


KEYS_BY_VEHICLE = {
    "sim": SIMULATOR_ONLY,
    **{vehicle: set(ParrotSettings.model_fields) for vehicle in PARROT_VEHICLES},
    "mavlink": set(MavlinkSettings.model_fields),
}


class FlightSettings(
    TaskSettings, MavlinkSettings, ParrotSettings, WorldSettings, ControllerSettings
):
    """All settings of one flight."""

    vehicle: Literal["sim", "bebop", "anafi", "mavlink"] = Field(
        "sim", description="What flies; mavlink is for PX4 and ArduCopter."
    )
    task: str = Field(
        "excite", description=f"{', '.join(TASK_NAMES)}; or your own, as FILE.py:NAME(KEY=VALUE)."
    )
    realtime: bool = Field(False, description="Pace the simulator by the wall clock.")

    @property
    def is_parrot(self) -> bool:
        """Whether a Bebop or an ANAFI flies."""
        return self.vehicle in PARROT_VEHICLES

    @property
    def has_pendulum(self) -> bool:
        """Whether the task balances a pendulum."""
        return self.task in PENDULUM_TASKS

    def recorded(self) -> dict[str, Any]:
        """Return the settings that apply to this vehicle and task, for the log."""
        unused = set().union(*KEYS_BY_VEHICLE.values()) - KEYS_BY_VEHICLE[self.vehicle]
        # The connection names a port of this computer, and is no fact of the flight.
        unused.add("connection")
        if self.task != "track":
            unused.add("eight_m")
        return self.model_dump(mode="json", exclude=unused)

    @field_validator("task")
    @classmethod
    def _known_task(cls, task: str) -> str:
        file, _, name = task.rpartition(":")
        if task not in TASK_NAMES and not (file and name):
            raise ValueError(f"give one of {', '.join(TASK_NAMES)}, or FILE.py:NAME")
        return task

    @model_validator(mode="before")
    @classmethod
    def _guarded_if_real(cls, values: Any) -> Any:
        if isinstance(values, dict) and values.get("vehicle", "sim") != "sim":
            return values if values.get("guard") is not None else values | {"guard": True}
        return values

    @model_validator(mode="after")
    def _fits_the_task(self) -> Self:
        if self.vehicle != "sim" and (unused := sorted(self.model_fields_set & SIMULATOR_ONLY)):
            raise ValueError(f"{unused[0]} is for the simulator; give it to `lipflight emulate`")
        if self.connection and "vehicle" not in self.model_fields_set:
            raise ValueError("a connection is for PX4 or ArduCopter; also give --vehicle mavlink")
        if self.vehicle == "mavlink" and self.has_pendulum:
            raise ValueError("an autopilot does not see a pendulum; choose another task")
        if self.tap_m_s and not self.has_pendulum:
            raise ValueError("tap_m_s needs a pendulum; choose a pendulum task")
        if 0 < self.warm_up_s < 6:
            raise ValueError("warm_up_s must be 0, or at least 6 so that the multisine can fade")
        return self
