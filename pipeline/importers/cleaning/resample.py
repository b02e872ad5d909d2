"""Puts signals on the log's 50 Hz grid without shifting them in time. Gaps stay NaN."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator

from flight.conventions import PERIOD_S, Flags, Floats

# One lost sample is bridged. Anything longer is a gap, unless it is very brief.
GAP_PERIODS, MIN_GAP_S = 2.5, 0.07
# A vehicle goes on with its last command, so a pause in the commands may be longer.
MIN_COMMAND_GAP_S = 0.25
TOLERANCE_S = 2e-6


def longest_step_s(period_s: float) -> float:
    """Return the longest step between measurements that is not a gap."""
    return max(GAP_PERIODS * period_s, MIN_GAP_S)


def _known(times_s: Floats, values: Floats) -> tuple[Floats, Floats, float]:
    finite = np.isfinite(values)
    period_s = float(np.median(np.diff(times_s[finite]))) if finite.sum() > 1 else np.inf
    return times_s[finite], values[finite], period_s


def _covered(times_s: Floats, grid_s: Floats, gap_s: float) -> Flags:
    before = np.searchsorted(times_s, grid_s + TOLERANCE_S) - 1
    on_sample = np.abs(grid_s - times_s[before]) <= TOLERANCE_S
    return np.asarray(
        (before >= 0) & (on_sample | (np.r_[np.diff(times_s), np.inf][before] <= gap_s))
    )


def hold(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Return a held command's mean over the period that starts at each grid time."""
    times_s, values, period_s = _known(times_s, values)
    if len(values) < 2:
        return np.full(len(grid_s), np.nan)
    edges_s = np.r_[times_s, times_s[-1] + PERIOD_S]
    integral = np.r_[0.0, np.cumsum(values * np.diff(edges_s))]
    start, end = (np.interp(grid_s + shift, edges_s, integral) for shift in (0.0, PERIOD_S))
    first = np.searchsorted(times_s, grid_s + TOLERANCE_S) - 1
    last = np.searchsorted(times_s, grid_s + PERIOD_S - TOLERANCE_S) - 1
    mean = np.where(first == last, values[first], (end - start) / PERIOD_S)
    gap_s = max(GAP_PERIODS * period_s, MIN_COMMAND_GAP_S)
    return np.where(_covered(times_s, grid_s, gap_s), mean, np.nan)


def interpolate(times_s: Floats, values: Floats, grid_s: Floats) -> Floats:
    """Return a measurement at the grid times.

    A faster signal is averaged over each period, against aliasing. A slower one is interpolated
    by cubics, since straight lines would flatten a resonance and understate γ.
    """
    times_s, values, period_s = _known(times_s, values)
    if len(values) < 3:
        return np.full(len(grid_s), np.nan)
    inside_s = np.clip(grid_s, times_s[0], times_s[-1])
    if period_s < 0.6 * PERIOD_S:
        integral = cumulative_trapezoid(values, times_s, initial=0)
        low, high = (
            np.clip(inside_s + shift, times_s[0], times_s[-1])
            for shift in (-PERIOD_S / 2, PERIOD_S / 2)
        )
        result = np.interp(high, times_s, integral) - np.interp(low, times_s, integral)
        result /= high - low
    else:
        result = Akima1DInterpolator(times_s, values, method="makima")(inside_s)
    return np.where(_covered(times_s, grid_s, longest_step_s(period_s)), result, np.nan)
