"""Keeps a pool of flights from hiding what one of them shows."""

from collections.abc import Sequence
from dataclasses import replace

from analysis.gain.peak import MODEL_MARGIN
from analysis.gain.result import AxisGain, GainResult, JointGain
from analysis.refusals import Reason, Refusal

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
