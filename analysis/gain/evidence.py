"""Whether a flight is evidence enough for the bound that its model gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from analysis.gain.result import GainResult
from analysis.identification.model import VehicleModel
from analysis.identification.prediction_error import simulated_response
from analysis.identification.validation import settled
from analysis.results import Reason, Refusal
from analysis.signals.checks import filtered_to_match
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals, measured
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Complexes, Flags, Floats, to_samples

# --------------------------------------------------------------------------------------------------
# The evidence
# --------------------------------------------------------------------------------------------------

# A command is lively where its spread over the window is above this share of its largest.
LIVELY_WINDOW_S, LIVELY_SHARE = 1.2, 0.1
# One manoeuvre of 4 s counts as 5.2 s. The shortest real logs that are rightly certified have 9 s.
MIN_LIVELY_S = 6.5
# At 0 % a model is no better than a constant. Noise alone takes a right one a little below that.
MIN_UNSEEN_FIT_PERCENT = -20.0
# Stretches in which the response is compared with the model's, in the band that wind leaves alone.
STRETCH_S, STRETCH_BAND_HZ = 4.0, (0.25, 4.0)
# A stretch counts if the model's response has this share of its usual RMS, and is this alike.
MIN_RESPONSE_SHARE, MIN_CORRELATION = 0.5, 0.8
MAX_TURN_DEG = 65.0


def want_of_evidence(vehicle: VehicleModel, result: GainResult) -> Iterator[Refusal]:
    """Yield each reason not to fly on the result's bound."""
    if result.joint is None:
        return
    yield from result.parts_refusals
    for axis in result.axes.found:
        if (lively_s := _lively_s(vehicle.excited.found[axis])) < MIN_LIVELY_S:
            cause = (
                f"The {axis} command moved for only about {lively_s:.0f} s, and a bound needs "
                f"{MIN_LIVELY_S:g} s."
            )
            yield Refusal(Reason.TOO_SHORT, cause)
        validation = vehicle.found[axis].validation if axis in vehicle.found else None
        if validation and validation.fit_percent < MIN_UNSEEN_FIT_PERCENT:
            cause = (
                f"The model of {axis} fits data that it was not fitted to at "
                f"{validation.fit_percent:.0f} %, which is worse than no model."
            )
            yield Refusal(Reason.UNSEEN_MISFIT, cause)
    if cause_of_change := _turn_or_reversal(vehicle, list(result.axes.found)):
        yield Refusal(Reason.CHANGING_DYNAMICS, cause_of_change)


def _lively_s(signals: Signals) -> float:
    command, size = signals.command[signals.good], to_samples(LIVELY_WINDOW_S)
    mean, mean_square = (ndimage.uniform_filter1d(one, size) for one in (command, command**2))
    spread = np.sqrt(np.maximum(0.0, mean_square - mean**2))
    # One spike must not make the rest of a flight look quiet.
    least = min(LIVELY_SHARE * spread.max(), MIN_COMMAND_STD_M_S2)
    return PERIOD_S * float(np.sum(spread >= least))


def _turn_or_reversal(vehicle: VehicleModel, axes: list[str]) -> str | None:
    """Return a sentence if some stretch answers in another direction than the rest."""
    planar = vehicle.planar
    good = np.logical_and.reduce([settled(planar.signals[axis]) for axis in axes])
    size = to_samples(STRETCH_S)
    if good.sum() < 2 * size:
        return None
    sections = signal.butter(2, STRETCH_BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")

    def passed(values: Floats) -> Floats:
        kept = np.nan_to_num(values[good])
        return np.asarray(signal.sosfilt(sections, kept - kept[0]))

    def modelled(axis: str) -> Floats:
        if axis not in axes:
            return np.zeros(len(good))
        row = planar.rows.found[axis].rough
        # The commands as the model shapes them, unless its drift may have taken a reversal in.
        drifts = any(one.drift.variation.is_clear for one in planar.shapings.values())
        return simulated_response(row.fit, planar.signals[axis] if drifts else row.signals)

    expected = np.array([passed(modelled(axis)) for axis in AXES])
    actual = np.array([passed(measured(vehicle.log, axis)) for axis in AXES])
    ends_s = PERIOD_S * np.flatnonzero(good)[size - 1 :]

    def span(index: int) -> str:
        return f"from {ends_s[index] - STRETCH_S:.0f} to {ends_s[index]:.0f} s"

    for axis in axes:
        likeness = _likeness(expected[AXES.index(axis)], actual[AXES.index(axis)], size).real
        if likeness.min() < 0 < likeness.max():
            return (
                f"The {axis} axis answers its command one way {span(int(likeness.argmax()))}, and "
                f"the opposite way {span(int(likeness.argmin()))}."
            )
    likeness = _likeness(expected[0] + 1j * expected[1], actual[0] + 1j * actual[1], size)
    counted = np.flatnonzero(likeness)
    if len(counted):
        turns_deg = np.angle(likeness[counted] / likeness[counted].sum(), deg=True)
        if np.ptp(turns_deg) > MAX_TURN_DEG:
            first, second = sorted(counted[[turns_deg.argmin(), turns_deg.argmax()]].tolist())
            return (
                f"The response {span(second)} is turned by {np.ptp(turns_deg):.0f}° from that "
                f"{span(first)}."
            )
    return None


def _likeness(expected: Complexes, actual: Complexes, size: int) -> Complexes:
    """Return the correlation in each stretch, or zero where that says nothing."""

    def sums(values: Complexes) -> Complexes:
        total = np.r_[0, np.cumsum(values)]
        return np.asarray(total[size:] - total[:-size])

    power, actual_power = (sums(np.abs(one) ** 2).real for one in (expected, actual))
    correlation = sums(actual * expected.conj()) / np.sqrt(np.abs(power * actual_power) + 1e-300)
    counts = (power >= MIN_RESPONSE_SHARE**2 * power.mean()) & (abs(correlation) >= MIN_CORRELATION)
    return np.asarray(correlation * counts, complex)


# --------------------------------------------------------------------------------------------------
# The last check, which uses no model of the vehicle: no stretch may show more gain than the bound.
#
# In each stretch and each band of frequencies, the response's RMS may be the bound times the
# command's, plus a generous allowance for noise.
# --------------------------------------------------------------------------------------------------

STRETCHES_S = (2.0, 4.0, 8.0, 16.0)
LOWEST_HZ, HIGHEST_HZ = 0.25, 16.0
# A response may answer a command from this long before.
MEMORY_SAMPLES = 40
MIN_DIRECTION_SHARE = 1e-4
# A band's filter rings for this many of its longest periods after a segment starts.
SETTLING_PERIODS = 1.5
# The allowance is this many times the noise's RMS in one of the noisier stretches.
NOISE_ALLOWANCE, NOISE_QUANTILE = 3.0, 0.75
# With less command than this share of the usual, a stretch shows gusts and not gain.
MIN_COMMAND_SHARE = 0.5


@dataclass(frozen=True)
class Excess:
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
    """Return what no impulse response explains. The worst stretches do not get to shape that."""
    good, lags = signals.good, range(MEMORY_SAMPLES + 1)

    def left_by_fit_on(rows: Flags) -> Floats:
        matched = filtered_to_match(sent, signals.response, good, lags, MIN_DIRECTION_SHARE, rows)
        return np.where(good, signals.response - matched, 0.0)

    local = ndimage.uniform_filter1d(left_by_fit_on(good) ** 2, to_samples(min(STRETCHES_S)))
    return left_by_fit_on(good & (local <= np.quantile(local[good], NOISE_QUANTILE)))


def find_excess(
    signals: Signals, commands: Mapping[str, Floats], bounds: Mapping[str, float], top_hz: float
) -> Excess | None:
    """Return the stretch that exceeds its allowance most, if any does.

    Args:
        signals: The axis that responds.
        commands: By axis.
        bounds: On the gain from each command to this axis.
        top_hz: Where the excitation ends.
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
            whole = np.zeros(rms.shape[1], dtype=bool)
            for part in signals.segments:
                whole[part.start + settling : max(0, part.stop - size)] = True
            if not whole.any():
                continue
            recent = ndimage.maximum_filter1d(
                rms[2:], MEMORY_SAMPLES + 1, axis=1, origin=MEMORY_SAMPLES // 2
            )
            command = np.linalg.norm(recent, axis=0)
            usual = np.sqrt(np.mean(command[whole] ** 2))
            lively = whole & (command >= max(MIN_COMMAND_STD_M_S2, MIN_COMMAND_SHARE * usual))
            if not lively.any():
                continue
            noise_rms = np.quantile(rms[1, lively], NOISE_QUANTILE)
            allowed = weights @ recent + NOISE_ALLOWANCE * noise_rms
            shares = np.where(lively, rms[0], 0.0) / (allowed + 1e-12)
            if shares[start := int(shares.argmax())] > worst:
                worst, start_s = shares[start], start * PERIOD_S
                gain = float(rms[0, start] / recent[weights.argmax(), start].clip(1e-9))
                found = Excess(start_s, start_s + length_s, band_hz, gain)
    return found
