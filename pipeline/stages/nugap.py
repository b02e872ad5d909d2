"""The stage `nugap`: the ν-gap [Vinnicombe1993] between the vehicle and the reference model."""

from analysis.nugap import AxisGap, estimate_nu_gap, stability_margin
from flight.settings import FlightSettings
from pipeline.stages.findings import Findings, plots
from pipeline.stages.subject import Subject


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
        if subject.log.metadata.origin != "imported" and not subject.log.metadata.is_own_loop:
            _add_stability_margin(axis, gap, subject, findings)
    if results.found:
        findings.figures["nugap"] = lambda: plots.nu_gap_figure(results)
    return findings


def _add_stability_margin(axis: str, gap: AxisGap, subject: Subject, findings: Findings) -> None:
    """Add the generalised stability margin b(P, C) of the pendulum's LQR on the reference model.

    A margin above the ν-gap is sufficient for stability on the vehicle, but not necessary.
    """
    config = subject.log.metadata.config
    if config.get("lqr_drag_per_s"):
        return
    flown = subject.log.controller
    design = FlightSettings(
        reference=(subject.settings if flown.adapt == "none" else flown).reference,
        delay_s=flown.delay_s,
        **{key: config[key] for key in config.keys() & {"pendulum_length_m"}},
    )
    margin = stability_margin(design, axis)
    findings.add({"stability_margin": margin}, axis)
    if "pendulum_x" not in subject.log.samples:
        return
    verdict = (
        "above the ν-gap's upper bound. That guarantees stability only if the vehicle is linear "
        "and no further from the model outside the band"
        if margin > gap.aligned.bounds[1]
        else "not above the ν-gap's upper bound: the test is too conservative to say anything"
    )
    findings.conclusions.append(
        f"On {axis}, the pendulum's LQR has a stability margin of {margin:.2f}, {verdict}."
    )
