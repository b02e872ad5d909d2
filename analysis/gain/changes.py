"""The bound for a vehicle that changes, within one flight or between pooled flights."""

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
from analysis.identification.prediction_error import errors_of
from analysis.identification.row import RowFit
from analysis.identification.structure import search_sample
from analysis.results import Reason, Refusal
from flight.conventions import PERIOD_S, Floats, to_samples

# --------------------------------------------------------------------------------------------------
# Whether the vehicle's dynamics change during the flight, and the bound if they do.
#
# A payload that starts to swing adds a resonance. That is no mere factor on the gain, and a model
# of the whole flight averages it away. So the flight is split, and each part is bounded alone.
# --------------------------------------------------------------------------------------------------

# An impulse response of 1.5 s, coarser where it is older.
LAGS = (*range(1, 11), *range(12, 31, 2), *range(34, 75, 4))
MIN_PART_S, MAX_PLACES = 6.0, 40
# Weaker directions of the lagged command are left out.
MIN_DIRECTION_SHARE = 0.01
# What a split must explain: a share of the errors, or χ² for each parameter. Real flights of
# steady vehicles mostly stay under 0.3 and 11.
MIN_ERROR_SHARE, MIN_EVIDENCE_PER_PARAMETER = 0.35, 20.0
TOO_WEAK = (Reason.NOT_EXCITED, Reason.NO_RESPONSE, Reason.POOR_FIT, Reason.LOOSE_BOUND)


def _explained(products: Floats) -> float:
    """Return the part of the last column's energy that the other columns explain."""
    gram, target = products[:-1, :-1], products[:-1, -1]
    return float(target @ np.linalg.solve(gram + 1e-6 * np.eye(len(gram)), target))


class Split(NamedTuple):
    """Where a flight is best cut in two, and what an impulse response for each part then gains."""

    error_share: float
    evidence_per_parameter: float
    sample: int


def _best_split(row: RowFit, command: Floats, whitening: Floats) -> Split | None:
    shortest = to_samples(MIN_PART_S)
    regression = Regression(search_sample(row.signals), whitening)
    samples = regression.fitted_samples
    if len(samples) < 2 * shortest:
        return None
    padded = np.pad(command, (max(LAGS), 0), mode="edge")
    lagged = [padded[max(LAGS) - lag :][: len(command)] for lag in LAGS]
    series = [*lagged, errors_of(row.fit, row.signals)]
    columns = regression.prepare(row.fit.denominator, series)
    basis, errors = linalg.orth(columns[:, :-1], MIN_DIRECTION_SHARE), columns[:, -1]
    places = np.unique(np.linspace(shortest, len(samples) - shortest, MAX_PLACES).astype(int))
    blocks = np.split(np.column_stack([basis, errors]), places)
    *before, whole = np.cumsum([block.T @ block for block in blocks], axis=0)
    gains = [_explained(part) + _explained(whole - part) - _explained(whole) for part in before]
    floor = MIN_NOISE_SHARE * regression.cost_without_model
    share = max(gains) / (whole[-1, -1] - _explained(whole) + floor)
    sample = int(samples[places[np.argmax(gains)]])
    return Split(share, share * len(samples) / basis.shape[1], sample)


def _clear_split(row: RowFit, command: Floats) -> Split | None:
    # Whitening takes a large change for noise, and without it a small one is lost; so try both.
    plain = _best_split(row, command, np.ones(1))
    if plain and plain.error_share > MIN_ERROR_SHARE:
        return plain
    whitened = _best_split(row, command, row.whitening)
    is_clear = whitened and whitened.evidence_per_parameter > MIN_EVIDENCE_PER_PARAMETER
    return whitened if is_clear else None


def find_parts(model: PlanarModel) -> list[slice]:
    """Return the flight before and after a clear change of any entry's dynamics, or nothing."""
    splits = [
        split
        for row in model.rows.found.values()
        for command in (row.rough.signals.command, row.rough.signals.other_command)
        if command is not None and (split := _clear_split(row.rough, command))
    ]
    if not splits:
        return []
    first = min(signals.segments[0].start for signals in model.signals.values())
    last = max(signals.segments[-1].stop for signals in model.signals.values())
    return [slice(first, max(splits).sample), slice(max(splits).sample, last)]


def _says_nothing(alone: GainResult, upper: float) -> bool:
    """Whether a part is only too weak for a bound, and shows no more gain than `upper`."""
    is_weak = alone.flight_refusal is not None and alone.flight_refusal.reason in TOO_WEAK
    return is_weak and all(gain.gamma <= upper for gain in alone.axes.found.values())


def covering_part(whole: GainResult, alone: GainResult, part: slice) -> GainResult:
    """Return the result of the whole flight, with the gains of a part that has more."""
    start_s, end_s = PERIOD_S * part.start, PERIOD_S * part.stop
    if whole.joint is None or _says_nothing(alone, whole.joint.gamma_upper):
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
    # The bound lies about two standard deviations above the estimate, and then its margin.
    deviation = (alone.joint.gamma_upper / MODEL_MARGIN - alone.joint.gamma) / 2
    if alone.joint.gamma - deviation <= whole_joint.gamma:
        return whole

    def cover(axis: str, gain: AxisGain) -> AxisGain:
        other = alone.axes.found.get(axis, gain)
        higher = other if other.gamma > gain.gamma else gain
        return replace(higher, gamma_upper=max(gain.gamma_upper, higher.gamma_upper))

    axes = whole.axes.derive(cover)
    uppers = [one.gamma_upper for one in (alone.joint, whole_joint)]
    joint = JointGain(alone.joint.gamma, max(uppers))
    return replace(
        whole, axes=axes, joint=joint, worst_part_s=alone.worst_part_s or (start_s, end_s)
    )


# --------------------------------------------------------------------------------------------------
# Keeps a pool of flights from hiding what one of them shows.
# --------------------------------------------------------------------------------------------------

# More flights can make up for any other want, but not for these.
CONTAGIOUS = (
    Reason.OWN_RESPONSE,
    Reason.WRONG_HEADING,
    Reason.SIGN_OR_UNIT,
    Reason.STRETCH_EXCEEDS,
    Reason.CHANGING_DYNAMICS,
)


def _covering_bound(pooled: AxisGain | JointGain, singles: Sequence[AxisGain | JointGain]) -> float:
    # An estimate is as far above its lower bound as below its upper one, without the margin.
    higher = [g for g in singles if 2 * g.gamma - g.gamma_upper / MODEL_MARGIN > pooled.gamma_upper]
    return max(gain.gamma_upper for gain in [pooled, *higher])


def covering_each_flight(pooled: GainResult, singles: Sequence[GainResult]) -> GainResult:
    """Pooling averages. If one flight clearly has more gain, the bound must be that flight's."""

    def cover(axis: str, gain: AxisGain) -> AxisGain:
        own = [single.axes.found[axis] for single in singles if axis in single.axes.found]
        plausible = all(one.plausible for one in [gain, *own])
        return replace(gain, gamma_upper=_covering_bound(gain, own), plausible=plausible)

    axes, joint = pooled.axes.derive(cover), pooled.joint
    if joint:
        upper = _covering_bound(joint, [single.joint for single in singles if single.joint])
        joint = JointGain(joint.gamma, max(upper, *(g.gamma_upper for g in axes.found.values())))
    refusals = [
        Refusal(refusal.reason, f"In flight {number}: {refusal.cause}")
        for number, single in enumerate(singles, 1)
        if (refusal := single.flight_refusal) and refusal.reason in CONTAGIOUS
    ]
    return replace(pooled, axes=axes, joint=joint, flights_differ=joint != pooled.joint).refused(
        *refusals
    )
