"""Puts signals on one slow grid, and makes them fit to compare."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from flight.conventions import Floats
from pipeline.importers.inspection.survey import Group

STEP_S = 0.04
# Of a longer file, this much around its middle is looked at.
MAX_SPAN_S = 600.0
GAP_PERIODS, MIN_GAP_S = 3.0, 0.3
GLITCH_SAMPLES, SMOOTHING_SAMPLES, DRIFT_SAMPLES, LOUDNESS_SAMPLES = 5, 5, 125, 50
# No stretch counts for more than one that is this lively, so a crash cannot outweigh a flight.
LOUDNESS_QUANTILE = 0.8
# A stretch this much quieter than the loudest is rest, and does not count in that quantile.
REST_SHARE, LOUDEST_QUANTILE = 0.02, 0.97
# Real numbers, or the complex ones that stand for both horizontal axes.
Values = NDArray[Any]


@dataclass(frozen=True)
class Grid:
    """The times at which signals are compared."""

    times_s: Floats

    @classmethod
    def over(cls, groups: Sequence[Group], start_s: float | None, end_s: float | None) -> "Grid":
        """Span the groups that are on the usual clock. The limits count from their start."""
        spans = [(group.clock.times_s[0], group.clock.times_s[-1]) for group in groups]
        if not spans:
            return cls(np.zeros(0))
        middles_s = [float(np.median(group.clock.times_s)) for group in groups]
        middle_s = sorted(middles_s)[len(middles_s) // 2]
        near = np.array([span for span in spans if span[0] <= middle_s <= span[1]])
        first_s = near.min()
        low_s, high_s = first_s + (start_s or 0.0), min(near.max(), first_s + (end_s or np.inf))
        if high_s - low_s > MAX_SPAN_S:
            low_s = np.clip(middle_s - MAX_SPAN_S / 2, low_s, high_s - MAX_SPAN_S)
        count = int(max(0.0, min(MAX_SPAN_S, high_s - low_s)) / STEP_S)
        return cls(low_s + STEP_S * np.arange(count))

    def sample(self, group: Group, values: Floats) -> Floats:
        """Return a group's values at the grid's times, and NaN in its gaps."""
        known = np.isfinite(values)
        times_s = group.clock.times_s[known]
        if len(times_s) < 2:
            return np.full(len(self.times_s), np.nan)
        steps_s = np.diff(times_s)
        step_s = np.r_[np.inf, steps_s, np.inf][np.searchsorted(times_s, self.times_s, "right")]
        is_gap = step_s > max(MIN_GAP_S, GAP_PERIODS * np.median(steps_s))
        return np.where(is_gap, np.nan, np.interp(self.times_s, times_s, values[known]))


def _mean_around(values: Floats, size: int) -> Floats:
    known = np.isfinite(values)
    share = ndimage.uniform_filter1d(known.astype(np.float64), size)
    return np.asarray(
        ndimage.uniform_filter1d(np.nan_to_num(values), size) / np.maximum(share, 1e-9)
    )


def band_passed(values: Floats) -> Floats:
    """Return what a vehicle could follow of a signal: no glitch, drift or noise. Gaps are zero."""
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    centred = np.where(known, values - np.median(values[known]), 0.0)
    steady = np.where(known, ndimage.median_filter(centred, GLITCH_SAMPLES), np.nan)
    smooth = _mean_around(steady, SMOOTHING_SAMPLES)
    return np.where(known, smooth - _mean_around(steady, DRIFT_SAMPLES), 0.0)


def loudness(values: Values) -> Floats:
    """Return the RMS around each sample of a band-passed signal."""
    return np.asarray(
        np.sqrt(np.abs(ndimage.uniform_filter1d(np.abs(values) ** 2, LOUDNESS_SAMPLES)))
    )


def levelled(values: Values) -> Values:
    """Return a band-passed signal with its wildest stretches turned down, at a length of 1."""
    level = loudness(values)
    lively = (
        level[level > REST_SHARE * np.quantile(level, LOUDEST_QUANTILE)] if len(level) else level
    )
    if not len(lively):
        return np.zeros_like(values)
    even = values / np.maximum(level, np.quantile(lively, LOUDNESS_QUANTILE))
    return np.asarray(even / np.linalg.norm(even))


def second_derivative(grid: Grid, group: Group, position: Floats) -> Floats:
    """Return it on the grid, over 0.16 s; NaN near a gap or an end."""
    # A table repeats a slower position from row to row.
    values = grid.sample(group, np.where(np.diff(position, prepend=np.nan) == 0, np.nan, position))
    padded = np.pad(values, 2, constant_values=np.nan)
    return np.asarray((padded[4:] - 2 * values + padded[:-4]) / (2 * STEP_S) ** 2)
