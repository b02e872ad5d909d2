"""Checks of a flight's commands and response that need no model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from analysis.signals.segments import MIN_COMMAND_STD_M_S2, MIN_TOTAL_S, Signals, measured
from flight.attitude import snapped_deg
from flight.conventions import AXES, PERIOD_S, Complexes, Flags, Floats, to_samples
from flight.log import FlightLog

# --------------------------------------------------------------------------------------------------
# What the commands alone rule out, before any model is fitted.
# --------------------------------------------------------------------------------------------------

MAX_ROWS = 20_000
# One command may follow the other through any filter that is shorter than this.
MAX_SHIFT_SAMPLES = 40
# Weaker directions of a narrow-band signal's lags could be bent to fit anything.
MIN_DIRECTION_SHARE = 0.02
# What is a command's own must reach this share of its RMS, at least for a stretch.
MIN_OWN_SHARE, OWN_STRETCH_S = 0.15, 10.0
# A copy of a signal is judged on its changes over this many samples.
CHANGE_SAMPLES, MIN_COPY_CORRELATION, MAX_LAG_SAMPLES = 10, 0.9, 30
IS_COPY = "has a response that does not come after its command, but is that command again"
IS_SHAPED = (
    "does not lag its command, which is the autopilot's own smoothed target and not what the "
    "autopilot was sent"
)


def filtered_to_match(
    inputs: Sequence[Floats],
    target: Floats,
    good: Flags,
    lags: range,
    min_share: float,
    fitted: Flags | None = None,
) -> Floats:
    """Return the sum of the inputs, each through the impulse response that fits `target` best.

    Args:
        inputs: Each is taken as at its mean where it is not good.
        target: What to match.
        good: The samples that can be trusted.
        lags: Of each impulse response, in samples.
        min_share: Directions of the lagged inputs that are weaker than this are left out.
        fitted: The samples to fit on, if not all the good ones.
    """
    rows = np.flatnonzero(good if fitted is None else fitted)[:: 1 + int(good.sum()) // MAX_ROWS]
    centred = [np.where(good, values - values[good].mean(), 0.0) for values in inputs]
    places = np.clip(rows[:, None] - np.array(lags), 0, len(good) - 1)
    columns = np.hstack([values[places] for values in centred])
    weights = np.linalg.lstsq(columns, target[rows] - target[good].mean(), rcond=min_share)[0]
    matched = np.full(len(good), target[good].mean())
    for values, taps in zip(centred, np.split(weights, len(inputs)), strict=True):
        matched += np.convolve(values, taps)[-lags.start :][: len(good)]
    return matched


def move_together(excited: Mapping[str, Signals]) -> bool:
    """Whether one command is all but a filtered copy of the other."""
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
        own = follower - filtered_to_match([leader], follower, good, lags, MIN_DIRECTION_SHARE)
        size = min(to_samples(OWN_STRETCH_S), int(inner.sum()))
        liveliest = np.sqrt(ndimage.uniform_filter1d(own[inner] ** 2, size).max())
        spread = follower[good].std()
        if liveliest < min(spread / 2, max(MIN_COMMAND_STD_M_S2, MIN_OWN_SHARE * spread)):
            return True
    return False


def is_copy(command: Floats, response: Floats) -> bool:
    """Whether the response is the command again, or even runs ahead of it. No vehicle does that."""
    sent, seen = (v[CHANGE_SAMPLES:] - v[:-CHANGE_SAMPLES] for v in (command, response))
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


def why_copy(log: FlightLog) -> str:
    """Return what completes "The x axis …", for a response that `is_copy`."""
    source = log.metadata.source
    return IS_SHAPED if source and source.mapping.get("command", {}).get("shaped") else IS_COPY


# --------------------------------------------------------------------------------------------------
# Whether each command is answered by the other axis, as when a tracked body's nose is sideways.
# --------------------------------------------------------------------------------------------------

# Rough vehicles, each as its time constant and its delay in s.
VEHICLES = ((0.03, 0.02), (0.06, 0.06), (0.12, 0.1), (0.25, 0.16))
DRIFT_S = 3.0
MIN_CORRELATION = 0.7
# From this far on either side of a right angle, an axis gets less than half of its own command.
SIDEWAYS_DEG = 30.0


@dataclass(frozen=True)
class Sideways:
    """The angle from the command to the response, anticlockwise seen from above."""

    error_deg: float
    remedy: str

    def describe(self, axis: str) -> str:
        """Return what completes "The x axis …"."""
        other = AXES[1 - AXES.index(axis)]
        return (
            f"is answered on {other}: the response is turned {self.error_deg:.0f}° from the "
            f"command; {self.remedy}"
        )


def mending_nose_deg(log: FlightLog, error_deg: float) -> int | None:
    """Return the `nose_deg` that takes out a heading error, if the log's mapping can have one."""
    source = log.metadata.source
    response = source.mapping.get("response", {}) if source else {}
    if not ({"qw", "rx"} & response.keys() or {"roll", "pitch"} <= response.keys()):
        return None
    return snapped_deg(response.get("nose_deg", 0.0) + error_deg)


def heading_remedy(log: FlightLog, error_deg: float) -> str:
    """Return the end of a sentence that says what mends a heading error."""
    if (nose_deg := mending_nose_deg(log, error_deg)) is not None:
        return f"`nose_deg: {nose_deg}` in the mapping, or --nose-deg {nose_deg}, mends it"
    if log.metadata.source:
        return "check whether the mapping swaps the two axes"
    return "the motion-capture body's x axis is not along the nose"


def _lagged(values: Complexes, time_constant_s: float) -> Complexes:
    pole = math.exp(-PERIOD_S / time_constant_s)
    return np.asarray(signal.lfilter([1 - pole], [1, -pole], values))


def find_sideways(log: FlightLog) -> Sideways | None:
    """Return the turn of the response, if it clearly lies across the command."""
    response = measured(log, "x") + 1j * measured(log, "y")
    good = np.isfinite(response)
    if good.sum() < to_samples(MIN_TOTAL_S):
        return None
    x, y = (np.nan_to_num(log.column(f"cmd_a{axis}")) for axis in AXES)
    command, response = (np.where(good, v - v[good].mean(), 0) for v in (x + 1j * y, response))
    if command[good].std() < MIN_COMMAND_STD_M_S2:
        return None
    command, response = (values - _lagged(values, DRIFT_S) for values in (command, response))

    def likeness(time_constant_s: float, delay_s: float) -> complex:
        expected = np.roll(_lagged(command, time_constant_s), to_samples(delay_s))[good]
        size = np.linalg.norm(expected) * np.linalg.norm(response[good])
        return complex(np.vdot(expected, response[good]) / size) if size else 0j

    found = [likeness(*vehicle) for vehicle in VEHICLES]
    errors_deg = np.angle(found, deg=True)
    best = int(np.argmax(np.abs(found)))
    # On a circle, a lag turns the response too. So it must lie across for every likely lag.
    is_across = np.all(np.abs(np.abs(errors_deg) - 90) < SIDEWAYS_DEG)
    if abs(found[best]) < MIN_CORRELATION or not is_across:
        return None
    return Sideways(float(errors_deg[best]), heading_remedy(log, float(errors_deg[best])))
