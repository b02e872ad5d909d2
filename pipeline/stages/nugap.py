"""The ν-gap to the reference model."""

from analysis.nugap import estimate_nu_gap
from analysis.plots import nu_gap_figure
from pipeline.stages.stage import Findings, Subject


def run(subject: Subject) -> Findings:
    """Estimate the ν-gap of each axis."""
    results = estimate_nu_gap(subject.log, subject.settings, models=subject.models)
    findings = Findings()
    findings.explain_skipped(results)
    for axis, gap in results.found.items():
        values = {
            "nugap": gap.aligned.value,
            "nugap_std": gap.aligned.std,
            "nugap_raw": gap.raw.value,
            "nugap_raw_std": gap.raw.std,
            "nugap_band_low_hz": gap.band.low_hz,
            "nugap_band_high_hz": gap.band.high_hz,
        }
        findings.add(values, axis)
        low, high = gap.aligned.bounds
        since = f" from {gap.start_s:.0f} s on" if gap.start_s >= 0.5 else ""
        findings.conclusions.append(
            f"On {axis}, the ν-gap to the reference model is {gap.aligned.value:.2f} (3σ: "
            f"{low:.2f} to {high:.2f}) in {gap.band}{since}. With the delay left in, it is "
            f"{gap.raw.value:.2f}."
        )
    if results.found:
        findings.add_figure("nugap", nu_gap_figure(results), subject.log)
    return findings
