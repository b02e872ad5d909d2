"""Spectral estimates: the excited band, the frequency response and the coherence.

Welch's method [Welch1967] averages the spectra of overlapping, windowed frames. Every use of it in
the analysis goes through `frame_spectra`. `scipy.signal.csd` does not serve, because the standard
errors need each frame's own transform, and no frame may bridge a gap. The tests compare the two.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from analysis.signals.segments import Signals, true_runs
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats, to_samples

# The thresholds in this module were chosen by judgement.
# A frequency counts as excited if the command has a tenth of its largest amplitude there.
EXCITED_POWER_RATIO = 0.01
# The band is found on the grid of an FFT of this length, with each segment's ends tapered so long.
RESOLUTION_SAMPLES, TAPER_S = 4096, 3.0
# The frequency response: its longest frame, and the least effective number of frames.
RESPONSE_FRAME_S, MIN_EFFECTIVE_FRAMES = 20.0, 4

# The coherence: the length of a frame in a long and in a short flight, and the number of frames.
FRAME_S, SHORT_FRAME_S, MIN_FRAMES, MAX_FRAMES = 4.0, 2.0, 6, 600
# An axis follows its command in a band whose coherence is this high, with a p-value this low.
MIN_COHERENCE, MAX_P_VALUE = 0.5, 1e-5
# A vehicle follows slow commands, so that band must start below this frequency.
MAX_BAND_START_HZ = 0.8
# An oscillation is a peak in the power that the command does not explain. It exceeds the minima
# below and above it by the first two factors. It also holds this share of the response's power
# within a factor `PEAK_WIDTH` of its frequency.
RISE_RATIO, FALL_RATIO, MIN_POWER_SHARE, PEAK_WIDTH = 2.0, 5.0, 0.04, 1.35
OSCILLATION_RANGE_HZ, SMOOTHING_BINS = (1.0, 10.0), 3


def frame_starts(segments: Iterable[slice], size: int, step: int) -> list[int]:
    """Return the first sample of each frame of `size` samples that fits inside a segment."""
    return [start for part in segments for start in range(part.start, part.stop - size + 1, step)]


def frame_spectra(
    values: Floats, starts: Sequence[int], size: int, trend: Literal["constant", "linear"]
) -> Complexes:
    """Return the FFT of each frame without its trend, under a Hann window (frames × frequencies).

    The bin of 0 Hz is included. Nothing is scaled, since the callers take only ratios of spectra.
    """
    frames = signal.detrend(sliding_window_view(values, size)[starts], type=trend)
    # scipy.fft gives the same values in another memory order, which changes how later sums round.
    return np.fft.rfft(frames * signal.get_window("hann", size))


def smoothed_periodogram(series: Floats, width_hz: float) -> Floats:
    """Return |FFT|² of each row, averaged over `width_hz`. It is not scaled, and never zero.

    Unlike Welch's estimate, it keeps the frequencies of the whole series' FFT, so it can weight
    that FFT.
    """
    bins = max(1, round(width_hz * PERIOD_S * series.shape[-1]))
    power = ndimage.uniform_filter1d(np.abs(np.fft.rfft(series)) ** 2, bins, axis=-1)
    return np.asarray(np.maximum(power, 1e-12 * power.max() + 1e-300))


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
    """Return the frequencies at which the command's periodogram is within 20 dB of its peak."""
    frequencies_hz = np.fft.rfftfreq(RESOLUTION_SAMPLES, 1 / RATE_HZ)
    power = np.zeros_like(frequencies_hz)
    for segment in signals.segments:
        command = signals.command[segment]
        # A short taper, so that the start and the end of a sweep count too.
        taper = ("tukey", min(0.25, 2 * to_samples(TAPER_S) / len(command)))
        oversampling = -(-len(command) // RESOLUTION_SAMPLES)
        _, density = signal.periodogram(
            command, window=taper, nfft=oversampling * RESOLUTION_SAMPLES
        )
        bins = np.rint(np.arange(len(density)) / oversampling).astype(int)
        power += len(command) / oversampling * np.bincount(bins, density)
    # Less than a cycle cannot be told from an offset or a drift.
    longest = max(segment.stop - segment.start for segment in signals.segments)
    power[frequencies_hz < RATE_HZ / longest] = 0.0
    power[frequencies_hz > signals.max_hz] = 0.0
    return Band(frequencies_hz[power >= EXCITED_POWER_RATIO * power.max()])


@dataclass(frozen=True)
class MeasuredResponse:
    """A nonparametric frequency response, from the command to the response."""

    frequencies_hz: Floats
    ratio: Complexes
    std: Floats
    """The standard error of the complex `ratio`."""


def measured_response(signals: Signals) -> MeasuredResponse:
    """Return the H1 estimate S_au / S_uu of the frequency response, by Welch's method.

    S_au is the cross-spectrum of response and command, and S_uu is the command's spectrum
    [Pintelon2012]. Only frequencies that several frames excite are kept.
    """
    longest = max(segment.stop - segment.start for segment in signals.segments)
    size = min(longest // 4, to_samples(RESPONSE_FRAME_S))
    starts = frame_starts(signals.segments, size, size // 2)
    # The window leaks an offset into the first two bins.
    command, response = (
        frame_spectra(values, starts, size, "linear")[:, 2:]
        for values in (signals.command, signals.response)
    )
    powers = np.abs(command) ** 2 + 1e-30
    power = powers.sum(axis=0)
    effective_frames = power**2 / np.sum(powers**2, axis=0)
    kept = (power > EXCITED_POWER_RATIO * power.max()) & (effective_frames >= MIN_EFFECTIVE_FRAMES)
    ratio = np.sum(response * command.conj(), axis=0) / power
    noise = np.sum(powers * np.abs(response - ratio * command) ** 2, axis=0)[kept] / power[kept]
    std = np.sqrt(noise * effective_frames[kept] / (effective_frames[kept] - 1) / power[kept])
    return MeasuredResponse(np.fft.rfftfreq(size, 1 / RATE_HZ)[2:][kept], ratio[kept], std)


@dataclass(frozen=True)
class Coherence:
    """The magnitude-squared coherence |S_au|² / (S_aa·S_uu) of command and response.

    At each frequency, it is the share of the response's power that a linear filter of the command
    explains [Pintelon2012].
    """

    frequencies_hz: Floats
    coherence: Floats
    response_power: Floats
    """Proportional to S_aa."""
    frames: int

    @property
    def followed_band(self) -> tuple[float, float] | None:
        """The frequency in Hz up to which the axis follows its command, and the mean coherence."""
        for run in true_runs(self.coherence > MIN_COHERENCE):
            # Frames that overlap by half are nearly independent. Neighbouring bins are not.
            independent = max(1.0, (run.stop - run.start) / 2) * (self.frames - 1)
            p_value = (1 - self.coherence[run].mean()) ** independent
            if p_value < MAX_P_VALUE and self.frequencies_hz[run.start] <= MAX_BAND_START_HZ:
                return float(self.frequencies_hz[run.stop - 1]), float(self.coherence[run].mean())
        return None

    @property
    def oscillation_hz(self) -> float | None:
        """The frequency of an oscillation that the command does not explain, if there is one."""
        hz = self.frequencies_hz
        unexplained = ndimage.uniform_filter1d(
            (1 - self.coherence) * self.response_power, SMOOTHING_BINS
        )
        low_hz, high_hz = OSCILLATION_RANGE_HZ
        peaks = [n for n in signal.find_peaks(unexplained)[0] if low_hz <= hz[n] <= high_hz]
        for peak in sorted(peaks, key=lambda n: -unexplained[n]):
            near = (hz > hz[peak] / PEAK_WIDTH) & (hz < hz[peak] * PEAK_WIDTH)
            below, above = unexplained[peak // 3 : peak], unexplained[peak : 2 * peak]
            stands_out = unexplained[peak] > max(RISE_RATIO * below.min(), FALL_RATIO * above.min())
            if stands_out and unexplained[near].sum() > MIN_POWER_SHARE * self.response_power.sum():
                return float(np.average(hz[near], weights=unexplained[near]))
        return None


def coherence_of(signals: Signals) -> Coherence | None:
    """Return the coherence by Welch's method, if the segments are long enough for it."""
    size = to_samples(FRAME_S if signals.duration_s > MIN_FRAMES * FRAME_S else SHORT_FRAME_S)
    starts = frame_starts(signals.segments, size, size // 2)
    if len(starts) < MIN_FRAMES:
        return None
    starts = starts[:: 1 + len(starts) // MAX_FRAMES]
    command, response = (
        frame_spectra(values, starts, size, "constant")[:, 1:]
        for values in (signals.command, signals.response)
    )
    powers = [np.sum(np.abs(part) ** 2, axis=0) + 1e-30 for part in (command, response)]
    coherence = np.abs(np.sum(response * command.conj(), axis=0)) ** 2 / powers[0] / powers[1]
    return Coherence(np.fft.rfftfreq(size, 1 / RATE_HZ)[1:], coherence, powers[1], len(starts))


def follows_without_model(signals: Signals) -> str | None:
    """Describe an axis that has no model, if its coherence shows that it follows its command.

    The text completes "The x axis …".
    """
    spectra = coherence_of(signals)
    if not spectra or not spectra.followed_band:
        return None
    high_hz, coherence = spectra.followed_band
    cause = "its delay is over 0.5 s, or something else moves it"
    if oscillation_hz := spectra.oscillation_hz:
        cause = f"it also oscillates at {oscillation_hz:.1f} Hz"
    return (
        f"follows its command up to {high_hz:.1f} Hz, with a coherence of {coherence:.1f} (1 is a "
        f"response to nothing else), but no model explains it: {cause}"
    )
