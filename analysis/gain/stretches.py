"""The last check, which uses no model of the vehicle: no stretch may show more gain than the bound.

In each stretch and each band of frequencies, the response's RMS may be the bound times the
command's, plus a generous allowance for noise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from analysis.commands import filtered_to_match
from analysis.signals import MIN_COMMAND_STD_M_S2, Signals
from flight.conventions import PERIOD_S, RATE_HZ, Flags, Floats, to_samples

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
