"""The stage `quality`: which parts of a log are usable, its timing, and its excitation."""

from analysis.identification.model import (
    NO_FREE_FLIGHT,
    Model,
    check_plausibility,
    has_known_frame,
    identify_vehicle,
)
from analysis.quality import Quality, Spans, assess_quality, left_out_spans
from analysis.results import PerAxis
from analysis.signals.checks import describe_copy, response_copies_command
from analysis.signals.segments import bandwidth_hz, plotted_path
from analysis.signals.spectra import coherence_of
from flight.log import FlightLog
from pipeline.stages.charts import Chart
from pipeline.stages.findings import Findings, plots
from pipeline.stages.metric_names import LEFT_OUT_CAUSES
from pipeline.stages.subject import Subject, warn_of_saturation

# A response that was logged more slowly gets a warning. Chosen by judgement.
SLOW_RATE_HZ = 15.0
# A shorter loss would be printed as 0.0 s.
MIN_REPORTED_S = 0.05
BAD_POSES = {"frozen": "frozen poses", "flipped": "flipped poses", "jumps": "position jumps"}


def run(subject: Subject) -> Findings:
    """Say what can be used, and what looks wrong."""
    log, quality = subject.log, assess_quality(subject.log)
    findings = _describe(log, quality, subject.models)
    if quality.duration_s:
        findings.figures["quality"] = lambda: plots.quality_figure(log, quality)
        findings.left_out = spans = left_out_spans(log)
        findings.signals = lambda: _signals_chart(log, spans)
    if plotted_path(log) is not None:
        findings.figures["path"] = lambda: plots.path_figure(log)
    return findings


def run_at_import(log: FlightLog) -> Findings:
    """Run the stage with rough models and no figure, so that a wrong mapping shows at once."""
    return _describe(log, assess_quality(log), identify_vehicle(log, rough=True))


def _signals_chart(log: FlightLog, left_out: Spans) -> Chart:
    # Imported late, because it loads matplotlib.
    from pipeline.stages.explorer import flight_chart

    return flight_chart(log, left_out)


def _describe(log: FlightLog, quality: Quality, models: PerAxis[Model]) -> Findings:
    findings = Findings(warnings=list(log.metadata.source.doubts if log.metadata.source else ()))
    findings.add({"duration_s": quality.duration_s, "usable_s": quality.usable_s})
    findings.add({f"quality_{cause}_s": lost for cause, lost in quality.lost_s.items()})
    findings.add({f"quality_poses_{kind}": count for kind, count in quality.bad_poses.items()})
    losses = [
        f"{lost_s:.1f} s {LEFT_OUT_CAUSES[cause]}"
        for cause, lost_s in quality.lost_s.items()
        if lost_s >= MIN_REPORTED_S
    ]
    left_out = f" Left out: {'; '.join(losses)}." if losses else ""
    findings.conclusions.append(
        f"{quality.usable_s:.1f} of {quality.duration_s:.1f} s are usable.{left_out}"
    )
    if losses:
        findings.highlights.append(findings.conclusions[-1])
    if bad := [f"{count} {BAD_POSES[kind]}" for kind, count in quality.bad_poses.items() if count]:
        findings.conclusions.append(f"Dropped: {', '.join(bad)}.")
        findings.highlights.append(findings.conclusions[-1])
    # The rate of a lab's own loop is not that of the rows. The stage `metrics` gives it.
    for stream, timing in ({} if log.metadata.is_own_loop else quality.timing).items():
        prefix = "quality" if stream == "response" else "quality_command"
        values = {
            "rate_hz": timing.rate_hz,
            "jitter_ms": 1e3 * timing.jitter_s,
            "gaps": timing.gaps,
        }
        findings.add({f"{prefix}_{key}": value for key, value in values.items()})
        findings.conclusions.append(
            f"The {stream} came at {timing.rate_hz:.1f} Hz, with {1e3 * timing.jitter_s:.1f} ms of "
            f"jitter (the spread of its intervals) and {timing.gaps} gaps."
        )
        if stream == "response" and timing.rate_hz < SLOW_RATE_HZ:
            findings.warnings.append(
                f"A response at {timing.rate_hz:.0f} Hz shows nothing above "
                f"{bandwidth_hz(log):.1f} Hz, so the lag and the delay are rough; log the "
                "attitude at a higher rate."
            )
    for axis, excitation in quality.axes.found.items():
        share, count = excitation.saturation_share, excitation.segments
        findings.add(
            {"quality_excitation": excitation.command_rms_m_s2, "quality_saturation": share}, axis
        )
        findings.conclusions.append(
            f"On {axis}, the command varies by {excitation.command_rms_m_s2:.2f} m/s² RMS, in "
            f"{excitation.band}" + (f", over {count} segments." if count > 1 else ".")
        )
        warn_of_saturation(findings, axis, share)
    findings.explain_skipped(models)
    for axis, model in models.found.items():
        if response_copies_command(model.signals.command, model.signals.response):
            findings.warnings.append(f"The {axis} axis {describe_copy(log)}.")
        spectra = coherence_of(model.signals)
        if spectra and (oscillation_hz := spectra.oscillation_hz):
            findings.warnings.append(
                f"The {axis} axis oscillates by itself at {oscillation_hz:.1f} Hz, which spoils "
                "the fit; check the attitude loop's tuning, and the frame for play."
            )
        doubts = [doubt.text for doubt in check_plausibility(model)]
        if doubts and has_known_frame(log):
            doubts = [NO_FREE_FLIGHT]
        findings.warnings += [f"The {axis} axis {doubt}." for doubt in doubts]
    return findings
