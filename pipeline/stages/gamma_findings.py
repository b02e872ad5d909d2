"""The metrics and sentences of a vehicle's gain."""

import math

from analysis.gain import AxisGain, GainResult
from analysis.gain.peak import REACTION_MARGIN
from analysis.identification.shaping import Shaping
from analysis.refusals import Reason
from flight.conventions import AXES
from pipeline.stages.certificate import NOTABLE_HEADING_DEG
from pipeline.stages.findings import Findings

# From these on, a reader is warned.
NOTABLE_COUPLING, NOTABLE_FACTOR = 0.15, 1.02


def describe_both_axes(findings: Findings, result: GainResult) -> None:
    """Add the gain of the axes together, the coupling and the heading error."""
    geometry, both = result.geometry, len(result.axes.found) == len(AXES)
    if joint := result.joint:
        findings.add({"gamma_joint": joint.gamma, "gamma_joint_upper": joint.gamma_upper})
    if result.worst_part_s:
        start_s, end_s = result.worst_part_s
        findings.warnings.append(
            f"The vehicle's dynamics change during the flight. γ is that from {start_s:.0f} to "
            f"{end_s:.0f} s, where it is highest."
        )
    if joint and both:
        findings.conclusions.append(
            f"Of both axes together, the gain γ is {joint.gamma:.2f}, and at most "
            f"{joint.gamma_upper:.2f} with 95 % confidence."
        )
        if geometry is None:
            findings.warnings.append(
                "Neither axis was measured while the other was commanded, so the bound assumes "
                "that neither answers the other's command. The task excite measures that."
            )
    if geometry is None or geometry.is_mirrored:
        return
    heading_deg, coupling = geometry.heading_error_deg, geometry.coupling
    findings.add({"heading_error_deg": heading_deg, "coupling": coupling})
    if coupling is not None:
        findings.conclusions.append(
            f"The response is turned by {round(heading_deg)}° from the command (the heading "
            f"error). One axis answers the other's command with {coupling:.2f} of its own gain "
            "(the coupling). Both should be near 0."
        )
    if coupling is not None and coupling >= NOTABLE_COUPLING:
        findings.warnings.append(
            f"The axes are coupled: one answers the other's command with {coupling:.0%} of an "
            "axis's own gain. The bound covers that, but the controller does not mend it; check "
            "that the payload is centred, and that roll and pitch are tuned alike."
        )
    is_said = result.flight_refusal and result.flight_refusal.reason is Reason.WRONG_HEADING
    if abs(heading_deg) >= NOTABLE_HEADING_DEG and not is_said:
        cause = "a wrong heading" if both else "a wrong heading, or coupling"
        findings.warnings.append(
            f"The response is turned by {heading_deg:.0f}° from the command, anticlockwise seen "
            f"from above, which suggests {cause}. Turn the motion-capture body by that angle, or "
            "add it to the nose_deg of the mapping or of the lab's config."
        )


def describe_axis(findings: Findings, axis: str, gain: AxisGain) -> None:
    """Add one axis's own gain, and what it depends on."""
    values = {
        "gamma": gain.gamma,
        "gamma_upper": gain.gamma_upper,
        "gamma_peak_hz": gain.peak_hz,
        "gamma_band_low_hz": gain.band.low_hz,
        "gamma_band_high_hz": gain.band.high_hz,
    }
    findings.add(values, axis)
    findings.conclusions.append(
        f"On {axis}, the gain γ is {gain.gamma:.2f}, and at most {gain.gamma_upper:.2f} with "
        f"95 % confidence. This rests on {gain.band}; a resonance outside that may be missed."
    )
    if gain.shaping:
        _describe_shaping(findings, axis, gain.shaping)
    if gain.support and gain.support.only_reacts:
        findings.warnings.append(
            f"The {axis} command mostly reacts to disturbances, which can hide gain, so its bound "
            f"has {REACTION_MARGIN - 1:.0%} more margin. The task excite gives a surer one."
        )


def _describe_shaping(findings: Findings, axis: str, shaping: Shaping) -> None:
    curve, drift, limit_m_s3 = shaping.curve, shaping.drift, shaping.rate_limit_m_s3
    values = {
        "gamma_amplitude_factor": curve.variation.factor if curve.variation.is_clear else None,
        "gamma_time_factor": drift.variation.factor if drift.variation.is_clear else None,
        "gamma_rate_limit_m_s3": limit_m_s3 if limit_m_s3 < math.inf else None,
    }
    findings.add(values, axis)
    raised = f"{curve.variation.factor:.2f} times what the linear model and K show"
    if curve.variation.is_clear and curve.variation.factor > NOTABLE_FACTOR:
        if curve.saturates:
            text = (
                f"saturates: large commands get less gain, so its γ is that of small ones: {raised}"
            )
        elif stronger := curve.stronger_sign:
            text = f"has more gain for {stronger} commands, and its γ is theirs: {raised}"
        else:
            text = f"has a gain that depends on amplitude, and its γ is the highest: {raised}"
        findings.warnings.append(f"The {axis} axis {text}.")
    if drift.variation.is_clear and drift.variation.factor > NOTABLE_FACTOR:
        gains = drift.variation.gains
        findings.warnings.append(
            f"The {axis} axis has a gain that changes over time, from {gains.min():.2f} to "
            f"{gains.max():.2f} times its average. Its γ is the highest, which it has at "
            f"{drift.times_s[gains.argmax()]:.0f} s; another flight may go beyond that."
        )
    if limit_m_s3 < math.inf:
        findings.warnings.append(
            f"The {axis} axis follows its command at no more than about {limit_m_s3:.1f} m/s³, so "
            "its γ is that for slower commands."
        )
