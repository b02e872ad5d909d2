"""From a flight to the model of its vehicle. Start at `identify_vehicle`.

`PlanarModel` is the model of both axes: a 2×2 linear response, fitted by the prediction-error
method, and a nonlinearity on each command. `Model` is its view of one axis. `VehicleModel` holds
both, with the flight that they came from.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analysis.identification.instrumental_variables import (
    MIN_INSTRUMENT_SHARE,
    OPEN_LOOP_SHARE,
    explained_command,
    without_feedback,
)
from analysis.identification.nonlinearity import (
    Channel,
    CommandNonlinearity,
    find_curve,
    find_drift,
    find_rate_limit,
)
from analysis.identification.output_error import Fit, Regression
from analysis.identification.prediction_error import (
    DRAWS,
    Posterior,
    output_error_posterior,
    variance_inflation,
    whitening_filter,
)
from analysis.identification.row import (
    Row,
    RowFit,
    choose_model,
    initial_row_fit,
    refit,
    without_outliers,
)
from analysis.identification.structure import (
    FirstOrder,
    StructureSearch,
    fit_first_order,
    initial_fit,
    refine_first_order,
    search_subset,
    select_models,
)
from analysis.identification.validation import Validation, validate
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals.checks import commands_are_collinear, find_sideways
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals, axis_signals
from analysis.signals.spectra import Band, excited_band
from analysis.threads import one_thread
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Complexes, Floats, to_samples
from flight.log import FlightLog

# --------------------------------------------------------------------------------------------------
# The 2×2 model and its nonlinearities
# --------------------------------------------------------------------------------------------------

OTHER_AXIS = {"x": "y", "y": "x"}
# If a nonlinearity is found, it and the linear model are fitted in turns this many times. The
# number was chosen by judgement.
ALTERNATIONS = 3


@dataclass(frozen=True)
class PlanarModel:
    """The 2×2 linear response, and the nonlinearity on each command.

    `rows` is by the axis that responds, and `shapings` is by the axis that is commanded.
    """

    signals: Mapping[str, Signals]
    """The logged signals, without outliers."""
    rows: PerAxis[Row]
    shapings: Mapping[str, CommandNonlinearity]

    def band(self, commanded: str) -> Band:
        """Return the frequencies that an axis's command excites."""
        return self.rows.found[commanded].nominal.band

    def entries(self, responding: str, commanded: str) -> list[Posterior]:
        """Return the best model and the rivals of one entry of the response, if it was fitted."""
        models = self.rows.found[responding].models
        if responding == commanded:
            return [model.own for model in models]
        return [model.cross for model in models if len(model.mean.cross_numerator)]


def _with_other_command(excited: Mapping[str, Signals], axis: str, jointly: bool) -> Signals:
    """Return an axis's signals, with the other command if that varies during their segments."""
    signals = replace(excited[axis], command=np.nan_to_num(excited[axis].command))
    if jointly and OTHER_AXIS[axis] in excited:
        other = np.nan_to_num(excited[OTHER_AXIS[axis]].command)
        if other[signals.good].std() >= MIN_COMMAND_STD_M_S2 / 2:
            return replace(signals, other_command=other)
    return signals


def _is_cross_dominant(fits: Mapping[str, RowFit]) -> bool:
    """Whether the cross responses outweigh the direct ones, as with a large heading error."""
    own = cross = 0.0
    for row in fits.values():
        if len(fits) == 1 or row.signals.other_command is None:
            return False
        own += row.fit.simulate(row.signals.command).var()
        cross += row.fit.cross.simulate(row.signals.other_command).var()
    return cross > own


class _AlternatingFit:
    """Fits the linear rows and the nonlinearities in turns, each with the other held fixed."""

    def __init__(self, signals: Mapping[str, Signals], starts: Mapping[str, Fit]) -> None:
        self._signals = signals
        self.shapings = {
            axis: CommandNonlinearity.none(one.command, axis) for axis, one in signals.items()
        }
        self._fits = {a: refit(signals[a], fit) for a, fit in starts.items()}

    @property
    def is_linear(self) -> bool:
        return not any(shaping.is_clear for shaping in self.shapings.values())

    def _linear_signals(self, axis: str) -> Signals:
        """Return the linear model's inputs and output, given the present nonlinearities."""
        signals = self._signals[axis]
        for commanded, shaping in self.shapings.items():
            shaped = shaping.limited
            if commanded == axis:
                signals = replace(signals, command=shaped)
            elif signals.other_command is not None:
                signals = replace(signals, other_command=shaped)
            if shaping.answering_axis == axis:
                signals = replace(signals, response=signals.response - shaping.curve.to_response)
        return signals

    def _channel(self, commanded: str) -> Channel:
        answering = self.shapings[commanded].answering_axis
        row = replace(self._fits[answering], signals=self._linear_signals(answering))
        return Channel(row, answering == commanded, self._fits[commanded].band)

    def _change(self, commanded: str, **changes: Any) -> CommandNonlinearity:
        self.shapings[commanded] = replace(self.shapings[commanded], **changes)
        return self.shapings[commanded]

    def refit(self, afresh: bool = False) -> None:
        for axis, row in self._fits.items():
            signals = self._linear_signals(axis)
            start = initial_row_fit(signals) if afresh else row.fit
            self._fits[axis] = refit(signals, start)

    def choose_models(self, axes: PerAxis[Signals]) -> PerAxis[Row]:
        rows = axes.derive(lambda axis, _: choose_model(self._fits[axis]))
        self._fits = {axis: row.nominal for axis, row in rows.found.items()}
        self.shapings = {axis: self.shapings[axis] for axis in self._fits}
        crossed = _is_cross_dominant(self._fits)
        for axis in self._fits:
            self._change(axis, answering_axis=OTHER_AXIS[axis] if crossed else axis)
        return rows

    def find_rate_limits(self) -> None:
        """Estimate the rate limits, and fit the rows again if there are or were any."""
        before = [shaping.rate_limit_m_s3 < math.inf for shaping in self.shapings.values()]
        channels = {axis: self._channel(axis) for axis in self.shapings}
        for axis, shaping in self.shapings.items():
            limit_m_s3 = find_rate_limit(channels[axis], shaping.drifted)
            self._change(axis, rate_limit_m_s3=limit_m_s3)
        after = [shaping.rate_limit_m_s3 < math.inf for shaping in self.shapings.values()]
        if any(before + after):
            self.refit(afresh=before != after)

    def find_variations(self) -> None:
        """Estimate each command's drift and curve again, with all else held fixed."""
        for seed, (axis, known) in enumerate(self.shapings.items()):
            rng = np.random.default_rng(seed)
            channel, inputs = self._channel(axis), np.array([known.bent, known.drifted])
            steady, varying = known.curve.response_slope * channel.fit.simulate(
                known.through_limit(inputs)
            )
            drift = find_drift(channel, steady, varying, rng)
            known = self._change(axis, drift=drift)
            curve = find_curve(self._channel(axis), known.command, known.onward, known.curve, rng)
            self._change(axis, curve=curve)


def identify_planar(excited: PerAxis[Signals], jointly: bool) -> PlanarModel:
    """Identify the excited axes: on both commands if `jointly`, or else each on its own."""
    paired = excited.derive(lambda axis, _: _with_other_command(excited.found, axis, jointly))
    initial_fits = paired.derive(lambda _, signals: initial_row_fit(signals))
    clean = initial_fits.derive(lambda axis, fit: without_outliers(paired.found[axis], fit))
    fitter = _AlternatingFit(clean.found, initial_fits.found)
    rows = fitter.choose_models(clean)
    clean = rows.derive(lambda axis, _: clean.found[axis])
    fitter.find_variations()
    fitter.find_rate_limits()
    if not fitter.is_linear:
        for _ in range(ALTERNATIONS):
            fitter.refit()
            fitter.find_variations()
            fitter.find_rate_limits()
        fitter.refit()
        rows = fitter.choose_models(clean)
        fitter.find_variations()
    return PlanarModel(clean.found, rows, fitter.shapings)


# --------------------------------------------------------------------------------------------------
# The model of each axis
# --------------------------------------------------------------------------------------------------

# The dead time ends where the step response passes this share of its peak in the first second. The
# share was chosen by judgement.
ONSET_SHARE, STEP_S = 0.01, 1.0


class OutputErrorData(NamedTuple):
    """One axis's response to its own command, prepared for an output-error fit."""

    signals: Signals
    """Without the part that feedback added, if there is a usable instrument."""
    instrument_share: float | None
    """The share of the command's variance that the instrument explains, if there is one."""
    whitening: Floats
    initial: Fit
    """The model of low order whose residuals gave `whitening`."""


@dataclass(frozen=True)
class Model:
    """The model of one axis: its best row, the rivals, and the data that they were fitted to."""

    rows: tuple[Posterior, ...]
    """The response to both commands, best first."""
    probabilities: Floats
    """The probability of each row."""
    signals: Signals
    direct: OutputErrorData
    """The data of the first-order summary and of the drag."""
    band: Band
    may_have_drag: bool
    estimator: Callable[[Signals], Posterior]
    """Repeats the choice and the fit of the best row on other data, for validation."""
    shaping: CommandNonlinearity | None = None
    """The nonlinearity on the axis's command."""

    @property
    def best(self) -> Posterior:
        """The response to the axis's own command."""
        return self.rows[0].own

    def response_draws(self, frequencies_hz: Floats) -> Complexes:
        """Return draws of `best`'s frequency response, rivals included (draws × frequencies)."""
        counts = np.ceil(DRAWS * self.probabilities).astype(int)
        rows = zip(self.rows, counts, strict=True)
        return np.concatenate([row.own.response_draws(frequencies_hz, n) for row, n in rows])

    def draw(self, rng: np.random.Generator) -> Fit:
        """Return a stable row from the posterior, rivals included."""
        return self.rows[rng.choice(len(self.probabilities), p=self.probabilities)].draw(rng)

    @cached_property
    def regression(self) -> Regression:
        """The output-error problem on which the first-order summary is fitted."""
        return Regression(self.direct.signals, self.direct.whitening)

    @cached_property
    def summary(self) -> FirstOrder:
        """K, τ and the delay of the nearest first-order system."""
        sample = search_subset(self.direct.signals)
        on_subset = fit_first_order(Regression(sample, self.direct.whitening), self.may_have_drag)
        return (
            on_subset
            if sample is self.direct.signals
            else refine_first_order(on_subset, self.regression)
        )

    @cached_property
    def validation(self) -> Validation | None:
        """The fit on held-out data. None if the flight is too short for that."""
        return validate(self.signals, self.estimator)

    @cached_property
    def dead_time_samples(self) -> int:
        """The pure delay. That of the summary is longer: it includes lag that one pole lacks."""
        step = np.abs(self.best.mean.simulate(np.ones(to_samples(STEP_S))))
        rise = step[: np.argmax(step >= step.max() / 2)]
        return int(np.flatnonzero(rise <= ONSET_SHARE * step.max()).max(initial=0))


@dataclass(frozen=True)
class VehicleModel(PerAxis[Model]):
    """The `Model` of each axis, the model of both, and the flight that they came from."""

    planar: PlanarModel
    excited: PerAxis[Signals]
    log: FlightLog
    commands_collinear: bool
    """If so, each axis was fitted on its own command alone."""


def _output_error_data(signals: Signals) -> OutputErrorData:
    """Apply the instrument if it is usable, and find a whitening filter."""
    sample = search_subset(signals)
    initial, share = initial_fit(Regression(sample)), None
    if signals.instrument is not None:
        explained, share = explained_command(signals)
        if MIN_INSTRUMENT_SHARE <= share < OPEN_LOOP_SHARE:
            signals = without_feedback(signals, explained, initial)
            sample = replace(signals, segments=sample.segments)
    return OutputErrorData(
        signals, share, whitening_filter(Regression(sample).linearise(initial)), initial
    )


def fit_model(signals: Signals, may_have_drag: bool = True) -> Model:
    """Identify a model with one input by the output-error method [Ljung1999].

    The ν-gap uses it for an adapted loop, from u to a.
    """
    direct = _output_error_data(signals)
    sample = replace(direct.signals, segments=search_subset(signals).segments)
    whitened = Regression(sample, direct.whitening)
    search = StructureSearch(whitened, variance_inflation(whitened.linearise(direct.initial)))
    fits, probabilities = select_models(search, signals)
    regression = Regression(direct.signals, direct.whitening)
    if sample.segments != signals.segments:
        fits = [regression.refine(fit.denominator, fit.structure) for fit in fits]
    rows = tuple(output_error_posterior(regression, fit) for fit in fits)
    band = excited_band(direct.signals)
    return Model(rows, probabilities, signals, direct, band, may_have_drag, _by_output_error)


def _by_output_error(signals: Signals) -> Posterior:
    return fit_model(signals).best


def _by_prediction_error(signals: Signals) -> Posterior:
    return choose_model(refit(signals, initial_row_fit(signals))).models[0]


def may_have_drag(log: FlightLog) -> bool:
    """Whether the log's acceleration can show drag. One that was taken from tilt cannot."""
    return log.metadata.source is None or log.metadata.source.acceleration_from != "tilt"


def _axis_model(planar: PlanarModel, axis: str, flown: Signals, with_drag: bool) -> Model:
    row, other_command = planar.rows.found[axis], planar.signals[axis].other_command
    own = flown
    if other_command is not None:
        own = replace(
            flown, response=flown.response - row.nominal.fit.cross.simulate(other_command)
        )
    direct = _output_error_data(own)
    return Model(
        row.models,
        row.probabilities,
        replace(flown, other_command=other_command),
        direct,
        excited_band(direct.signals),
        with_drag,
        _by_prediction_error,
        planar.shapings[axis],
    )


@one_thread
def identify_vehicle(log: FlightLog, rough: bool = False) -> VehicleModel:
    """Identify the model from the commands that were sent to the measured accelerations.

    If `rough`, only three well-excited minutes of a long flight are used.
    """
    excited = per_axis(lambda axis: axis_signals(log, axis))
    if rough:
        excited = excited.derive(lambda _, signals: search_subset(signals))
    collinear = commands_are_collinear(excited.found)
    planar = identify_planar(excited, jointly=not collinear)
    sideways = find_sideways(log)

    def of_axis(axis: str, signals: Signals) -> Model:
        if sideways:
            raise Unsupported(sideways.describe(axis))
        if axis in planar.rows.skipped:
            raise Unsupported(planar.rows.skipped[axis])
        return _axis_model(planar, axis, signals, may_have_drag(log))

    axes = excited.derive(of_axis)
    return VehicleModel(axes.found, axes.skipped, planar, excited, log, collinear)


def alignment_samples(log: FlightLog, models: PerAxis[Model] | None = None) -> dict[str, int]:
    """Return the delay of each axis, by which its response is aligned with the reference model.

    A flown log uses the delay that its controller was given, so that flights with and without
    adaptation are judged alike. An imported log uses the delay of its first-order summary.
    """
    if log.metadata.origin != "imported":
        return dict.fromkeys(AXES, to_samples(log.controller.delay_s))
    found = (models or identify_vehicle(log)).found
    return {axis: model.summary.delay_samples for axis, model in found.items()}


# --------------------------------------------------------------------------------------------------
# Plausibility of sign and gain
# --------------------------------------------------------------------------------------------------

# The frequencies and ranges of this check were chosen by judgement.
# The sign and the gain are checked here, and at the lowest excited frequency if that is higher.
CHECK_HZ = 0.2
# A gain outside the first range gives a warning, and one outside the second no certificate.
USUAL_GAIN, POSSIBLE_GAIN = (0.25, 3.0), (0.15, 6.0)
# The factor by which each mistake of unit changes the gain.
UNIT_ERRORS = {
    "degrees taken for radians": 180 / math.pi,
    "percent taken for a fraction": 100.0,
    "g taken for m/s²": GRAVITY_M_S2,
    "millimetres taken for metres": 1000.0,
}
NO_FREE_FLIGHT = "does not answer its command as a multirotor in free flight does"


def has_known_frame(log: FlightLog) -> bool:
    """Whether the log came from an autopilot's own fields, whose signs and units are known."""
    source = log.metadata.source
    return bool(source and source.mapping.get("autopilot"))


class Implausibility(NamedTuple):
    """A sign or a gain that no multirotor should have. `text` completes "The x axis …"."""

    text: str
    is_fatal: bool
    """Whether it rules out a certificate and a twin. Otherwise it is only a warning."""

    @property
    def grave(self) -> bool:
        """`is_fatal`, by the name that programs may know from the results of `estimate_gain`."""
        return self.is_fatal


def check_plausibility(model: Model) -> list[Implausibility]:
    """Return what is implausible in the sign and the gain of the response to slow commands."""
    return check_response_plausibility(model.best, model.band)


def check_response_plausibility(best: Posterior, band: Band) -> list[Implausibility]:
    """Return what is implausible in a response that was excited in `band`."""
    slow_hz = np.array([CHECK_HZ, max(CHECK_HZ, band.low_hz)])
    delay_s = PERIOD_S * best.mean.delay_samples
    slowest, excited = best.response(slow_hz) * np.exp(2j * np.pi * slow_hz * delay_s)
    doubts = []
    if max(slowest.real, excited.real) < 0:
        text = (
            "moves against its command: its sign is opposite; check the mapping's signs and frame"
        )
        doubts.append(Implausibility(text, is_fatal=True))
    gain = abs(excited)
    if (
        not USUAL_GAIN[0] < gain < USUAL_GAIN[1]
        and not USUAL_GAIN[0] < abs(slowest) < USUAL_GAIN[1]
    ):
        log_error = abs(math.log(gain))
        causes = [
            name for name, factor in UNIT_ERRORS.items() if abs(math.log(factor) - log_error) < 0.75
        ]
        hint = f"it suggests {' or '.join(causes)}" if causes else "think of degrees or percent"
        text = f"has a gain of {gain:.3g}, which is unlikely: {hint}; check the units"
        if gain < POSSIBLE_GAIN[0]:
            text = (
                f"hardly moves: it has a gain of {gain:.3g}. Either the vehicle stood on the "
                f"ground, or the mapping has a wrong scale: {hint}"
            )
        doubts.append(Implausibility(text, is_fatal=not POSSIBLE_GAIN[0] < gain < POSSIBLE_GAIN[1]))
    return doubts
