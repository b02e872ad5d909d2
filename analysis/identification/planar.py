"""The vehicle as a whole: a 2×2 linear response, and how each command's gain varies around it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from analysis.identification.amplitude import find_curve
from analysis.identification.drift import find_drift
from analysis.identification.posterior import Posterior
from analysis.identification.probe import Path
from analysis.identification.rate_limit import find_rate_limit
from analysis.identification.regression import Fit
from analysis.identification.row import (
    Row,
    RowFit,
    choose_model,
    first_fit,
    refit,
    without_glitches,
)
from analysis.identification.shaping import Shaping
from analysis.results import PerAxis
from analysis.signals import MIN_COMMAND_STD_M_S2, Signals
from analysis.spectrum import Band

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
