"""The stage `forward`: the identified model of each axis, and how well it predicts.

It reports the first-order summary a[k+1] = b·a[k] + K·(1 − b)·cmd[k−d] with b = exp(−0.02 s/τ), the
pure delay, and the fit to held-out data. The full model goes into forward_model.json.
"""

import json

from analysis.forward import AxisForward, fit_forward_model
from analysis.identification.structure import FirstOrder
from analysis.identification.validation import POOR_FIT_PERCENT
from flight.conventions import PERIOD_S
from pipeline.stages.findings import Findings, plots
from pipeline.stages.subject import Subject, warn_of_model_doubts


def run(subject: Subject) -> Findings:
    """Fit the forward model of each axis."""
    results = fit_forward_model(subject.log, models=subject.models)
    findings = Findings()
    findings.explain_skipped(results)
    warn_of_model_doubts(findings, subject.models)
    for axis, forward in results.found.items():
        order = forward.posterior.mean.structure.order
        findings.add(
            {"forward_order": order, "forward_relative_degree": forward.relative_degree}, axis
        )
        if forward.summary:
            _add_summary(axis, forward.summary, findings)
        else:
            findings.warnings.append(
                f"On {axis}, the data does not determine the gain K, the lag τ and the delay; the "
                "task excite does."
            )
        if forward.summary and forward.summary_is_poor:
            findings.warnings.append(
                f"The {axis} axis is more than one lag and a delay, so its K and τ are only a "
                "rough summary. Nothing needs mending: γ and the predictions use the full model."
            )
        _add_validation(axis, forward, findings)
        if forward.local:
            findings.curves[f"curve_forward_gain_{axis}"] = (
                forward.local.times_s,
                forward.local.gain,
            )
            findings.curves[f"curve_forward_tau_s_{axis}"] = (
                forward.local.times_s,
                forward.local.lag_s,
            )
    if results.found:
        _add_delay(subject, findings)
        findings.figures["forward"] = lambda: plots.forward_figure(results)
        models = {axis: _model_as_json(forward) for axis, forward in results.found.items()}
        findings.files["forward_model.json"] = json.dumps(models, indent=2).encode()
    return findings


def _add_summary(axis: str, summary: FirstOrder, findings: Findings) -> None:
    delay_s = round(summary.delay_samples * PERIOD_S, 6)
    values = {
        "forward_gain": summary.gain,
        "forward_gain_std": summary.gain_std,
        "forward_tau_s": summary.lag_s,
        "forward_tau_std_s": summary.lag_std_s,
        "forward_delay_s": delay_s,
        "forward_drag_per_s": summary.drag_per_s,
    }
    findings.add(values, axis)
    drag = f", with drag of {summary.drag_per_s:.2f} /s" if summary.drag_per_s else ""
    findings.conclusions.append(
        f"On {axis}, the vehicle has K = {summary.gain:.3f} ± {summary.gain_std:.3f}, τ = "
        f"{summary.lag_s:.3f} ± {summary.lag_std_s:.3f} s and a delay of {delay_s:g} s{drag}."
    )


def _add_delay(subject: Subject, findings: Findings) -> None:
    delay_s = subject.recommended_delay_s
    findings.add({"recommended_delay_s": delay_s})
    findings.conclusions.append(f"The full model's pure delay, for --delay-s, is {delay_s:g} s.")
    if subject.log.metadata.origin != "imported" and not subject.has_right_delay:
        findings.warnings.append(
            f"The controller assumed a delay of {subject.log.controller.delay_s:g} s, but the "
            f"vehicle shows {delay_s:g} s; set --delay-s {delay_s:g}."
        )


def _add_validation(axis: str, forward: AxisForward, findings: Findings) -> None:
    if forward.validation is None:
        findings.warnings.append(
            f"The {axis} model is not validated: the command moves for too short a time to keep "
            "some of the log back as a test. A longer or livelier flight gives one."
        )
        return
    fit_percent = forward.validation.fit_percent
    findings.add(
        {"forward_fit": fit_percent, "forward_coverage": forward.validation.coverage}, axis
    )
    sentence = f"On {axis}, the model fits {fit_percent:.0f} % of data that it was not fitted to."
    if fit_percent < POOR_FIT_PERCENT:
        findings.warnings.append(
            f"{sentence} Either it is poor, or that data is mostly noise; the task excite, in calm "
            "air, tells which."
        )
    else:
        findings.conclusions.append(sentence)


def _model_as_json(forward: AxisForward) -> dict[str, object]:
    """Return an axis's entry of forward_model.json: the posterior of its model B/F.

    The covariance is that of the coefficients of B, followed by those of F after its leading 1.
    """
    mean, root = forward.posterior.mean, forward.posterior.root
    return {
        "period_s": PERIOD_S,
        "delay_samples": mean.delay_samples,
        "numerator": mean.numerator.tolist(),
        "denominator": mean.denominator.tolist(),
        "covariance": (root @ root.T).tolist(),
    }
