"""One axis's command and response, cut into segments, and helpers for sampled signals.

A segment is an unbroken stretch in which both signals are valid. Each signal has one sample for
each row of the log, at 50 Hz.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from analysis.results import Unsupported
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.log import FlightLog

# The thresholds in this module were chosen by judgement.
# The shortest segment, the least total length, and the least RMS of a command that excites an axis.
MIN_SEGMENT_S = 2.0
MIN_TOTAL_S = 5.0
MIN_COMMAND_STD_M_S2 = 0.1
# The most points of a recorded curve, and of a plotted line.
MAX_CURVE_POINTS, MAX_DRAWN_POINTS = 300, 10_000
# A resampled signal is accurate up to about this share of its original sampling rate.
USABLE_RATE_SHARE = 0.3
# A derivative is that of a polynomial of this degree, fitted over 0.2 s.
DERIVATIVE_SAMPLES, DERIVATIVE_DEGREE = 11, 4


@dataclass(frozen=True)
class Signals:
    """One axis's command and response over the whole log, in m/s², and their usable segments."""

    command: Floats
    response: Floats
    segments: tuple[slice, ...]
    instrument: Floats | None = None
    """A signal that drives the command and depends on no measurement, if the log has one."""
    max_hz: float = RATE_HZ / 2
    """The highest frequency at which the measured response is accurate."""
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


def true_runs(flags: Flags) -> list[slice]:
    """Return the stretches in which `flags` is true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def spans_s(flags: Flags) -> list[tuple[float, float]]:
    """Return the start and the end, in s, of each stretch in which `flags` is true."""
    return [
        (round(PERIOD_S * run.start, 6), round(PERIOD_S * run.stop, 6)) for run in true_runs(flags)
    ]


def without_short_runs(flags: Flags, least_s: float) -> Flags:
    """Return the flags without the stretches that are shorter than `least_s`."""
    kept = np.zeros(len(flags), dtype=bool)
    for run in true_runs(flags):
        kept[run] = run.stop - run.start >= to_samples(least_s)
    return kept


def plotted_rows(log: FlightLog) -> slice:
    """Return a slice of the rows that has at most `MAX_DRAWN_POINTS` of them, for a plot."""
    return slice(None, None, 1 + len(log.samples) // MAX_DRAWN_POINTS)


def plotted_path(log: FlightLog, prefix: str = "") -> Floats | None:
    """Return the path for a plot (points × 2, in m), or None if the log has none.

    `prefix` selects the columns: "target_" gives the target's path.
    """
    names = [prefix + axis for axis in AXES]
    if not set(names) <= set(log.samples):
        return None
    points = np.column_stack([log.column(name) for name in names])[plotted_rows(log)]
    return points if np.isfinite(points).all(axis=1).any() else None


def zero_order_hold(known_s: Floats, values: Floats, times_s: Floats) -> Floats:
    """Resample by a zero-order hold: return the latest of `values` at each of `times_s`.

    `known_s` holds the values' times, in rising order. Before the first, the first value is used.
    """
    return values[np.maximum(0, np.searchsorted(known_s, times_s, "right") - 1)]


def measured_acceleration(log: FlightLog, axis: str) -> Floats:
    """Return the measured acceleration, NaN wherever the log marks it as not valid."""
    return np.where(log.column("valid") == 1, log.column(f"a{axis}"), np.nan)


def excited_signals(command: Floats, response: Floats) -> Signals:
    """Return the signals in segments. Raise `Unsupported` if they are too short or too weak."""
    good = np.isfinite(command) & np.isfinite(response)
    if not good.any():
        raise Unsupported("was not excited: the log has no usable samples of it")
    signals = Signals(command, response, tuple(true_runs(good))).between(0, len(good))
    if signals.duration_s < MIN_TOTAL_S:
        raise Unsupported(
            f"has {signals.duration_s:.1f} s of unbroken, usable data, and {MIN_TOTAL_S:g} s "
            "are needed"
        )
    command_std = command[signals.good].std()
    if command_std < MIN_COMMAND_STD_M_S2:
        raise Unsupported(
            f"was not excited: its command varies by {round(command_std, 6):.2g} m/s² RMS, and "
            f"{MIN_COMMAND_STD_M_S2:g} are needed"
        )
    return signals


def bandwidth_hz(log: FlightLog) -> float:
    """Return the highest frequency at which the measured response is accurate."""
    source = log.metadata.source
    timing = source.timing.get("response") if source else None
    rate_hz = timing.rate_hz if timing else log.metadata.timing.get("loop_rate_hz", RATE_HZ)
    return USABLE_RATE_SHARE * rate_hz if rate_hz < 0.9 * RATE_HZ else RATE_HZ / 2


def slowest_rate_hz(log: FlightLog) -> float:
    """Return the source's sampling rate of the response, or of the command if that is lower.

    A command that is held between its messages is known at all times, so its rate does not count.
    """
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
    response = measured_acceleration(log, axis)
    response[:start] = np.nan
    signals = excited_signals(log.column(command.format(axis)), response)
    return replace(signals, instrument=_instrument(log, axis), max_hz=bandwidth_hz(log))


def following_error(response: Floats, model: Floats, delay_samples: int) -> Floats:
    """Return the model-following error a[k+d] − a_m[k]. It is NaN where the log has ended."""
    return np.asarray(np.r_[response, np.full(delay_samples, np.nan)][delay_samples:] - model)


def detrended(values: Floats) -> Floats:
    """Return the values without their least-squares line. It is a quicker `signal.detrend`."""
    ramp = np.arange(len(values)) - (len(values) - 1) / 2
    return np.asarray(values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp))


def low_pass(values: np.ndarray, time_constant_s: float) -> np.ndarray:
    """Return real or complex values after a first-order lag of unit gain that starts at rest."""
    pole = math.exp(-PERIOD_S / time_constant_s)
    return np.asarray(signal.lfilter([1 - pole], [1, -pole], values))


def derivative(values: np.ndarray, order: int = 1) -> np.ndarray:
    """Differentiate real or complex values by a Savitzky-Golay filter [Savitzky1964].

    The result has no lag, and understates motion above about 4 Hz. It is NaN within 0.1 s of a
    gap or an end.
    """
    kernel = signal.savgol_coeffs(
        DERIVATIVE_SAMPLES, DERIVATIVE_DEGREE, deriv=order, delta=PERIOD_S
    )
    return np.asarray(ndimage.convolve1d(values, kernel, mode="constant", cval=np.nan))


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
