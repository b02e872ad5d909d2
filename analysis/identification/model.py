"""From a flight to one model of both axes, and to what that model says of each axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analysis.commands import move_together
from analysis.heading import find_sideways
from analysis.identification.first_order import FirstOrder, refined, summarise
from analysis.identification.instrument import (
    MIN_SHARE,
    OPEN_LOOP_SHARE,
    explained_command,
    without_feedback,
)
from analysis.identification.noise import variance_inflation, whitening_filter
from analysis.identification.planar import PlanarModel, identify_planar
from analysis.identification.posterior import Posterior, posterior
from analysis.identification.regression import Fit, Regression
from analysis.identification.row import choose_model, first_fit, refit
from analysis.identification.search import Search, best_and_rivals, pilot_fit, search_sample
from analysis.identification.shaping import Shaping
from analysis.identification.validation import Validation, validate
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals import Signals, axis_signals
from analysis.spectrum import Band, excited_band
from analysis.threads import one_thread
from flight.conventions import Complexes, Floats, to_samples
from flight.log import FlightLog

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
