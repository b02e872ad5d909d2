"""From a flight to a bound on γ, or to the reason why it gives none."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from analysis.gain.changes import covering_part, find_parts
from analysis.gain.evidence import find_excess, want_of_evidence
from analysis.gain.peak import (
    MODEL_MARGIN,
    SLOW_HZ,
    Geometry,
    Response,
    geometry_of_both,
    geometry_of_one,
)
from analysis.gain.result import AxisGain, GainResult, JointGain
from analysis.identification.model import (
    NO_FREE_FLIGHT,
    OTHER_AXIS,
    Model,
    PlanarModel,
    VehicleModel,
    doubts_about_response,
    has_known_frame,
    identify_planar,
    identify_vehicle,
)
from analysis.identification.prediction_error import errors_of
from analysis.identification.row import Row
from analysis.results import NoBound, PerAxis, Reason, Refusal
from analysis.signals.checks import find_sideways, heading_remedy, is_copy, move_together, why_copy
from analysis.signals.segments import Signals, excited_signals, measured, slowest_rate_hz
from analysis.signals.spectra import MeasuredResponse, follows_without_model, measured_response
from analysis.threads import one_thread
from flight.conventions import AXES
from flight.log import FlightLog
from flight.settings import ControllerSettings

# --------------------------------------------------------------------------------------------------
# The gain of one axis, from the planar model.
# --------------------------------------------------------------------------------------------------

MIN_BAND_RATIO = 3.0
MAX_RISE_PER_OCTAVE = 1.15
# An attitude loop has most of its gain below this, so the model must be known somewhere there.
MUST_REACH_HZ = 0.6
# A peak of the spectra counts if it lies this many standard deviations above the bound.
MISSED_DEVIATIONS = 4.0


def _measured_gain(row: Row) -> MeasuredResponse:
    """Return the model's response plus what its errors still owe to the command.

    Welch's method blurs peaks and is thrown by sweeps. On the errors alone, neither matters.
    """
    signals = row.rough.signals
    missed = measured_response(replace(signals, response=errors_of(row.rough.fit, signals)))
    return replace(missed, ratio=missed.ratio + row.models[0].own.response(missed.frequencies_hz))


def _check_band(model: PlanarModel, response: Response, axis: str) -> None:
    band, grid_hz = model.band(axis), response.frequencies_hz
    entries = [entry for entry in response.entries if entry[1] == axis]
    gain = np.linalg.norm([response.mean[entry] for entry in entries], axis=0)
    trusted = response.trusted[axis, axis]
    if band.high_hz < MIN_BAND_RATIO * band.low_hz or not trusted[grid_hz <= MUST_REACH_HZ].any():
        text = f"was excited only in {band}, too narrow a band to bound its gain"
        raise NoBound(Reason.NARROW_BAND, text)
    peak = int(np.argmax(np.where(trusted, gain, 0.0)))
    near = (np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1) & (grid_hz >= SLOW_HZ)
    if gain[near].max(initial=0.0) > MAX_RISE_PER_OCTAVE * gain[peak]:
        text = f"has a gain that still rises at the edge of {band}; excite a wider band"
        raise NoBound(Reason.NARROW_BAND, text)


def axis_gain(model: PlanarModel, response: Response, axis: str) -> AxisGain:
    """Return an axis's gain, or raise `NoBound`."""
    row, shaping, entry = model.rows.found[axis], model.shapings[axis], (axis, axis)
    support = row.support
    if support.is_refuted:
        raise NoBound(
            Reason.POOR_FIT,
            f"has no model that explains it: the best one's errors are {support.unexplained:.1f} "
            f"times its response, and the spectra differ from it by {support.mismatch:.0%}",
        )
    _check_band(model, response, axis)
    peak, direct = response.peak([entry]), _measured_gain(row)
    # A peak that the data shows clearly counts, even if no model caught it.
    seen, seen_std = shaping.factor * np.abs(direct.ratio), shaping.factor * direct.std
    missed = seen - MISSED_DEVIATIONS * seen_std > peak.upper / MODEL_MARGIN
    missed &= direct.frequencies_hz >= SLOW_HZ
    doubts = doubts_about_response(row.models[0].own, model.band(axis))
    return AxisGain(
        gamma=float(seen[missed].max(initial=peak.gain)),
        gamma_upper=float((MODEL_MARGIN * (seen + 2 * seen_std))[missed].max(initial=peak.upper)),
        peak_hz=peak.frequency_hz,
        band=model.band(axis),
        frequencies_hz=response.frequencies_hz,
        gain=np.where(response.trusted[entry], np.abs(response.mean[entry]), np.nan),
        gain_std=response.std[entry],
        measured=direct,
        small_signal_factor=shaping.curve.variation.factor if shaping.curve.saturates else 1.0,
        plausible=not any(doubt.grave for doubt in doubts),
        shaping=shaping,
        support=support,
        doubts=tuple(doubts),
    )


# --------------------------------------------------------------------------------------------------
# The estimate
# --------------------------------------------------------------------------------------------------

# Beyond this, an axis gets less than half of its own command, and adaptation by axis is lost.
MAX_HEADING_ERROR_DEG = 60.0
# A bound this far above the estimate says more of the flight than of the vehicle.
MAX_BOUND_RATIO = 1.6
# A command with less than this share of the other's RMS only kept the vehicle in place.
INCIDENTAL_SHARE = 0.35
# A little under 5 Hz. An attitude loop settles within one such step.
MIN_RATE_HZ = 4.5
# A flight whose dynamics change is split, and each part once more.
MAX_SPLITS = 2

Given = TypeVar("Given")
Derived = TypeVar("Derived")


@one_thread
def estimate_gain(
    log: FlightLog,
    settings: ControllerSettings | None = None,
    *,
    models: PerAxis[Model] | None = None,
) -> GainResult:
    """Bound the ℓ2 gain from both commands to both accelerations, and check L against it.

    Args:
        log: The flight.
        settings: The controller to certify; by default the one in the log.
        models: The log's identified model, if it is at hand.

    Returns:
        The gains, and in `refusal` the cause and the remedy if there is no certificate.

    Notes:
        A resonance far outside the excited band leaves no trace in the data. A command of only
        two levels cannot show that the gain depends on its sign or size. The log is not audited.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> result = estimate_gain(log)
        >>> round(result.axes.found["x"].gamma, 1), result.certified
        (0.7, True)
    """
    vehicle = models if isinstance(models, VehicleModel) else identify_vehicle(log)
    result = bound_gain(log, settings or log.controller, vehicle)
    return result.refused(*want_of_evidence(vehicle, result))


def bound_gain(log: FlightLog, settings: ControllerSettings, vehicle: VehicleModel) -> GainResult:
    """Return the bound, before it is asked whether the flight is evidence enough for it."""
    excited = vehicle.excited
    result = _judge(log, excited, settings, vehicle.planar)
    if result.joint is None and (incidental := _incidental_axis(excited)):
        why = f"was hardly excited beside {OTHER_AXIS[incidental]}, and gives no bound"
        kept = {axis: signals for axis, signals in excited.found.items() if axis != incidental}
        alone = _judge(log, PerAxis(kept, {incidental: why}), settings)
        result = alone if alone.joint else result
    if log.is_twin:
        cause = "A twin's flight certifies nothing: its γ is only that of the model."
        return replace(result, of_twin=True).refused(Refusal(Reason.TWIN, cause))
    return result


def _incidental_axis(excited: PerAxis[Signals]) -> str | None:
    spreads = {axis: one.command[one.good].std() for axis, one in excited.found.items()}
    weak = (axis for axis in spreads if spreads[axis] < INCIDENTAL_SHARE * max(spreads.values()))
    return None if move_together(excited.found) else next(weak, None)


def _deriving(
    given: PerAxis[Given], compute: Callable[[str, Given], Derived], refusals: list[Refusal]
) -> PerAxis[Derived]:
    """Derive a result for each axis, and add a refusal for each that has no bound."""

    def noting(axis: str, value: Given) -> Derived:
        try:
            return compute(axis, value)
        except NoBound as cause:
            refusals.append(Refusal(cause.reason, f"The {axis} axis {cause}."))
            raise

    return given.derive(noting)


def _judge(
    log: FlightLog,
    excited: PerAxis[Signals],
    settings: ControllerSettings,
    known: PlanarModel | None = None,
    splits_left: int = MAX_SPLITS,
) -> GainResult:
    refusals: list[Refusal] = []

    def answered(axis: str, signals: Signals) -> Signals:
        if (rate_hz := slowest_rate_hz(log)) < MIN_RATE_HZ:
            raise NoBound(
                Reason.SLOW_LOG,
                f"has only {rate_hz:.1f} samples a second, which show K and a rough lag, but not "
                "whether the vehicle swings between them",
            )
        if is_copy(signals.command, signals.response):
            raise NoBound(Reason.OWN_RESPONSE, why_copy(log))
        # With both commands, the model below holds the turned response, and so gives a γ.
        if len(excited.found) == 1 and (sideways := find_sideways(log)):
            raise NoBound(Reason.WRONG_HEADING, sideways.describe(axis))
        return signals

    if not excited.found:
        refusals.append(Refusal(Reason.NOT_EXCITED, f"There is no γ: {excited.reasons}."))
    usable = _deriving(excited, answered, refusals)
    together = move_together(usable.found)
    if together:
        cause = "The two commands move together, so the flight cannot show the gain across them."
        refusals.append(Refusal(Reason.COMMANDS_TOGETHER, cause))
    is_known = known and usable.found.keys() == excited.found.keys()
    model = known if known and is_known else identify_planar(usable, jointly=not together)
    for axis in sorted(usable.found.keys() - model.rows.found.keys()):
        follows = follows_without_model(usable.found[axis])
        reason = Reason.POOR_FIT if follows else Reason.NO_RESPONSE
        refusals.append(Refusal(reason, f"The {axis} axis {model.rows.skipped[axis]}."))
    result = _bound(log, model, settings, refusals)
    if result.joint and splits_left:
        for part in find_parts(model):
            alone = _judge(log, _cut(excited, part), settings, splits_left=splits_left - 1)
            result = covering_part(result, alone, part)
    return result


def _bound(
    log: FlightLog, model: PlanarModel, settings: ControllerSettings, refusals: list[Refusal]
) -> GainResult:
    """Return the model's gains, if the flight bears them out."""
    if not model.rows.found:
        return GainResult(PerAxis({}, model.rows.skipped), settings).refused(*refusals)
    response = Response(model)
    gains = _deriving(model.rows, lambda axis, _: axis_gain(model, response, axis), refusals)
    gains = _deriving(gains, lambda axis, gain: _checked(model, response, axis, gain), refusals)
    if not gains.found:
        return GainResult(gains, settings).refused(*refusals)
    joint, geometry = _joint_gain(response, gains), _geometry(log, model, response, gains)
    of_the_frame = list(_frame_refusals(log, gains, geometry))
    if of_the_frame and has_known_frame(log):
        of_the_frame = [Refusal(Reason.POOR_FIT, f"The vehicle {NO_FREE_FLIGHT}.")]
    refusals += of_the_frame
    if joint.gamma_upper > MAX_BOUND_RATIO * joint.gamma:
        cause = (
            f"The bound says nothing: γ is about {joint.gamma:.2f}, but this flight cannot rule "
            f"out {joint.gamma_upper:.2f}."
        )
        refusals.append(Refusal(Reason.LOOSE_BOUND, cause))
    return GainResult(gains, settings, joint=joint, geometry=geometry).refused(*refusals)


def _cut(excited: PerAxis[Signals], part: slice) -> PerAxis[Signals]:
    def cut(_: str, signals: Signals) -> Signals:
        response = np.full(len(signals.response), np.nan)
        response[part] = signals.response[part]
        return replace(signals, segments=excited_signals(signals.command, response).segments)

    return excited.derive(cut)


def _checked(model: PlanarModel, response: Response, axis: str, gain: AxisGain) -> AxisGain:
    """Return the gain, unless a stretch of the flight shows more."""
    bounds, cross = {axis: gain.gamma_upper}, (axis, OTHER_AXIS[axis])
    if cross in response.entries:
        bounds[cross[1]] = response.peak([cross]).upper
    commands = {name: signals.command for name, signals in model.signals.items()}
    if excess := find_excess(model.signals[axis], commands, bounds, gain.band.high_hz):
        low_hz, high_hz = excess.band_hz
        raise NoBound(
            Reason.STRETCH_EXCEEDS,
            f"shows a gain of {excess.gain:.2f} from {excess.start_s:.0f} to {excess.end_s:.0f} s "
            f"at {low_hz:.2g}–{high_hz:.2g} Hz, where its model allows {max(bounds.values()):.2f}",
        )
    return gain


def _joint_gain(response: Response, gains: PerAxis[AxisGain]) -> JointGain:
    if len(response.entries) == 1:
        (only,) = gains.found.values()
        return JointGain(only.gamma, only.gamma_upper)
    peak = response.peak(response.entries)
    # An axis whose spectra showed more than its model raises the whole by as much.
    own = {axis: response.peak([(axis, axis)]) for axis in gains.found}
    gamma = peak.gain + max(gain.gamma - own[axis].gain for axis, gain in gains.found.items())
    raised = max(gain.gamma_upper - own[axis].upper for axis, gain in gains.found.items())
    return JointGain(gamma, peak.upper + raised)


def _geometry(
    log: FlightLog, model: PlanarModel, response: Response, gains: PerAxis[AxisGain]
) -> Geometry | None:
    if len(gains.found) == len(AXES):
        return geometry_of_both(model, response)
    ((axis, gain),) = gains.found.items()
    if len(model.rows.found) == len(AXES):
        return None
    return geometry_of_one(model, axis, measured(log, OTHER_AXIS[axis]), gain.gamma_upper)


def _frame_refusals(
    log: FlightLog, gains: PerAxis[AxisGain], geometry: Geometry | None
) -> Iterator[Refusal]:
    """Yield what suggests a wrong heading, sign or unit."""
    if geometry and geometry.is_mirrored:
        cause = "The response is a mirror image: one axis's sign is opposite, or they are swapped."
        yield Refusal(Reason.SIGN_OR_UNIT, cause)
    elif geometry and abs(geometry.heading_error_deg) > MAX_HEADING_ERROR_DEG:
        cause = (
            f"The heading error is {geometry.heading_error_deg:.0f}°: the response is turned that "
            "far from the command, anticlockwise seen from above; "
            f"{heading_remedy(log, geometry.heading_error_deg)}."
        )
        yield Refusal(Reason.WRONG_HEADING, cause)
    for axis, gain in gains.found.items():
        for doubt in gain.doubts:
            if doubt.grave:
                yield Refusal(Reason.SIGN_OR_UNIT, f"The {axis} axis {doubt.text}.")
