"""From a flight to one model of both axes, and what that model says of each axis."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from analysis.identification.instrumental_variables import (
    MIN_SHARE,
    OPEN_LOOP_SHARE,
    explained_command,
    without_feedback,
)
from analysis.identification.nonlinearity import (
    Path,
    Shaping,
    find_curve,
    find_drift,
    find_rate_limit,
)
from analysis.identification.output_error import Fit, Regression
from analysis.identification.prediction_error import (
    Posterior,
    posterior,
    variance_inflation,
    whitening_filter,
)
from analysis.identification.row import (
    Row,
    RowFit,
    choose_model,
    first_fit,
    refit,
    without_glitches,
)
from analysis.identification.structure import (
    FirstOrder,
    Search,
    best_and_rivals,
    pilot_fit,
    refined,
    search_sample,
    summarise,
)
from analysis.identification.validation import Validation, validate
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals.checks import find_sideways, move_together
from analysis.signals.segments import MIN_COMMAND_STD_M_S2, Signals, axis_signals
from analysis.signals.spectra import Band, excited_band
from analysis.threads import one_thread
from flight.conventions import AXES, GRAVITY_M_S2, PERIOD_S, Complexes, Floats, to_samples
from flight.log import FlightLog

# --------------------------------------------------------------------------------------------------
# The vehicle as a whole: a 2×2 linear response, and how each command's gain varies around it.
# --------------------------------------------------------------------------------------------------

OTHER_AXIS = {"x": "y", "y": "x"}
# Turns of fitting the linear model and its variations, if there are any.
PASSES = 3


@dataclass(frozen=True)
class PlanarModel:
    """`rows` is by the axis that responds, and `shapings` by the axis that is commanded."""

    signals: Mapping[str, Signals]
    """As flown, but without glitches."""
    rows: PerAxis[Row]
    shapings: Mapping[str, Shaping]

    def band(self, commanded: str) -> Band:
        """Return the frequencies at which a command shows its gain."""
        return self.rows.found[commanded].rough.band

    def entries(self, responding: str, commanded: str) -> list[Posterior]:
        """Return the best model of one entry of the response and its rivals, if it was fitted."""
        models = self.rows.found[responding].models
        if responding == commanded:
            return [model.own for model in models]
        return [model.cross for model in models if len(model.mean.cross_numerator)]


def _paired(excited: Mapping[str, Signals], axis: str, jointly: bool) -> Signals:
    """Return an axis's signals with the other command, if that moves while this axis is seen."""
    signals = replace(excited[axis], command=np.nan_to_num(excited[axis].command))
    if jointly and OTHER_AXIS[axis] in excited:
        other = np.nan_to_num(excited[OTHER_AXIS[axis]].command)
        if other[signals.good].std() >= MIN_COMMAND_STD_M_S2 / 2:
            return replace(signals, other_command=other)
    return signals


def _is_crossed(fits: Mapping[str, RowFit]) -> bool:
    """Whether the commands are answered more by the other axis, as with a wrong heading."""
    own = cross = 0.0
    for row in fits.values():
        if len(fits) == 1 or row.signals.other_command is None:
            return False
        own += row.fit.simulate(row.signals.command).var()
        cross += row.fit.cross.simulate(row.signals.other_command).var()
    return cross > own


class _Fitter:
    """Fits the rows and the shapings in turns."""

    def __init__(self, signals: Mapping[str, Signals], starts: Mapping[str, Fit]) -> None:
        self._signals = signals
        self.shapings = {axis: Shaping.none(one.command, axis) for axis, one in signals.items()}
        self._fits = {a: refit(signals[a], fit) for a, fit in starts.items()}

    @property
    def is_linear(self) -> bool:
        return not any(shaping.is_clear for shaping in self.shapings.values())

    def _shaped_signals(self, axis: str) -> Signals:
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

    def _path(self, commanded: str) -> Path:
        answering = self.shapings[commanded].answering_axis
        row = replace(self._fits[answering], signals=self._shaped_signals(answering))
        return Path(row, answering == commanded, self._fits[commanded].band)

    def _change(self, commanded: str, **changes: Any) -> Shaping:
        self.shapings[commanded] = replace(self.shapings[commanded], **changes)
        return self.shapings[commanded]

    def refit(self, afresh: bool = False) -> None:
        for axis, row in self._fits.items():
            signals = self._shaped_signals(axis)
            start = first_fit(signals) if afresh else row.fit
            self._fits[axis] = refit(signals, start)

    def choose_models(self, axes: PerAxis[Signals]) -> PerAxis[Row]:
        rows = axes.derive(lambda axis, _: choose_model(self._fits[axis]))
        self._fits = {axis: row.rough for axis, row in rows.found.items()}
        self.shapings = {axis: self.shapings[axis] for axis in self._fits}
        crossed = _is_crossed(self._fits)
        for axis in self._fits:
            self._change(axis, answering_axis=OTHER_AXIS[axis] if crossed else axis)
        return rows

    def find_rate_limits(self) -> None:
        """Look for rate limits, and fit the rows behind them."""
        before = [shaping.rate_limit_m_s3 < math.inf for shaping in self.shapings.values()]
        paths = {axis: self._path(axis) for axis in self.shapings}
        for axis, shaping in self.shapings.items():
            limit_m_s3 = find_rate_limit(paths[axis], shaping.drifted)
            self._change(axis, rate_limit_m_s3=limit_m_s3)
        after = [shaping.rate_limit_m_s3 < math.inf for shaping in self.shapings.values()]
        if any(before + after):
            self.refit(afresh=before != after)

    def find_variations(self) -> None:
        """Judge each command's drift and curve afresh, with all else as it stands."""
        for seed, (axis, known) in enumerate(self.shapings.items()):
            rng = np.random.default_rng(seed)
            path, inputs = self._path(axis), np.array([known.bent, known.drifted])
            steady, varying = known.curve.response_slope * path.fit.simulate(
                known.through_limit(inputs)
            )
            drift = find_drift(path, steady, varying, rng)
            known = self._change(axis, drift=drift)
            curve = find_curve(self._path(axis), known.command, known.onward, known.curve, rng)
            self._change(axis, curve=curve)


def identify_planar(excited: PerAxis[Signals], jointly: bool) -> PlanarModel:
    """Model the excited axes; unless `jointly`, each on its own command alone."""
    paired = excited.derive(lambda axis, _: _paired(excited.found, axis, jointly))
    pilots = paired.derive(lambda _, signals: first_fit(signals))
    clean = pilots.derive(lambda axis, fit: without_glitches(paired.found[axis], fit))
    fitter = _Fitter(clean.found, pilots.found)
    rows = fitter.choose_models(clean)
    clean = rows.derive(lambda axis, _: clean.found[axis])
    fitter.find_variations()
    fitter.find_rate_limits()
    if not fitter.is_linear:
        for _ in range(PASSES):
            fitter.refit()
            fitter.find_variations()
            fitter.find_rate_limits()
        fitter.refit()
        rows = fitter.choose_models(clean)
        fitter.find_variations()
    return PlanarModel(clean.found, rows, fitter.shapings)


# --------------------------------------------------------------------------------------------------
# From a flight to one model of both axes, and to what that model says of each axis.
# --------------------------------------------------------------------------------------------------

DRAWS = 2000
# The delay ends where the response to a step passes this share of its peak in the first second.
ONSET_SHARE, STEP_S = 0.01, 1.0


class Direct(NamedTuple):
    """One axis's response to its own command, made ready for an output-error fit."""

    signals: Signals
    """Without what feedback added, if there is an instrument."""
    instrument_share: float | None
    whitening: Floats
    pilot: Fit


@dataclass(frozen=True)
class Model:
    """What a model says of one axis: its best row, the rivals, and the data that they rest on."""

    rows: tuple[Posterior, ...]
    """The response to both commands, best first."""
    odds: Floats
    """Of each row; they sum to one."""
    signals: Signals
    direct: Direct
    band: Band
    may_have_drag: bool
    method: Callable[[Signals], Posterior]
    """Chooses and fits the best row in the same way, on other data."""
    shaping: Shaping | None = None
    """What the axis's command passes before the linear model."""

    @property
    def best(self) -> Posterior:
        """The response to the axis's own command."""
        return self.rows[0].own

    def response_draws(self, frequencies_hz: Floats) -> Complexes:
        """Return draws of that response (draws × frequencies) from all the rows, by their odds."""
        counts = np.ceil(DRAWS * self.odds).astype(int)
        rows = zip(self.rows, counts, strict=True)
        return np.concatenate([row.own.response_draws(frequencies_hz, n) for row, n in rows])

    def draw(self, rng: np.random.Generator) -> Fit:
        """Return a stable row from the posterior, rivals included."""
        return self.rows[rng.choice(len(self.odds), p=self.odds)].draw(rng)

    @cached_property
    def regression(self) -> Regression:
        """The data on which the summary is judged."""
        return Regression(self.direct.signals, self.direct.whitening)

    @cached_property
    def summary(self) -> FirstOrder:
        """K, τ and the delay of the nearest first-order system."""
        sample = search_sample(self.direct.signals)
        rough = summarise(Regression(sample, self.direct.whitening), self.may_have_drag)
        return rough if sample is self.direct.signals else refined(rough, self.regression)

    @cached_property
    def validation(self) -> Validation | None:
        """How the method fares on data that it has not seen. None if there is too little."""
        return validate(self.signals, self.method)

    @cached_property
    def dead_time_samples(self) -> int:
        """The pure delay. The summary's also holds whatever lag one pole cannot."""
        step = np.abs(self.best.mean.simulate(np.ones(to_samples(STEP_S))))
        rise = step[: np.argmax(step >= step.max() / 2)]
        return int(np.flatnonzero(rise <= ONSET_SHARE * step.max()).max(initial=0))


@dataclass(frozen=True)
class VehicleModel(PerAxis[Model]):
    """The model of both axes, what it says of each, and the flight that it is of."""

    planar: PlanarModel
    excited: PerAxis[Signals]
    log: FlightLog


def _direct(signals: Signals) -> Direct:
    sample = search_sample(signals)
    pilot, share = pilot_fit(Regression(sample)), None
    if signals.instrument is not None:
        explained, share = explained_command(signals)
        if MIN_SHARE <= share < OPEN_LOOP_SHARE:
            signals = without_feedback(signals, explained, pilot)
            sample = replace(signals, segments=sample.segments)
    return Direct(signals, share, whitening_filter(Regression(sample).linearise(pilot)), pilot)


def fit_model(signals: Signals, may_have_drag: bool = True) -> Model:
    """Model one signal's response to one other by output error, as for an adapted loop's ν-gap."""
    direct = _direct(signals)
    sample = replace(direct.signals, segments=search_sample(signals).segments)
    whitened = Regression(sample, direct.whitening)
    search = Search(whitened, variance_inflation(whitened.linearise(direct.pilot)))
    fits, odds = best_and_rivals(search, signals)
    regression = Regression(direct.signals, direct.whitening)
    if sample.segments != signals.segments:
        fits = [regression.refine(fit.denominator, fit.structure) for fit in fits]
    rows = tuple(posterior(regression, fit) for fit in fits)
    band = excited_band(direct.signals)
    return Model(rows, odds, signals, direct, band, may_have_drag, _by_output_error)


def _by_output_error(signals: Signals) -> Posterior:
    return fit_model(signals).best


def _by_prediction_error(signals: Signals) -> Posterior:
    return choose_model(refit(signals, first_fit(signals))).models[0]


def may_have_drag(log: FlightLog) -> bool:
    """Whether the log's acceleration can show drag. One that was taken from tilt cannot."""
    return log.metadata.source is None or log.metadata.source.acceleration_from != "tilt"


def _axis_model(planar: PlanarModel, axis: str, flown: Signals, with_drag: bool) -> Model:
    row, other_command = planar.rows.found[axis], planar.signals[axis].other_command
    own = flown
    if other_command is not None:
        own = replace(flown, response=flown.response - row.rough.fit.cross.simulate(other_command))
    direct = _direct(own)
    return Model(
        row.models,
        row.odds,
        replace(flown, other_command=other_command),
        direct,
        excited_band(direct.signals),
        with_drag,
        _by_prediction_error,
        planar.shapings[axis],
    )


@one_thread
def identify_vehicle(log: FlightLog, rough: bool = False) -> VehicleModel:
    """Model the way from what was sent to what was measured; if `rough`, from three minutes."""
    excited = per_axis(lambda axis: axis_signals(log, axis))
    if rough:
        excited = excited.derive(lambda _, signals: search_sample(signals))
    planar = identify_planar(excited, jointly=not move_together(excited.found))
    sideways = find_sideways(log)

    def of_axis(axis: str, signals: Signals) -> Model:
        if sideways:
            raise Unsupported(sideways.describe(axis))
        if axis in planar.rows.skipped:
            raise Unsupported(planar.rows.skipped[axis])
        return _axis_model(planar, axis, signals, may_have_drag(log))

    axes = excited.derive(of_axis)
    return VehicleModel(axes.found, axes.skipped, planar, excited, log)


# --------------------------------------------------------------------------------------------------
# The delay that is taken out before a response is compared with the reference model.
# --------------------------------------------------------------------------------------------------


def alignment_samples(log: FlightLog, models: PerAxis[Model] | None = None) -> dict[str, int]:
    """Return the delay of each axis that has one.

    A flown log uses the delay that its controller was given, so that flights with and without
    adaptation are judged alike. An imported log uses the delay of its first-order summary.
    """
    if log.metadata.origin != "imported":
        return dict.fromkeys(AXES, to_samples(log.controller.delay_s))
    found = (models or identify_vehicle(log)).found
    return {axis: model.summary.delay_samples for axis, model in found.items()}


# --------------------------------------------------------------------------------------------------
# Whether a model looks like a multirotor, or like a mistake of sign or unit.
# --------------------------------------------------------------------------------------------------

SLOW_HZ = 0.2
USUAL_GAIN, POSSIBLE_GAIN = (0.25, 3.0), (0.15, 6.0)
MIX_UPS = {
    "degrees taken for radians": 180 / math.pi,
    "percent taken for a fraction": 100.0,
    "g taken for m/s²": GRAVITY_M_S2,
    "millimetres taken for metres": 1000.0,
}
NO_FREE_FLIGHT = "does not answer its command as a multirotor in free flight does"


def has_known_frame(log: FlightLog) -> bool:
    """Whether the log is of an autopilot's own fields, so that no sign or unit can be to blame."""
    source = log.metadata.source
    return bool(source and source.mapping.get("autopilot"))


class Doubt(NamedTuple):
    """`text` completes "The x axis …". A grave doubt costs the certificate."""

    text: str
    grave: bool


def doubts_about(model: Model) -> list[Doubt]:
    """Return what is wrong with the sign and the size of the response to slow commands."""
    return doubts_about_response(model.best, model.band)


def doubts_about_response(best: Posterior, band: Band) -> list[Doubt]:
    """Do the same for a response that was excited in `band`."""
    slow_hz = np.array([SLOW_HZ, max(SLOW_HZ, band.low_hz)])
    delay_s = PERIOD_S * best.mean.delay_samples
    slowest, excited = best.response(slow_hz) * np.exp(2j * np.pi * slow_hz * delay_s)
    doubts = []
    if max(slowest.real, excited.real) < 0:
        text = (
            "moves against its command: its sign is opposite; check the mapping's signs and frame"
        )
        doubts.append(Doubt(text, grave=True))
    gain = abs(excited)
    if (
        not USUAL_GAIN[0] < gain < USUAL_GAIN[1]
        and not USUAL_GAIN[0] < abs(slowest) < USUAL_GAIN[1]
    ):
        off = abs(math.log(gain))
        causes = [name for name, factor in MIX_UPS.items() if abs(math.log(factor) - off) < 0.75]
        hint = f"it suggests {' or '.join(causes)}" if causes else "think of degrees or percent"
        text = f"has a gain of {gain:.3g}, which is unlikely: {hint}; check the units"
        if gain < POSSIBLE_GAIN[0]:
            text = (
                f"hardly moves: it has a gain of {gain:.3g}. Either the vehicle stood on the "
                f"ground, or the mapping has a wrong scale: {hint}"
            )
        doubts.append(Doubt(text, grave=not POSSIBLE_GAIN[0] < gain < POSSIBLE_GAIN[1]))
    return doubts
