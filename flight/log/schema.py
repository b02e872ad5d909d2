"""The format of a log: its columns with their units, and its metadata."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from flight.conventions import PERIOD_S, RATE_HZ, Floats
from flight.settings import ControllerSettings
from flight.version import code_version

FORMAT_VERSION = 1
METADATA_KEY = b"lipflight"
# Keys in the config of a twin's flight: its source log, and what had to be assumed.
TWIN_SHA256_KEY, TWIN_CAVEATS_KEY = "plant_sha256", "plant_caveats"
# The key in the config of a flight that a lab's own loop flew, through `lipflight.Controller`.
OWN_LOOP_KEY = "own_loop"
# The prefix of the keys in a config that hold the parameters of a lab's own task.
TASK_PREFIX = "task."

CORE_COLUMNS = (
    *("t", "u_x", "u_y", "du_x", "du_y", "cmd_ax", "cmd_ay"),
    *("ax", "ay", "model_ax", "model_ay", "valid"),
)
# The columns, in the order of the file. One outside the core is absent if nothing measured it.
# - du_* is δu as it was applied, so it includes the factors engagement and guard_share.
# - pendulum_* is null while the pendulum is unseen.
# - pose_age_s includes the latency of motion capture.
# - tick_* exist only in real-time flights.
UNITS = {
    "t": "s",
    **dict.fromkeys(CORE_COLUMNS[1:-1], "m/s^2"),
    **dict.fromkeys(("x", "y", "z"), "m"),
    **dict.fromkeys(("roll", "pitch", "yaw"), "rad"),
    **dict.fromkeys(("vx", "vy"), "m/s"),
    **dict.fromkeys(("pendulum_x", "pendulum_y", "target_x", "target_y"), "m"),
    **dict.fromkeys(("target_pendulum_x", "target_pendulum_y"), "m"),
    **dict.fromkeys(("feedforward_x", "feedforward_y"), "m/s^2"),
    "phase": "text",
    **dict.fromkeys(("saturated_x", "saturated_y"), "flag"),
    **dict.fromkeys(("pose_age_s", "tick_compute_s", "tick_late_s"), "s"),
    "battery_percent": "%",
    "engagement": "1",
    "learning": "flag",
    "guard_share": "1",
    "guard_tripped": "flag",
    "airborne": "flag",
    "valid": "flag",
}

LogOrigin = Literal["simulated", "emulated", "hardware", "imported", "own-loop"]
# A flight counts as real unless it is known to be simulated.
REAL_ORIGINS = ("hardware", "imported", "own-loop")
WeightLists = dict[str, list[list[list[float]]]]

# The phases in the log of a lab's own loop. It is paused where that loop made no call.
OWN_LOOP_PHASE, PAUSE_PHASE = "own-loop", "pause"
POSITION, TARGET = ["x", "y"], ["target_x", "target_y"]
# To tell latitude and longitude from metres. This span is about 1 km in degrees, and in metres it
# is less than any flight moves.
DEGREES_SPAN = 0.01
# Within this many degrees of latitude and longitude (0, 0) there is only sea.
OPEN_SEA_DEG = 4.5
MAX_LATITUDE_DEG, MAX_LONGITUDE_DEG = 90, 180


class StreamTiming(BaseModel):
    """How regularly the samples of an imported stream came."""

    rate_hz: float
    jitter_s: float
    gaps: int


class ImportSource(BaseModel):
    """Where an imported log came from."""

    model_config = ConfigDict(frozen=True)

    file_name: str
    sha256: str
    mapping: dict[str, Any]
    start_s: float
    """The log's t = 0, counted from the first sample of the file."""
    acceleration_from: Literal["field", "tilt", "position"]
    notes: list[str]
    commands_sha256: str | None = None
    doubts: list[str] = []
    timing: dict[str, StreamTiming] = {}
    bad_poses: dict[str, int] = {}
    lost_s: dict[str, float] = {}
    """Unusable time, by cause."""
    # Left out if empty, so that a log without it keeps its SHA-256 when it is written again.
    left_out_s: dict[str, list[tuple[float, float]]] = Field({}, exclude_if=lambda spans: not spans)
    """The start and end of each unusable stretch, by cause."""


class LogMetadata(BaseModel):
    """Stored as JSON in the Parquet file's metadata, under the key `lipflight`."""

    model_config = ConfigDict(frozen=True)

    format_version: int = FORMAT_VERSION
    code_version: str = Field(default_factory=code_version)
    origin: LogOrigin
    units: dict[str, str] = UNITS
    config: dict[str, Any]
    seed: int
    initial_weights: WeightLists = {}
    final_weights: WeightLists = {}
    abort_reason: str | None = None
    incomplete: bool = False
    timing: dict[str, float] = {}
    source: ImportSource | None = None

    @property
    def controller(self) -> ControllerSettings:
        """The controller that flew."""
        known = self.config.keys() & ControllerSettings.model_fields.keys()
        return ControllerSettings.model_validate({key: self.config[key] for key in known})

    @property
    def is_twin(self) -> bool:
        """Whether a model of another log's vehicle flew."""
        return TWIN_SHA256_KEY in self.config

    @property
    def is_own_loop(self) -> bool:
        """Whether a lab's own loop stepped the controller, so that no task of ours flew."""
        return OWN_LOOP_KEY in self.config


@dataclass(frozen=True)
class FlightLog:
    """One flight: a row of `samples` every 20 ms, and what is needed to replay it.

    Attributes:
        samples: A DataFrame in SI units. docs/logs.md explains its columns.
        metadata: Among others `origin`, `config`, `abort_reason`, and `units` by column.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> log.samples["t"].iloc[1].item(), log.metadata.units["ax"], log.controller.adapt
        (0.02, 'm/s^2', 'none')
    """

    samples: pd.DataFrame
    metadata: LogMetadata

    @property
    def controller(self) -> ControllerSettings:
        """The controller that flew."""
        return self.metadata.controller

    @property
    def is_twin(self) -> bool:
        """Whether a model of another log's vehicle flew. Such a flight certifies nothing."""
        return self.metadata.is_twin

    def __repr__(self) -> str:
        facts = ", ".join(f"{key} {value}" for key, value in self._facts().items())
        return f"<FlightLog: {facts}>"

    def _repr_html_(self) -> str:
        return str(pd.Series(self._facts()).to_frame().to_html(header=False))

    def _facts(self) -> dict[str, object]:
        metadata = self.metadata
        facts = {
            "origin": metadata.origin,
            "length": f"{len(self.samples) * PERIOD_S:g} s",
            "file": metadata.source.file_name if metadata.source else None,
            **{key: metadata.config.get(key) for key in ("name", "task", "plant", "adapt")},
            "aborted": metadata.abort_reason,
        }
        return {key: value for key, value in facts.items() if value}

    def column(self, name: str) -> Floats:
        """Return a column as floats."""
        return np.asarray(self.samples[name], dtype=np.float64)


def weights_to_lists(weights: Mapping[str, Sequence[Floats]]) -> WeightLists:
    """Return weights as the metadata stores them."""
    return {axis: [matrix.tolist() for matrix in layers] for axis, layers in weights.items()}


def weights_from_lists(stored: WeightLists) -> dict[str, list[Floats]]:
    """Return stored weights as the controller takes them."""
    return {axis: [np.array(matrix) for matrix in layers] for axis, layers in stored.items()}


def _looks_like_degrees(points: pd.DataFrame) -> bool:
    """Whether the points stay at one spot, whose numbers could be a latitude and a longitude."""
    points = points.dropna()
    if points.empty or (points.max() - points.min()).max() > DEGREES_SPAN:
        return False
    smaller, larger = sorted(points.iloc[0].abs())
    is_round = np.allclose(points, points.round(2), rtol=0, atol=1e-9)
    return (
        smaller <= MAX_LATITUDE_DEG and OPEN_SEA_DEG < larger <= MAX_LONGITUDE_DEG and not is_round
    )


def finish_own_loop_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return the samples of a lab's own loop, with an empty row for each that a pause skipped.

    Those rows are made after the flight, so that a pause costs the loop no time. Columns that were
    never filled are dropped, and so are positions that look like a latitude and a longitude.
    """
    if table.empty:
        return table[list(CORE_COLUMNS)]
    if _looks_like_degrees(table[POSITION if table["x"].notna().any() else TARGET]):
        table = table.drop(columns=[*POSITION, "z", *TARGET])
    table = table[[name for name in table if name in CORE_COLUMNS or table[name].notna().any()]]
    samples = (table["t"] * RATE_HZ).round().astype(int)
    table = table.set_index(samples).reindex(range(samples.max() + 1)).reset_index(drop=True)
    flags = [name for name in table if UNITS[name] == "flag"]
    return table.assign(t=table.index / RATE_HZ).fillna(
        {"phase": PAUSE_PHASE} | dict.fromkeys(flags, 0)
    )
