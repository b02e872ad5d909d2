"""What the commands alone rule out, before any model is fitted."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from analysis.signals import MIN_COMMAND_STD_M_S2, Signals
from flight.conventions import Flags, Floats, to_samples
from flight.log import FlightLog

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
