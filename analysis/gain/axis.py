"""The gain of one axis, from the planar model."""

from dataclasses import replace

import numpy as np

from analysis.gain.peak import MODEL_MARGIN, SLOW_HZ, Response
from analysis.gain.result import AxisGain
from analysis.identification.planar import PlanarModel
from analysis.identification.prediction import errors_of
from analysis.identification.row import Row
from analysis.plausibility import doubts_about_response
from analysis.refusals import NoBound, Reason
from analysis.spectrum import MeasuredResponse, measured_response

MIN_BAND_RATIO = 3.0
MAX_RISE_PER_OCTAVE = 1.15
# An attitude loop has most of its gain below this, so the model must be known somewhere there.
MUST_REACH_HZ = 0.6
# A peak of the spectra counts if it lies this many standard deviations above the bound.
MISSED_DEVIATIONS = 4.0


def _measured_gain(row: Row) -> MeasuredResponse:
    """Return the model's response plus what its errors still owe to the command.

    Welch's method blurs peaks and is thrown by sweeps. On the errors alone, neither matters.
    """
    signals = row.rough.signals
    missed = measured_response(replace(signals, response=errors_of(row.rough.fit, signals)))
    return replace(missed, ratio=missed.ratio + row.models[0].own.response(missed.frequencies_hz))


def _check_band(model: PlanarModel, response: Response, axis: str) -> None:
    band, grid_hz = model.band(axis), response.frequencies_hz
    entries = [entry for entry in response.entries if entry[1] == axis]
    gain = np.linalg.norm([response.mean[entry] for entry in entries], axis=0)
    trusted = response.trusted[axis, axis]
    if band.high_hz < MIN_BAND_RATIO * band.low_hz or not trusted[grid_hz <= MUST_REACH_HZ].any():
        text = f"was excited only in {band}, too narrow a band to bound its gain"
        raise NoBound(Reason.NARROW_BAND, text)
    peak = int(np.argmax(np.where(trusted, gain, 0.0)))
    near = (np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1) & (grid_hz >= SLOW_HZ)
    if gain[near].max(initial=0.0) > MAX_RISE_PER_OCTAVE * gain[peak]:
        text = f"has a gain that still rises at the edge of {band}; excite a wider band"
        raise NoBound(Reason.NARROW_BAND, text)


def axis_gain(model: PlanarModel, response: Response, axis: str) -> AxisGain:
    """Return an axis's gain, or raise `NoBound`."""
    row, shaping, entry = model.rows.found[axis], model.shapings[axis], (axis, axis)
    support = row.support
    if support.is_refuted:
        raise NoBound(
            Reason.POOR_FIT,
            f"has no model that explains it: the best one's errors are {support.unexplained:.1f} "
            f"times its response, and the spectra differ from it by {support.mismatch:.0%}",
        )
    _check_band(model, response, axis)
    peak, direct = response.peak([entry]), _measured_gain(row)
    # A peak that the data shows clearly counts, even if no model caught it.
    seen, seen_std = shaping.factor * np.abs(direct.ratio), shaping.factor * direct.std
    missed = seen - MISSED_DEVIATIONS * seen_std > peak.upper / MODEL_MARGIN
    missed &= direct.frequencies_hz >= SLOW_HZ
    doubts = doubts_about_response(row.models[0].own, model.band(axis))
    return AxisGain(
        gamma=float(seen[missed].max(initial=peak.gain)),
        gamma_upper=float((MODEL_MARGIN * (seen + 2 * seen_std))[missed].max(initial=peak.upper)),
        peak_hz=peak.frequency_hz,
        band=model.band(axis),
        frequencies_hz=response.frequencies_hz,
        gain=np.where(response.trusted[entry], np.abs(response.mean[entry]), np.nan),
        gain_std=response.std[entry],
        measured=direct,
        small_signal_factor=shaping.curve.variation.factor if shaping.curve.saturates else 1.0,
        plausible=not any(doubt.grave for doubt in doubts),
        shaping=shaping,
        support=support,
        doubts=tuple(doubts),
    )
