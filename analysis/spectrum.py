"""Which frequencies a flight excited, and the response there with no model."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from analysis.signals import Signals
from flight.conventions import RATE_HZ, Floats, to_samples

# A frequency counts as excited if the command has a tenth of its largest amplitude there.
EXCITED_POWER_RATIO = 0.01
RESOLUTION_SAMPLES = 4096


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
        window = min(len(command), RESOLUTION_SAMPLES)
        # A flat top, so that the start and the end of a sweep count too.
        _, density = signal.welch(
            command, window=("tukey", 0.5), nperseg=window, nfft=RESOLUTION_SAMPLES
        )
        power += len(command) * density
    return Band(frequencies_hz[1:][power[1:] >= EXCITED_POWER_RATIO * power[1:].max()])


@dataclass(frozen=True)
class MeasuredGain:
    """|response / command| by Welch's method, with its standard error."""

    frequencies_hz: Floats
    gain: Floats
    std: Floats


def measured_gain(signals: Signals) -> MeasuredGain:
    """Return the gain at the excited frequencies, from at least six half-overlapping windows."""
    longest = max(segment.stop - segment.start for segment in signals.segments)
    window = min(longest // 4, to_samples(20))
    transform = signal.ShortTimeFFT(signal.get_window("hann", window), window // 2, RATE_HZ)
    command, response = (
        np.concatenate(
            [
                transform.stft_detrend(
                    values[part],
                    "constant",
                    p0=transform.lower_border_end[1],
                    p1=transform.upper_border_begin(part.stop - part.start)[1],
                )[2:]
                for part in signals.segments
                if part.stop - part.start >= 2 * window
            ],
            axis=1,
        )
        for values in (signals.command, signals.response)
    )
    power = np.sum(np.abs(command) ** 2, axis=1)
    excited = power > EXCITED_POWER_RATIO * power.max()
    command, response, power = command[excited], response[excited], power[excited]
    ratio = np.sum(response * command.conj(), axis=1) / power
    misfit = np.sum(np.abs(response - ratio[:, None] * command) ** 2, axis=1)
    std = np.sqrt(misfit / (command.shape[1] - 1) / power)
    return MeasuredGain(transform.f[2:][excited], np.abs(ratio), std)
