"""The worst case for a vehicle that changes, within one flight or between pooled flights.

A payload that starts to swing adds a resonance, which a model of the whole flight averages away. So
a change-point test splits the flight, and each part is bounded alone. A pool of flights averages in
the same way, so its bound is compared with that of each flight.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from analysis.gain.peak import MODEL_MARGIN
from analysis.gain.result import AxisGain, GainResult, JointGain
from analysis.identification.model import PlanarModel
from analysis.identification.nonlinearity import MIN_NOISE_SHARE
from analysis.identification.output_error import Regression
from analysis.identification.prediction_error import residuals_of
from analysis.identification.row import RowFit
from analysis.identification.structure import search_subset
from analysis.results import Reason, Refusal
from flight.conventions import PERIOD_S, Floats, to_samples

# The change-point test was tuned on the random vehicles of tests/planar_plants.py.
# The lags of an impulse response of 1.5 s, which are coarser towards its end.
LAGS = (*range(1, 11), *range(12, 31, 2), *range(34, 75, 4))
# The shortest part, and the number of change points that are tried.
MIN_PART_S, MAX_CANDIDATES = 6.0, 40
# Singular values of the lagged command below this share of the largest are cut.
FIR_RCOND = 0.01
# A change point must explain this share of the residuals' energy, or this χ² for each parameter.
# Real flights of steady vehicles mostly stay under 0.3 and 11.
MIN_ERROR_SHARE, MIN_CHI_SQUARED_PER_PARAMETER = 0.35, 20.0
# These refusals of a part only mean that it has too little data.
UNINFORMATIVE_REASONS = (
    Reason.NOT_EXCITED,
    Reason.NO_RESPONSE,
    Reason.POOR_FIT,
    Reason.LOOSE_BOUND,
)

# If one flight has such a refusal, so has the pool. More flights can make up for any other.
REASONS_THAT_REFUSE_POOL = (
    Reason.OWN_RESPONSE,
    Reason.WRONG_HEADING,
    Reason.SIGN_OR_UNIT,
    Reason.STRETCH_EXCEEDS,
    Reason.CHANGING_DYNAMICS,
)


def _explained(products: Floats) -> float:
    """Return the part of the last column's energy that the other columns explain."""
    gram, target = products[:-1, :-1], products[:-1, -1]
    return float(target @ np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), target))


class _ChangePoint(NamedTuple):
    """A sample at which to split a flight, and how much better two models fit than one."""

    error_share: float
    chi_squared_per_parameter: float
    sample: int


def _best_change_point(row: RowFit, command: Floats, whitening: Floats) -> _ChangePoint | None:
    """Return the change point at which two impulse responses explain most of the residuals."""
    shortest = to_samples(MIN_PART_S)
    regression = Regression(search_subset(row.signals), whitening)
    samples = regression.fitted_samples
    if len(samples) < 2 * shortest:
        return None
    padded = np.pad(command, (max(LAGS), 0), mode="edge")
    lagged = [padded[max(LAGS) - lag :][: len(command)] for lag in LAGS]
    series = [*lagged, residuals_of(row.fit, row.signals)]
    columns = regression.prepare(row.fit.denominator, series)
    basis, errors = linalg.orth(columns[:, :-1], FIR_RCOND), columns[:, -1]
    candidates = np.unique(
        np.linspace(shortest, len(samples) - shortest, MAX_CANDIDATES).astype(int)
    )
    blocks = np.split(np.column_stack([basis, errors]), candidates)
    *before, whole = np.cumsum([block.T @ block for block in blocks], axis=0)
    improvements = [
        _explained(part) + _explained(whole - part) - _explained(whole) for part in before
    ]
    floor = MIN_NOISE_SHARE * regression.cost_without_model
    share = max(improvements) / (whole[-1, -1] - _explained(whole) + floor)
    sample = int(samples[candidates[np.argmax(improvements)]])
    return _ChangePoint(share, share * len(samples) / basis.shape[1], sample)


def _clear_change_point(row: RowFit, command: Floats) -> _ChangePoint | None:
    """Return a change point in the response to this command, if one is significant."""
    # Whitening mistakes a large change for noise, but a small change needs it. So both are tried.
    plain = _best_change_point(row, command, np.ones(1))
    if plain and plain.error_share > MIN_ERROR_SHARE:
        return plain
    whitened = _best_change_point(row, command, row.whitening)
    is_clear = whitened and whitened.chi_squared_per_parameter > MIN_CHI_SQUARED_PER_PARAMETER
    return whitened if is_clear else None


def split_at_change_point(model: PlanarModel) -> list[slice]:
    """Return the parts before and after a clear change of dynamics. Without one, return none."""
    splits = [
        split
        for row in model.rows.found.values()
        for command in (row.nominal.signals.command, row.nominal.signals.other_command)
        if command is not None and (split := _clear_change_point(row.nominal, command))
    ]
    if not splits:
        return []
    first = min(signals.segments[0].start for signals in model.signals.values())
    last = max(signals.segments[-1].stop for signals in model.signals.values())
    return [slice(first, max(splits).sample), slice(max(splits).sample, last)]


def _is_uninformative(alone: GainResult, upper: float) -> bool:
    """Whether a part has too little data for a bound, and shows no more gain than `upper`."""
    lacks_data = (
        alone.flight_refusal is not None and alone.flight_refusal.reason in UNINFORMATIVE_REASONS
    )
    return lacks_data and all(gain.gamma <= upper for gain in alone.axes.found.values())


def with_worst_part(whole: GainResult, alone: GainResult, part: slice) -> GainResult:
    """Return the whole flight's result, raised to the gains of a part if those are clearly higher.

    `alone` is the result of the samples `part` by themselves. If they give no bound, the flight is
    refused, unless they are merely uninformative.
    """
    start_s, end_s = PERIOD_S * part.start, PERIOD_S * part.stop
    if whole.joint is None or _is_uninformative(alone, whole.joint.gamma_upper):
        return whole
    if alone.joint is None:
        cause = (
            f"The vehicle's dynamics change, and the part from {start_s:.0f} to {end_s:.0f} s "
            "gives no bound by itself."
        )
        return whole.refused(Refusal(Reason.CHANGING_DYNAMICS, cause))
    refusals = [*whole.parts_refusals, *alone.parts_refusals]
    if alone.flight_refusal:
        cause = (
            f"From {start_s:.0f} to {end_s:.0f} s the vehicle differs. {alone.flight_refusal.cause}"
        )
        refusals.append(Refusal(Reason.CHANGING_DYNAMICS, cause))
    whole_joint, whole = whole.joint, replace(whole, parts_refusals=tuple(refusals))
    # Without its margin, the bound lies about two standard deviations above the estimate.
    deviation = (alone.joint.gamma_upper / MODEL_MARGIN - alone.joint.gamma) / 2
    if alone.joint.gamma - deviation <= whole_joint.gamma:
        return whole

    def worst_gain(axis: str, gain: AxisGain) -> AxisGain:
        other = alone.axes.found.get(axis, gain)
        higher = other if other.gamma > gain.gamma else gain
        return replace(higher, gamma_upper=max(gain.gamma_upper, higher.gamma_upper))

    axes = whole.axes.derive(worst_gain)
    uppers = [one.gamma_upper for one in (alone.joint, whole_joint)]
    joint = JointGain(alone.joint.gamma, max(uppers))
    return replace(
        whole, axes=axes, joint=joint, worst_part_s=alone.worst_part_s or (start_s, end_s)
    )


def _worst_bound(pooled: AxisGain | JointGain, singles: Sequence[AxisGain | JointGain]) -> float:
    """Return the pool's upper bound, or that of a flight whose lower bound lies above it."""
    # The lower bound mirrors the upper one, without its margin, about the estimate.
    higher = [g for g in singles if 2 * g.gamma - g.gamma_upper / MODEL_MARGIN > pooled.gamma_upper]
    return max(gain.gamma_upper for gain in [pooled, *higher])


def with_worst_flight(pooled: GainResult, singles: Sequence[GainResult]) -> GainResult:
    """Return the pool's result, raised to the bound of any flight that clearly has more gain."""

    def worst_gain(axis: str, gain: AxisGain) -> AxisGain:
        own = [single.axes.found[axis] for single in singles if axis in single.axes.found]
        plausible = all(one.plausible for one in [gain, *own])
        return replace(gain, gamma_upper=_worst_bound(gain, own), plausible=plausible)

    axes, joint = pooled.axes.derive(worst_gain), pooled.joint
    if joint:
        upper = _worst_bound(joint, [single.joint for single in singles if single.joint])
        joint = JointGain(joint.gamma, max(upper, *(g.gamma_upper for g in axes.found.values())))
    refusals = [
        Refusal(refusal.reason, f"In flight {number}: {refusal.cause}")
        for number, single in enumerate(singles, 1)
        if (refusal := single.flight_refusal) and refusal.reason in REASONS_THAT_REFUSE_POOL
    ]
    return replace(pooled, axes=axes, joint=joint, flights_differ=joint != pooled.joint).refused(
        *refusals
    )
