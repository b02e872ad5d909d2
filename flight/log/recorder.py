"""Collects the loop's samples."""

from array import array
from collections.abc import Mapping

import numpy as np
import pandas as pd

from flight.conventions import PERIOD_S
from flight.log.schema import CORE_COLUMNS, UNITS


class Recorder:
    """Keeps samples in compact arrays, which the garbage collector never has to walk.

    Wall-clock times become columns only in a real-time flight. Otherwise they would be the one
    thing that differs between two flights of the same seed.
    """

    def __init__(self, realtime: bool) -> None:
        self._realtime = realtime
        self._names: list[str] = []
        self._values = array("d")
        self._phases: dict[object, int] = {}

    def add(self, sample: Mapping[str, object], compute_s: float, late_s: float) -> None:
        """Append a sample. Every sample has the same keys, in the same order."""
        phase = self._phases.setdefault(sample["phase"], len(self._phases))
        row = {**sample, "phase": phase, "tick_compute_s": compute_s, "tick_late_s": late_s}
        self._names = self._names or list(row)
        self._values.fromlist(list(row.values()))  # type: ignore[arg-type]

    def samples(self) -> pd.DataFrame:
        """Return the samples so far."""
        table = self._table()
        if "phase" in table:
            table["phase"] = table["phase"].map({code: name for name, code in self._phases.items()})
        table = table.astype({name: bool for name in table if UNITS[name] == "flag"})
        if not self._realtime:
            table = table.drop(columns=["tick_compute_s", "tick_late_s"], errors="ignore")
        return table[[name for name in UNITS if name in table]]

    def timing(self) -> dict[str, float]:
        """Summarise how long the ticks took and, in real time, how well they kept time."""
        table = self._table()
        if table.empty:
            return {}
        compute_ms, late_ms = 1e3 * table["tick_compute_s"], 1e3 * table["tick_late_s"]
        summary = {
            "tick_p50_ms": compute_ms.median(),
            "tick_p99_ms": compute_ms.quantile(0.99),
            "tick_max_ms": compute_ms.max(),
        }
        if self._realtime:
            summary["tick_late_p99_ms"] = late_ms.quantile(0.99)
            summary["missed_deadline_share"] = (late_ms + compute_ms > 1e3 * PERIOD_S).mean()
        return {key: float(value) for key, value in summary.items()}

    def _table(self) -> pd.DataFrame:
        names = self._names or list(CORE_COLUMNS)
        return pd.DataFrame(np.array(self._values).reshape(-1, len(names)), columns=names)
