"""Spectra of a command and its response: the excited band, the frequency response and coherence."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from analysis.signals.segments import Signals, runs
from flight.conventions import RATE_HZ, Complexes, Floats, to_samples

# --------------------------------------------------------------------------------------------------
# Which frequencies a flight excited, and the response there with no model.
# --------------------------------------------------------------------------------------------------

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


# --------------------------------------------------------------------------------------------------
# What the spectra alone show: up to where an axis follows its command, and if it oscillates.
# --------------------------------------------------------------------------------------------------

FRAME_S, SHORT_FRAME_S, MIN_FRAMES, MAX_FRAMES = 4.0, 2.0, 6, 600
# A band follows if its coherence is this high, and chance gives as much this seldom.
MIN_COHERENCE, CHANCE = 0.5, 1e-5
# A vehicle follows its slow commands, so the band must start below this.
SLOW_HZ = 0.8
# An oscillation is a peak of what the command does not explain. It stands this far above the dips
# on either side, and holds this share of the response's power within this factor of its frequency.
RISE_RATIO, FALL_RATIO, MIN_POWER_SHARE, PEAK_WIDTH = 2.0, 5.0, 0.04, 1.35
OSCILLATION_RANGE_HZ, SMOOTHING_BINS = (1.0, 10.0), 3


@dataclass(frozen=True)
class Coherence:
    """The share of the response's power that moves with the command, by frequency."""

    frequencies_hz: Floats
    coherence: Floats
    response_power: Floats
    frames: int

    @property
    def following(self) -> tuple[float, float] | None:
        """Up to which frequency the axis follows, and its mean coherence there."""
        for run in runs(self.coherence > MIN_COHERENCE):
            # Frames that overlap by half count nearly in full, and neighbouring frequencies do not.
            independent = max(1.0, (run.stop - run.start) / 2) * (self.frames - 1)
            by_chance = (1 - self.coherence[run].mean()) ** independent
            if by_chance < CHANCE and self.frequencies_hz[run.start] <= SLOW_HZ:
                return float(self.frequencies_hz[run.stop - 1]), float(self.coherence[run].mean())
        return None

    @property
    def oscillation_hz(self) -> float | None:
        """The frequency at which the axis moves by itself, if one stands out."""
        hz = self.frequencies_hz
        own = ndimage.uniform_filter1d((1 - self.coherence) * self.response_power, SMOOTHING_BINS)
        low_hz, high_hz = OSCILLATION_RANGE_HZ
        peaks = [n for n in signal.find_peaks(own)[0] if low_hz <= hz[n] <= high_hz]
        for peak in sorted(peaks, key=lambda n: -own[n]):
            near = (hz > hz[peak] / PEAK_WIDTH) & (hz < hz[peak] * PEAK_WIDTH)
            below, above = own[peak // 3 : peak], own[peak : 2 * peak]
            stands_out = own[peak] > max(RISE_RATIO * below.min(), FALL_RATIO * above.min())
            if stands_out and own[near].sum() > MIN_POWER_SHARE * self.response_power.sum():
                return float(np.average(hz[near], weights=own[near]))
        return None


def coherence_of(signals: Signals) -> Coherence | None:
    """Return the coherence by Welch's method, if the segments are long enough for it."""
    size = to_samples(FRAME_S if signals.duration_s > MIN_FRAMES * FRAME_S else SHORT_FRAME_S)
    parts = [part for part in signals.segments if part.stop - part.start >= size]
    starts = [n for part in parts for n in range(part.start, part.stop - size + 1, size // 2)]
    if len(starts) < MIN_FRAMES:
        return None
    starts = starts[:: 1 + len(starts) // MAX_FRAMES]

    def spectra(values: Floats) -> Complexes:
        frames = signal.detrend(sliding_window_view(values, size)[starts], type="constant")
        return np.fft.rfft(frames * signal.get_window("hann", size))[:, 1:]

    command, response = spectra(signals.command), spectra(signals.response)
    powers = [np.sum(np.abs(part) ** 2, axis=0) + 1e-30 for part in (command, response)]
    coherence = np.abs(np.sum(response * command.conj(), axis=0)) ** 2 / powers[0] / powers[1]
    return Coherence(np.fft.rfftfreq(size, 1 / RATE_HZ)[1:], coherence, powers[1], len(starts))


def follows_without_model(signals: Signals) -> str | None:
    """Return what completes "The x axis …", if the spectra show a response that no model found."""
    spectra = coherence_of(signals)
    if not spectra or not spectra.following:
        return None
    high_hz, coherence = spectra.following
    cause = "its delay is over 0.5 s, or something else moves it"
    if oscillation_hz := spectra.oscillation_hz:
        cause = f"it also oscillates at {oscillation_hz:.1f} Hz"
    return (
        f"follows its command up to {high_hz:.1f} Hz, with a coherence of {coherence:.1f} (1 is a "
        f"response to nothing else), but no model explains it: {cause}"
    )
