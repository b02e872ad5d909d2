"""The options of each command. A field is both a flag and a key of the config file."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from flight.settings import FlightSettings, Settings
from flight.vehicles.emulator.settings import EmulatorSettings


class LogOptions(Settings):
    """For a command that makes a log."""

    out: Path | None = Field(None, description="The log to write; by default one in flights/.")
    name: str = Field("", max_length=200, description="The flight's name in MLflow.")
    notes: str = Field("", max_length=100_000, description="Free text, kept in the log.")


class FlyOptions(LogOptions, FlightSettings):
    """For `lipflight fly` and `lipflight preflight`."""

    gamma_run: str | None = Field(None, description="The analysis runs whose γ certifies L.")
    gamma_upper: float | None = Field(None, gt=0, description="An upper bound on γ, if known.")
    uncertified: bool = Field(False, description="Fly a Bebop without a certificate.")
    yes: bool = Field(False, description="Take off without asking.")

    def recorded(self) -> dict[str, Any]:
        """Return what the log keeps: neither its own path, nor what only a Bebop needs."""
        unused = {"out", "yes"}
        if self.vehicle == "sim":
            unused |= {"gamma_run", "gamma_upper", "uncertified"}
        return {key: value for key, value in super().recorded().items() if key not in unused}


class EmulateOptions(EmulatorSettings):
    """For `lipflight emulate`."""

    record: Path | None = Field(None, description="Write each command and state as a JSON line.")
    config_out: Path | None = Field(None, description="Write a config for `fly` while running.")


class ImportOptions(LogOptions):
    """For `lipflight import`."""

    map: str | None = Field(None, description="A shipped mapping's name, or a YAML file.")
    inspect: bool = Field(False, description="List the file, and write a starter mapping.")
    commands: Path | None = Field(None, description="A second file, which holds the commands.")
    offset_s: float | None = Field(None, description="Added to the response's clock.")
    body: str | None = Field(None, description="The rigid body of a motion-capture export.")
    frame: Literal["z-up", "y-up", "z-down"] | None = Field(None, description="The response's.")
    start: float | None = Field(None, ge=0, description="Seconds from the file's first sample.")
    end: float | None = Field(None, gt=0, description="Seconds from the file's first sample.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise ValueError(f"--start {self.start:g} must come before --end {self.end:g}")
        return self


class ReproduceOptions(Settings):
    """For `lipflight reproduce`."""

    only: (
        Literal[
            "numerical",
            "learning-rate",
            "following",
            "nugap",
            "pendulum",
            "baselines",
            "margin",
            "recovery",
        ]
        | None
    ) = Field(None, description="Run one experiment.")
    seeds: int = Field(20, ge=1, le=1000, description="Seeds for each case; fewer are quicker.")
