"""Catches a wrong up axis by physics: a multirotor accelerates the way that it leans."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.transform import Rotation

from flight.conventions import GRAVITY_M_S2, PERIOD_S, Floats, to_samples
from flight.errors import InputError
from pipeline.importers.cleaning.pose import rotations_of
from pipeline.importers.cleaning.resample import interpolate
from pipeline.importers.mapping import EULER, POSITION
from pipeline.importers.streams import Series

# The turn about x that takes each frame to z-up.
TURN_DEG = {"z-up": 0, "y-up": 90, "z-down": 180}
SMOOTHING_S, LONGEST_S = 0.3, 300.0
MIN_ACCELERATION_M_S2, CLEAR_AGREEMENT = 0.1, 0.6
# Another frame wins if its agreement is higher by this.
CLEAR_LEAD = 0.25
MIN_KNOWN_S, DRIFT_WINDOW_S = 3.0, 4.0
RANGE_QUANTILES = (0.05, 0.95)
# A flight is below the floor if its highest and its lowest height are under these.
MAX_BURIED_TOP_M, MAX_BURIED_BOTTOM_M = 0.1, -0.5
# y looks like the height if it stays this far from zero, and z varies this much more.
MIN_HOVER_M, MIN_RANGE_M, MIN_RANGE_RATIO = 0.3, 0.1, 4.0


def _agreement(acceleration: Floats, thrust: Floats) -> float:
    """Return the correlation of the horizontal parts, without drift and outliers."""
    known = np.isfinite(acceleration + thrust).all(axis=1)
    known &= np.linalg.norm(np.nan_to_num(acceleration), axis=1) < GRAVITY_M_S2
    if known.sum() < to_samples(MIN_KNOWN_S):
        return 0.0
    first, second = (
        part - uniform_filter1d(part, to_samples(DRIFT_WINDOW_S), axis=0)
        for part in (acceleration[known, :2], thrust[known, :2])
    )
    if min(first.std(), GRAVITY_M_S2 * second.std()) < MIN_ACCELERATION_M_S2:
        return 0.0
    return float(np.sum(first * second) / np.linalg.norm(first) / np.linalg.norm(second))


def _smooth(values: Floats) -> Floats:
    kernel = np.bartlett(2 * to_samples(SMOOTHING_S) + 1)
    return np.column_stack([np.convolve(v, kernel / kernel.sum(), "valid") for v in values.T])


def check_up_axis(response: Series, frame: str) -> list[str]:
    """Refuse a pose that makes clear sense only in another frame. Return any lesser doubts."""
    values, times_s = response.values, response.times_s
    if "x" not in values or not np.isfinite(values["z"]).any():
        return []
    middle_s = float(np.median(times_s))
    span_s = np.clip(middle_s + np.array([-0.5, 0.5]) * LONGEST_S, times_s[0], times_s[-1])
    grid_s = np.arange(span_s[0], span_s[1], PERIOD_S)

    def on_grid(columns: Floats) -> Floats:
        return _smooth(np.column_stack([interpolate(times_s, c, grid_s) for c in columns.T]))

    positions_m = np.column_stack([values[name] for name in POSITION])
    if values.keys() >= set(EULER) and len(grid_s) > to_samples(DRIFT_WINDOW_S):
        rotations, known = rotations_of(values)
        acceleration = np.diff(on_grid(positions_m), 2, axis=0) / PERIOD_S**2
        scores = {}
        for name, turn_deg in TURN_DEG.items():
            turn = Rotation.from_euler("x", turn_deg - TURN_DEG[frame], degrees=True)
            thrust = np.full((len(known), 3), np.nan)
            thrust[known] = (turn * rotations * turn.inv()).apply([0, 0, 1])
            scores[name] = _agreement(turn.apply(acceleration), on_grid(thrust)[1:-1])
        best = max(scores, key=lambda name: scores[name])
        if scores[best] > CLEAR_AGREEMENT and scores[best] - scores[frame] > CLEAR_LEAD:
            raise InputError(
                f"The up axis is wrong: the vehicle accelerates the way it leans in the frame "
                f"{best}, and not in {frame}; set `frame: {best}` in the mapping, or --frame."
            )
        if scores[frame] > CLEAR_AGREEMENT:
            return []
    low, high = np.nanquantile(positions_m, RANGE_QUANTILES, axis=0)
    if high[2] < MAX_BURIED_TOP_M and low[2] < MAX_BURIED_BOTTOM_M:
        return [f"The vehicle is below the floor in the frame {frame}; check the up axis."]
    y_is_steadier = high[2] - low[2] > MIN_RANGE_M + MIN_RANGE_RATIO * (high[1] - low[1])
    if y_is_steadier and min(abs(low[1]), abs(high[1])) > MIN_HOVER_M:
        return [f"In the frame {frame}, y is steady and the height is not; check the up axis."]
    return []
