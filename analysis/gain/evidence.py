"""Checks that a flight supports the bound on γ that its model gives.

`evidence_refusals` asks for enough excitation, a fit on held-out data, and a response that keeps
its direction. `find_gain_excess` tests the bound itself on each stretch of the flight, without the
model.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from analysis.gain.result import GainResult
from analysis.identification.model import VehicleModel
from analysis.identification.prediction_error import simulated_response
from analysis.identification.validation import settled_samples
from analysis.results import Reason, Refusal
from analysis.signals.checks import fir_prediction
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals, measured_acceleration
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Complexes, Flags, Floats, to_samples

# The thresholds of `evidence_refusals` were chosen by judgement, and checked on the real logs.
# A command is active where its RMS over this window is above this share of its highest.
ACTIVE_WINDOW_S, ACTIVE_SHARE = 1.2, 0.1
# One manoeuvre of 4 s counts as 5.2 s. The shortest real logs that are rightly certified have 9 s.
MIN_ACTIVE_S = 6.5
# A fit of 0 % is no better than a constant. Noise alone can take a right model a little below that.
MIN_UNSEEN_FIT_PERCENT = -20.0
# The response is correlated with the model's over this time, in a band that wind hardly affects.
CORRELATION_WINDOW_S, CORRELATION_BAND_HZ = 4.0, (0.25, 4.0)
# A stretch counts if the model's response has this share of its overall RMS, and this correlation.
MIN_RESPONSE_SHARE, MIN_CORRELATION = 0.5, 0.8
# The most by which the response's direction may differ between two such stretches.
MAX_ROTATION_DEG = 65.0

# The thresholds of `find_gain_excess` were tuned on the random vehicles of tests/planar_plants.py.
# The lengths of the stretches, and the range of the bands.
STRETCHES_S = (2.0, 4.0, 8.0, 16.0)
LOWEST_HZ, HIGHEST_HZ = 0.25, 16.0
# A response may be due to a command from up to this many samples before.
MEMORY_SAMPLES = 40
# The FIR fit behind the noise level cuts singular values below this share of the largest.
FIR_RCOND = 1e-4
# A band-pass filter's transient lasts this many periods of its lowest frequency.
SETTLING_PERIODS = 1.5
# The allowance for noise is this many times its RMS, taken at this quantile over the stretches.
NOISE_ALLOWANCE, NOISE_QUANTILE = 3.0, 0.75
# A stretch whose command has less than this share of the overall RMS shows gusts, and not gain.
MIN_COMMAND_SHARE = 0.5


def evidence_refusals(vehicle: VehicleModel, result: GainResult) -> Iterator[Refusal]:
    """Yield a refusal for each way in which the flight fails to support the result's bound."""
    if result.joint is None:
        return
    yield from result.parts_refusals
    for axis in result.axes.found:
        if (active_s := _active_s(vehicle.excited.found[axis])) < MIN_ACTIVE_S:
            cause = (
                f"The {axis} command moved for only about {active_s:.0f} s, and a bound needs "
                f"{MIN_ACTIVE_S:g} s."
            )
            yield Refusal(Reason.TOO_SHORT, cause)
        validation = vehicle.found[axis].validation if axis in vehicle.found else None
        if validation and validation.fit_percent < MIN_UNSEEN_FIT_PERCENT:
            cause = (
                f"The model of {axis} fits data that it was not fitted to at "
                f"{validation.fit_percent:.0f} %, which is worse than no model."
            )
            yield Refusal(Reason.UNSEEN_MISFIT, cause)
    if cause_of_change := _rotation_or_reversal(vehicle, list(result.axes.found)):
        yield Refusal(Reason.CHANGING_DYNAMICS, cause_of_change)


def _active_s(signals: Signals) -> float:
    """Return for how long the command is active."""
    command, size = signals.command[signals.good], to_samples(ACTIVE_WINDOW_S)
    mean, mean_square = (ndimage.uniform_filter1d(one, size) for one in (command, command**2))
    local_std = np.sqrt(np.maximum(0.0, mean_square - mean**2))
    # One spike must not make the rest of a flight look quiet.
    threshold = min(ACTIVE_SHARE * local_std.max(), MIN_COMMAND_STD_M_S2)
    return PERIOD_S * float(np.sum(local_std >= threshold))


def _rotation_or_reversal(vehicle: VehicleModel, axes: list[str]) -> str | None:
    """Return a sentence if the response of one stretch is reversed or rotated from another's."""
    planar = vehicle.planar
    good = np.logical_and.reduce([settled_samples(planar.signals[axis]) for axis in axes])
    size = to_samples(CORRELATION_WINDOW_S)
    if good.sum() < 2 * size:
        return None
    sections = signal.butter(2, CORRELATION_BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")

    def passed(values: Floats) -> Floats:
        kept = np.nan_to_num(values[good])
        return np.asarray(signal.sosfilt(sections, kept - kept[0]))

    def modelled(axis: str) -> Floats:
        if axis not in axes:
            return np.zeros(len(good))
        row = planar.rows.found[axis].nominal
        # Use the commands after the nonlinearity, unless its drift may have absorbed a reversal.
        drifts = any(one.drift.variation.is_clear for one in planar.shapings.values())
        return simulated_response(row.fit, planar.signals[axis] if drifts else row.signals)

    expected = np.array([passed(modelled(axis)) for axis in AXES])
    actual = np.array([passed(measured_acceleration(vehicle.log, axis)) for axis in AXES])
    ends_s = PERIOD_S * np.flatnonzero(good)[size - 1 :]

    def span(index: int) -> str:
        return f"from {ends_s[index] - CORRELATION_WINDOW_S:.0f} to {ends_s[index]:.0f} s"

    for axis in axes:
        correlation = _windowed_correlation(
            expected[AXES.index(axis)], actual[AXES.index(axis)], size
        ).real
        if correlation.min() < 0 < correlation.max():
            return (
                f"The {axis} axis answers its command one way {span(int(correlation.argmax()))}, "
                f"and the opposite way {span(int(correlation.argmin()))}."
            )
    correlation = _windowed_correlation(
        expected[0] + 1j * expected[1], actual[0] + 1j * actual[1], size
    )
    counted = np.flatnonzero(correlation)
    if len(counted):
        rotations_deg = np.angle(correlation[counted] / correlation[counted].sum(), deg=True)
        if np.ptp(rotations_deg) > MAX_ROTATION_DEG:
            first, second = sorted(
                counted[[rotations_deg.argmin(), rotations_deg.argmax()]].tolist()
            )
            return (
                f"The response {span(second)} is turned by {np.ptp(rotations_deg):.0f}° from that "
                f"{span(first)}."
            )
    return None


def _windowed_correlation(expected: Complexes, actual: Complexes, size: int) -> Complexes:
    """Return the complex correlation in each window of `size` samples, or zero if it is weak."""

    def sums(values: Complexes) -> Complexes:
        total = np.r_[0, np.cumsum(values)]
        return np.asarray(total[size:] - total[:-size])

    power, actual_power = (sums(np.abs(one) ** 2).real for one in (expected, actual))
    correlation = sums(actual * expected.conj()) / np.sqrt(np.abs(power * actual_power) + 1e-300)
    counts = (power >= MIN_RESPONSE_SHARE**2 * power.mean()) & (abs(correlation) >= MIN_CORRELATION)
    return np.asarray(correlation * counts, complex)


@dataclass(frozen=True)
class GainExcess:
    """A stretch in which an axis shows more gain than the bound."""

    start_s: float
    end_s: float
    band_hz: tuple[float, float]
    gain: float


def _bands(top_hz: float) -> Iterator[tuple[float, float]]:
    """Yield all the frequencies up to `top_hz`, and then each octave of them."""
    top_hz = min(max(top_hz, 2 * LOWEST_HZ), HIGHEST_HZ)
    yield LOWEST_HZ, top_hz
    for low_hz in LOWEST_HZ * 2.0 ** np.arange(np.log2(top_hz / LOWEST_HZ) - 0.5):
        yield float(low_hz), float(2 * low_hz)


def _band_passed(series: Floats, signals: Signals, band_hz: tuple[float, float]) -> Floats:
    sections = signal.butter(2, band_hz, "bandpass", fs=RATE_HZ, output="sos")
    passed = np.zeros_like(series)
    for part in signals.segments:
        passed[:, part] = signal.sosfilt(sections, series[:, part] - series[:, part.start, None])
    return passed


def _noise(signals: Signals, sent: list[Floats]) -> Floats:
    """Return the residuals of an FIR model, which is fitted again without the worst stretches."""
    good, lags = signals.good, range(MEMORY_SAMPLES + 1)

    def residuals_of_fit_on(rows: Flags) -> Floats:
        prediction = fir_prediction(sent, signals.response, good, lags, FIR_RCOND, rows)
        return np.where(good, signals.response - prediction, 0.0)

    local = ndimage.uniform_filter1d(residuals_of_fit_on(good) ** 2, to_samples(min(STRETCHES_S)))
    return residuals_of_fit_on(good & (local <= np.quantile(local[good], NOISE_QUANTILE)))


def find_gain_excess(
    signals: Signals, commands: Mapping[str, Floats], bounds: Mapping[str, float], top_hz: float
) -> GainExcess | None:
    """Return the stretch that exceeds the bound most, if any does.

    In each stretch and each band of frequencies, the response's RMS may be at most the bound times
    the command's RMS, plus an allowance for noise.

    Args:
        signals: The axis that responds.
        commands: The command of each axis.
        bounds: The bound on the gain from each command to this axis.
        top_hz: The highest excited frequency.
    """
    sent = [commands[axis] for axis in bounds]
    noise = _noise(signals, sent)
    series, weights = np.array([signals.response, noise, *sent]), np.array(list(bounds.values()))
    worst, found = 1.0, None
    for band_hz in _bands(top_hz):
        energy = np.cumsum(_band_passed(series, signals, band_hz) ** 2, axis=1)
        settling = MEMORY_SAMPLES + to_samples(SETTLING_PERIODS / band_hz[0])
        for length_s in (length_s for length_s in STRETCHES_S if length_s * band_hz[1] >= 2):
            size = to_samples(length_s)
            rms = np.sqrt(np.maximum(0.0, energy[:, size:] - energy[:, :-size]) / size)
            # Index k stands for the stretch after sample k.
            inside = np.zeros(rms.shape[1], dtype=bool)
            for part in signals.segments:
                inside[part.start + settling : max(0, part.stop - size)] = True
            if not inside.any():
                continue
            recent = ndimage.maximum_filter1d(
                rms[2:], MEMORY_SAMPLES + 1, axis=1, origin=MEMORY_SAMPLES // 2
            )
            command = np.linalg.norm(recent, axis=0)
            overall_rms = np.sqrt(np.mean(command[inside] ** 2))
            active = inside & (
                command >= max(MIN_COMMAND_STD_M_S2, MIN_COMMAND_SHARE * overall_rms)
            )
            if not active.any():
                continue
            noise_rms = np.quantile(rms[1, active], NOISE_QUANTILE)
            allowed = weights @ recent + NOISE_ALLOWANCE * noise_rms
            shares = np.where(active, rms[0], 0.0) / (allowed + 1e-12)
            if shares[start := int(shares.argmax())] > worst:
                worst, start_s = shares[start], start * PERIOD_S
                gain = float(rms[0, start] / recent[weights.argmax(), start].clip(1e-9))
                found = GainExcess(start_s, start_s + length_s, band_hz, gain)
    return found
