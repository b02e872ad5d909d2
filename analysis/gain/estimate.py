"""The procedure from a flight to a bound on γ, or to the reason why there is none.

1. Refuse signals that no model can mend, and identify the model of both axes.
2. Bound each axis's gain and the joint gain by the model's peak (`peak`).
3. Check those bounds against the spectra, and against each stretch of the flight (`evidence`).
4. If the dynamics change, repeat this on each part, and keep the worst (`changes`).
5. Check that the flight is long enough, and that the model holds on unseen data (`evidence`).

The margins and thresholds here were tuned on the random vehicles of tests/planar_plants.py.
benchmarks/certificate.py measures the bound on other draws of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from analysis.gain.changes import split_at_change_point, with_worst_part
from analysis.gain.evidence import evidence_refusals, find_gain_excess
from analysis.gain.peak import (
    MIN_RELIABLE_HZ,
    MODEL_MARGIN,
    FrequencyResponse,
    Geometry,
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
    check_response_plausibility,
    has_known_frame,
    identify_planar,
    identify_vehicle,
)
from analysis.identification.prediction_error import residuals_of
from analysis.identification.row import Row
from analysis.results import NoBound, PerAxis, Reason, Refusal
from analysis.signals.checks import (
    commands_are_collinear,
    describe_copy,
    find_sideways,
    heading_remedy,
    response_copies_command,
)
from analysis.signals.segments import (
    Signals,
    excited_signals,
    measured_acceleration,
    slowest_rate_hz,
)
from analysis.signals.spectra import MeasuredResponse, follows_without_model, measured_response
from analysis.threads import one_thread
from flight.conventions import AXES
from flight.log import FlightLog
from flight.settings import ControllerSettings

# --------------------------------------------------------------------------------------------------
# The gain of one axis
# --------------------------------------------------------------------------------------------------

# The band's highest frequency must be this many times its lowest.
MIN_BAND_RATIO = 3.0
# Within an octave of the peak, the model's gain may exceed the peak by at most this factor.
MAX_RISE_PER_OCTAVE = 1.15
# An attitude loop has most of its gain below this, so the model must be reliable somewhere there.
ATTITUDE_BAND_HZ = 0.6
# A peak of the measured response counts if it is this many standard errors above the bound.
MISSED_PEAK_DEVIATIONS = 4.0


def _nonparametric_response(row: Row) -> MeasuredResponse:
    """Return a nonparametric response: the model's, plus Welch's estimate for its residuals.

    Welch's method [Welch1967] blurs peaks, and is biased for sweeps. Applied to the residuals
    alone, neither matters.
    """
    signals = row.nominal.signals
    of_residuals = measured_response(
        replace(signals, response=residuals_of(row.nominal.fit, signals))
    )
    return replace(
        of_residuals,
        ratio=of_residuals.ratio + row.models[0].own.response(of_residuals.frequencies_hz),
    )


def _check_band(model: PlanarModel, response: FrequencyResponse, axis: str) -> None:
    """Raise `NoBound` if the band is too narrow, or if the gain still rises at its edge."""
    band, grid_hz = model.band(axis), response.frequencies_hz
    entries = [entry for entry in response.entries if entry[1] == axis]
    gain = np.linalg.norm([response.mean[entry] for entry in entries], axis=0)
    reliable = response.reliable[axis, axis]
    if (
        band.high_hz < MIN_BAND_RATIO * band.low_hz
        or not reliable[grid_hz <= ATTITUDE_BAND_HZ].any()
    ):
        text = f"was excited only in {band}, too narrow a band to bound its gain"
        raise NoBound(Reason.NARROW_BAND, text)
    peak = int(np.argmax(np.where(reliable, gain, 0.0)))
    near = (np.abs(np.log2(grid_hz / grid_hz[peak])) <= 1) & (grid_hz >= MIN_RELIABLE_HZ)
    if gain[near].max(initial=0.0) > MAX_RISE_PER_OCTAVE * gain[peak]:
        text = f"has a gain that still rises at the edge of {band}; excite a wider band"
        raise NoBound(Reason.NARROW_BAND, text)


def axis_gain(model: PlanarModel, response: FrequencyResponse, axis: str) -> AxisGain:
    """Return an axis's gain, or raise `NoBound`."""
    row, shaping, entry = model.rows.found[axis], model.shapings[axis], (axis, axis)
    residuals = row.residual_analysis
    if residuals.is_refuted:
        raise NoBound(
            Reason.POOR_FIT,
            f"has no model that explains it: the best one's errors are {residuals.unexplained:.1f} "
            f"times its response, and the spectra differ from it by {residuals.mismatch:.0%}",
        )
    _check_band(model, response, axis)
    peak, nonparametric = response.peak([entry]), _nonparametric_response(row)
    # A peak that the data shows clearly counts, even if no model caught it.
    measured_gain, measured_std = (
        shaping.factor * np.abs(nonparametric.ratio),
        shaping.factor * nonparametric.std,
    )
    missed = measured_gain - MISSED_PEAK_DEVIATIONS * measured_std > peak.upper / MODEL_MARGIN
    missed &= nonparametric.frequencies_hz >= MIN_RELIABLE_HZ
    doubts = check_response_plausibility(row.models[0].own, model.band(axis))
    return AxisGain(
        gamma=float(measured_gain[missed].max(initial=peak.gain)),
        gamma_upper=float(
            (MODEL_MARGIN * (measured_gain + 2 * measured_std))[missed].max(initial=peak.upper)
        ),
        peak_hz=peak.frequency_hz,
        band=model.band(axis),
        frequencies_hz=response.frequencies_hz,
        gain=np.where(response.reliable[entry], np.abs(response.mean[entry]), np.nan),
        gain_std=response.std[entry],
        measured=nonparametric,
        small_signal_factor=shaping.curve.variation.factor if shaping.curve.saturates else 1.0,
        plausible=not any(doubt.is_fatal for doubt in doubts),
        shaping=shaping,
        support=residuals,
        doubts=tuple(doubts),
    )


# --------------------------------------------------------------------------------------------------
# The gain of the whole flight
# --------------------------------------------------------------------------------------------------

# Beyond this, an axis gets less than half of its own command, and adapting each axis alone fails.
MAX_HEADING_ERROR_DEG = 60.0
# A bound that is this many times the estimate is too loose to be of use.
MAX_BOUND_RATIO = 1.6
# A command with less than this share of the other's RMS only held the vehicle in place.
WEAK_AXIS_SHARE = 0.35
# A little under 5 Hz, chosen by judgement. An attitude loop can settle between slower samples.
MIN_RATE_HZ = 4.5
# A flight whose dynamics change is split in two, and each part may be split once more.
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
    return result.refused(*evidence_refusals(vehicle, result))


def bound_gain(log: FlightLog, settings: ControllerSettings, vehicle: VehicleModel) -> GainResult:
    """Return the bound without the last step of `estimate_gain`, which is `evidence_refusals`."""
    excited = vehicle.excited
    result = _bound_signals(log, excited, settings, vehicle)
    if result.joint is None and (weak_axis := _weak_axis(vehicle)):
        why = f"was hardly excited beside {OTHER_AXIS[weak_axis]}, and gives no bound"
        kept = {axis: signals for axis, signals in excited.found.items() if axis != weak_axis}
        alone = _bound_signals(log, PerAxis(kept, {weak_axis: why}), settings)
        result = alone if alone.joint else result
    if log.is_twin:
        cause = "A twin's flight certifies nothing: its γ is only that of the model."
        return replace(result, of_twin=True).refused(Refusal(Reason.TWIN, cause))
    return result


def _weak_axis(vehicle: VehicleModel) -> str | None:
    """Return an axis whose command is weak beside the other's, and is not collinear with it."""
    stds = {axis: one.command[one.good].std() for axis, one in vehicle.excited.found.items()}
    weak = (axis for axis in stds if stds[axis] < WEAK_AXIS_SHARE * max(stds.values()))
    return None if vehicle.commands_collinear else next(weak, None)


def _derive_or_refuse(
    given: PerAxis[Given], compute: Callable[[str, Given], Derived], refusals: list[Refusal]
) -> PerAxis[Derived]:
    """Derive a result for each axis, and add a refusal for each that has no bound."""

    def recording_refusal(axis: str, value: Given) -> Derived:
        try:
            return compute(axis, value)
        except NoBound as cause:
            refusals.append(Refusal(cause.reason, f"The {axis} axis {cause}."))
            raise

    return given.derive(recording_refusal)


def _bound_signals(
    log: FlightLog,
    excited: PerAxis[Signals],
    settings: ControllerSettings,
    vehicle: VehicleModel | None = None,
    splits_left: int = MAX_SPLITS,
) -> GainResult:
    """Return the bound for these signals, which are the flight's or a part of them.

    `vehicle` is their model, if it has been identified already.
    """
    refusals: list[Refusal] = []

    def checked(axis: str, signals: Signals) -> Signals:
        if (rate_hz := slowest_rate_hz(log)) < MIN_RATE_HZ:
            raise NoBound(
                Reason.SLOW_LOG,
                f"has only {rate_hz:.1f} samples a second, which show K and a rough lag, but not "
                "whether the vehicle swings between them",
            )
        if response_copies_command(signals.command, signals.response):
            raise NoBound(Reason.OWN_RESPONSE, describe_copy(log))
        # With both commands, the 2×2 model includes the rotation, and so still gives a γ.
        if len(excited.found) == 1 and (sideways := find_sideways(log)):
            raise NoBound(Reason.WRONG_HEADING, sideways.describe(axis))
        return signals

    if not excited.found:
        refusals.append(Refusal(Reason.NOT_EXCITED, f"There is no γ: {excited.reasons}."))
    usable = _derive_or_refuse(excited, checked, refusals)
    if vehicle and usable.found.keys() == excited.found.keys():
        collinear, model = vehicle.commands_collinear, vehicle.planar
    else:
        collinear = commands_are_collinear(usable.found)
        model = identify_planar(usable, jointly=not collinear)
    if collinear:
        cause = "The two commands move together, so the flight cannot show the gain across them."
        refusals.append(Refusal(Reason.COMMANDS_TOGETHER, cause))
    for axis in sorted(usable.found.keys() - model.rows.found.keys()):
        follows = follows_without_model(usable.found[axis])
        reason = Reason.POOR_FIT if follows else Reason.NO_RESPONSE
        refusals.append(Refusal(reason, f"The {axis} axis {model.rows.skipped[axis]}."))
    result = _bound_model(log, model, settings, refusals)
    if result.joint and splits_left:
        for part in split_at_change_point(model):
            alone = _bound_signals(log, _cut(excited, part), settings, splits_left=splits_left - 1)
            result = with_worst_part(result, alone, part)
    return result


def _bound_model(
    log: FlightLog, model: PlanarModel, settings: ControllerSettings, refusals: list[Refusal]
) -> GainResult:
    """Return the model's gains, with a refusal for each check that they fail."""
    if not model.rows.found:
        return GainResult(PerAxis({}, model.rows.skipped), settings).refused(*refusals)
    response = FrequencyResponse(model)
    gains = _derive_or_refuse(
        model.rows, lambda axis, _: axis_gain(model, response, axis), refusals
    )
    gains = _derive_or_refuse(
        gains, lambda axis, gain: _check_stretches(model, response, axis, gain), refusals
    )
    if not gains.found:
        return GainResult(gains, settings).refused(*refusals)
    joint, geometry = _joint_gain(response, gains), _geometry(log, model, response, gains)
    frame_refusals = list(_frame_refusals(log, gains, geometry))
    if frame_refusals and has_known_frame(log):
        frame_refusals = [Refusal(Reason.POOR_FIT, f"The vehicle {NO_FREE_FLIGHT}.")]
    refusals += frame_refusals
    if joint.gamma_upper > MAX_BOUND_RATIO * joint.gamma:
        cause = (
            f"The bound says nothing: γ is about {joint.gamma:.2f}, but this flight cannot rule "
            f"out {joint.gamma_upper:.2f}."
        )
        refusals.append(Refusal(Reason.LOOSE_BOUND, cause))
    return GainResult(gains, settings, joint=joint, geometry=geometry).refused(*refusals)


def _cut(excited: PerAxis[Signals], part: slice) -> PerAxis[Signals]:
    """Return the signals with their segments limited to `part`."""

    def cut(_: str, signals: Signals) -> Signals:
        response = np.full(len(signals.response), np.nan)
        response[part] = signals.response[part]
        return replace(signals, segments=excited_signals(signals.command, response).segments)

    return excited.derive(cut)


def _check_stretches(
    model: PlanarModel, response: FrequencyResponse, axis: str, gain: AxisGain
) -> AxisGain:
    """Return the gain, or raise `NoBound` if a stretch of the flight exceeds its bound."""
    bounds, cross = {axis: gain.gamma_upper}, (axis, OTHER_AXIS[axis])
    if cross in response.entries:
        bounds[cross[1]] = response.peak([cross]).upper
    commands = {name: signals.command for name, signals in model.signals.items()}
    if excess := find_gain_excess(model.signals[axis], commands, bounds, gain.band.high_hz):
        low_hz, high_hz = excess.band_hz
        raise NoBound(
            Reason.STRETCH_EXCEEDS,
            f"shows a gain of {excess.gain:.2f} from {excess.start_s:.0f} to {excess.end_s:.0f} s "
            f"at {low_hz:.2g}–{high_hz:.2g} Hz, where its model allows {max(bounds.values()):.2f}",
        )
    return gain


def _joint_gain(response: FrequencyResponse, gains: PerAxis[AxisGain]) -> JointGain:
    """Return the peak over all entries of the response."""
    if len(response.entries) == 1:
        (only,) = gains.found.values()
        return JointGain(only.gamma, only.gamma_upper)
    peak = response.peak(response.entries)
    # If an axis's measured response exceeds its model's, the joint gain is raised by as much.
    own = {axis: response.peak([(axis, axis)]) for axis in gains.found}
    gamma = peak.gain + max(gain.gamma - own[axis].gain for axis, gain in gains.found.items())
    raised = max(gain.gamma_upper - own[axis].upper for axis, gain in gains.found.items())
    return JointGain(gamma, peak.upper + raised)


def _geometry(
    log: FlightLog, model: PlanarModel, response: FrequencyResponse, gains: PerAxis[AxisGain]
) -> Geometry | None:
    if len(gains.found) == len(AXES):
        return geometry_of_both(model, response)
    ((axis, gain),) = gains.found.items()
    if len(model.rows.found) == len(AXES):
        return None
    return geometry_of_one(
        model, axis, measured_acceleration(log, OTHER_AXIS[axis]), gain.gamma_upper
    )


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
            if doubt.is_fatal:
                yield Refusal(Reason.SIGN_OR_UNIT, f"The {axis} axis {doubt.text}.")
