"""Which frequencies a flight excited, and the response there with no model."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from analysis.signals import Signals
from flight.conventions import RATE_HZ, Complexes, Floats, to_samples

# A frequency counts as excited if the command has a tenth of its largest amplitude there.
EXCITED_POWER_RATIO = 0.01
RESOLUTION_SAMPLES = 4096
TAPER_S = 3.0
MIN_WINDOWS = 4


@dataclass(frozen=True)
class Band:
    """The excited frequencies. A multisine leaves gaps between them."""

    frequencies_hz: Floats

    @property
    def low_hz(self) -> float:
        """The lowest excited frequency."""
        return float(self.frequencies_hz[0])

    @property
    def high_hz(self) -> float:
        """The highest excited frequency."""
        return float(self.frequencies_hz[-1])

    def __str__(self) -> str:
        return f"{self.low_hz:.2f}–{self.high_hz:.2f} Hz"


def excited_band(signals: Signals) -> Band:
    """Return the frequencies within 20 dB of the command's spectral peak."""
    frequencies_hz = np.fft.rfftfreq(RESOLUTION_SAMPLES, 1 / RATE_HZ)
    power = np.zeros_like(frequencies_hz)
    for segment in signals.segments:
        command = signals.command[segment]
        # A short taper, so that the start and the end of a sweep count too.
        taper = ("tukey", min(0.25, 2 * to_samples(TAPER_S) / len(command)))
        finer = -(-len(command) // RESOLUTION_SAMPLES)
        _, density = signal.periodogram(command, window=taper, nfft=finer * RESOLUTION_SAMPLES)
        bins = np.rint(np.arange(len(density)) / finer).astype(int)
        power += len(command) / finer * np.bincount(bins, density)
    # Less than a cycle cannot be told from an offset or a drift.
    longest = max(segment.stop - segment.start for segment in signals.segments)
    power[frequencies_hz < RATE_HZ / longest] = 0.0
    power[frequencies_hz > signals.max_hz] = 0.0
    return Band(frequencies_hz[power >= EXCITED_POWER_RATIO * power.max()])


@dataclass(frozen=True)
class MeasuredResponse:
    """response / command by Welch's method, with its standard error."""

    frequencies_hz: Floats
    ratio: Complexes
    std: Floats


def measured_response(signals: Signals) -> MeasuredResponse:
    """Return the response at the frequencies that several windows excite."""
    longest = max(segment.stop - segment.start for segment in signals.segments)
    size = min(longest // 4, to_samples(20))

    def spectra(values: Floats) -> Complexes:
        long_enough = (values[part] for part in signals.segments if len(values[part]) >= size)
        frames = np.concatenate([sliding_window_view(v, size)[:: size // 2] for v in long_enough])
        return np.fft.rfft(signal.detrend(frames) * signal.get_window("hann", size))[:, 2:]

    command, response = spectra(signals.command), spectra(signals.response)
    powers = np.abs(command) ** 2 + 1e-30
    power = powers.sum(axis=0)
    windows = power**2 / np.sum(powers**2, axis=0)
    kept = (power > EXCITED_POWER_RATIO * power.max()) & (windows >= MIN_WINDOWS)
    ratio = np.sum(response * command.conj(), axis=0) / power
    noise = np.sum(powers * np.abs(response - ratio * command) ** 2, axis=0)[kept] / power[kept]
    std = np.sqrt(noise * windows[kept] / (windows[kept] - 1) / power[kept])
    return MeasuredResponse(np.fft.rfftfreq(size, 1 / RATE_HZ)[2:][kept], ratio[kept], std)
