"""The settings of the emulator."""

from ipaddress import IPv4Address
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from flight.settings import WorldSettings
from flight.vehicles.emulator import LOOPBACK

PARROT_ONLY = {
    *("plant", "mocap_port", "mocap_up", "stream", "stream_hz", "stream_latency_s"),
    *("body_nose_deg", "gps_fix", "needs_calibration", "max_altitude_m", "geofence_m", "hold_s"),
    *("tap_m_s", "tap_interval_s", "crowded", "withhold", "anafi_model"),
}
AUTOPILOT_ONLY = {"pilot", "parameters", "link_baud", "indoors"}


class EmulatorSettings(WorldSettings):
    """A Parrot drone or an autopilot on loopback. Times count from the start of the task.

    `address` and `stream` are not named as a flight names them, so a lab's config leaves them be.
    """

    vehicle: Literal["bebop", "anafi"] = Field("bebop", description="The Parrot drone to serve.")
    anafi_model: Literal["4k", "thermal", "usa"] = Field(
        "4k", description="What an ANAFI announces that it is; lipflight refuses the USA."
    )
    autopilot: Literal["px4", "arducopter"] | None = Field(
        None, description="Serve this autopilot over MAVLink, and no Parrot drone."
    )
    pilot: bool = Field(False, description="Have a pilot, who takes off and hands over.")
    parameters: str = Field("", description="The autopilot's: NAME=VALUE, separated by commas.")
    link_baud: int | None = Field(None, ge=1200, description="Carry no more than this port would.")
    indoors: bool = Field(False, description="Know a local position, and none on the globe.")
    plant: Literal["bebop2", "bebop-paper", "bebop-lopsided"] = Field(
        "bebop2", description="How the Parrot drone flies."
    )
    address: str = Field(LOOPBACK, description="The loopback address to listen on.")
    drone_port: int = Field(44444, ge=0, lt=65536, description="0 takes a free port.")
    mocap_port: int = Field(1510, ge=0, lt=65536, description="0 takes a free port.")
    mocap_up: Literal["z", "y"] = Field("z", description="The up axis of the stream.")
    stream: Literal[
        "natnet-3.0", "natnet-3.1", "natnet-4.0", "natnet-4.1", "natnet-4.2", "natnet-4.5", "vrpn"
    ] = Field("natnet-4.2", description="The protocol of motion capture.")
    crowded: bool = Field(
        False, description="Have NatNet stream a force plate, a skeleton and more."
    )
    stream_hz: float = Field(120.0, ge=1, le=1000, description="Its frame rate.")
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
    geofence_m: float | None = Field(None, gt=0, le=2000, description="The drone's own fence.")
    hold_s: float = Field(
        8.0, ge=1, le=600, description="How long a silent controller keeps others out."
    )
    packet_loss: float = Field(0.0, ge=0, le=1, description="The share of datagrams that is lost.")
    link_delay_s: float = Field(0.0, ge=0, le=2, description="Added to every command.")
    faults: str = Field("", description="KIND@START[+SECONDS], separated by commas.")
    withhold: str = Field("", description="Events that the drone never sends, separated by commas.")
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
