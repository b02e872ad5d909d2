"""The stage `gamma`: the bound on the vehicle's gain γ, the certificate and the verdict on L.

`analysis.gain` computes the bound. The verdict is the small-gain condition L·γ < 1 [Zhou2022], with
the 95 % upper bound in place of γ.
"""

import math
from dataclasses import replace

from analysis.gain import AxisGain, GainResult
from analysis.gain.peak import FEEDBACK_MARGIN
from analysis.identification.nonlinearity import CommandNonlinearity
from analysis.identification.validation import POOR_FIT_PERCENT
from analysis.results import THIN_MARGIN_SHARE, Reason, lowered_lipschitz
from flight.conventions import AXES
from pipeline.stages.certificate import (
    CAUTION_TAG,
    CERTIFIED,
    FILE_NAME,
    NOTABLE_HEADING_DEG,
    VERDICT_TAG,
    AxisBound,
    Certificate,
    Drone,
    Evidence,
    Source,
    kinds_of,
)
from pipeline.stages.findings import Findings, plots
from pipeline.stages.subject import Subject, warn_of_model_doubts

# A coupling, or a ratio of the highest gain to the average one, of this size gets a warning. Both
# were chosen by judgement, and neither affects the bound.
NOTABLE_COUPLING, NOTABLE_FACTOR = 0.15, 1.02


def run(subject: Subject) -> Findings:
    """Bound γ, and check L against it."""
    findings = describe_vehicle(subject.gain, subject)
    _add_verdict(subject.gain, subject, findings)
    return findings


def certificate_of(result: GainResult, subject: Subject) -> Certificate:
    """Return the certificate of a result, which is what the take-off gate reads."""
    geometry = result.geometry
    logs = subject.pooled or [subject.log]
    drones = tuple(Drone.logged_in(log.metadata.config) for log in logs)
    kinds = min(filter(None, (kinds_of(log.metadata) for log in logs)), key=len, default=())
    return Certificate(
        gamma_upper=result.joint.gamma_upper if result.joint else None,
        axes={
            axis: AxisBound(
                gamma_upper=gain.gamma_upper, band_hz=(gain.band.low_hz, gain.band.high_hz)
            )
            for axis, gain in result.axes.found.items()
        },
        evidence=Evidence(
            audit_passed=all(audit.passed for audit in subject.audits) if subject.audits else None,
            heading_error_deg=geometry.heading_error_deg if geometry else None,
            coupling=geometry.coupling if geometry else None,
            cross_upper=geometry.cross_upper if geometry else None,
        ),
        source=Source(
            origin=subject.log.metadata.origin,
            log_sha256=tuple(subject.digests),
            drones=drones if set(drones) != {Drone()} else (),
            kinds=kinds,
        ),
        refusal=result.flight_refusal,
    )


def describe_vehicle(result: GainResult, subject: Subject) -> Findings:
    """Return the findings that do not depend on the controller, with certificate.json."""
    findings = Findings()
    findings.explain_skipped(result.axes)
    if refusal := result.flight_refusal:
        others = [warning for warning in findings.warnings if warning != refusal.cause]
        findings.verdict = f"There is no certificate. {refusal}"
        findings.warnings = [findings.verdict, *others]
        findings.tags[VERDICT_TAG] = refusal.reason.value
    warn_of_model_doubts(findings, subject.models)
    if result.flights_differ:
        findings.warnings.append(
            "The flights differ, and may not be of one vehicle; the upper bound is that of the one "
            "with the most gain."
        )
    _describe_both_axes(findings, result)
    for axis, gain in result.axes.found.items():
        _describe_axis(findings, axis, gain)
    if result.of_twin:
        findings.add({"gamma_of_twin": True})
    elif result.axes.found:
        findings.add({"gamma_plausible": result.plausible})
    if result.joint:
        findings.add({"lipschitz_max": result.lipschitz_max, "gamma_axes": len(result.axes.found)})
    findings.files[FILE_NAME] = certificate_of(result, subject).model_dump_json(indent=2).encode()
    if result.axes.found:
        findings.figures["gamma"] = lambda: plots.gain_figure(result)
    return findings


def _cautions(result: GainResult, subject: Subject, limit: float) -> list[str]:
    """Return the reasons, if any, for which a certificate is a weak one."""
    validations = [model.validation for model in subject.models.found.values()]
    reasons = {
        "a thin margin": result.settings.lipschitz > THIN_MARGIN_SHARE * limit,
        "a poor fit": any(one and one.fit_percent < POOR_FIT_PERCENT for one in validations),
    }
    return [reason for reason, applies in reasons.items() if applies]


def _add_verdict(result: GainResult, subject: Subject, findings: Findings) -> None:
    """Add whether the controller is certified, as metrics, tags and a sentence."""
    settings, flown = result.settings, replace(result, settings=subject.log.controller)
    findings.add({"certified": result.certified})
    if result.certified is not None and settings.is_bounded and not result.of_twin:
        findings.add({"lipschitz_checked": settings.lipschitz})
    if subject.checks_another_controller:
        findings.add({"certified_flown": flown.certified})
    if result.flight_refusal:
        return
    findings.tags[VERDICT_TAG] = result.refusal.reason.value if result.refusal else CERTIFIED
    limit = result.lipschitz_max
    assert limit is not None
    findings.add({"recommended_lipschitz": lowered_lipschitz(settings.lipschitz, limit)})
    if result.refusal:
        findings.verdict = str(result.refusal)
        findings.warnings.insert(0, findings.verdict)
        return
    scope = ""
    if len(result.axes.found) < len(AXES):
        scope = f" on {next(iter(result.axes.found))} only"
        findings.warnings.append(
            "One axis is not enough to take off on: --gamma-run also needs a flight of the other."
        )
    findings.verdict = (
        f"L = {settings.lipschitz:g} is certified{scope}: it is below the limit of "
        f"{result.lipschitz_max:.3f}."
    )
    findings.conclusions.insert(0, findings.verdict)
    if cautions := _cautions(result, subject, limit):
        findings.tags[CAUTION_TAG] = " and ".join(cautions)
    if flown.settings.adapt != "none" and not flown.certified:
        findings.warnings.insert(
            0, "The controller that flew is another one, and is not certified."
        )


def _describe_both_axes(findings: Findings, result: GainResult) -> None:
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
    is_in_verdict = result.flight_refusal and result.flight_refusal.reason is Reason.WRONG_HEADING
    if abs(heading_deg) >= NOTABLE_HEADING_DEG and not is_in_verdict:
        cause = "a wrong heading" if both else "a wrong heading, or coupling"
        findings.warnings.append(
            f"The response is turned by {heading_deg:.0f}° from the command, anticlockwise seen "
            f"from above, which suggests {cause}. Turn the motion-capture body by that angle, or "
            "add it to the nose_deg of the mapping or of the lab's config."
        )


def _describe_axis(findings: Findings, axis: str, gain: AxisGain) -> None:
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
        _describe_nonlinearity(findings, axis, gain.shaping)
    if gain.support and gain.support.only_reacts:
        findings.warnings.append(
            f"The {axis} command mostly reacts to disturbances, which can hide gain, so its bound "
            f"has {FEEDBACK_MARGIN - 1:.0%} more margin. The task excite gives a surer one."
        )


def _describe_nonlinearity(findings: Findings, axis: str, shaping: CommandNonlinearity) -> None:
    """Add how the gain depends on the amplitude and on time, and any rate limit."""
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
