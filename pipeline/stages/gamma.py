"""The gain and the certificate."""

from dataclasses import replace

from analysis.gain import MODEL_MARGIN, AxisGain, GainResult, estimate_gain
from analysis.plots import gain_figure
from pipeline.findings import Findings
from pipeline.stages.stage import Subject, qualify


def run(subject: Subject) -> Findings:
    """Estimate γ, and check L against it."""
    result = estimate_gain(subject.log, subject.settings, models=subject.models)
    findings = Findings()
    findings.explain_skipped(result.axes)
    qualify(findings, subject.models)
    if subject.pooled:
        result = _covering_each_flight(result, subject, findings)
    for axis, gain in result.axes.found.items():
        values = {
            "gamma": gain.gamma,
            "gamma_upper": gain.gamma_upper,
            "gamma_peak_hz": gain.peak_hz,
            "gamma_band_low_hz": gain.band.low_hz,
            "gamma_band_high_hz": gain.band.high_hz,
        }
        if gain.small_signal_factor > 1.02:
            findings.warnings.append(
                f"The {axis} axis saturates, so its γ is that for small signals: "
                f"{gain.small_signal_factor:.2f} times what the linear model and K show."
            )
        findings.add(values, axis)
        findings.conclusions.append(
            f"On {axis}, the gain γ is {gain.gamma:.2f}, and at most {gain.gamma_upper:.2f} with "
            f"95 % confidence. This rests on {gain.band}; a resonance outside that may be missed."
        )
    if result.of_twin:
        findings.add({"certified": False, "gamma_of_twin": True})
        findings.warnings.append(
            "A twin's flight certifies nothing: its γ is only that of the model. Analyse the log "
            "that the twin was made from."
        )
    elif result.lipschitz_max is None:
        findings.warnings.append("There is no γ, and so no certificate.")
    else:
        _certify(result, result.lipschitz_max, subject, findings)
    if result.axes.found:
        subject.illustrate(findings, "gamma", lambda: gain_figure(result))
    return findings


def _covering_each_flight(result: GainResult, subject: Subject, findings: Findings) -> GainResult:
    """Pooling averages. If one flight clearly has more gain, the bound must be that flight's."""
    singles = [estimate_gain(log).axes.found for log in subject.pooled]

    def cover(axis: str, pooled: AxisGain) -> AxisGain:
        own = [single[axis] for single in singles if axis in single]
        # Its estimate is as far above its lower bound as below its upper one, without the margin.
        higher = [g for g in own if 2 * g.gamma - g.gamma_upper / MODEL_MARGIN > pooled.gamma_upper]
        if higher:
            findings.warnings.append(
                f"The flights differ on {axis}, and may not be of one vehicle; the upper bound is "
                "that of the one with the most gain."
            )
        return replace(
            pooled,
            gamma_upper=max(gain.gamma_upper for gain in [pooled, *higher]),
            plausible=all(gain.plausible for gain in [pooled, *own]),
        )

    return replace(result, axes=result.axes.derive(cover))


def _certify(result: GainResult, largest: float, subject: Subject, findings: Findings) -> None:
    lipschitz, flown = result.settings.lipschitz, subject.log.controller
    findings.add(
        {
            "lipschitz_max": largest,
            "lipschitz_checked": lipschitz if result.settings.is_bounded else None,
            "certified": result.certified,
            "gamma_plausible": result.plausible,
            "gamma_axes": len(result.axes.found),
        }
    )
    scope = f" on {next(iter(result.axes.found))} only" if result.axes.skipped else ""
    if not result.plausible:
        findings.warnings.append("There is no certificate until the sign and the units are right.")
    elif not result.settings.is_bounded:
        findings.warnings.append(
            f"Only lipnet and hybrid can be certified. They would need L below {largest:.3f}."
        )
    elif result.certified:
        findings.conclusions.insert(
            0, f"L = {lipschitz:g} is certified{scope}: it is below the limit of {largest:.3f}."
        )
    else:
        findings.warnings.append(
            f"L = {lipschitz:g} is not certified: it must be below {largest:.3f}{scope}."
        )
    flown_is_safe = flown.adapt == "none" or (flown.is_bounded and flown.lipschitz < largest)
    if result.certified and not flown_is_safe:
        findings.warnings.append("The controller that flew is another one, and is not certified.")
