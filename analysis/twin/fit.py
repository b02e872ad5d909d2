"""From a flight's model to twins that the simulator can fly, and to the guard's model.

A twin needs the response split into two parts: the thrust's acceleration, which follows the
command, and a drag on the velocity through the air. Twins are drawn from the posterior of both, and
each replays the flight's residuals as its disturbances.

The constants here were tuned on the random vehicles of tests/vehicle_family.py, unless a comment
gives another basis. benchmarks/rehearsal.py measures the twins on other draws of them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, signal

from analysis.identification.model import (
    OTHER_AXIS,
    Model,
    OutputErrorData,
    VehicleModel,
    check_plausibility,
)
from analysis.identification.output_error import LEAD_IN_SAMPLES, Fit, Regression
from analysis.identification.prediction_error import (
    Posterior,
    residuals_of,
    simulated_response,
    variance_inflation,
)
from analysis.identification.row import Row, RowFit, choose_model, fit_row, refit
from analysis.identification.structure import DRAG_RANGE_PER_S, drag_numerator, search_subset
from analysis.identification.validation import settled_samples
from analysis.results import Unsupported
from analysis.signals.segments import Signals, measured_acceleration
from analysis.threads import one_thread
from analysis.twin.residuals import (
    MOTION_BAND_HZ,
    Motion,
    Slip,
    VaryingDelay,
    as_transfer,
    in_motion_band,
    logged_motion,
    split_varying_delay,
    velocity_slip,
)
from flight.control.guard import GuardModel
from flight.conventions import (
    AXES,
    GRAVITY_M_S2,
    PERIOD_S,
    RATE_HZ,
    Complexes,
    Flags,
    Floats,
    to_samples,
)
from flight.errors import InputError
from flight.estimator import NOMINAL_DRAG_PER_S
from flight.log import FlightLog
from flight.vehicles.twin import Nonlinearity, Twin, TwinAxis, TwinResiduals

# --------------------------------------------------------------------------------------------------
# Thrust and drag
# --------------------------------------------------------------------------------------------------

DRAG_GRID_PER_S = (0.0, 0.15, 0.3, 0.5, 0.8, DRAG_RANGE_PER_S[1])
DRAG_TOLERANCE_PER_S = 0.005
# A slower pole is too slow for an attitude loop, and could cancel the drag's zero.
SLOW_POLE_RAD_S = 1.0
# A slung load swings below this frequency. Above it, our estimator passes little but the tilt.
TILT_ALONE_HZ = 1.2
# The standard deviation of a drag that the flight does not show.
UNSEEN_DRAG_STD_PER_S = 0.2


class Drag(NamedTuple):
    """An estimate and its standard deviation."""

    per_s: float
    std_per_s: float


def _drag_from_motion(motion: Motion | None, signals: Signals, good: Flags) -> Drag:
    """Estimate the drag of a log that measures tilt, by regressing its slip on the velocity."""
    if motion is None:
        return Drag(NOMINAL_DRAG_PER_S, UNSEEN_DRAG_STD_PER_S)
    series = np.array([-motion.velocity_m_s, signals.response, velocity_slip(motion, signals)])
    *columns, target = in_motion_band(series, good)
    drag_per_s = np.linalg.lstsq(np.array(columns).T, target)[0][0]
    return Drag(float(np.clip(drag_per_s, *DRAG_RANGE_PER_S)), UNSEEN_DRAG_STD_PER_S / 2)


def _with_high_frequencies_from_tilt(row: Row, log: FlightLog, axis: str) -> Row:
    """Return the row fitted again, with the response's high frequencies taken from the tilt.

    This applies only to a response from our own estimator. At high frequencies, whatever that has
    beyond the tilt is noise from the position. The noise would hide a resonance above the excited
    band, which a twin must have.
    """
    if log.metadata.source or not {"roll", "pitch"} <= set(log.samples):
        return row
    roll, pitch = log.column("roll"), log.column("pitch")
    slope = np.tan(pitch) if axis == "x" else -np.tan(roll) / np.cos(pitch)
    beyond_tilt = np.nan_to_num(measured_acceleration(log, axis) - GRAVITY_M_S2 * slope)
    sections = signal.butter(2, TILT_ALONE_HZ, "highpass", fs=RATE_HZ, output="sos")
    signals = row.nominal.signals
    response = signals.response.copy()
    for part in signals.segments:
        response[part] -= signal.sosfiltfilt(sections, beyond_tilt[part])
    return replace(row, nominal=refit(replace(signals, response=response), row.nominal.fit))


def _thrust_and_drag(row: Row, data: OutputErrorData) -> tuple[Row, Drag]:
    """Fit a row again as a model of the thrust times s/(s + drag), on the same data and noise.

    Drag puts a zero at exactly 0 Hz. An unconstrained fit only comes near that, and its twin would
    speed up for ever under a steady tilt, perhaps backwards. Wind also acts through the drag.
    """

    def through_drag(fit: Fit) -> tuple[RowFit, Drag]:
        start = _without_slow_poles(fit)
        drag = _estimate_drag(start, data)
        signals = _through_drag(search_subset(row.nominal.signals), drag.per_s)
        fit = Regression(signals, row.nominal.whitening).refine(start.denominator, start.structure)
        return RowFit(signals, row.nominal.whitening, fit), drag

    chosen = choose_model(through_drag(row.nominal.fit)[0], unwanted=_has_slow_pole)
    nominal, drag = through_drag(chosen.nominal.fit)
    return fit_row(
        nominal, [one.mean for one in chosen.models], chosen.probabilities, _has_slow_pole
    ), drag


def _estimate_drag(start: Fit, data: OutputErrorData) -> Drag:
    """Return the drag by profile likelihood. In gusts, it is unbiased only with an instrument."""
    signals = search_subset(data.signals)

    def fitted(drag_per_s: float) -> tuple[Regression, Fit]:
        regression = Regression(_through_drag(signals, drag_per_s), data.whitening)
        fit = regression.refine(start.denominator, start.structure)
        if _has_slow_pole(fit):
            fit = regression.fit_numerator(start.denominator, start.structure)
        return regression, fit

    def cost(drag_per_s: float) -> float:
        return fitted(drag_per_s)[1].cost

    # The cost can have several local minima.
    nearest = int(np.argmin([cost(drag_per_s) for drag_per_s in DRAG_GRID_PER_S]))
    around = DRAG_GRID_PER_S[max(0, nearest - 1) : nearest + 2]
    bounds, options = (around[0], around[-1]), {"xatol": DRAG_TOLERANCE_PER_S}
    drag_per_s = float(optimize.minimize_scalar(cost, bounds=bounds, options=options).x)
    regression, fit = fitted(drag_per_s)
    variance = fit.cost / regression.count * variance_inflation(regression.linearise(fit))
    rise = max(cost(drag_per_s + UNSEEN_DRAG_STD_PER_S) - fit.cost, variance, 1e-300)
    return Drag(drag_per_s, UNSEEN_DRAG_STD_PER_S * math.sqrt(variance / rise))


def _is_slow(poles: np.ndarray) -> Flags:
    return np.asarray(np.abs(1 - poles) < PERIOD_S * SLOW_POLE_RAD_S)


def _has_slow_pole(fit: Fit) -> bool:
    return bool(_is_slow(np.roots(fit.denominator)).any())


def _without_slow_poles(fit: Fit) -> Fit:
    """Return a starting model of the thrust: without the slow poles, and as many zeros."""
    poles = np.roots(fit.denominator)
    fast = poles[~_is_slow(poles)]
    denominator = np.ascontiguousarray(np.poly(fast if len(fast) else [0.8]).real)
    terms = max(1, fit.structure.terms - (len(poles) - len(fast)))
    return Fit(fit.delay_samples, np.zeros(terms), denominator, math.nan)


def _through_drag(signals: Signals, drag_per_s: float) -> Signals:
    """Filter the commands by s/(s + drag), which commutes with the model of the thrust."""
    pole = math.exp(-PERIOD_S * drag_per_s)

    def filtered(command: Floats) -> Floats:
        return np.asarray(signal.lfilter(drag_numerator(pole), [1.0, -pole], command))

    other = None if signals.other_command is None else filtered(signals.other_command)
    return replace(signals, command=filtered(signals.command), other_command=other)


# --------------------------------------------------------------------------------------------------
# The twins of a flight
# --------------------------------------------------------------------------------------------------

# Below this, a wind of 1 m/s moves the vehicle less than rounding the command does.
NEGLIGIBLE_DRAG_PER_S = 0.03
# A fit below the first gives no twin, and one below the second gives a warning.
MIN_FIT_PERCENT, GOOD_FIT_PERCENT = 30.0, 70.0
# A little above the 1.25 rad/s of the circle task. A band that starts higher gives a warning.
SLOW_TASK_HZ = 0.3
# Without a logged velocity, a leaky integral of the acceleration with this rate replaces it.
VELOCITY_LEAK_PER_S = 0.2
# Standard deviations for model error, which no posterior includes. Each pair holds the value for a
# perfect fit, and what a misfit of 100 % adds to it.
GAIN_STD, DELAY_STD_S, DRAG_STD_PER_S = (0.01, 0.05), (0.002, 0.01), (0.01, 0.03)
# The relative standard deviation of the disturbances' strength, from one flight to the next.
DISTURBANCE_STD = 0.15


@dataclass(frozen=True)
class AxisDistribution:
    """The distribution from which one axis of a twin is drawn."""

    thrusts: tuple[Posterior, ...]
    """The best model and its rivals."""
    probabilities: Floats
    drag: Drag
    nonlinearity: Nonlinearity
    gains: Floats
    """The relative gain at each sample of the flight."""
    slips: tuple[Slip | None, Slip | None]
    """The slips of the velocity and of the position. None where the commands do not explain one."""

    def axis(self, thrust: Fit, drag_per_s: float, gain: float = 1.0) -> TwinAxis:
        """Return the axis with this model of the thrust."""
        own, cross = gain * thrust.numerator, gain * thrust.cross_numerator
        delay, numerator, denominator, cross_numerator = as_transfer(
            replace(thrust, numerator=own, cross_numerator=cross)
        )
        slips = (as_transfer(slip.fit(thrust) if slip else None) for slip in self.slips)
        return TwinAxis(
            delay, numerator, denominator, drag_per_s, cross_numerator, self.nonlinearity, *slips
        )


@dataclass(frozen=True)
class IdentifiedTwin:
    """The distribution of twins that one flight gives. `caveats` says what had to be assumed."""

    distributions: Mapping[str, AxisDistribution]
    residuals: TwinResiduals
    varying_delay: VaryingDelay
    fit_percent: float
    """The lower of the axes' fits to unseen data, or to seen data if none could be held out."""
    is_complete: bool
    """Whether the flight has both axes, held-out data, and a measurement of the motion."""
    caveats: list[str]
    unseen_delay_s: float = 0.0
    """The most delay that the next flight may have beyond the logged one."""

    @property
    def twin(self) -> Twin:
        """The most probable twin, without disturbances."""
        distributions = self.distributions.items()
        return Twin({a: one.axis(one.thrusts[0].mean, one.drag.per_s) for a, one in distributions})

    @property
    def misfit(self) -> float:
        """The RMS of the residuals over that of the response, from 0 to 1."""
        return min(1.0, 1 - self.fit_percent / 100)

    def disturbed(self, rng: np.random.Generator) -> Twin:
        """Return the most probable twin, with the flight's disturbances from a random time on."""
        return replace(self.twin, residuals=self._scaled_residuals(rng, 1.0, 0.0))

    def draw(self, rng: np.random.Generator) -> Twin:
        """Return a random twin that is consistent with the flight, with its disturbances."""

        def deviation(stds: tuple[float, float]) -> float:
            return float(rng.normal(0, stds[0] + stds[1] * self.misfit))

        gain, drag_deviations, axes = math.exp(deviation(GAIN_STD)), rng.standard_normal(), {}
        flight_share = rng.random()
        extra_delay_samples = (
            int(rng.integers(to_samples(self.unseen_delay_s) + 1)) if self.unseen_delay_s else 0
        )
        for axis, distribution in self.distributions.items():
            chosen = rng.choice(len(distribution.probabilities), p=distribution.probabilities)
            thrust = distribution.thrusts[chosen].draw(rng)
            drag_per_s = distribution.drag.per_s + distribution.drag.std_per_s * drag_deviations
            drag_per_s = max(0.0, drag_per_s + deviation(DRAG_STD_PER_S))
            drifted = distribution.gains[int(flight_share * len(distribution.gains))]
            axes[axis] = distribution.axis(thrust, drag_per_s, gain * drifted).delayed(
                extra_delay_samples
            )
        scale = math.exp(rng.normal(0, DISTURBANCE_STD))
        return Twin(axes, residuals=self._scaled_residuals(rng, scale, deviation(DELAY_STD_S)))

    def _scaled_residuals(
        self, rng: np.random.Generator, scale: float, delay_s: float
    ) -> TwinResiduals:
        """Return the residuals from a random time on, with a random sign, times `scale`."""
        samples = len(self.residuals.disturbance_m_s2)
        start, sign = rng.integers(samples), rng.choice([-1.0, 1.0])
        # The mean is not changed, because it is the wind or the trim.
        disturbance, velocity, position = (
            np.asarray(np.roll(one.mean() + sign * scale * (one - one.mean()), -start), complex)
            for one in self.residuals[:3]
        )
        delays_s = delay_s + scale * self.varying_delay.draw(samples, rng)
        return TwinResiduals(disturbance, velocity, position, delays_s)


@one_thread
def identify_twin(models: VehicleModel, *, even_if_poor: bool = False) -> IdentifiedTwin:
    """Return the twins of the vehicle. An axis without a model gets that of the other.

    Raises:
        InputError: No axis has a model, or one is not that of a working multirotor.
    """
    rows = models.planar.rows.found
    usable = models if even_if_poor else models.derive(lambda a, one: _require_fit(one, rows[a]))
    if not usable.found:
        raise InputError(f"The flight gives no twin ({usable.reasons}); fly the task excite.")
    fits = {axis: _fit_percent(model, rows[axis]) for axis, model in usable.found.items()}
    caveats = [text for a, model in usable.found.items() for text in _caveats(a, model, fits[a])]
    axes = {axis: _AxisFit(models, axis) for axis in usable.found}
    known = next(iter(axes))
    residuals, varying_delay = _residuals(axes)
    distributions = {axis: one.distribution() for axis, one in axes.items()}
    sees_motion = all(one.motion or usable.found[a].may_have_drag for a, one in axes.items())
    if not sees_motion:
        caveats.append(
            "The source has tilt and no usable position, so it shows neither drag nor gusts; the "
            f"twin assumes a drag of {NOMINAL_DRAG_PER_S:g} /s, and calm air."
        )
    if any(one.drag.per_s < NEGLIGIBLE_DRAG_PER_S for one in distributions.values()):
        caveats.append("The source shows no drag, so wind hardly moves the twin.")
    caveats += [
        f"The source's {axis} axis {why}; the twin's {axis} is a copy of its {known}."
        for axis, why in usable.skipped.items()
    ]
    is_validated = all(model.validation for model in usable.found.values())
    return IdentifiedTwin(
        {axis: distributions.get(axis, distributions[known]) for axis in AXES},
        residuals,
        varying_delay,
        min(fits.values()),
        is_complete=sees_motion and is_validated and not usable.skipped,
        caveats=caveats,
    )


def _training_fit_percent(row: Row) -> float:
    """Return the fit on the data that the model was fitted to."""
    signals = search_subset(row.nominal.signals)

    def size(values: Floats) -> float:
        parts = [signal.detrend(values[part][LEAD_IN_SAMPLES:]) for part in signals.segments]
        return float(np.linalg.norm(np.concatenate(parts)))

    return 100 * (1 - size(residuals_of(row.nominal.fit, signals)) / size(signals.response))


def _require_fit(model: Model, row: Row) -> Model:
    """Return the model, or raise `Unsupported` if its fit is below `MIN_FIT_PERCENT`."""
    if (fit_percent := _training_fit_percent(row)) < MIN_FIT_PERCENT:
        raise Unsupported(f"has a model that explains only {max(0, fit_percent):.0f} % of it")
    return model


def _fit_percent(model: Model, row: Row) -> float:
    return model.validation.fit_percent if model.validation else _training_fit_percent(row)


def _caveats(axis: str, model: Model, fit_percent: float) -> list[str]:
    """Return the limits of this axis's twin. Raise `InputError` if its model is implausible."""
    doubts = check_plausibility(model)
    if fatal := [doubt for doubt in doubts if doubt.is_fatal]:
        raise InputError(f"The flight gives no twin: its {axis} axis {fatal[0].text}.")
    caveats = [f"The source's {axis} axis {doubt.text}." for doubt in doubts]
    if fit_percent < GOOD_FIT_PERCENT:
        caveats.append(f"The twin is rough: its model fits {fit_percent:.0f} % of {axis}.")
    if not model.validation:
        caveats.append(f"The source is too short to try the model of {axis} on unseen data.")
    if model.band.low_hz > SLOW_TASK_HZ:
        caveats.append(
            f"The source excited {axis} in {model.band}; slower motion is an extrapolation."
        )
    return caveats


class _AxisFit:
    """One row of the model, split into thrust and drag, with its residuals."""

    def __init__(self, models: VehicleModel, axis: str) -> None:
        row, self._shaping = models.planar.rows.found[axis], models.planar.shapings[axis]
        self.signals, self._shows_drag = row.nominal.signals, models.found[axis].may_have_drag
        self.motion = logged_motion(models.log, axis, self.signals)
        self.good = settled_samples(search_subset(self.signals))
        if self.motion:
            self.good &= np.isfinite(self.motion).all(axis=0)
        if self._shows_drag:
            row = _with_high_frequencies_from_tilt(row, models.log, axis)
            row, self._drag = _thrust_and_drag(row, models.found[axis].direct)
        else:
            self._drag = _drag_from_motion(self.motion, self.signals, self.good)
        self._row, self.thrust = row, row.models[0].mean
        self._find_residuals()

    def _find_residuals(self) -> None:
        """Set the residual acceleration, and the parts of the slips that no command explains."""
        response, good, motion = np.nan_to_num(self.signals.response), self.good, self.motion
        self.disturbance = response - simulated_response(self.thrust, self.signals)
        self.residual_slips: list[Floats] = [np.zeros(len(good))] * 2
        self._slips: list[Slip | None] = [None, None]
        if motion is None:
            # Without a position, all that is known is that the vehicle stayed near one place.
            self.disturbance -= response[good].mean()
            if self._shows_drag:
                pole = math.exp(-PERIOD_S * VELOCITY_LEAK_PER_S)
                varying = good * (response - response[good].mean())
                self.disturbance += self._drag.per_s * signal.lfilter(
                    [PERIOD_S], [1, -pole], varying
                )
            return
        drag_m_s2 = self._drag.per_s * motion.velocity_m_s
        slip_m_s2 = velocity_slip(motion, self.signals) + (0 if self._shows_drag else drag_m_s2)
        self.disturbance += drag_m_s2 if self._shows_drag else 0
        for index, values in enumerate((slip_m_s2, motion.position_slip_m_s)):
            slip = Slip(self.signals, good, values, self._drag.per_s)
            self._slips[index] = slip if slip.follows_command(self.thrust) else None
            explained = slip.fit(self.thrust) if self._slips[index] else None
            self.residual_slips[index] = slip.residuals(explained)
        if not self._shows_drag:
            # Tilt shows no wind, but an estimator that also has the position will.
            sections = signal.butter(2, MOTION_BAND_HZ[1], fs=RATE_HZ, output="sos")
            wind_m_s2 = signal.sosfiltfilt(sections, self.residual_slips[0][good])
            self.disturbance[good] += wind_m_s2
            self.residual_slips[0][good] -= wind_m_s2

    def distribution(self) -> AxisDistribution:
        return AxisDistribution(
            self._row.models,
            self._row.probabilities,
            self._drag,
            self._shaping.nonlinearity,
            self._shaping.drift.by_sample[self.good],
            (self._slips[0], self._slips[1]),
        )


def _residuals(axes: Mapping[str, _AxisFit]) -> tuple[TwinResiduals, VaryingDelay]:
    """Return the axes' residuals side by side. An axis without any gets the other's, shifted."""
    together = np.logical_and.reduce([one.good for one in axes.values()])
    overlap = together.sum() >= min(one.good.sum() for one in axes.values()) / 2
    indices = {a: np.flatnonzero(together if overlap else one.good) for a, one in axes.items()}
    samples = max(map(len, indices.values()))
    indices = {axis: np.resize(one, samples) for axis, one in indices.items()}
    varying_delay, disturbances = split_varying_delay(
        {axis: one.disturbance[indices[axis]] for axis, one in axes.items()},
        {axis: one.signals.command[indices[axis]] for axis, one in axes.items()},
        {axis: one.thrust for axis, one in axes.items()},
    )
    series = {
        axis: np.array([disturbances[axis], *(left[indices[axis]] for left in one.residual_slips)])
        for axis, one in axes.items()
    }
    x, y = (
        series[axis] if axis in series else np.roll(series[OTHER_AXIS[axis]], samples // 2, axis=1)
        for axis in AXES
    )
    disturbance, velocity, position = x + 1j * y
    return TwinResiduals(disturbance, velocity, position, np.zeros(samples)), varying_delay


# --------------------------------------------------------------------------------------------------
# The guard's model
# --------------------------------------------------------------------------------------------------

# The band in which an unstable adaptive law oscillates.
GUARD_FREQUENCIES_HZ = np.geomspace(0.3, 5.0, 40)
# Bounds and starting values of the gain, the natural frequency in rad/s and the damping ratio.
GUARD_LOWER_BOUNDS, GUARD_UPPER_BOUNDS = (0.05, 2.0, 0.05), (10.0, 100.0, 10.0)
GUARD_STARTS = ((1.0, 10.0, 0.4), (1.0, 30.0, 0.8))
# Delays up to this many samples shorter and longer than the model's are tried.
SHORTER_DELAYS, LONGER_DELAYS = 4, 2
# The significant digits of the result.
GUARD_DIGITS = 3


def fit_guard_model(twins: IdentifiedTwin) -> GuardModel:
    """Return the second-order model with a delay that the guard flies with.

    Its frequency response is the least-squares fit to the mean of both axes' models of the thrust.
    """
    thrusts = [one.thrusts[0].own for one in twins.distributions.values()]
    wanted = np.mean([thrust.response(GUARD_FREQUENCIES_HZ) for thrust in thrusts], axis=0)
    shift = np.exp(-2j * np.pi * PERIOD_S * GUARD_FREQUENCIES_HZ)

    def errors(logarithms: Floats, delay_samples: int) -> Floats:
        gain, rad_s, damping = np.exp(logarithms)
        scale, first, second = GuardModel(gain, rad_s, damping, 0.0).coefficients
        response: Complexes = scale * shift ** (delay_samples + 1)
        missed = response / (1 - first * shift - second * shift**2) - wanted
        return np.concatenate([missed.real, missed.imag])

    known = [thrust.mean.delay_samples for thrust in thrusts]
    delays = range(max(0, min(known) - SHORTER_DELAYS), max(known) + LONGER_DELAYS + 1)
    bounds = np.log(GUARD_LOWER_BOUNDS), np.log(GUARD_UPPER_BOUNDS)
    fits = [
        (optimize.least_squares(errors, np.log(start), bounds=bounds, args=(delay,)), delay)
        for delay in delays
        for start in GUARD_STARTS
    ]
    best, delay = min(fits, key=lambda fit: fit[0].cost)
    values = (*np.exp(best.x), delay * PERIOD_S)
    return GuardModel(*(float(f"{value:.{GUARD_DIGITS}g}") for value in values))
