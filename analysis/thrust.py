"""Splits an axis's response into that of the thrust and the drag, as a twin needs it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from analysis.identification.first_order import DRAG_RANGE_PER_S, drag_numerator
from analysis.identification.model import Direct
from analysis.identification.noise import variance_inflation
from analysis.identification.regression import Fit, Regression
from analysis.identification.row import Row, RowFit, choose_model, fit_row, refit
from analysis.identification.search import search_sample
from analysis.residuals import (
    Motion,
    in_motion_band,
    velocity_slip,
)
from analysis.signals import Signals, measured
from flight.conventions import GRAVITY_M_S2, PERIOD_S, RATE_HZ, Flags, Floats
from flight.estimator import NOMINAL_DRAG_PER_S
from flight.log import FlightLog

DRAG_GRID_PER_S = (0.0, 0.15, 0.3, 0.5, 0.8, DRAG_RANGE_PER_S[1])
DRAG_TOLERANCE_PER_S = 0.005
# A pole nearer to 0 Hz than this is too slow for an attitude loop, and could cancel any drag.
SLOW_POLE_RAD_S = 1.0
# A slung load swings below this, and our estimator passes little but the tilt above it.
TILT_ALONE_HZ = 1.2
# What is known of a drag that the flight does not show.
UNSEEN_DRAG_STD_PER_S = 0.2


class Drag(NamedTuple):
    """An estimate and its standard deviation."""

    per_s: float
    std_per_s: float


def drag_of_motion(motion: Motion | None, signals: Signals, good: Flags) -> Drag:
    """Return the drag from what the velocity did beyond the tilt."""
    if motion is None:
        return Drag(NOMINAL_DRAG_PER_S, UNSEEN_DRAG_STD_PER_S)
    series = np.array([-motion.velocity_m_s, signals.response, velocity_slip(motion, signals)])
    *columns, target = in_motion_band(series, good)
    drag_per_s = np.linalg.lstsq(np.array(columns).T, target)[0][0]
    return Drag(float(np.clip(drag_per_s, *DRAG_RANGE_PER_S)), UNSEEN_DRAG_STD_PER_S / 2)


def with_quick_part_from_tilt(row: Row, log: FlightLog, axis: str) -> Row:
    """Return the row with less noise on its response, if that came from our own estimator.

    All that is quick in such a response and not in the tilt is noise from the position. It would
    hide a resonance above the excited band, which a twin must have.
    """
    if log.metadata.source or not {"roll", "pitch"} <= set(log.samples):
        return row
    roll, pitch = log.column("roll"), log.column("pitch")
    slope = np.tan(pitch) if axis == "x" else -np.tan(roll) / np.cos(pitch)
    beyond_tilt = np.nan_to_num(measured(log, axis) - GRAVITY_M_S2 * slope)
    sections = signal.butter(2, TILT_ALONE_HZ, "highpass", fs=RATE_HZ, output="sos")
    signals = row.rough.signals
    response = signals.response.copy()
    for part in signals.segments:
        response[part] -= signal.sosfiltfilt(sections, beyond_tilt[part])
    return replace(row, rough=refit(replace(signals, response=response), row.rough.fit))


def thrust_and_drag(row: Row, direct: Direct) -> tuple[Row, Drag]:
    """Restate a row as a model of the thrust times s/(s + drag), on the same data and noise.

    Drag puts a zero at exactly 0 Hz. A free fit only comes near that, and its twin would then
    speed up for ever under a steady tilt, perhaps backwards. Wind needs the drag, too.
    """

    def through_drag(fit: Fit) -> tuple[RowFit, Drag]:
        start = _without_slow_poles(fit)
        drag = _likeliest_drag(start, direct)
        signals = _through_drag(search_sample(row.rough.signals), drag.per_s)
        fit = Regression(signals, row.rough.whitening).refine(start.denominator, start.structure)
        return RowFit(signals, row.rough.whitening, fit), drag

    chosen = choose_model(through_drag(row.rough.fit)[0], unwanted=_has_slow_pole)
    rough, drag = through_drag(chosen.rough.fit)
    return fit_row(rough, [one.mean for one in chosen.models], chosen.odds, _has_slow_pole), drag


def _likeliest_drag(start: Fit, direct: Direct) -> Drag:
    """Return the drag by profile likelihood. In gusts, only an instrument keeps it from bias."""
    signals = search_sample(direct.signals)

    def fitted(drag_per_s: float) -> tuple[Regression, Fit]:
        regression = Regression(_through_drag(signals, drag_per_s), direct.whitening)
        fit = regression.refine(start.denominator, start.structure)
        if _has_slow_pole(fit):
            fit = regression.fit_numerator(start.denominator, start.structure)
        return regression, fit

    def cost(drag_per_s: float) -> float:
        return fitted(drag_per_s)[1].cost

    # The cost can have more than one dip.
    nearest = int(np.argmin([cost(drag_per_s) for drag_per_s in DRAG_GRID_PER_S]))
    around = DRAG_GRID_PER_S[max(0, nearest - 1) : nearest + 2]
    bounds, options = (around[0], around[-1]), {"xatol": DRAG_TOLERANCE_PER_S}
    drag_per_s = float(optimize.minimize_scalar(cost, bounds=bounds, options=options).x)
    regression, fit = fitted(drag_per_s)
    variance = fit.cost / regression.count * variance_inflation(regression.linearise(fit))
    rise = max(cost(drag_per_s + UNSEEN_DRAG_STD_PER_S) - fit.cost, variance, 1e-300)
    return Drag(drag_per_s, UNSEEN_DRAG_STD_PER_S * math.sqrt(variance / rise))


def _is_slow(poles: np.ndarray) -> Flags:
    return np.asarray(np.abs(1 - poles) < PERIOD_S * SLOW_POLE_RAD_S)


def _has_slow_pole(fit: Fit) -> bool:
    return bool(_is_slow(np.roots(fit.denominator)).any())


def _without_slow_poles(fit: Fit) -> Fit:
    """Return a start for the thrust: the other poles, and one zero less for each that went."""
    poles = np.roots(fit.denominator)
    quick = poles[~_is_slow(poles)]
    denominator = np.ascontiguousarray(np.poly(quick if len(quick) else [0.8]).real)
    terms = max(1, fit.structure.terms - (len(poles) - len(quick)))
    return Fit(fit.delay_samples, np.zeros(terms), denominator, math.nan)


def _through_drag(signals: Signals, drag_per_s: float) -> Signals:
    """Filter the commands by s/(s + drag). The two linear systems may be taken in either order."""
    pole = math.exp(-PERIOD_S * drag_per_s)

    def filtered(command: Floats) -> Floats:
        return np.asarray(signal.lfilter(drag_numerator(pole), [1.0, -pole], command))

    other = None if signals.other_command is None else filtered(signals.other_command)
    return replace(signals, command=filtered(signals.command), other_command=other)
