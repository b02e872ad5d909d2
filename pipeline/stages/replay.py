"""The stage `replay`: the audit of a log, and the what-if prediction for a controller.

The audit steps the controller through the logged measurements, and compares its δu with the logged
one. The what-if flies a controller on the identified model, with the outer loop's commands as they
were logged.
"""

from analysis.replay import AUDIT_TOLERANCE_M_S2, WhatIf, what_if_replays
from analysis.results import lowered_lipschitz
from analysis.signals.segments import rms_by_window
from flight.settings import CERTIFIED_LAWS, ControllerSettings
from pipeline.stages.findings import Findings, plots
from pipeline.stages.subject import Subject


def run(subject: Subject) -> Findings:
    """Audit the logged adaptation, and predict what the chosen settings would have done."""
    findings = Findings()
    _add_audit(subject, findings)
    settings = subject.what_if_settings
    findings.parameters = {f"whatif_{key}": value for key, value in settings.model_dump().items()}
    laws = _each_law(subject, settings)
    replays = _replay(subject, [settings, *laws])
    result = replays[settings]
    if subject.log.metadata.origin == "imported" and "delay_s" not in subject.given_keys:
        findings.parameters["whatif_delay_s"] = "identified"
    findings.explain_skipped(result.axes)
    if subject.models.found:
        findings.add({"whatif_diverged": result.diverged_at_s is not None})
    controller = {
        "lipnet": f"a LipNet with L = {settings.lipschitz:g} and λ = {settings.learning_rate:g}",
        "hybrid": f"the hybrid with L = {settings.lipschitz:g} and λ = {settings.learning_rate:g}",
        "observer": f"a disturbance observer with λ = {settings.learning_rate:g}",
        "nnet": f"a tanh network with λ = {settings.learning_rate:g}",
        "linear": f"linear MRAC with λ = {settings.learning_rate:g}",
        "none": "the vehicle alone",
    }[settings.adapt]
    for axis, what_if in result.axes.found.items():
        values = {
            "whatif_rms_model": what_if.rms,
            "whatif_rms_unadapted": what_if.rms_unadapted,
            "whatif_peak_command": what_if.peak_command,
        }
        findings.add(values, axis)
        findings.curves[f"curve_whatif_rms_model_{axis}"] = rms_by_window(what_if.error)
        findings.conclusions.append(
            f"On {axis}, a what-if replay predicts an error of {what_if.rms:.3f} m/s² RMS for "
            f"{controller}, against {what_if.rms_unadapted:.3f} without adaptation. Its commands "
            f"reach {what_if.peak_command:.1f} m/s²; the flight's reached "
            f"{what_if.flown_peak_command:.1f}."
        )
    if result.axes.found and "pendulum_x" in subject.log.samples:
        findings.conclusions.append(
            "The what-if replays the LQR's commands as logged, so it cannot predict a fall."
        )
    if result.axes.found:
        findings.figures["replay"] = lambda: plots.what_if_figure(result)
    for law in laws:
        _add_law(replays[law], findings)
    if laws and subject.models.found:
        findings.add({"whatif_laws_lipschitz": laws[0].lipschitz})
    return findings


def _each_law(subject: Subject, settings: ControllerSettings) -> list[ControllerSettings]:
    """Return the LipNet and the hybrid, at an L that is certified if any is.

    They are predicted only if neither the flight nor the user has chosen a law.
    """
    if subject.log.controller.adapt != "none" or "adapt" in subject.given_keys:
        return []
    lowered = lowered_lipschitz(settings.lipschitz, subject.gain.lipschitz_max)
    lipschitz = lowered or settings.lipschitz
    return [
        settings.model_copy(update={"adapt": law, "lipschitz": lipschitz}) for law in CERTIFIED_LAWS
    ]


def _replay(
    subject: Subject, candidates: list[ControllerSettings]
) -> dict[ControllerSettings, WhatIf]:
    distinct = list(dict.fromkeys(candidates))
    results = what_if_replays(
        subject.log,
        distinct,
        delay_from_settings="delay_s" in subject.given_keys,
        models=subject.models,
    )
    return dict(zip(distinct, results, strict=True))


def _add_law(result: WhatIf, findings: Findings) -> None:
    law, lipschitz = result.settings.adapt, result.settings.lipschitz
    for axis, what_if in result.axes.found.items():
        findings.add({f"whatif_rms_{law}": what_if.rms}, axis)
    if result.diverged_at_s is not None:
        findings.warnings.append(
            f"On the model of this vehicle, {law} at L = {lipschitz:g} diverged: its error "
            "grew without bound. Do not fly it so; `lipflight sweep` finds settings that hold."
        )


def _add_audit(subject: Subject, findings: Findings) -> None:
    if not subject.audits:
        findings.conclusions.append("There is no audit: the log holds no step of our controller.")
        return
    (audit,) = subject.audits
    findings.add({"replay_max_diff": audit.max_difference})
    difference = f"the replayed δu differs from the logged one by {audit.max_difference:.2g} m/s²"
    if audit.passed:
        findings.conclusions.append(f"The audit passed: {difference}.")
        if subject.log.controller.adapt != "none":
            findings.highlights.append("The audit passed: a replay gives the logged adaptation.")
    else:
        findings.failure = (
            f"The audit failed: {difference}, over the limit of {AUDIT_TOLERANCE_M_S2:g}. The log "
            "was edited, or the controller has changed since version "
            f"{subject.log.metadata.code_version}."
        )
        findings.warnings.append(findings.failure)
