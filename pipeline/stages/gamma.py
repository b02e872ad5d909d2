"""The gain and the certificate."""

from dataclasses import replace

from analysis.gain import GainResult
from analysis.identification.validation import POOR_FIT_PERCENT
from analysis.refusals import THIN_MARGIN_SHARE, certified_lipschitz
from flight.conventions import AXES
from pipeline.stages.certificate import (
    CAUTION_TAG,
    CERTIFIED,
    FILE_NAME,
    VERDICT_TAG,
    AxisBound,
    Certificate,
    Drone,
    Evidence,
    Source,
)
from pipeline.stages.findings import Findings, deferred
from pipeline.stages.gamma_findings import describe_axis, describe_both_axes
from pipeline.stages.subject import Subject, qualify
from pipeline.stages.vehicle_kind import kinds_of


def run(subject: Subject) -> Findings:
    """Bound γ, and check L against it."""
    return describe_verdict(subject.gain, subject)


def certificate_of(result: GainResult, subject: Subject) -> Certificate:
    """Return what the take-off gate needs to know of a result."""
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
    """Return all that does not depend on the controller, the certificate's file included."""
    findings = Findings()
    findings.explain_skipped(result.axes)
    if refusal := result.flight_refusal:
        others = [warning for warning in findings.warnings if warning != refusal.cause]
        findings.verdict = f"There is no certificate. {refusal}"
        findings.warnings = [findings.verdict, *others]
        findings.tags[VERDICT_TAG] = refusal.reason.value
    qualify(findings, subject.models)
    if result.flights_differ:
        findings.warnings.append(
            "The flights differ, and may not be of one vehicle; the upper bound is that of the one "
            "with the most gain."
        )
    describe_both_axes(findings, result)
    for axis, gain in result.axes.found.items():
        describe_axis(findings, axis, gain)
    if result.of_twin:
        findings.add({"gamma_of_twin": True})
    elif result.axes.found:
        findings.add({"gamma_plausible": result.plausible})
    if result.joint:
        findings.add({"lipschitz_max": result.lipschitz_max, "gamma_axes": len(result.axes.found)})
    findings.files[FILE_NAME] = certificate_of(result, subject).model_dump_json(indent=2).encode()
    if result.axes.found:
        findings.figures["gamma"] = deferred("analysis.gain_plot", "gain_figure", result)
    return findings


def describe_verdict(result: GainResult, subject: Subject) -> Findings:
    """Return the same, and whether the subject's controller is certified."""
    findings = describe_vehicle(result, subject)
    _add_verdict(result, subject, findings)
    return findings


def _cautions(result: GainResult, subject: Subject, limit: float) -> list[str]:
    """Return what makes a certificate a weak one."""
    validations = [model.validation for model in subject.models.found.values()]
    reasons = {
        "a thin margin": result.settings.lipschitz > THIN_MARGIN_SHARE * limit,
        "a poor fit": any(one and one.fit_percent < POOR_FIT_PERCENT for one in validations),
    }
    return [reason for reason, applies in reasons.items() if applies]


def _add_verdict(result: GainResult, subject: Subject, findings: Findings) -> None:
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
    if not settings.lipschitz < limit:
        findings.add({"recommended_lipschitz": certified_lipschitz(limit)})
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
