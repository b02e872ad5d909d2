"""Data quality: which parts of a log can be used, and what is wrong with the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from analysis.results import PerAxis, per_axis
from analysis.signals.segments import (
    MIN_SEGMENT_S,
    axis_signals,
    spans_s,
    true_runs,
    without_short_runs,
)
from analysis.signals.spectra import Band, excited_band
from flight.conventions import PERIOD_S, RATE_HZ, Flags
from flight.log import FlightLog
from flight.log.schema import StreamTiming

__all__ = ["assess_quality"]

# A command that spends more than this share of the time at its extremes or at zero is a switching
# signal, and not a saturated one. It was chosen by judgement.
SWITCHED_SHARE = 0.7
Spans = Mapping[str, Sequence[tuple[float, float]]]
"""By cause, the start and the end of each stretch, in s."""


@dataclass(frozen=True)
class AxisQuality:
    """The excitation of one axis, in the segments that the later stages use."""

    command_rms_m_s2: float
    band: Band
    saturation_share: float | None
    used: Flags
    segments: int


@dataclass(frozen=True)
class Quality:
    """A log's usable time, its faults, and the excitation of each axis.

    `timing` is by stream, `bad_poses` counts by kind, and `lost_s` is by cause.
    """

    duration_s: float
    usable_s: float
    timing: Mapping[str, StreamTiming]
    bad_poses: Mapping[str, int]
    lost_s: Mapping[str, float]
    axes: PerAxis[AxisQuality]


def _saturation_share(log: FlightLog, axis: str, used: Flags) -> float | None:
    """Return the share of samples at the limit. If the log marks none, the peak is the limit."""
    if f"saturated_{axis}" in log.samples:
        return float(log.column(f"saturated_{axis}")[used].mean())
    size = np.abs(log.column(f"cmd_a{axis}")[used])
    share = float(np.mean(size > 0.999 * size.max()))
    switched = np.mean((size > 0.9 * size.max()) | (size == 0)) > SWITCHED_SHARE
    return None if switched else share


def left_out_spans(log: FlightLog) -> Spans:
    """Return when the analysis does not use the log, and why."""
    valid, source = log.column("valid") == 1, log.metadata.source
    causes = [cause for cause, lost_s in source.lost_s.items() if lost_s] if source else ["missing"]
    if source and source.left_out_s:
        spans = dict(source.left_out_s)
    elif len(causes) == 1:
        spans = {causes[0]: spans_s(~valid)}
    else:
        # This log records only the total time of each cause, and not when it occurred.
        landed = ~valid & (np.asarray(log.samples.get("airborne", True)) == 0)
        spans = {"ground": spans_s(landed), "unrecorded": spans_s(~valid & ~landed)}
    spans["short"] = spans_s(valid & ~without_short_runs(valid, MIN_SEGMENT_S))
    return {cause: times for cause, times in spans.items() if times}


def assess_quality(log: FlightLog) -> Quality:
    """Sum up a log's timing, its faults, and the excitation of each axis.

    Returns:
        Times in s and, by axis, the command's RMS in m/s² and its band in Hz.
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> assess_quality(log).usable_s
        20.0
    """
    valid, source = log.column("valid") == 1, log.metadata.source

    def axis_quality(axis: str) -> AxisQuality:
        signals = axis_signals(log, axis)
        used = signals.good
        command_std = float(signals.command[used].std())
        share = _saturation_share(log, axis, used)
        return AxisQuality(command_std, excited_band(signals), share, used, len(signals.segments))

    if source:
        timing, bad_poses, lost_s = source.timing, source.bad_poses, source.lost_s
    else:
        late_s = log.column("tick_late_s") if "tick_late_s" in log.samples else np.zeros(0)
        jitter_s = float(np.diff(late_s).std()) if len(late_s) > 1 else 0.0
        loop = StreamTiming(rate_hz=RATE_HZ, jitter_s=jitter_s, gaps=len(true_runs(~valid)))
        timing, bad_poses = {"response": loop}, {}
        lost_s = {"missing": PERIOD_S * int(np.sum(~valid))}
    duration_s, usable_s = PERIOD_S * len(valid), PERIOD_S * int(valid.sum())
    return Quality(duration_s, usable_s, timing, bad_poses, lost_s, per_axis(axis_quality))
