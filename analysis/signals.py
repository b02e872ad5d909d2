"""One axis's input and response, cut into the stretches that can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from analysis.results import Unsupported
from flight.conventions import PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.log import FlightLog

MIN_SEGMENT_S = 2.0
MIN_TOTAL_S = 5.0
MIN_COMMAND_STD_M_S2 = 0.1
MAX_CURVE_POINTS = 300


@dataclass(frozen=True)
class Signals:
    """Both signals over the whole log, in m/s², and the segments in which both are good."""

    command: Floats
    response: Floats
    segments: tuple[slice, ...]

    @property
    def duration_s(self) -> float:
        """The total length of the segments."""
        return PERIOD_S * int(sum(segment.stop - segment.start for segment in self.segments))

    @property
    def good(self) -> Flags:
        """Whether each sample lies in a segment."""
        flags = np.zeros(len(self.command), dtype=bool)
        for segment in self.segments:
            flags[segment] = True
        return flags

    def between(self, start: int, stop: int) -> "Signals":
        """Keep only the segments, or their parts, between two samples."""
        cut = (slice(max(part.start, start), min(part.stop, stop)) for part in self.segments)
        shortest = to_samples(MIN_SEGMENT_S)
        return replace(self, segments=tuple(s for s in cut if s.stop - s.start >= shortest))


def runs(flags: Flags) -> list[slice]:
    """Return the stretches in which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def measured(log: FlightLog, axis: str) -> Floats:
    """Return the measured acceleration, NaN wherever the log marks it as not valid."""
    return np.where(log.column("valid") == 1, log.column(f"a{axis}"), np.nan)


def excited_signals(command: Floats, response: Floats) -> Signals:
    """Return the signals if they are long and lively enough to say anything about the vehicle."""
    good = np.isfinite(command) & np.isfinite(response)
    if not good.any():
        raise Unsupported("was not excited: the log has no usable samples of it")
    signals = Signals(command, response, tuple(runs(good))).between(0, len(good))
    if signals.duration_s < MIN_TOTAL_S:
        raise Unsupported(
            f"has {signals.duration_s:.1f} s of unbroken, usable data, and {MIN_TOTAL_S:g} s "
            "are needed"
        )
    spread = command[signals.good].std()
    if spread < MIN_COMMAND_STD_M_S2:
        raise Unsupported(
            f"was not excited: its command varies by {spread:.2g} m/s² RMS, and "
            f"{MIN_COMMAND_STD_M_S2:g} are needed"
        )
    return signals


def rms(values: Floats) -> float:
    """Return the root mean square of the values that are not NaN."""
    return float(np.sqrt(np.nanmean(np.square(values))))


def rms_by_window(values: Floats) -> tuple[Floats, Floats]:
    """Return the end times and the RMS of whole-second windows, at most 300 of them.

    A window that is mostly missing is left out.
    """
    size = RATE_HZ * max(1, -(-len(values) // (RATE_HZ * MAX_CURVE_POINTS)))
    windows = values[: len(values) // size * size].reshape(-1, size)
    kept = np.isfinite(windows).mean(axis=1) > 0.5
    ends_s = (np.flatnonzero(kept) + 1.0) * size / RATE_HZ
    return ends_s, np.sqrt(np.nanmean(windows[kept] ** 2, axis=1))
