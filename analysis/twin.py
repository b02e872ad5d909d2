"""From a flight's identified models to a twin that the simulator can fly."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, signal

from analysis.identification.first_order import DRAG_RANGE_PER_S, drag_numerator
from analysis.identification.model import Model, search_sample
from analysis.identification.noise import variance_inflation
from analysis.identification.regression import LEAD_IN_SAMPLES, Fit, Regression
from analysis.identification.search import Search
from analysis.plausibility import doubts_about
from analysis.results import PerAxis, Unsupported
from analysis.signals import Signals
from analysis.threads import one_thread
from flight.conventions import AXES, PERIOD_S, Floats
from flight.errors import InputError
from flight.estimator import NOMINAL_DRAG_PER_S
from flight.vehicles.twin import Twin, TwinAxis

DRAG_TOLERANCE_PER_S = 0.005
# Below this, a wind of 1 m/s moves the vehicle less than rounding the command does.
NEGLIGIBLE_DRAG_PER_S = 0.03
MAX_THRUST_LAG_S = 1.0
# Shares of the response, as a fit in %. Below the first the model is not the vehicle's.
MIN_FIT_PERCENT, GOOD_FIT_PERCENT = 30.0, 70.0
# The circle's 1.25 rad/s, with a little to spare.
SLOW_TASK_HZ = 0.3


@dataclass(frozen=True)
class IdentifiedTwin:
    """The twin, and sentences on what had to be assumed."""

    twin: Twin
    caveats: list[str]


@one_thread
def identify_twin(models: PerAxis[Model]) -> IdentifiedTwin:
    """Return the twin of the vehicle. An axis without a model gets that of the other.

    Raises:
        InputError: No axis has a model, or one is not that of a working multirotor.
    """
    models = models.derive(_explaining)
    if not models.found:
        raise InputError(f"The flight gives no twin ({models.reasons}); fly the task excite.")
    caveats = [text for axis, model in models.found.items() for text in _caveats(axis, model)]
    axes = {axis: _twin_axis(model) for axis, model in models.found.items()}
    if not all(model.may_have_drag for model in models.found.values()):
        caveats.append(
            "The source measured tilt, which shows no drag; the twin assumes "
            f"{NOMINAL_DRAG_PER_S:g} /s."
        )
    if any(axis.drag_per_s < NEGLIGIBLE_DRAG_PER_S for axis in axes.values()):
        caveats.append("The source shows no drag, so wind hardly moves the twin.")
    known = next(iter(axes))
    caveats += [
        f"The source's {axis} axis {why}; the twin's {axis} is a copy of its {known}."
        for axis, why in models.skipped.items()
    ]
    return IdentifiedTwin(Twin({axis: axes.get(axis, axes[known]) for axis in AXES}), caveats)


def _explaining(axis: str, model: Model) -> Model:
    """Return the model, unless it explains too little to be that of the vehicle."""
    if (fit_percent := _fit_percent(model)) < MIN_FIT_PERCENT:
        raise Unsupported(f"has a model that explains only {max(0, fit_percent):.0f} % of it")
    return model


def _caveats(axis: str, model: Model) -> list[str]:
    """Return what limits this axis's twin, or refuse it."""
    doubts = doubts_about(model)
    if grave := [doubt for doubt in doubts if doubt.grave]:
        raise InputError(f"The flight gives no twin: its {axis} axis {grave[0].text}.")
    caveats = [f"The source's {axis} axis {doubt.text}." for doubt in doubts]
    if (fit_percent := _fit_percent(model)) < GOOD_FIT_PERCENT:
        caveats.append(f"The twin is rough: its model fits {fit_percent:.0f} % of {axis}.")
    if model.band.low_hz > SLOW_TASK_HZ:
        caveats.append(
            f"The source excited {axis} in {model.band}; slower motion is an extrapolation."
        )
    return caveats


def _fit_percent(model: Model) -> float:
    signals = search_sample(model.signals)
    missed = signals.response - model.best.mean.simulate(signals.command)

    def size(values: Floats) -> float:
        parts = [signal.detrend(values[part][LEAD_IN_SAMPLES:]) for part in signals.segments]
        return float(np.linalg.norm(np.concatenate(parts)))

    return 100 * (1 - size(missed) / size(signals.response))


def _twin_axis(model: Model) -> TwinAxis:
    if model.may_have_drag:
        thrust, drag_per_s = _thrust_and_drag(model)
    else:
        thrust, drag_per_s = model.best.mean, NOMINAL_DRAG_PER_S
    numerator, denominator = tuple(thrust.numerator.tolist()), tuple(thrust.denominator.tolist())
    return TwinAxis(thrust.delay_samples, numerator, denominator, drag_per_s)


def _thrust_and_drag(model: Model) -> tuple[Fit, float]:
    """Identify the response again, as a model of the thrust times s/(s + drag).

    Drag puts a zero at exactly 0 Hz. A free fit only comes near that, and its twin would then
    speed up for ever under a steady tilt, perhaps backwards. Wind needs the drag, too.
    """
    signals = search_sample(model.fitted)

    def regression(drag_per_s: float) -> Regression:
        return Regression(_through_drag(signals, drag_per_s), model.whitening)

    inflation = variance_inflation(Regression(signals, model.whitening).linearise(model.best.mean))

    def searched(drag_per_s: float) -> tuple[Fit, float]:
        search = Search(regression(drag_per_s), inflation)
        return min(search.run(), key=lambda fit: (_is_slow(fit), search.score(fit))), drag_per_s

    first, first_drag_per_s = searched(model.summary.drag_per_s or 0.0)
    likeliest = optimize.minimize_scalar(
        lambda drag: regression(drag).refine(first.denominator, first.structure).cost,
        bounds=(0.0, DRAG_RANGE_PER_S[1]),
        options={"xatol": DRAG_TOLERANCE_PER_S},
    )
    judge = Search(regression(0.0), inflation)
    return min(
        [(first, first_drag_per_s), searched(float(likeliest.x))],
        key=lambda found: (_is_slow(found[0]), judge.score(found[0])),
    )


def _is_slow(fit: Fit) -> bool:
    """Whether a pole is too slow for an attitude loop. Such a pole could cancel any drag."""
    return bool(np.abs(np.roots(fit.denominator)).max() > math.exp(-PERIOD_S / MAX_THRUST_LAG_S))


def _through_drag(signals: Signals, drag_per_s: float) -> Signals:
    """Filter the command by s/(s + drag). The two linear systems may be taken in either order."""
    pole = math.exp(-PERIOD_S * drag_per_s)
    numerator = drag_numerator(pole)
    return replace(
        signals, command=signal.lfilter(numerator, [1.0, -pole], np.nan_to_num(signals.command))
    )
