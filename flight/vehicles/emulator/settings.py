"""The settings of the emulator, and the faults that it can inject."""

import math
import re
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from flight.errors import InputError
from flight.settings import WorldSettings
from flight.vehicles.emulator import LOOPBACK

PARROT_FAULTS = (
    *("dropout", "lost-acks", "low-battery", "upset", "alert", "tilt-alert"),
    *("no-altitude", "no-attitude"),
    *("occlusion", "pendulum-occlusion", "frozen", "zeros", "flip", "jump", "mocap-dropout"),
    *("height-drift", "tilt-drift"),
)
AUTOPILOT_FAULTS = (
    *("pilot", "pilot-returns", "failsafe", "low-battery", "estimator"),
    *("position-reset", "yaw-reset", "dropout", "uplink-dropout"),
)
# A run of tilt commands that is shorter than this is a pulse of the frame check, and not the task.
LONGEST_PULSE_S = 0.5
FAULT_PATTERN = re.compile(r"([a-z-]+)@(\d+(?:\.\d+)?)(?:\+(\d+(?:\.\d+)?))?")

PARROT_ONLY = {
    *("plant", "mocap_port", "mocap_up", "stream", "stream_hz", "stream_latency_s"),
    *("body_nose_deg", "gps_fix", "needs_calibration", "max_altitude_m", "geofence_m", "hold_s"),
    *("tap_m_s", "tap_interval_s", "crowded", "withhold", "anafi_model"),
}
AUTOPILOT_ONLY = {"pilot", "parameters", "link_baud", "indoors"}


@dataclass(frozen=True)
class Fault:
    """A fault, timed from the start of a flight's task."""

    kind: str
    start_s: float
    end_s: float


def parse_faults(text: str, kinds: tuple[str, ...] = PARROT_FAULTS) -> list[Fault]:
    """Parse a comma-separated list of KIND@START[+SECONDS].

    A fault without a duration lasts until the next take-off.
    """
    faults = []
    for part in filter(None, text.replace(" ", "").lower().split(",")):
        match = FAULT_PATTERN.fullmatch(part)
        if not match or match[1] not in kinds:
            raise InputError(
                f"{part[:40]!r} is not a fault; write KIND@START[+SECONDS], such as "
                f"dropout@5+0.1, with one of {', '.join(kinds)}."
            )
        start_s = float(match[2])
        faults.append(Fault(match[1], start_s, start_s + float(match[3] or math.inf)))
    return faults


class TaskClock:
    """Infers from the commands when a flight's task began, and times the faults from then."""

    def __init__(self, faults: list[Fault]) -> None:
        self._faults = faults
        self._started_s = math.inf

    def note_take_off(self) -> None:
        """Begin a new flight."""
        self._started_s = math.inf

    def note_piloting(self, tilts: bool, now_s: float) -> None:
        """Take a piloting command, which either tilts the drone or lets it hover."""
        if tilts:
            self._started_s = min(self._started_s, now_s)
        elif self.elapsed_s(now_s) < LONGEST_PULSE_S and not self.active_faults(now_s):
            self._started_s = math.inf

    def elapsed_s(self, now_s: float) -> float:
        """Return the task's time; it is −∞ before the task."""
        return now_s - self._started_s

    def active_faults(self, now_s: float) -> set[str]:
        """Return the kinds of the faults that are under way."""
        elapsed_s = self.elapsed_s(now_s)
        return {fault.kind for fault in self._faults if fault.start_s <= elapsed_s < fault.end_s}


class EmulatorSettings(WorldSettings):
    """A Parrot drone or an autopilot on loopback. Times count from the start of the task.

    `address` and `stream` differ from a flight's names for them, so that a lab's config does not
    set them.
    """

    vehicle: Literal["bebop", "anafi"] = Field("bebop", description="The Parrot drone to serve.")
    anafi_model: Literal["4k", "thermal", "usa"] = Field(
        "4k", description="What an ANAFI announces that it is; lipflight refuses the USA."
    )
    autopilot: Literal["px4", "arducopter"] | None = Field(
        None,
        description="Serve this autopilot over MAVLink, and no Parrot drone. The options of a "
        "Parrot drone and of motion capture then do not apply.",
    )
    pilot: bool = Field(
        False,
        description="Have a pilot, who takes off and hands over once `fly` has waited for 2 s.",
    )
    parameters: str = Field(
        "",
        description="The autopilot's parameters: NAME=VALUE, separated by commas. The defaults "
        "pass preflight.",
    )
    link_baud: int | None = Field(None, ge=1200, description="Carry no more than this port would.")
    indoors: bool = Field(False, description="Know a local position, and none on the globe.")
    plant: Literal["bebop2", "bebop-paper", "bebop-lopsided"] = Field(
        "bebop2", description="How the Parrot drone flies."
    )
    address: str = Field(
        LOOPBACK,
        description="The loopback address to listen on. On 127.1.0.1, Olympe sends its clock as "
        "to a real drone; on 127.0.0.1 it does not.",
    )
    drone_port: int = Field(
        44444,
        ge=0,
        lt=65536,
        description="0 takes a free port. An ANAFI also listens on the next port. An autopilot is "
        "served on this port, over UDP.",
    )
    mocap_port: int = Field(1510, ge=0, lt=65536, description="0 takes a free port.")
    mocap_up: Literal["z", "y"] = Field("z", description="The up axis of the stream.")
    stream: Literal[
        "natnet-3.0", "natnet-3.1", "natnet-4.0", "natnet-4.1", "natnet-4.2", "natnet-4.5", "vrpn"
    ] = Field("natnet-4.2", description="The protocol of motion capture.")
    crowded: bool = Field(
        False, description="Have NatNet stream a force plate, a skeleton and more."
    )
    stream_hz: float = Field(120.0, ge=1, le=1000, description="The frame rate of motion capture.")
    stream_latency_s: float = Field(0.0, ge=0, le=1, description="From exposure to sending.")
    body_nose_deg: float = Field(
        0.0, ge=-360, le=360, description="Where the nose points in the tracked body."
    )
    heading_deg: float = Field(0.0, ge=-360, le=360, description="Counter-clockwise from x.")
    battery_percent: float = Field(100.0, ge=0, le=100, description="The charge at the start.")
    serial: str = Field("EMULATED000000001", max_length=40, description="The serial number.")
    gps_fix: bool = Field(False, description="Have a GPS fix, and so fly home without a link.")
    needs_calibration: bool = Field(False, description="Ask for the compass to be calibrated.")
    max_altitude_m: float = Field(150.0, ge=0.5, le=150, description="The drone's own ceiling.")
    geofence_m: float | None = Field(
        None, gt=0, le=2000, description="The drone's own fence. It is only reported."
    )
    hold_s: float = Field(
        8.0, ge=1, le=600, description="How long a silent controller keeps others out."
    )
    packet_loss: float = Field(0.0, ge=0, le=1, description="The share of datagrams that is lost.")
    link_delay_s: float = Field(0.0, ge=0, le=2, description="Added to every command.")
    faults: str = Field(
        "",
        description="KIND@START[+SECONDS], separated by commas. START counts from the start of the "
        "task, and a fault before 0.5 s can strike the pulses that precede it. For a Parrot drone "
        f"and its motion capture: {', '.join(PARROT_FAULTS)}. For an autopilot: "
        f"{', '.join(AUTOPILOT_FAULTS)}. The fault `pilot` is a switch of mode.",
    )
    withhold: str = Field(
        "",
        description="Events that the drone never sends, such as AlertStateChanged, separated by "
        "commas.",
    )
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds noise, gusts, taps and loss.")

    @field_validator("address")
    @classmethod
    def _on_loopback(cls, address: str) -> str:
        if not IPv4Address(address).is_loopback:
            raise ValueError("give an address that starts with 127, such as 127.1.0.1")
        return address

    @model_validator(mode="after")
    def _of_one_vehicle(self) -> Self:
        foreign = PARROT_ONLY if self.autopilot else AUTOPILOT_ONLY
        if keys := sorted(self.model_fields_set & foreign):
            remedy = (
                "is for a Parrot drone; leave it out" if self.autopilot else "needs --autopilot"
            )
            raise ValueError(f"{keys[0]} {remedy}")
        if "anafi_model" in self.model_fields_set and self.vehicle != "anafi":
            raise ValueError("anafi_model needs --vehicle anafi")
        return self
