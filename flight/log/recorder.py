"""Collects the loop's samples in memory, and turns them into a log."""

from array import array
from typing import Protocol

import numpy as np
import pandas as pd

from flight.conventions import PERIOD_S
from flight.log.own_loop import completed
from flight.log.sample import Sample
from flight.log.schema import CORE_COLUMNS, UNITS, FlightLog, LogMetadata

WALL_CLOCK_COLUMNS = ["tick_compute_s", "tick_late_s"]


class Recorder(Protocol):
    """Keeps one flight."""

    def begin(self, metadata: LogMetadata) -> None:
        """Take what is known before take-off."""

    def add(self, sample: Sample) -> None:
        """Take a sample, without blocking."""

    def finish(self, metadata: LogMetadata) -> FlightLog:
        """Take what is known after landing, and return the log."""


class MemoryRecorder:
    """A `Recorder` for flights that can simply be simulated again."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._values = array("d")
        self._phases: list[str] = []

    def begin(self, metadata: LogMetadata) -> None:
        """Do nothing: `finish` is given it all again."""

    def add(self, sample: Sample) -> None:
        """Append a sample."""
        self._names = self._names or list(sample.values)
        self._values.extend(sample.values.values())
        self._phases.append(sample.phase)

    def finish(self, metadata: LogMetadata) -> FlightLog:
        """Return the log, with a summary of its timing.

        Wall-clock times stay as columns only in a real-time flight. Otherwise they would be the one
        thing that differs between two flights of the same seed.
        """
        names = self._names or [*CORE_COLUMNS, *WALL_CLOCK_COLUMNS]
        table = pd.DataFrame(np.array(self._values).reshape(-1, len(names)), columns=names)
        table["phase"] = pd.Series(self._phases, dtype="str")
        if metadata.is_own_loop:
            table, timing = completed(table), metadata.timing
        else:
            realtime = metadata.config["realtime"]
            timing = {} if table.empty else metadata.timing | _timing(table, realtime)
            table = table if realtime else table.drop(columns=WALL_CLOCK_COLUMNS)
        table = table.astype({name: bool for name in table if UNITS[name] == "flag"})
        samples = table[[name for name in UNITS if name in table]]
        return FlightLog(samples, metadata.model_copy(update={"timing": timing}))


def _timing(table: pd.DataFrame, realtime: bool) -> dict[str, float]:
    compute_ms, late_ms = (1e3 * table[name] for name in WALL_CLOCK_COLUMNS)
    summary = {
        "tick_p50_ms": compute_ms.median(),
        "tick_p99_ms": compute_ms.quantile(0.99),
        "tick_max_ms": compute_ms.max(),
    }
    if realtime:
        summary["tick_late_p99_ms"] = late_ms.quantile(0.99)
        summary["missed_deadline_share"] = (late_ms + compute_ms > 1e3 * PERIOD_S).mean()
    return {key: float(value) for key, value in summary.items()}
