"""The options of each command. A field is both a flag and a key of the config file."""

import datetime
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from flight.settings import (
    CERTIFIED_LAWS,
    ControllerSettings,
    FlightSettings,
    ParrotSettings,
    RoomSettings,
    Settings,
    TaskSettings,
)
from flight.vehicles.emulator.settings import EmulatorSettings

MAX_DRAWS = 10_000


class LogOptions(Settings):
    """For a command that makes a log."""

    out: Path | None = Field(None, description="The log to write; by default one in flights/.")
    name: str = Field("", max_length=200, description="The flight's name in MLflow.")
    notes: str = Field("", max_length=100_000, description="Free text, kept in the log.")
    analyze: bool = Field(True, description="Run every stage once the log is saved.")


class WorkerOptions(Settings):
    """For a command that works in parallel."""

    workers: int | None = Field(
        None, ge=1, le=64, description="Local processes; by default one a core."
    )
    scheduler: str | None = Field(None, description="The address of a Dask scheduler.")


class FlyOptions(LogOptions, FlightSettings):
    """For `lipflight fly` and `lipflight preflight`."""

    weights: str | None = Field(
        None, description="Start from a model's URI, a run, a log or a file."
    )
    waypoints: Path | None = Field(None, description="A CSV of t, x, y for the task track.")
    gamma_run: str | None = Field(
        None, description="The runs that certify L, and give the twins to rehearse on."
    )
    gamma_upper: float | None = Field(None, gt=0, description="An upper bound on γ, if known.")
    uncertified: bool = Field(
        False, description="Fly a real drone without a certificate, or against a rehearsal."
    )
    yes: bool = Field(False, description="Take off without asking.")
    draws: int = Field(24, ge=1, le=MAX_DRAWS, description="The twins that a rehearsal flies.")

    @property
    def gamma_runs(self) -> list[str]:
        """The ids in `gamma_run`."""
        return (self.gamma_run or "").replace(",", " ").split()

    @model_validator(mode="before")
    @classmethod
    def _waypoints_mean_track(cls, values: Any) -> Any:
        if not (isinstance(values, dict) and values.get("waypoints")):
            return values
        if values.get("task", "track") != "track":
            raise ValueError("waypoints are for the task track; leave one of them out")
        return values | {"task": "track"}

    def recorded(self) -> dict[str, Any]:
        """Return what the log keeps: no path of this computer, nor what only a real drone needs."""
        unused = {"out", "yes", "waypoints", "analyze", "draws", *WorkerOptions.model_fields}
        if self.waypoints:
            unused.add("eight_m")
        if self.vehicle == "sim":
            unused |= {"gamma_run", "gamma_upper", "uncertified"}
        return {key: value for key, value in super().recorded().items() if key not in unused}


class RehearseOptions(WorkerOptions, FlyOptions):
    """For `lipflight rehearse`."""

    out: Path | None = Field(None, description="Draw the paths there, if it ends in .png.")

    @property
    def picture(self) -> Path | None:
        """`out`, unless that is the log of the flight that is rehearsed."""
        return self.out if self.out and self.out.suffix.lower() == ".png" else None


COMMISSION_STEPS = ("link", "frame", "hold", "cut", "flight")


class CommissionOptions(RoomSettings, ParrotSettings):
    """For `lipflight commission`."""

    vehicle: Literal["bebop", "anafi"] = Field("bebop", description="The drone.")
    max_tilt_deg: float = Field(25.0, ge=1, le=35, description="The tilt of a 100 % command.")
    steps: tuple[str, ...] = Field(
        COMMISSION_STEPS, description="The steps to take, separated by commas."
    )
    out: Path = Field(Path("lab.yaml"), description="The config to write.")
    yes: bool = Field(False, description="Answer every question; only for the emulator.")

    @field_validator("steps", mode="before")
    @classmethod
    def _in_order(cls, value: Any) -> Any:
        steps = value.lower().replace(",", " ").split() if isinstance(value, str) else value
        if not (isinstance(steps, list | tuple) and steps) or any(
            step not in COMMISSION_STEPS for step in steps
        ):
            raise ValueError(f"give some of {', '.join(COMMISSION_STEPS)}")
        # Every other step needs the link.
        return [step for step in COMMISSION_STEPS if step in ("link", *steps)]


class EmulateOptions(EmulatorSettings):
    """For `lipflight emulate`."""

    record: Path | None = Field(None, description="Write each command and state as a JSON line.")
    config_out: Path | None = Field(None, description="Write a config for `fly` while running.")


class ImportOptions(LogOptions):
    """For `lipflight import`."""

    map: str | None = Field(None, description="A shipped mapping's name, or a YAML file.")
    inspect: bool = Field(False, description="List the file, and work out its mapping.")
    commands: Path | None = Field(None, description="A second file, which holds the commands.")
    offset_s: float | None = Field(None, description="Added to the response's clock.")
    body: str | None = Field(None, description="The rigid body of a motion-capture export.")
    frame: Literal["z-up", "y-up", "z-down"] | None = Field(None, description="The response's.")
    full_stick_deg: float | None = Field(
        None, gt=0, lt=90, description="The tilt of a full stick, if the commands are sticks."
    )
    nose_deg: float | None = Field(
        None, ge=-360, le=360, description="Where the nose points in the tracked body."
    )
    start: float | None = Field(None, ge=0, description="Seconds from the file's first sample.")
    end: float | None = Field(None, gt=0, description="Seconds from the file's first sample.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise ValueError(f"--start {self.start:g} must come before --end {self.end:g}")
        return self


SWEPT = (
    "adapt",
    "learning_rate",
    "lipschitz",
    "depth",
    "width",
    "group_size",
    "window_samples",
    "reference",
    "delay_s",
)
# What a sweep takes of a flight's options, once it has a task.
SWEEP_TASK_KEYS = ("task", "waypoints", "guard", *TaskSettings.model_fields)


class ControllerOptions(ControllerSettings):
    """For a command whose controller defaults to that of a flight."""

    @property
    def controller(self) -> ControllerSettings:
        """The controller's settings alone."""
        return ControllerSettings(**self.model_dump(include=set(ControllerSettings.model_fields)))


class AnalyzeOptions(WorkerOptions, ControllerOptions):
    """For `lipflight analyze`, and for each stage."""

    pool: bool = Field(False, description="One γ and one model from all the flights.")
    out: Path | None = Field(
        None, description="Save the report: as this HTML file, or in this folder for several logs."
    )


class SweepOptions(TaskSettings, WorkerOptions):
    """For `lipflight sweep`. A setting takes values and LOW:HIGH[:COUNT] ranges."""

    adapt: tuple[str, ...] = Field((), description="The certified laws: lipnet, hybrid or both.")
    learning_rate: tuple[str, ...] = Field((), description="λ, such as 0.2,0.8,3 or 0.1:10:5.")
    lipschitz: tuple[str, ...] = Field((), description="Values or ranges of L.")
    depth: tuple[str, ...] = Field((), description="Layers of weights.")
    width: tuple[str, ...] = Field((), description="Units in a hidden layer.")
    group_size: tuple[str, ...] = Field((), description="Units that GroupSort sorts.")
    window_samples: tuple[str, ...] = Field((), description="The BLR's window.")
    reference: tuple[str, ...] = Field((), description="Models αx,βx,αy,βy, separated by /.")
    delay_s: tuple[str, ...] = Field((), description="Delays; by default the model's.")
    task: str | None = Field(None, description="Rank by rehearsed flights of this task, as in fly.")
    waypoints: Path | None = Field(None, description="The same for a CSV of t, x, y.")
    guard: bool | None = Field(None, description="Rehearse with the guard; on for a real log.")
    samples: int | None = Field(None, ge=1, description="Draw this many settings, not the grid.")
    seeds: int = Field(
        3, ge=1, le=1000, description="Initial weights for each setting; 1 with a task."
    )
    draws: int = Field(
        3,
        ge=1,
        le=1000,
        description="Models: the mean, then posterior draws; with a task, 6 twins.",
    )
    seed: int = Field(0, ge=0, lt=2**62, description="The first seed; it also seeds the sample.")
    out: Path | None = Field(None, description="The config to write for the best setting.")

    @model_validator(mode="before")
    @classmethod
    def _twins_for_seeds(cls, values: Any) -> Any:
        has_task = isinstance(values, dict) and (values.get("task") or values.get("waypoints"))
        return {"seeds": 1, "draws": 6, **values} if has_task else values

    @property
    def has_task(self) -> bool:
        """Whether the settings are ranked by rehearsed flights, and not by replays."""
        return bool(self.task or self.waypoints)

    @field_validator(*SWEPT, mode="before")
    @classmethod
    def _as_texts(cls, value: Any, info: ValidationInfo) -> Any:
        several = info.field_name == "reference"
        if isinstance(value, int | float) and not isinstance(value, bool):
            value = [value]
        elif isinstance(value, str):
            value = re.split("[/;]" if several else ",", value.strip("[] "))
        elif (
            several
            and isinstance(value, list)
            and not any(isinstance(v, list) or "," in str(v) for v in value)
        ):
            value = [value]
        if not isinstance(value, list | tuple):
            return value
        return [",".join(map(str, v)) if isinstance(v, list) else str(v).strip() for v in value]

    @field_validator("adapt")
    @classmethod
    def _certified(cls, laws: tuple[str, ...]) -> tuple[str, ...]:
        if not set(laws) <= {*CERTIFIED_LAWS, "none"} or set(laws) == {"none"}:
            raise ValueError("give lipnet, hybrid or both; no adaptation is always tried too")
        return tuple(law for law in laws if law != "none")


class TrainOptions(ControllerOptions):
    """For `lipflight train`. The controller's settings default to the first flight's."""

    steps: int = Field(150, ge=1, le=100_000, description="Steps of the optimiser; 150 by default.")
    register_as: str | None = Field(
        None, pattern=r"^[^/:@]+$", description="Register the model by this name."
    )
    out: Path | None = Field(None, description="Also write the weights to this JSON file.")


class CompareOptions(Settings):
    """For `lipflight compare`."""

    filter: str | None = Field(None, description="An MLflow filter: params.adapt = 'lipnet'.")
    metrics: str = Field("", description="The metrics to show, separated by commas.")
    out: Path | None = Field(None, description="Also write the HTML report to this file.")
    csv: Path | None = Field(None, description="Write a row for each run to this file.")

    @field_validator("metrics", mode="before")
    @classmethod
    def _joined(cls, value: Any) -> Any:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else value

    @property
    def metric_keys(self) -> list[str]:
        """The metrics to show."""
        return self.metrics.replace(",", " ").split()


Repeated = Annotated[tuple[str, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
REPEATED_FLAGS = ("author", "exclude")
TEXT_KINDS = ("names", "notes", "task", "source")


class ReleaseOptions(Settings):
    """For `lipflight release create`."""

    out: Path | None = Field(None, description="The new folder.")
    filter: str | None = Field(None, description="Add the flights that an MLflow filter finds.")
    exclude: Repeated = Field((), description="LOG_OR_RUN_ID=REASON; may be repeated.")
    archive: bool = Field(False, description="Also write the folder as one zip file.")
    title: str = Field(
        "Flight logs", min_length=1, max_length=200, description="The dataset's title."
    )
    version: str = Field(
        "1.0.0", pattern=r"^[0-9A-Za-z][0-9A-Za-z.+-]{0,40}$", description="Its version."
    )
    description: str = Field("", max_length=10_000, description="What it is.")
    license: str | None = Field(None, description="An SPDX id, such as CC-BY-4.0, or a URL.")
    author: Repeated = Field((), description="'Family, Given' or '{Organisation}'; repeatable.")
    credit: str = Field("", max_length=10_000, description="Whose imported flights it holds.")
    date: datetime.date | None = Field(None, description="The day of publication, YYYY-MM-DD.")
    url: str | None = Field(
        None, pattern=r"^https?://\S+$", description="Where it will be published, or its DOI's URL."
    )
    include_text: tuple[str, ...] = Field(
        (), description=f"Also publish this free text: all, or some of {','.join(TEXT_KINDS)}."
    )
    yes: bool = Field(False, description="Publish that text without being asked.")

    @field_validator("include_text", mode="before")
    @classmethod
    def _known_kinds(cls, value: Any) -> Any:
        kinds = value.lower().replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(kinds, list | tuple) or any(k not in (*TEXT_KINDS, "all") for k in kinds):
            raise ValueError(f"give all, or some of {','.join(TEXT_KINDS)}")
        return TEXT_KINDS if "all" in kinds else kinds


class UiOptions(Settings):
    """For `lipflight ui`."""

    port: int = Field(5000, ge=1, lt=65536, description="The port on 127.0.0.1.")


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
            "vehicles",
            "stress",
        ]
        | None
    ) = Field(None, description="Run one experiment. vehicles and stress run only when named.")
    seeds: int = Field(20, ge=1, le=1000, description="Seeds for each case; fewer are quicker.")
