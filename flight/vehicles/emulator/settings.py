"""The settings of the emulator."""

from typing import Literal

from pydantic import Field

from flight.settings import WorldSettings


class EmulatorSettings(WorldSettings):
    """A Bebop on loopback. Times count from the first tilt command of a flight."""

    plant: Literal["bebop2", "bebop-paper", "bebop-lopsided"] = Field(
        "bebop2", description="The simulated Bebop."
    )
    drone_port: int = Field(44444, ge=0, lt=65536, description="0 takes a free port.")
    mocap_port: int = Field(1510, ge=0, lt=65536, description="0 takes a free port.")
    mocap_up: Literal["z", "y"] = Field("z", description="The up axis of the stream.")
    heading_deg: float = Field(0.0, ge=-360, le=360, description="Counter-clockwise from x.")
    battery_percent: float = Field(100.0, ge=0, le=100, description="The charge at the start.")
    packet_loss: float = Field(0.0, ge=0, le=1, description="The share of datagrams that is lost.")
    link_delay_s: float = Field(0.0, ge=0, le=2, description="Added to every command.")
    faults: str = Field("", description="KIND@START[+SECONDS], separated by commas.")
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds noise, gusts, taps and loss.")
