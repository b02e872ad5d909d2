"""What a vehicle's model does not explain of its flight: wind, noise and a varying delay.

A twin replays the logged residuals, and assumes no distribution for them. So they keep whatever the
weather and the estimator did, and the correlation between the errors of all signals.

A slip is a kinematic mismatch between the logged signals. The velocity's slip is its rate minus the
acceleration. The position's slip is its rate minus the velocity. A state estimator can cause both.

The constants here were tuned on the random vehicles of tests/vehicle_family.py.
benchmarks/rehearsal.py measures the twins on other draws of them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from analysis.identification.output_error import Fit
from analysis.identification.prediction_error import simulated_response
from analysis.signals.segments import Signals, derivative
from analysis.signals.spectra import smoothed_periodogram
from flight.conventions import AXES, PERIOD_S, RATE_HZ, Flags, Floats, to_samples
from flight.log import FlightLog
from flight.vehicles.twin import Transfer

# The band in which a position loop acts, and in which a logged position still shows the motion.
MOTION_BAND_HZ = (0.15, 1.5)
# A position must match the acceleration this well, or it is in another frame or on another clock.
MIN_MOTION_CORRELATION, MOTION_GAIN_RANGE = 0.5, (0.5, 2.0)
# A model of a slip must explain this share of the variance of held-out data.
MIN_SLIP_SHARE = 0.1
# Its ridge penalty acts like data in which white commands of this share of the flown RMS caused no
# slip. The penalty covers an impulse response of this length.
SLIP_RIDGE_SHARE, SLIP_IMPULSE_RESPONSE_S = 0.03, 20.0
# The lowest corner frequency of that model's high-pass filter.
MIN_SLIP_LEAK_PER_S = 0.1
# A varying delay: the correlation times to try, the lags that tell them apart, and its largest
# standard deviation.
DELAY_CORRELATION_TIMES_S, DELAY_LAGS, MAX_DELAY_STD_S = (0.01, 0.12, 0.6), 25, 0.06
# It must stand out from chance by this many standard deviations. Chance is measured on this many
# circular shifts of the command.
CLEAR_DEVIATIONS, CHANCE_SHIFTS = 3.0, 12
SPECTRUM_SMOOTHING_HZ = 0.3
# At least this share of the residuals' power is kept, however much a varying delay explains.
MIN_POWER_SHARE = 0.1


class Motion(NamedTuple):
    """The motion along one axis of the heading frame. Each rate is a backward difference."""

    velocity_m_s: Floats
    velocity_rate_m_s2: Floats
    position_slip_m_s: Floats
    """The position's rate, less the velocity."""


def _period_mean(values: np.ndarray) -> np.ndarray:
    """Return the mean of each sample and the one before it."""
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
        velocity = derivative(position)
    rotation = np.exp(-1j * np.nan_to_num(log.samples.get("yaw", 0.0))) / 1j ** AXES.index(axis)
    motion = Motion(
        (rotation * velocity).real,
        (rotation * np.diff(velocity, prepend=np.nan)).real / PERIOD_S,
        (rotation * (np.diff(position, prepend=np.nan) / PERIOD_S - _period_mean(velocity))).real,
    )
    good = signals.good & np.isfinite(motion).all(axis=0)
    if good.sum() < signals.good.sum() / 2:
        return None
    from_velocity, acceleration = in_motion_band(
        np.array([motion.velocity_rate_m_s2, signals.response]), good
    )
    product = float(from_velocity @ acceleration)
    follows = product > MIN_MOTION_CORRELATION * np.linalg.norm(from_velocity) * np.linalg.norm(
        acceleration
    )
    low, high = MOTION_GAIN_RANGE
    return motion if follows and low < product / (acceleration @ acceleration) < high else None


def velocity_slip(motion: Motion, signals: Signals) -> Floats:
    """Return the velocity's rate, less the measured acceleration."""
    return np.asarray(motion.velocity_rate_m_s2 - _period_mean(signals.response))


@dataclass(frozen=True)
class Slip:
    """One slip of one axis, and a linear model of it from the commands."""

    signals: Signals
    good: Flags
    values: Floats
    leak_per_s: float

    def _basis(self, thrust: Fit) -> Fit:
        """Return the basis filter: the thrust's poles, and a high-pass that stops any drift."""
        pole = math.exp(-PERIOD_S * max(self.leak_per_s, MIN_SLIP_LEAK_PER_S))
        denominator = np.convolve(thrust.denominator, [1.0, -pole])
        return Fit(thrust.delay_samples, np.array([1.0, -1.0]), denominator, math.nan)

    def _regression(self, thrust: Fit) -> tuple[Floats, Floats, Floats]:
        """Return the regressors, the rows of the ridge penalty, and the target."""
        basis, lags = self._basis(thrust), range(thrust.structure.order + 2)
        commands = [c for c in (self.signals.command, self.signals.other_command) if c is not None]

        def lagged(command: Floats) -> Floats:
            response = basis.simulate(command)
            return np.array([np.r_[np.zeros(lag), response][: len(command)] for lag in lags])

        columns = in_motion_band(np.vstack([lagged(one) for one in commands]), self.good).T
        size = SLIP_RIDGE_SHARE * commands[0][self.good].std() * math.sqrt(len(columns))
        impulses = size * lagged(np.eye(1, to_samples(SLIP_IMPULSE_RESPONSE_S))[0]).T
        ridge = linalg.block_diag(*[impulses] * len(commands))
        return columns, ridge, in_motion_band(self.values, self.good)

    def follows_command(self, thrust: Fit) -> bool:
        """Whether the commands explain enough of the slip, by two-fold cross-validation."""
        columns, ridge, target = self._regression(thrust)
        first = np.arange(len(target)) < len(target) // 2
        remainder = [
            target[~half] - columns[~half] @ _ridge_fit(columns[half], ridge, target[half])
            for half in (first, ~first)
        ]
        return bool(np.sum(np.concatenate(remainder) ** 2) < (1 - MIN_SLIP_SHARE) * target @ target)

    def fit(self, thrust: Fit) -> Fit:
        """Return the model from the commands to the slip, which has the poles of `thrust`."""
        basis, terms = self._basis(thrust), thrust.structure.order + 2
        own, cross = np.split(_ridge_fit(*self._regression(thrust)), [terms])
        return replace(
            basis,
            numerator=np.convolve(own, basis.numerator),
            cross_numerator=np.convolve(cross, basis.numerator) if len(cross) else cross,
        )

    def residuals(self, fit: Fit | None) -> Floats:
        """Return the part of the slip that a model of it does not explain."""
        return self.values - simulated_response(fit, self.signals) if fit else self.values


def _ridge_fit(columns: Floats, ridge: Floats, target: Floats) -> Floats:
    padded = np.r_[target, np.zeros(len(ridge))]
    return np.asarray(np.linalg.lstsq(np.vstack([columns, ridge]), padded, rcond=1e-10)[0])


def as_transfer(fit: Fit | None) -> Transfer:
    """Return a model in the form that a twin steps. None gives a response of zero."""
    if fit is None:
        return Transfer()
    numerator, denominator, cross = (
        tuple(one.tolist()) for one in (fit.numerator, fit.denominator, fit.cross_numerator)
    )
    return Transfer(fit.delay_samples, numerator, denominator, cross)


class VaryingDelay(NamedTuple):
    """A delay that varies around the model's, as a first-order Gauss-Markov process."""

    std_s: float = 0.0
    correlation_time_s: float = DELAY_CORRELATION_TIMES_S[0]

    def draw(self, samples: int, rng: np.random.Generator) -> Floats:
        """Return the extra delay at each sample, in s."""
        pole = math.exp(-PERIOD_S / self.correlation_time_s)
        innovations = self.std_s * math.sqrt(1 - pole**2) * rng.standard_normal(samples)
        return np.asarray(signal.lfilter([1.0], [1.0, -pole], innovations))


def split_varying_delay(
    disturbances: Mapping[str, Floats], commands: Mapping[str, Floats], thrusts: Mapping[str, Fit]
) -> tuple[VaryingDelay, dict[str, Floats]]:
    """Return the varying delay that the residuals clearly show, and the residuals without it.

    To first order, a further delay δ adds −δ times the command's rate to the command. The residuals
    that it leaves are proportional to that rate, which those of gusts and noise are not. The
    variance of δ is estimated by the method of moments, against simulated residuals of a known δ.

    Each argument is by axis: the residual acceleration, the command, and the model of the thrust.
    """
    errors = np.array([values - values.mean() for values in disturbances.values()])
    rates = np.array(
        [np.diff(commands[a], prepend=commands[a][0]) / PERIOD_S for a in disturbances]
    )
    samples, power = errors.shape[1], smoothed_periodogram(errors, SPECTRUM_SMOOTHING_HZ)
    responses = np.fft.rfft(
        [thrusts[axis].simulate(np.eye(1, samples)[0]) for axis in disturbances]
    )

    def moments(series: Floats) -> tuple[Floats, Floats]:
        """Return the score's autocovariance for the true command, and for each shifted one.

        The score is the likelihood's derivative with respect to δ. The mean over the shifted
        commands is subtracted from both results.
        """
        at_input = np.fft.irfft(np.fft.rfft(series) * responses.conj() / power, samples)
        shifts = np.linspace(0, samples, CHANCE_SHIFTS + 1, endpoint=False).astype(int)
        scores = np.array([(at_input * np.roll(rates, shift, 1)).sum(axis=0) for shift in shifts])
        products = np.fft.irfft(np.abs(np.fft.rfft(scores)) ** 2, samples)[:, :DELAY_LAGS]
        products -= products[1:].mean(axis=0)
        return products[0], products[1:]

    observed, by_chance = moments(errors)
    rng, found = np.random.default_rng(0), []
    for correlation_time_s in DELAY_CORRELATION_TIMES_S:
        delays_s = [VaryingDelay(1.0, correlation_time_s).draw(samples, rng) for _ in range(4)]
        unit = [np.fft.irfft(np.fft.rfft(-one * rates) * responses, samples) for one in delays_s]
        shape = np.mean([moments(one)[0] for one in unit], axis=0)
        size = float(shape @ shape) + 1e-300
        variance, chance_std = observed @ shape / size, (by_chance @ shape / size).std()
        if variance > CLEAR_DEVIATIONS * chance_std:
            unit_power = np.mean(
                [smoothed_periodogram(one, SPECTRUM_SMOOTHING_HZ) for one in unit], axis=0
            )
            # The delay cannot explain more power than the residuals have.
            variance = min(variance, MAX_DELAY_STD_S**2, power.sum() / unit_power.sum())
            found.append(
                (observed @ shape / math.sqrt(size), variance, correlation_time_s, unit_power)
            )
    if not found:
        return VaryingDelay(), dict(disturbances)
    _, variance, correlation_time_s, unit_power = max(found, key=lambda one: one[0])
    shares = np.maximum(MIN_POWER_SHARE, 1 - variance * unit_power / power)
    remainder = np.fft.irfft(np.fft.rfft(errors) * np.sqrt(shares), samples)
    return VaryingDelay(math.sqrt(variance), correlation_time_s), {
        axis: values + disturbances[axis].mean()
        for axis, values in zip(disturbances, remainder, strict=True)
    }
