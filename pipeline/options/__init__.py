"""The options of each command, as pydantic models.

A field is both a flag and a key of the config file. Its description is the flag's help, and its
entry in the generated reference. The settings of the flight itself are in `flight.settings`.
"""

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

    out: Path | None = Field(
        None,
        description="The Parquet log to write; by default a new one in flights/. No file is ever "
        "overwritten.",
    )
    name: str = Field(
        "",
        max_length=200,
        description="The flight's name in MLflow and in comparisons. It is kept in the log.",
    )
    notes: str = Field(
        "", max_length=100_000, description="Your notes on the flight. They are kept in the log."
    )
    analyze: bool = Field(True, description="Analyse the log as soon as it is saved.")


class WorkerOptions(Settings):
    """For a command that works in parallel."""

    workers: int | None = Field(
        None,
        ge=1,
        le=64,
        description="The number of local processes; by default one for each core.",
    )
    scheduler: str | None = Field(
        None, description="The address of a Dask scheduler, to run on its cluster."
    )


class FlyOptions(LogOptions, FlightSettings):
    """For `lipflight fly` and `lipflight preflight`."""

    weights: str | None = Field(
        None,
        description="Start from stored weights. Give a weights file, a log (for its final "
        "weights), a run's id, or an MLflow model as models:/NAME/VERSION, models:/NAME@ALIAS or "
        "models:/MODEL_ID.",
    )
    waypoints: Path | None = Field(
        None,
        description="A CSV file with the columns t, x, y, as the path of the task track. The "
        "flight ends 2 s after the last waypoint, unless --duration is given.",
    )
    gamma_run: str | None = Field(
        None,
        description="The ids of the analysis runs whose bound on the gain γ certifies L, separated "
        "by commas. Their flights also give the models on which the flight is rehearsed.",
    )
    gamma_upper: float | None = Field(
        None,
        gt=0,
        description="An upper bound on the vehicle's gain γ, if you know one without a run.",
    )
    uncertified: bool = Field(
        False,
        description="Fly a real vehicle without a certificate, or although its rehearsal predicts "
        "an abort. The run records this.",
    )
    yes: bool = Field(
        False, description="Take off without asking. This is required if there is no terminal."
    )
    draws: int = Field(
        24,
        ge=1,
        le=MAX_DRAWS,
        description="The number of twins (random models of the vehicle) that a rehearsal flies.",
    )

    @property
    def gamma_runs(self) -> list[str]:
        """The ids in `gamma_run`."""
        return (self.gamma_run or "").replace(",", " ").split()

    @model_validator(mode="before")
    @classmethod
    def _waypoints_imply_track(cls, values: Any) -> Any:
        if not (isinstance(values, dict) and values.get("waypoints")):
            return values
        if values.get("task", "track") != "track":
            raise ValueError("waypoints are for the task track; leave one of them out")
        return values | {"task": "track"}

    def recorded(self) -> dict[str, Any]:
        """Return the options that the log keeps, without local paths or unused options."""
        unused = {"out", "yes", "waypoints", "analyze", "draws", *WorkerOptions.model_fields}
        if self.waypoints:
            unused.add("eight_m")
        if self.vehicle == "sim":
            unused |= {"gamma_run", "gamma_upper", "uncertified"}
        return {key: value for key, value in super().recorded().items() if key not in unused}


class RehearseOptions(WorkerOptions, FlyOptions):
    """For `lipflight rehearse`."""

    out: Path | None = Field(
        None,
        description="A .png file in which to draw the rehearsed paths. Any other name is taken for "
        "the real flight's log, and is not written.",
    )

    @property
    def picture(self) -> Path | None:
        """`out` if it is a PNG file. Any other is the log of the flight that is rehearsed."""
        return self.out if self.out and self.out.suffix.lower() == ".png" else None


COMMISSION_STEPS = ("link", "frame", "hold", "cut", "flight")


class CommissionOptions(RoomSettings, ParrotSettings):
    """For `lipflight commission`."""

    vehicle: Literal["bebop", "anafi"] = Field("bebop", description="The model of Parrot drone.")
    max_tilt_deg: float = Field(25.0, ge=1, le=35, description="The tilt of a 100 % command.")
    steps: tuple[str, ...] = Field(
        COMMISSION_STEPS,
        description="The steps to take, separated by commas. The step link always runs.",
    )
    out: Path = Field(
        Path("lab.yaml"),
        description="The config file to write. One that exists is updated only if it is also given "
        "as --config.",
    )
    yes: bool = Field(
        False, description="Answer every question with yes. Only the emulator allows this."
    )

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

    record: Path | None = Field(
        None, description="A file in which to write each command and state, as a line of JSON."
    )
    config_out: Path | None = Field(
        None,
        description="A config file to write for `lipflight fly`. It is deleted when the emulator "
        "stops.",
    )


class ImportOptions(LogOptions):
    """For `lipflight import`."""

    map: str | None = Field(
        None,
        description="The mapping, which says what each field of the file holds: the name of a "
        "shipped one, or a YAML file.",
    )
    inspect: bool = Field(
        False,
        description="List the file's fields and propose a mapping, instead of importing. The "
        "mapping is written to --out, or else to NAME.map.yaml.",
    )
    commands: Path | None = Field(
        None,
        description="A second file, which holds the commands. The mapping's sections command and "
        "reference are read from it.",
    )
    offset_s: float | None = Field(
        None,
        description="Seconds to add to the times of the response, to align them with the commands. "
        "An error in this offset shows as a delay of the vehicle.",
    )
    body: str | None = Field(
        None, description="The name of the vehicle's rigid body in a motion-capture export."
    )
    frame: Literal["z-up", "y-up", "z-down"] | None = Field(
        None, description="The vertical axis in the response's file. Motive's default is y-up."
    )
    full_stick_deg: float | None = Field(
        None,
        gt=0,
        lt=90,
        description="The tilt that a full stick commands, if the commands are stick positions. It "
        "replaces that key of the mapping.",
    )
    nose_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        description="The angle from the tracked body's x axis to the nose, anticlockwise. It "
        "replaces that key of the mapping.",
    )
    start: float | None = Field(
        None, ge=0, description="Import from this time on, in s from the file's first sample."
    )
    end: float | None = Field(
        None, gt=0, description="Import up to this time, in s from the file's first sample."
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise ValueError(f"--start {self.start:g} must come before --end {self.end:g}")
        return self


# The controller's settings that a sweep can vary.
SWEPT_KEYS = (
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
# The options of a flight that a sweep accepts if it has a task.
SWEEP_TASK_KEYS = ("task", "waypoints", "guard", *TaskSettings.model_fields)


class ControllerOptions(ControllerSettings):
    """For a command whose controller defaults to that of a flight."""

    @property
    def controller(self) -> ControllerSettings:
        """The controller's settings alone."""
        return ControllerSettings(**self.model_dump(include=set(ControllerSettings.model_fields)))


class AnalyzeOptions(WorkerOptions, ControllerOptions):
    """For `lipflight analyze`, and for each stage."""

    pool: bool = Field(
        False,
        description="Join flights of one vehicle, to get one gain γ and one model from them all.",
    )
    out: Path | None = Field(
        None,
        description="The HTML file in which to save the report; for several logs, a new folder. In "
        "a config file, it counts only if it ends in .html.",
    )


class SweepOptions(TaskSettings, WorkerOptions):
    """For `lipflight sweep`. A setting takes values and LOW:HIGH[:COUNT] ranges."""

    adapt: tuple[str, ...] = Field(
        (),
        description="The adaptive laws to try: lipnet, hybrid or both. The default grid has both. "
        "If you sweep other settings, the default is lipnet, or hybrid if that flew.",
    )
    learning_rate: tuple[str, ...] = Field(
        (),
        description="The learning rates λ to try; the default grid has 0.2,0.8,3,10. Each numeric "
        "setting takes values and ranges LOW:HIGH[:COUNT], separated by commas. A range "
        "is logarithmic, with 5 points by default.",
    )
    lipschitz: tuple[str, ...] = Field(
        (),
        description="The Lipschitz constants L to try. The default grid has 50, 75 and 95 % of the "
        "certified limit.",
    )
    depth: tuple[str, ...] = Field((), description="The numbers of weight layers to try.")
    width: tuple[str, ...] = Field((), description="The numbers of units in a hidden layer to try.")
    group_size: tuple[str, ...] = Field(
        (), description="The sizes to try for the groups that the activation GroupSort sorts."
    )
    window_samples: tuple[str, ...] = Field(
        (),
        description="The window lengths to try for the LipNet's Bayesian linear regression (BLR).",
    )
    reference: tuple[str, ...] = Field(
        (), description="The reference models to try, each as αx,βx,αy,βy, separated by /."
    )
    delay_s: tuple[str, ...] = Field(
        (),
        description="The delays to try. The default is the vehicle's own; with a task, also 0.04 "
        "and 0.08 s more.",
    )
    task: str | None = Field(
        None,
        description="Rank the settings by rehearsed flights of this task, instead of by replays of "
        "the log. --duration and the other options of a flight apply only with this or "
        "--waypoints.",
    )
    waypoints: Path | None = Field(
        None, description="Rank the settings by rehearsed flights along this CSV file of t, x, y."
    )
    guard: bool | None = Field(
        None,
        description="Rehearse with the guard, which takes adaptation out if it does harm. It is on "
        "by default for the log of a real vehicle.",
    )
    samples: int | None = Field(
        None,
        ge=1,
        description="Try this many random settings, instead of the whole grid. A sweep has at most "
        "100,000 trials, which is settings × seeds × draws.",
    )
    seeds: int = Field(
        3,
        ge=1,
        le=1000,
        description="The number of initial weights with which each setting is tried. With a task, "
        "the default is 1.",
    )
    draws: int = Field(
        3,
        ge=1,
        le=1000,
        description="The number of models of the vehicle on which each setting is tried: the best "
        "fit, and then random ones within its uncertainty. With a task, the default is "
        "6 twins.",
    )
    seed: int = Field(
        0,
        ge=0,
        lt=2**62,
        description="The first seed. It also seeds the random settings of --samples.",
    )
    out: Path | None = Field(
        None, description="The config file to write for the recommended setting."
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults_with_task(cls, values: Any) -> Any:
        has_task = isinstance(values, dict) and (values.get("task") or values.get("waypoints"))
        return {"seeds": 1, "draws": 6, **values} if has_task else values

    @property
    def has_task(self) -> bool:
        """Whether the settings are ranked by rehearsed flights, and not by replays."""
        return bool(self.task or self.waypoints)

    @field_validator(*SWEPT_KEYS, mode="before")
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

    steps: int = Field(
        150, ge=1, le=100_000, description="The number of steps of the optimiser; 150 by default."
    )
    register_as: str | None = Field(
        None, pattern=r"^[^/:@]+$", description="Register the model under this name in MLflow."
    )
    out: Path | None = Field(None, description="Also write the weights to this JSON file.")


class CompareOptions(Settings):
    """For `lipflight compare`."""

    filter: str | None = Field(
        None,
        description="Compare the flights that an MLflow filter finds, such as params.adapt = "
        "'lipnet'.",
    )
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
# The kinds of free text in a log. A release leaves each out unless it is asked for.
TEXT_KINDS = ("names", "notes", "task", "source")


class ReleaseOptions(Settings):
    """For `lipflight release create`."""

    out: Path | None = Field(None, description="The folder to create for the release.")
    filter: str | None = Field(None, description="Add the flights that an MLflow filter finds.")
    exclude: Repeated = Field(
        (),
        description="Leave a flight out and publish why, as LOG_OR_RUN_ID=REASON. It may be "
        "repeated.",
    )
    archive: bool = Field(False, description="Also write the folder as one zip file.")
    title: str = Field(
        "Flight logs", min_length=1, max_length=200, description="The dataset's title."
    )
    version: str = Field(
        "1.0.0", pattern=r"^[0-9A-Za-z][0-9A-Za-z.+-]{0,40}$", description="The dataset's version."
    )
    description: str = Field("", max_length=10_000, description="A description of the dataset.")
    license: str | None = Field(
        None, description="The dataset's licence: an SPDX id such as CC-BY-4.0, or a URL."
    )
    author: Repeated = Field(
        (),
        description="An author, as 'Family, Given' or '{Organisation}'. It may be repeated. A name "
        "without a comma, or with a word such as Inc. or University, is an "
        "organisation. Write initials apart ('Doe, S. A.'), since S.A. is a form of "
        "company.",
    )
    credit: str = Field(
        "", max_length=10_000, description="Credit to those who recorded the imported flights."
    )
    date: datetime.date | None = Field(None, description="The day of publication, YYYY-MM-DD.")
    url: str | None = Field(
        None,
        pattern=r"^https?://\S+$",
        description="The address at which it will be published, or its DOI as a URL.",
    )
    include_text: tuple[str, ...] = Field(
        (),
        description="Also publish the logs' free text, which is left out by default: all, or some "
        f"of {','.join(TEXT_KINDS)}. It is shown to you first.",
    )
    yes: bool = Field(False, description="Publish the text of --include-text without being asked.")

    @field_validator("include_text", mode="before")
    @classmethod
    def _known_kinds(cls, value: Any) -> Any:
        kinds = value.lower().replace(",", " ").split() if isinstance(value, str) else value
        if not isinstance(kinds, list | tuple) or any(k not in (*TEXT_KINDS, "all") for k in kinds):
            raise ValueError(f"give all, or some of {','.join(TEXT_KINDS)}")
        return TEXT_KINDS if "all" in kinds else kinds


class UiOptions(Settings):
    """For `lipflight ui`."""

    port: int = Field(5000, ge=1, lt=65536, description="The port to serve on, at 127.0.0.1.")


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
    ) = Field(
        None,
        description="Run only this experiment. The experiments vehicles and stress run only when "
        "named.",
    )
    seeds: int = Field(
        20,
        ge=1,
        le=1000,
        description="The number of seeds for each case. Some experiments use fewer.",
    )
