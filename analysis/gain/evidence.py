"""Whether a flight is evidence enough for the bound that its model gives."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, signal

from analysis.gain.result import GainResult
from analysis.identification.model import VehicleModel
from analysis.identification.prediction import simulated
from analysis.identification.validation import settled
from analysis.refusals import Reason, Refusal
from analysis.signals import MIN_COMMAND_STD_M_S2, Signals, measured
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Complexes, Floats, to_samples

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
        return simulated(row.fit, planar.signals[axis] if drifts else row.signals)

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
