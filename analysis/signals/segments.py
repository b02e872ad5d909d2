"""One axis's input and response, cut into the stretches that can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from analysis.results import Unsupported
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.log import FlightLog

MIN_SEGMENT_S = 2.0
MIN_TOTAL_S = 5.0
MIN_COMMAND_STD_M_S2 = 0.1
MAX_CURVE_POINTS, MAX_DRAWN_POINTS = 300, 10_000
# Interpolation follows a signal up to about this share of its sampling rate.
USABLE_RATE_SHARE = 0.3


@dataclass(frozen=True)
class Signals:
    """Both signals over the whole log, in m/s², and the segments in which both are good."""

    command: Floats
    response: Floats
    segments: tuple[slice, ...]
    instrument: Floats | None = None
    """What drove the command and depends on no measurement."""
    max_hz: float = RATE_HZ / 2
    other_command: Floats | None = None
    """The other axis's command, if the response to it is to be fitted too."""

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


def spans_s(flags: Flags) -> list[tuple[float, float]]:
    """Return the start and the end of those stretches."""
    return [(round(PERIOD_S * run.start, 6), round(PERIOD_S * run.stop, 6)) for run in runs(flags)]


def long_runs(flags: Flags, least_s: float) -> Flags:
    """Return the flags without the stretches that are shorter than `least_s`."""
    kept = np.zeros(len(flags), dtype=bool)
    for run in runs(flags):
        kept[run] = run.stop - run.start >= to_samples(least_s)
    return kept


def thinned(log: FlightLog) -> slice:
    """Return the rows to draw of a whole flight."""
    return slice(None, None, 1 + len(log.samples) // MAX_DRAWN_POINTS)


def drawn_path(log: FlightLog, prefix: str = "") -> Floats | None:
    """Return the columns of both axes, thinned for drawing, if they hold any point."""
    names = [prefix + axis for axis in AXES]
    if not set(names) <= set(log.samples):
        return None
    points = np.column_stack([log.column(name) for name in names])[thinned(log)]
    return points if np.isfinite(points).all(axis=1).any() else None


def latest_values(known_s: Floats, values: Floats, times_s: Floats) -> Floats:
    """Return the latest value at each time. `known_s` rises; the first value holds before, too."""
    return values[np.maximum(0, np.searchsorted(known_s, times_s, "right") - 1)]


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
            f"was not excited: its command varies by {round(spread, 6):.2g} m/s² RMS, and "
            f"{MIN_COMMAND_STD_M_S2:g} are needed"
        )
    return signals


def bandwidth_hz(log: FlightLog) -> float:
    """Return the highest frequency that the measurement shows truly."""
    source = log.metadata.source
    timing = source.timing.get("response") if source else None
    rate_hz = timing.rate_hz if timing else log.metadata.timing.get("loop_rate_hz", RATE_HZ)
    return USABLE_RATE_SHARE * rate_hz if rate_hz < 0.9 * RATE_HZ else RATE_HZ / 2


def slowest_rate_hz(log: FlightLog) -> float:
    """Return how often the source has the response, and the command unless that is held."""
    if not (source := log.metadata.source):
        return RATE_HZ
    is_sampled = source.mapping.get("command", {}).get("sampled")
    rates_hz = [
        one.rate_hz for name, one in source.timing.items() if name == "response" or is_sampled
    ]
    return min(rates_hz, default=RATE_HZ)


def _instrument(log: FlightLog, axis: str) -> Floats | None:
    """Return the logged excitation or else the target's velocity, if either varies."""
    candidates = []
    if f"feedforward_{axis}" in log.samples:
        candidates.append(np.nan_to_num(log.column(f"feedforward_{axis}")))
    if f"target_{axis}" in log.samples:
        x, y = (log.samples.get(f"target_{name}", 0.0) for name in AXES)
        velocity = np.nan_to_num(np.diff(np.asarray(x + 1j * y), prepend=np.nan)) / PERIOD_S
        velocity *= np.exp(-1j * np.nan_to_num(log.samples.get("yaw", 0.0)))
        candidates.append(velocity.real if axis == "x" else velocity.imag)
    return next((values for values in candidates if values.std() > 1e-3), None)


def axis_signals(log: FlightLog, axis: str, command: str = "cmd_a{}", start: int = 0) -> Signals:
    """Return an axis's excited signals from the sample `start` on. `command` names the column."""
    if "airborne" in log.samples and len(log.samples) and not log.samples["airborne"].any():
        raise Unsupported("was not excited: the vehicle stood on the ground throughout")
    response = measured(log, axis)
    response[:start] = np.nan
    signals = excited_signals(log.column(command.format(axis)), response)
    return replace(signals, instrument=_instrument(log, axis), max_hz=bandwidth_hz(log))


def model_error(response: Floats, model: Floats, delay_samples: int) -> Floats:
    """Return a[k+d] − a_m[k], NaN where the log has ended."""
    return np.asarray(np.r_[response, np.full(delay_samples, np.nan)][delay_samples:] - model)


def detrended(values: Floats) -> Floats:
    """Return the values without their least-squares line. It is a quicker `signal.detrend`."""
    ramp = np.arange(len(values)) - (len(values) - 1) / 2
    return np.asarray(values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp))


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
