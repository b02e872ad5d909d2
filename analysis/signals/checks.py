"""Tests for three faults of a log that no model can mend.

- The two commands are collinear, so their effects cannot be told apart.
- The response is a copy of the command, as when a mapping names one field twice.
- The response is at right angles to the command, as when a tracked body's x axis is not its nose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from analysis.signals.segments import (
    MIN_COMMAND_STD_M_S2,
    MIN_TOTAL_S,
    Signals,
    low_pass,
    measured_acceleration,
)
from flight.attitude import snap_to_right_angle_deg
from flight.conventions import AXES, Flags, Floats, to_samples
from flight.log import FlightLog

# The thresholds in this module were chosen by judgement.
# A regression on a longer log skips samples, to keep about this many.
MAX_ROWS = 20_000
# One command may lead or lag the other by up to this many samples.
MAX_SHIFT_SAMPLES = 40
# Smaller singular values are cut, or the lags of a narrow-band signal could fit anything.
COLLINEARITY_RCOND = 0.02
# A command's independent part must reach this share of its RMS, over a stretch of this length.
MIN_INDEPENDENT_SHARE, INDEPENDENT_STRETCH_S = 0.15, 10.0
# The test for a copy: it correlates differences over this many samples, at lags up to the last.
DIFFERENCE_SAMPLES, MIN_COPY_CORRELATION, MAX_LAG_SAMPLES = 10, 0.9, 30
IS_COPY = "has a response that does not come after its command, but is that command again"
IS_SHAPED = (
    "does not lag its command, which is the autopilot's own smoothed target and not what the "
    "autopilot was sent"
)

# The test for a sideways response tries these dynamics: a time constant and a delay, in s.
TRIAL_DYNAMICS_S = ((0.03, 0.02), (0.06, 0.06), (0.12, 0.1), (0.25, 0.16))
# The time constant of the high-pass filter that removes wind and trim.
HIGH_PASS_S = 3.0
MIN_CORRELATION = 0.7
# Within this of a right angle, an axis gets less than half of its own command.
SIDEWAYS_DEG = 30.0


def fir_prediction(
    inputs: Sequence[Floats],
    target: Floats,
    good: Flags,
    lags: range,
    rcond: float,
    fitted: Flags | None = None,
) -> Floats:
    """Fit a finite impulse response (FIR) from each input to `target`, and return the prediction.

    Args:
        inputs: Each is replaced by its mean where it is not good.
        target: The signal to predict.
        good: The valid samples.
        lags: The lags of each impulse response, in samples.
        rcond: Singular values below this share of the largest are cut.
        fitted: The samples to fit on, if not all the good ones.
    """
    rows = np.flatnonzero(good if fitted is None else fitted)[:: 1 + int(good.sum()) // MAX_ROWS]
    centred = [np.where(good, values - values[good].mean(), 0.0) for values in inputs]
    indices = np.clip(rows[:, None] - np.array(lags), 0, len(good) - 1)
    columns = np.hstack([values[indices] for values in centred])
    weights = np.linalg.lstsq(columns, target[rows] - target[good].mean(), rcond=rcond)[0]
    prediction = np.full(len(good), target[good].mean())
    for values, taps in zip(centred, np.split(weights, len(inputs)), strict=True):
        prediction += np.convolve(values, taps)[-lags.start :][: len(good)]
    return prediction


def commands_are_collinear(excited: Mapping[str, Signals]) -> bool:
    """Whether one command is little more than a filtered copy of the other."""
    if len(excited) < 2 or not (good := excited["x"].good & excited["y"].good).any():
        return False
    x, y = (np.nan_to_num(one.command) for one in excited.values())
    if min(x[good].std(), y[good].std()) < MIN_COMMAND_STD_M_S2 / 2:
        return False
    lags = range(-MAX_SHIFT_SAMPLES, MAX_SHIFT_SAMPLES + 1)
    inner = ndimage.minimum_filter1d(good, 2 * MAX_SHIFT_SAMPLES + 1, mode="constant")
    if not inner.any():
        inner = good
    for leader, follower in ((x, y), (y, x)):
        independent = follower - fir_prediction([leader], follower, good, lags, COLLINEARITY_RCOND)
        size = min(to_samples(INDEPENDENT_STRETCH_S), int(inner.sum()))
        peak_rms = np.sqrt(ndimage.uniform_filter1d(independent[inner] ** 2, size).max())
        follower_std = follower[good].std()
        if peak_rms < min(
            follower_std / 2, max(MIN_COMMAND_STD_M_S2, MIN_INDEPENDENT_SHARE * follower_std)
        ):
            return True
    return False


def response_copies_command(command: Floats, response: Floats) -> bool:
    """Whether the response copies the command or even leads it. No vehicle does that."""
    sent, seen = (v[DIFFERENCE_SAMPLES:] - v[:-DIFFERENCE_SAMPLES] for v in (command, response))
    end = len(sent) - MAX_LAG_SAMPLES
    correlations: dict[int, float] = {}
    for lag in range(-MAX_LAG_SAMPLES, MAX_LAG_SAMPLES + 1):
        first, second = sent[MAX_LAG_SAMPLES:end], seen[MAX_LAG_SAMPLES + lag : end + lag]
        both = np.isfinite(first + second)
        first, second = first[both], second[both]
        size = np.sqrt((first @ first) * (second @ second))
        correlations[lag] = float(abs(first @ second) / size) if size else 0.0
    leading = max(correlations[lag] for lag in range(-MAX_LAG_SAMPLES, 1))
    following = max(correlations[lag] for lag in range(1, MAX_LAG_SAMPLES + 1))
    if leading < MIN_COPY_CORRELATION:
        return False
    if leading == correlations[0]:
        return leading > following
    # A periodic command also fits half a period early, so a lead must fit clearly better.
    return 1 - leading < (1 - following) / 2


def describe_copy(log: FlightLog) -> str:
    """Describe a response that copies its command. The text completes "The x axis …"."""
    source = log.metadata.source
    return IS_SHAPED if source and source.mapping.get("command", {}).get("shaped") else IS_COPY


@dataclass(frozen=True)
class SidewaysResponse:
    """A response that is roughly at right angles to its command."""

    error_deg: float
    """The angle from the command to the response, anticlockwise seen from above."""
    remedy: str

    def describe(self, axis: str) -> str:
        """Return what completes "The x axis …"."""
        other = AXES[1 - AXES.index(axis)]
        return (
            f"is answered on {other}: the response is turned {self.error_deg:.0f}° from the "
            f"command; {self.remedy}"
        )


def _corrected_nose_deg(log: FlightLog, error_deg: float) -> int | None:
    """Return the `nose_deg` that corrects a heading error, if the log's mapping can have one."""
    source = log.metadata.source
    response = source.mapping.get("response", {}) if source else {}
    if not ({"qw", "rx"} & response.keys() or {"roll", "pitch"} <= response.keys()):
        return None
    return snap_to_right_angle_deg(response.get("nose_deg", 0.0) + error_deg)


def heading_remedy(log: FlightLog, error_deg: float) -> str:
    """Return the end of a sentence that says what mends a heading error."""
    if (nose_deg := _corrected_nose_deg(log, error_deg)) is not None:
        return f"`nose_deg: {nose_deg}` in the mapping, or --nose-deg {nose_deg}, mends it"
    if log.metadata.source:
        return "check whether the mapping swaps the two axes"
    return "the motion-capture body's x axis is not along the nose"


def find_sideways(log: FlightLog) -> SidewaysResponse | None:
    """Return the heading error, if the response is clearly at right angles to the command.

    Both signals are taken as x + iy, so the phase of their correlation is the heading error.
    """
    response = measured_acceleration(log, "x") + 1j * measured_acceleration(log, "y")
    good = np.isfinite(response)
    if good.sum() < to_samples(MIN_TOTAL_S):
        return None
    x, y = (np.nan_to_num(log.column(f"cmd_a{axis}")) for axis in AXES)
    command, response = (np.where(good, v - v[good].mean(), 0) for v in (x + 1j * y, response))
    if command[good].std() < MIN_COMMAND_STD_M_S2:
        return None
    command, response = (values - low_pass(values, HIGH_PASS_S) for values in (command, response))

    def correlation(time_constant_s: float, delay_s: float) -> complex:
        expected = np.roll(low_pass(command, time_constant_s), to_samples(delay_s))[good]
        size = np.linalg.norm(expected) * np.linalg.norm(response[good])
        return complex(np.vdot(expected, response[good]) / size) if size else 0j

    found = [correlation(*dynamics) for dynamics in TRIAL_DYNAMICS_S]
    errors_deg = np.angle(found, deg=True)
    best = int(np.argmax(np.abs(found)))
    # On a circle, a lag also rotates the response. So the angle must hold for every likely lag.
    is_sideways = np.all(np.abs(np.abs(errors_deg) - 90) < SIDEWAYS_DEG)
    if abs(found[best]) < MIN_CORRELATION or not is_sideways:
        return None
    return SidewaysResponse(float(errors_deg[best]), heading_remedy(log, float(errors_deg[best])))
