"""What a vehicle's model leaves of its flight: wind and gusts, noise, and a delay that varies.

The residuals are kept as they were, and no law is assumed for them. So they hold whatever the
estimator or the weather did, and how acceleration, velocity and position went wrong together.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, signal

from analysis.identification.output_error import Fit
from analysis.identification.prediction_error import simulated_response
from analysis.signals.segments import Signals
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.log import FlightLog
from flight.vehicles.twin import Transfer

# A position loop acts in this band, and a logged position still shows the motion there.
MOTION_BAND_HZ = (0.15, 1.5)
# A position that follows the acceleration less than this is in another frame or on another clock.
MIN_MOTION_CORRELATION, MOTION_GAIN_RANGE = 0.5, (0.5, 2.0)
# A slip that depends on the command must explain this share of data that it was not fitted to.
MIN_SLIP_SHARE = 0.1
# It is fitted as if white commands of this share of the flown RMS had caused none.
SLIP_RIDGE_SHARE, SLIP_MEMORY_S = 0.03, 20.0
MIN_SLIP_LEAK_PER_S = 0.1
# How long a varying delay may remember, the lags that tell these apart, and its largest size.
DELAY_MEMORIES_S, DELAY_LAGS, MAX_DELAY_STD_S = (0.01, 0.12, 0.6), 25, 0.06
# It counts from this many standard deviations on. Chance is judged with the command shifted.
CLEAR_DEVIATIONS, CHANCE_SHIFTS = 3.0, 12
SPECTRUM_SMOOTHING_HZ = 0.3
# However much a varying delay explains, this share of the residuals' power stays.
MIN_POWER_SHARE = 0.1


class Motion(NamedTuple):
    """One axis of the heading frame. Each rate is over the period that ends at the sample."""

    velocity_m_s: Floats
    velocity_rate_m_s2: Floats
    position_slip_m_s: Floats
    """The position's rate, less the velocity."""


def _period_mean(values: np.ndarray) -> np.ndarray:
    return np.asarray((values + np.r_[np.nan, values[:-1]]) / 2)


def in_motion_band(values: Floats, good: Flags) -> Floats:
    """Return the good samples of a series, or of each row of several, after a band-pass."""
    sections = signal.butter(2, MOTION_BAND_HZ, "bandpass", fs=RATE_HZ, output="sos")
    kept = values[..., good]
    return np.asarray(signal.sosfilt(sections, kept - kept.mean(axis=-1, keepdims=True)))


def logged_motion(log: FlightLog, axis: str, signals: Signals) -> Motion | None:
    """Return how the vehicle moved, if the log has a position that fits its acceleration."""
    if not {"x", "y"} <= set(log.samples):
        return None
    position = log.column("x") + 1j * log.column("y")
    if {"vx", "vy"} <= set(log.samples):
        velocity = log.column("vx") + 1j * log.column("vy")
    else:
        slope = signal.savgol_coeffs(11, 4, deriv=1, delta=PERIOD_S)
        velocity = ndimage.convolve1d(position, slope, mode="constant", cval=np.nan)
    turn = np.exp(-1j * np.nan_to_num(log.samples.get("yaw", 0.0))) / 1j ** AXES.index(axis)
    motion = Motion(
        (turn * velocity).real,
        (turn * np.diff(velocity, prepend=np.nan)).real / PERIOD_S,
        (turn * (np.diff(position, prepend=np.nan) / PERIOD_S - _period_mean(velocity))).real,
    )
    good = signals.good & np.isfinite(motion).all(axis=0)
    if good.sum() < signals.good.sum() / 2:
        return None
    moved, measured = in_motion_band(np.array([motion.velocity_rate_m_s2, signals.response]), good)
    product = float(moved @ measured)
    follows = product > MIN_MOTION_CORRELATION * np.linalg.norm(moved) * np.linalg.norm(measured)
    low, high = MOTION_GAIN_RANGE
    return motion if follows and low < product / (measured @ measured) < high else None


def velocity_slip(motion: Motion, signals: Signals) -> Floats:
    """Return the velocity's rate, less the measured acceleration."""
    return np.asarray(motion.velocity_rate_m_s2 - _period_mean(signals.response))


@dataclass(frozen=True)
class Slip:
    """A slip of one axis, and the commands that may explain a part of it."""

    signals: Signals
    good: Flags
    values: Floats
    leak_per_s: float

    def _basis(self, thrust: Fit) -> Fit:
        """Return one term: the thrust's poles, and a high-pass so that nothing adds up for ever."""
        pole = math.exp(-PERIOD_S * max(self.leak_per_s, MIN_SLIP_LEAK_PER_S))
        denominator = np.convolve(thrust.denominator, [1.0, -pole])
        return Fit(thrust.delay_samples, np.array([1.0, -1.0]), denominator, math.nan)

    def _regression(self, thrust: Fit) -> tuple[Floats, Floats, Floats]:
        """Return the regressors, the rows that hold their weights small, and the target."""
        basis, lags = self._basis(thrust), range(thrust.structure.order + 2)
        commands = [c for c in (self.signals.command, self.signals.other_command) if c is not None]

        def lagged(command: Floats) -> Floats:
            response = basis.simulate(command)
            return np.array([np.r_[np.zeros(lag), response][: len(command)] for lag in lags])

        columns = in_motion_band(np.vstack([lagged(one) for one in commands]), self.good).T
        size = SLIP_RIDGE_SHARE * commands[0][self.good].std() * math.sqrt(len(columns))
        impulses = size * lagged(np.eye(1, to_samples(SLIP_MEMORY_S))[0]).T
        ridge = linalg.block_diag(*[impulses] * len(commands))
        return columns, ridge, in_motion_band(self.values, self.good)

    def follows_command(self, thrust: Fit) -> bool:
        """Whether each half of the flight foretells enough of the other."""
        columns, ridge, target = self._regression(thrust)
        first = np.arange(len(target)) < len(target) // 2
        left = [
            target[~half] - columns[~half] @ _ridge_fit(columns[half], ridge, target[half])
            for half in (first, ~first)
        ]
        return bool(np.sum(np.concatenate(left) ** 2) < (1 - MIN_SLIP_SHARE) * target @ target)

    def fit(self, thrust: Fit) -> Fit:
        """Return the part that the commands explain, with the poles of `thrust`."""
        basis, terms = self._basis(thrust), thrust.structure.order + 2
        own, cross = np.split(_ridge_fit(*self._regression(thrust)), [terms])
        return replace(
            basis,
            numerator=np.convolve(own, basis.numerator),
            cross_numerator=np.convolve(cross, basis.numerator) if len(cross) else cross,
        )

    def left_by(self, fit: Fit | None) -> Floats:
        """Return the part that they do not explain."""
        return self.values - simulated_response(fit, self.signals) if fit else self.values


def _ridge_fit(columns: Floats, ridge: Floats, target: Floats) -> Floats:
    padded = np.r_[target, np.zeros(len(ridge))]
    return np.asarray(np.linalg.lstsq(np.vstack([columns, ridge]), padded, rcond=1e-10)[0])


def as_transfer(fit: Fit | None) -> Transfer:
    """Return a model as a twin steps it. None gives no response."""
    if fit is None:
        return Transfer()
    numerator, denominator, cross = (
        tuple(one.tolist()) for one in (fit.numerator, fit.denominator, fit.cross_numerator)
    )
    return Transfer(fit.delay_samples, numerator, denominator, cross)


class VaryingDelay(NamedTuple):
    """A Gauss-Markov process around the model's delay."""

    std_s: float = 0.0
    memory_s: float = DELAY_MEMORIES_S[0]

    def draw(self, samples: int, rng: np.random.Generator) -> Floats:
        """Return the extra delay at each sample, in s."""
        pole = math.exp(-PERIOD_S / self.memory_s)
        fresh = self.std_s * math.sqrt(1 - pole**2) * rng.standard_normal(samples)
        return np.asarray(signal.lfilter([1.0], [1.0, -pole], fresh))


def _smooth_power(series: Floats) -> Floats:
    bins = max(1, round(SPECTRUM_SMOOTHING_HZ * PERIOD_S * series.shape[-1]))
    power = ndimage.uniform_filter1d(np.abs(np.fft.rfft(series)) ** 2, bins, axis=-1)
    return np.asarray(np.maximum(power, 1e-12 * power.max() + 1e-300))


def split_varying_delay(
    pushes: Mapping[str, Floats], commands: Mapping[str, Floats], thrusts: Mapping[str, Fit]
) -> tuple[VaryingDelay, dict[str, Floats]]:
    """Return the varying delay that the residuals clearly show, and the residuals without it.

    A delay that is δ longer adds −δ times the command's rate. So it leaves errors that lie along
    that rate and grow with it, which gusts and noise do not. The size of δ follows by the method
    of moments, from simulated errors of a known size.
    """
    errors = np.array([values - values.mean() for values in pushes.values()])
    rates = np.array([np.diff(commands[a], prepend=commands[a][0]) / PERIOD_S for a in pushes])
    samples, power = errors.shape[1], _smooth_power(errors)
    responses = np.fft.rfft([thrusts[axis].simulate(np.eye(1, samples)[0]) for axis in pushes])

    def moments(series: Floats) -> tuple[Floats, Floats]:
        """Return the autocovariance of the score for δ beyond chance, and chance's own."""
        at_input = np.fft.irfft(np.fft.rfft(series) * responses.conj() / power, samples)
        shifts = np.linspace(0, samples, CHANCE_SHIFTS + 1, endpoint=False).astype(int)
        scores = np.array([(at_input * np.roll(rates, shift, 1)).sum(axis=0) for shift in shifts])
        products = np.fft.irfft(np.abs(np.fft.rfft(scores)) ** 2, samples)[:, :DELAY_LAGS]
        products -= products[1:].mean(axis=0)
        return products[0], products[1:]

    seen, by_chance = moments(errors)
    rng, found = np.random.default_rng(0), []
    for memory_s in DELAY_MEMORIES_S:
        delays_s = [VaryingDelay(1.0, memory_s).draw(samples, rng) for _ in range(4)]
        unit = [np.fft.irfft(np.fft.rfft(-one * rates) * responses, samples) for one in delays_s]
        shape = np.mean([moments(one)[0] for one in unit], axis=0)
        size = float(shape @ shape) + 1e-300
        variance, doubt = seen @ shape / size, (by_chance @ shape / size).std()
        if variance > CLEAR_DEVIATIONS * doubt:
            unit_power = np.mean([_smooth_power(one) for one in unit], axis=0)
            # It cannot explain more than there is.
            variance = min(variance, MAX_DELAY_STD_S**2, power.sum() / unit_power.sum())
            found.append((seen @ shape / math.sqrt(size), variance, memory_s, unit_power))
    if not found:
        return VaryingDelay(), dict(pushes)
    _, variance, memory_s, unit_power = max(found, key=lambda one: one[0])
    shares = np.maximum(MIN_POWER_SHARE, 1 - variance * unit_power / power)
    left = np.fft.irfft(np.fft.rfft(errors) * np.sqrt(shares), samples)
    return VaryingDelay(math.sqrt(variance), memory_s), {
        axis: values + pushes[axis].mean() for axis, values in zip(pushes, left, strict=True)
    }
