"""The ν-gap metric and the generalised stability margin [Vinnicombe1993].

The ν-gap is a distance from 0 to 1 between two linear systems. A controller whose stability margin
with one system is b also stabilises every system within a ν-gap below b of it.

`nu_gap` is exact, for two known systems. `estimate_nu_gap` and `estimate_from_tones` estimate the
ν-gap between a vehicle and its reference model, on a band of frequencies only.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from analysis.identification.model import Model, alignment_samples, fit_model, identify_vehicle
from analysis.metrics import convergence_sample
from analysis.results import PerAxis
from analysis.signals.segments import axis_signals, following_error, measured_acceleration, rms
from analysis.signals.spectra import Band
from analysis.threads import one_thread
from flight.control.lqr import LeadLqr
from flight.control.planar import reference_coefficients
from flight.conventions import PERIOD_S, RATE_HZ, Complexes, Floats
from flight.log import FlightLog
from flight.settings import ControllerSettings, FlightSettings
from flight.tasks.pendulum import pendulum_lqr

__all__ = ["estimate_nu_gap", "nu_gap"]

# --------------------------------------------------------------------------------------------------
# The exact ν-gap of two linear systems
# --------------------------------------------------------------------------------------------------

# A pole this close to the stability boundary counts as on it.
CANCELLATION_TOLERANCE = 1e-9
# For the winding number, the grid is refined until the phase changes by less than this in a step.
MAX_PHASE_STEP_RAD = 0.2
MAX_REFINEMENTS = 40


@dataclass(frozen=True)
class _Fraction:
    """P = n/d, with both polynomials padded to the same length."""

    numerator: Floats
    denominator: Floats
    discrete: bool

    def graph(self, frequency: Floats) -> Complexes:
        """Return the normalised graph (n, d) / ‖(n, d)‖ at s = jω or z = exp(jω)."""
        polynomials = (self.numerator, self.denominator)
        if self.discrete:
            pair = np.array([np.polyval(p, np.exp(1j * frequency)) for p in polynomials])
        else:
            # Above 1 rad/s, work in 1/s: nothing overflows, and ω = ∞ is an ordinary point.
            slow, fast = 1j * np.minimum(frequency, 1), -1j / np.maximum(frequency, 1)
            turn = 1j ** (len(self.numerator) - 1)
            pair = np.where(
                frequency <= 1,
                [np.polyval(p, slow) for p in polynomials],
                [turn * np.polyval(p[::-1], fast) for p in polynomials],
            )
        return np.asarray(pair / np.hypot(*np.abs(pair)))

    def critical_roots(self) -> Complexes:
        """Return the roots, in the s-plane, near which the graph can change quickly."""
        n, d = self.numerator, self.denominator
        roots = np.concatenate([np.roots(p) for p in (n, d, d + n, d - n)]).astype(complex)
        roots = roots[roots != 0]
        return np.asarray(np.log(roots) if self.discrete else roots)


def _fraction(system: Any, discrete: bool) -> _Fraction:
    """Convert a python-control system, and cancel common factors that are not stable."""
    import control

    if not system.issiso():
        raise ValueError(
            f"nu_gap takes one input and one output, not {system.ninputs} and {system.noutputs}; "
            "compare one axis at a time"
        )
    transfer = control.tf(system)
    numerator, denominator = (np.array(p[0][0], float) for p in (transfer.num, transfer.den))
    if not np.isfinite(np.r_[numerator, denominator]).all():
        raise ValueError("nu_gap needs systems with finite coefficients")
    if not numerator.any():
        denominator = np.ones(1)
    # A shared stable factor changes nothing; any other would upset the winding number.
    for pole in np.roots(denominator):
        if pole.imag < 0 or (abs(pole) - 1 if discrete else pole.real) < -CANCELLATION_TOLERANCE:
            continue
        scale = np.polyval(np.abs(np.polyder(numerator)), abs(pole)) * abs(pole)
        zeros = np.roots(numerator)
        vanishes = abs(np.polyval(numerator, pole)) <= 1e-12 * scale
        if vanishes and np.abs(zeros - pole).min(initial=np.inf) <= 1e-7 * abs(pole):
            factor = np.poly([pole, pole.conjugate()] if pole.imag else [pole]).real
            numerator, denominator = (np.polydiv(p, factor)[0] for p in (numerator, denominator))
    length = max(len(numerator), len(denominator))
    n, d = (np.pad(p, (length - len(p), 0)) for p in (numerator, denominator))
    return _Fraction(n, d, discrete)


def _frequency_grid(first: _Fraction, second: _Fraction) -> Floats:
    """Return frequencies in rad/s, or in rad a sample, that are dense near each critical root."""
    roots = np.r_[first.critical_roots(), second.critical_roots()]
    sizes = np.r_[np.abs(roots[roots != 0]), 1.0]
    top = np.pi if first.discrete else 1e4 * sizes.max()
    offsets = np.r_[-np.geomspace(0.05, 100, 30), 0, np.geomspace(0.05, 100, 30)]
    near_roots = (np.abs(roots.imag)[:, None] + np.outer(np.abs(roots.real), offsets)).ravel()
    grid = np.r_[0, np.geomspace(1e-4 * sizes.min(), top, 2000), near_roots]
    if first.discrete:
        grid = np.r_[grid, np.linspace(0, top, 50 * len(first.numerator) + 500)]
    return np.unique(grid[(grid >= 0) & (grid <= top)])


def nu_gap(p1: Any, p2: Any) -> float:
    """Return the ν-gap [Vinnicombe1993], in [0, 1], between two python-control systems.

    It is the peak over frequency of the chordal distance |P1 − P2| / √((1 + |P1|²)(1 + |P2|²)) if
    the winding condition holds, and 1 otherwise. Poles on the stability boundary and delays are
    allowed.

    Raises:
        ValueError: A system has several inputs or outputs, or the time bases differ.

    Examples:
        >>> import control
        >>> round(nu_gap(control.tf(1, [1, 0]), control.tf(2, [1, 0])), 4)
        0.3333
    """
    import control

    try:
        discrete = bool(control.common_timebase(p1.dt, p2.dt))
    except ValueError as error:
        raise ValueError(
            f"nu_gap needs one time base, not dt = {p1.dt} and {p2.dt}; sample both alike"
        ) from error
    first, second = _fraction(p1, discrete), _fraction(p2, discrete)

    def distance(frequency: Floats) -> Floats:
        (n1, d1), (n2, d2) = first.graph(frequency), second.graph(frequency)
        return np.asarray(np.abs(n1 * d2 - n2 * d1))

    grid = _frequency_grid(first, second)
    ends = np.array([] if discrete else [np.inf])
    for _ in range(MAX_REFINEMENTS):
        closed = np.r_[grid, ends]
        overlap = np.sum(second.graph(closed).conj() * first.graph(closed), axis=0)
        if np.abs(overlap).min() < 1e-9:
            return 1.0
        phase_steps = np.angle(overlap[1:] / overlap[:-1])
        coarse = np.flatnonzero(np.abs(phase_steps[: len(grid) - 1]) > MAX_PHASE_STEP_RAD)
        if not len(coarse):
            break
        grid = np.union1d(grid, (grid[coarse] + grid[coarse + 1]) / 2)
    # The winding condition: over half the boundary, n2*·n1 + d2*·d1 may turn only by what the
    # difference in degree accounts for.
    extra_degree = len(first.numerator) - len(second.numerator)
    if abs(phase_steps.sum() - extra_degree * (np.pi if discrete else np.pi / 2)) > 1:
        return 1.0
    values = distance(grid)
    peak = float(distance(np.r_[grid, ends]).max())
    local_maxima = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    for index in local_maxima[np.argsort(values[local_maxima])[-10:]]:
        low, span = grid[index - 1], grid[index + 1] - grid[index - 1]
        found = minimize_scalar(
            lambda share, low=low, span=span: -distance(np.array([low + share * span]))[0],
            bounds=(0, 1),
        )
        peak = max(peak, -float(found.fun))
    return min(peak, 1.0)


# --------------------------------------------------------------------------------------------------
# The ν-gap from a flight
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Gap:
    """An estimated ν-gap: the peak of the chordal distance, and that distance at each frequency."""

    value: float
    std: float
    distance: Floats
    distance_std: Floats

    @property
    def bounds(self) -> tuple[float, float]:
        """The 3σ interval."""
        return max(0.0, self.value - 3 * self.std), min(1.0, self.value + 3 * self.std)


@dataclass(frozen=True)
class AxisGap:
    """One axis's ν-gap, with the delay taken out (`aligned`) and left in (`raw`)."""

    aligned: Gap
    raw: Gap
    band: Band
    delay_samples: int
    start_s: float


def chordal_distance(first: Complexes, second: Complexes) -> Floats:
    """Return |P1 − P2| / √((1 + |P1|²)(1 + |P2|²))."""
    return np.asarray(np.abs(first - second) / np.hypot(1, abs(first)) / np.hypot(1, abs(second)))


def reference_response(alpha: float, beta: float, frequencies_hz: Floats, delay: int) -> Complexes:
    """Return the frequency response of the reference model α/(z − β), late by `delay` samples."""
    z = np.exp(2j * np.pi * PERIOD_S * frequencies_hz)
    return np.asarray(alpha / (z - beta) / z**delay)


@one_thread
def estimate_nu_gap(
    log: FlightLog,
    settings: ControllerSettings | None = None,
    *,
    models: PerAxis[Model] | None = None,
) -> PerAxis[AxisGap]:
    """Estimate the ν-gap from the reference model to the response from u to a.

    Args:
        log: The flight.
        settings: Gives the reference model for a log without adaptation; by default the log's.
        models: The log's identified models, if they are at hand.

    Notes:
        Data from a band cannot check the winding condition or the other frequencies, so the ν-gap
        over all frequencies may be larger. An adapted vehicle is not linear: the figure is that of
        its best linear model after convergence.

    Returns:
        By axis, the ν-gap in [0, 1] with the delay taken out (`aligned`) and left in (`raw`).
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> round(estimate_nu_gap(log).found["x"].aligned.value, 1)
        0.4
    """
    models = models or identify_vehicle(log)
    delays = alignment_samples(log, models)
    adapted = log.controller.adapt != "none"
    followed = log.controller if adapted or settings is None else settings

    return models.derive(lambda axis, model: axis_gap(log, axis, followed, delays[axis], model))


def axis_gap(
    log: FlightLog,
    axis: str,
    followed: ControllerSettings,
    delay_samples: int,
    vehicle: Model | None = None,
) -> AxisGap:
    """Return one axis's ν-gap to the reference model of the settings `followed`.

    If u was sent unchanged, the model `vehicle` is used. Otherwise a model from u to a is fitted,
    on the part of the flight after any adaptation has converged.
    """
    start, model, command = 0, vehicle, log.column(f"u_{axis}")
    if model is None or not np.array_equal(command, log.column(f"cmd_a{axis}"), equal_nan=True):
        response, wanted = measured_acceleration(log, axis), log.column(f"model_a{axis}")
        if log.controller.adapt != "none":
            start = (
                convergence_sample(following_error(response, wanted, delay_samples), wanted) or 0
            )
        model = fit_model(axis_signals(log, axis, "u_{}", start))
    coefficients = reference_coefficients(followed, axis)
    aligned, raw = (
        _gap(model, reference_response(*coefficients, model.band.frequencies_hz, delay))
        for delay in (delay_samples, 0)
    )
    return AxisGap(aligned, raw, model.band, delay_samples, start * PERIOD_S)


def _gap(model: Model, reference: Complexes) -> Gap:
    frequencies_hz = model.band.frequencies_hz
    distance = chordal_distance(model.best.response(frequencies_hz), reference)
    draws = chordal_distance(model.response_draws(frequencies_hz), reference)
    # The spread is taken about the reported value, so that the rivals' disagreement counts.
    spread = np.sqrt(np.mean((draws - distance) ** 2, axis=0))
    return Gap(float(distance.max()), rms(draws.max(axis=1) - distance.max()), distance, spread)


# --------------------------------------------------------------------------------------------------
# The ν-gap from test tones
# --------------------------------------------------------------------------------------------------

# The constants of this method were chosen by judgement.
# The first tones are evenly spaced in log frequency.
FIRST_TONES, MAX_TONES = 5, 14
GRID_POINTS = 97
# The search ends when no frequency's upper confidence bound beats those of the tones by this much.
PEAK_TOLERANCE = 0.01
# The kernel's length scales, in natural logarithms of frequency. A few points cannot support a free
# fit, so the one with the highest marginal likelihood is used.
LENGTH_SCALES = (0.25, 0.6, 1.5)
MIN_PRIOR_STD = 0.05

Tone = Callable[[float], tuple[complex, float]]


@dataclass(frozen=True)
class ToneGap:
    """The estimate, its distances on `frequencies_hz`, and the tones in the order flown."""

    gap: Gap
    frequencies_hz: Floats
    tones_hz: Floats


def tone_response(command: Floats, response: Floats, frequency_hz: float) -> tuple[complex, float]:
    """Return response / command at one frequency, and the standard error of its real part."""
    phase = 2 * np.pi * frequency_hz * PERIOD_S * np.arange(len(command))
    basis = np.column_stack([np.cos(phase), -np.sin(phase), np.ones_like(phase), phase])
    weights, errors, *_ = np.linalg.lstsq(basis, np.column_stack([command, response]))
    command_phasor, response_phasor = weights[0] + 1j * weights[1]
    return complex(response_phasor / command_phasor), float(
        np.sqrt(2 * errors[1]) / len(phase) / abs(command_phasor)
    )


def _fit_gaussian_process(points: Floats, distances: Floats, variances: Floats) -> Any:
    """Return the Gaussian process with the highest marginal likelihood."""
    # scikit-learn is slow to load.
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern

    amplitude = ConstantKernel(max(2 * distances.std(), MIN_PRIOR_STD) ** 2)
    processes = [
        GaussianProcessRegressor(amplitude * Matern(scale, nu=2.5), alpha=variances, optimizer=None)
        for scale in LENGTH_SCALES
    ]
    for process in processes:
        process.fit(points, distances - distances.mean())
    return max(processes, key=lambda process: process.log_marginal_likelihood_value_)


def estimate_from_tones(
    fly_tone: Tone, reference: Callable[[Floats], Complexes], band_hz: tuple[float, float]
) -> ToneGap:
    """Estimate the ν-gap on a band from test tones, choosing each tone from the earlier ones.

    A Gaussian process [Rasmussen2006] models the chordal distance over log frequency. The next tone
    goes where its upper confidence bound is highest, until no frequency is likely to beat the peak
    found so far. The paper [Zhou2022] only cites its iterative estimator; this one is our own.

    Args:
        fly_tone: Tests one frequency in Hz, and returns what `tone_response` does.
        reference: The reference model's response at given frequencies.
        band_hz: The lowest and the highest frequency.

    Notes:
        A resonance much narrower than the spacing of the first five tones can be missed.
    """
    grid_hz = np.geomspace(*band_hz, GRID_POINTS)
    grid, wanted = np.log(grid_hz)[:, None], reference(grid_hz)
    tones: list[int] = []
    distances, variances = [], []
    pending = np.linspace(0, GRID_POINTS - 1, FIRST_TONES).astype(int).tolist()
    while pending:
        tones.append(index := pending.pop(0))
        response, std = fly_tone(float(grid_hz[index]))
        distances.append(float(chordal_distance(np.asarray(response), wanted[index])))
        variances.append((std / (1 + abs(response) ** 2)) ** 2 + 1e-8)
        if pending:
            continue
        process = _fit_gaussian_process(grid[tones], np.array(distances), np.array(variances))
        mean, covariance = process.predict(grid, return_cov=True)
        mean, spread = mean + np.mean(distances), np.sqrt(np.diag(covariance).clip(0))
        upper_bound = mean + 3 * spread
        if len(tones) < MAX_TONES and upper_bound.max() > upper_bound[tones].max() + PEAK_TOLERANCE:
            pending.append(int(upper_bound.argmax()))
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 500, method="eigh")
    peaks = draws.max(axis=1).clip(0, 1)
    gap = Gap(float(peaks.mean()), float(peaks.std()), mean, spread)
    return ToneGap(gap, grid_hz, grid_hz[tones])


# --------------------------------------------------------------------------------------------------
# The generalised stability margin
# --------------------------------------------------------------------------------------------------


def outer_loop_response(lqr: LeadLqr, frequencies_hz: Floats) -> Complexes:
    """Return C, the response from a to −u."""
    system = lqr.system
    z = np.exp(2j * np.pi * PERIOD_S * frequencies_hz)[:, None]
    drive = system.from_now + z * system.from_next
    states = np.linalg.solve(z[..., None] * np.eye(4) - system.mechanics, drive[..., None])[..., 0]
    queue = z ** -np.arange(1.0, len(lqr.queue_gains) + 1) @ lqr.queue_gains
    return np.asarray((states @ lqr.state_gains[:4] + lqr.state_gains[4]) / (1 + queue))


def stability_margin(settings: FlightSettings, axis: str) -> float:
    """Return the generalised stability margin b(P, C) of the pendulum's LQR [Vinnicombe1993].

    It is the minimum over frequency of |1 + P·C| / √((1 + |P|²)(1 + |C|²)). The loop is cut at the
    acceleration. P is the reference model with its delay, from u to a. C is all the rest: the
    mechanics, the LQR and the lead compensator. C stabilises every linear vehicle whose ν-gap to P
    is below b.

    Notes:
        The LQR must be designed without drag. The test is only sufficient, and it needs the ν-gap
        over all frequencies. Drag makes a vehicle's gain vanish at 0 Hz, where its chordal distance
        to a reference model of unit gain is 0.71.
    """
    frequencies_hz = np.geomspace(1e-3, RATE_HZ / 2, 4000)
    lqr = pendulum_lqr(settings, axis)
    coefficients = reference_coefficients(settings, axis)
    plant = reference_response(*coefficients, frequencies_hz, len(lqr.queue_gains))
    outer = outer_loop_response(lqr, frequencies_hz)
    return float(np.min(abs(1 + plant * outer) / np.hypot(1, abs(plant)) / np.hypot(1, abs(outer))))
