"""From a flight to a bound on γ, or to the reason why it gives none."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from analysis.coherence import follows_without_model
from analysis.commands import is_copy, move_together, why_copy
from analysis.gain.axis import axis_gain
from analysis.gain.evidence import want_of_evidence
from analysis.gain.geometry import Geometry, geometry_of_both, geometry_of_one
from analysis.gain.parts import covering_part, find_parts
from analysis.gain.peak import Response
from analysis.gain.result import AxisGain, GainResult, JointGain
from analysis.gain.stretches import find_excess
from analysis.heading import find_sideways, heading_remedy
from analysis.identification.model import Model, VehicleModel, identify_vehicle
from analysis.identification.planar import OTHER_AXIS, PlanarModel, identify_planar
from analysis.plausibility import NO_FREE_FLIGHT, has_known_frame
from analysis.refusals import NoBound, Reason, Refusal
from analysis.results import PerAxis
from analysis.signals import Signals, excited_signals, measured, slowest_rate_hz
from analysis.threads import one_thread
from flight.conventions import AXES
from flight.log import FlightLog
from flight.settings import ControllerSettings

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
