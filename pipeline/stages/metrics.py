"""The stage `metrics`: how the flight went.

It reports the RMS errors of the acceleration, the position and the pendulum, the saturation, the
guard and the loop's timing.
"""

from analysis.metrics import Balance, compute_metrics
from analysis.signals.segments import rms_by_window
from flight.conventions import PERIOD_S
from flight.log import FlightLog
from flight.own_loop.layer import FAULTS
from flight.tasks.task import FALLEN, OUT_OF_ROOM
from pipeline.stages.findings import Findings, plots
from pipeline.stages.subject import Subject, warn_of_saturation

PENDULUM_ENDINGS = {
    None: "stayed up for",
    FALLEN: "fell after",
    OUT_OF_ROOM: "needed more room or speed than there is, and was let fall after",
}


def run(subject: Subject) -> Findings:
    """Compute how well the flight followed the reference model."""
    log = subject.log
    imported, adapted = log.metadata.origin == "imported", log.controller.adapt != "none"
    result = compute_metrics(log, subject.settings, models=subject.models if imported else None)
    findings = Findings()
    findings.explain_skipped(result.axes)
    if adapted:
        _add_interruptions(log, findings)
    if result.balance:
        _add_balance(result.balance, findings)
    for axis, following in result.axes.found.items():
        values = {
            "rms_model": following.rms,
            "rms_model_converged": following.rms_converged,
            "convergence_s": following.convergence_s,
            "saturation": following.saturation_share,
        }
        findings.add(values, axis)
        warn_of_saturation(findings, axis, following.saturation_share)
        findings.curves[f"curve_rms_model_{axis}"] = rms_by_window(following.error)
        ending = ""
        if adapted:
            findings.curves[f"curve_rms_du_{axis}"] = rms_by_window(log.column(f"du_{axis}"))
        if adapted and not result.balance:
            ending = "; the flight is too short or too unsteady to show convergence"
        if following.rms_converged is not None:
            ending = f", and {following.rms_converged:.3f} once converged"
            ending += f", after {following.convergence_s:.0f} s"
        findings.conclusions.append(
            f"On {axis}, the error against the reference model is {following.rms:.3f} m/s² RMS "
            f"with a delay of {following.delay_samples * PERIOD_S:g} s aligned{ending}."
        )
    findings.add({"rms_position": result.rms_position_m, **result.timing})
    if result.rms_position_m is not None and not result.balance:
        findings.highlights.append(f"The position error is {result.rms_position_m:.3f} m RMS.")
    if log.metadata.is_own_loop:
        _add_own_loop(log, findings)
    elif result.timing and not imported:
        missed = result.timing.get("missed_deadline_share")
        pace = (
            "the flight was not in real time"
            if missed is None
            else f"{missed:.2%} missed their deadline"
        )
        findings.conclusions.append(
            f"99 % of the ticks took under {result.timing['tick_p99_ms']:.2f} ms of their 20 ms; "
            f"{pace}."
        )
        if missed is not None:
            findings.highlights.append(findings.conclusions[-1])
    if result.axes.found:
        findings.figures["metrics"] = lambda: plots.following_figure(result)
    return findings


def _add_own_loop(log: FlightLog, findings: Findings) -> None:
    """Say how a lab's own loop ran. A log that was recovered from its journal has no counts."""
    timing = log.metadata.timing
    if rate_hz := timing.get("loop_rate_hz"):
        findings.conclusions.append(
            f"The loop ran at {rate_hz:.1f} Hz, with {timing['loop_jitter_ms']:.1f} ms of jitter."
        )
        findings.highlights.append(findings.conclusions[-1])
    counts = {fault.replace("_", " "): timing.get(f"loop_{fault}") for fault in FAULTS}
    if faults := [f"{name} {count:.0f}" for name, count in counts.items() if count]:
        findings.warnings.append(f"The controller counted faults: {', '.join(faults)}.")


def _add_interruptions(log: FlightLog, findings: Findings) -> None:
    """Say when the guard, the operator or a lab's own loop took adaptation out."""
    if "guard_share" in log.samples:
        tripped = log.column("guard_tripped") == 1
        trip_s = float(log.column("t")[tripped.argmax()]) if tripped.any() else None
        held_s = PERIOD_S * int(((log.column("guard_share") < 1) & ~tripped).sum())
        findings.add(
            {"guard_tripped": tripped.any(), "guard_trip_s": trip_s, "guard_held_s": held_s}
        )
        if trip_s is not None:
            findings.warnings.append(
                f"The guard switched adaptation off at {trip_s:.1f} s, because it was doing harm. "
                "The errors include the rest of the flight. Rehearse before you fly it again."
            )
        elif held_s:
            findings.warnings.append(
                f"The guard held adaptation back for {held_s:.1f} s, because the vehicle swung."
            )
    if "engagement" in log.samples and (faded := log.column("engagement") < 1).any():
        findings.warnings.append(
            f"The law was disengaged or fading for {PERIOD_S * faded.sum():.1f} s, which the "
            "errors include."
            if log.metadata.is_own_loop
            else f"The operator switched adaptation off at {log.column('t')[faded.argmax()]:.1f} s."
        )


def _add_balance(balance: Balance, findings: Findings) -> None:
    values = {
        "rms_pendulum": balance.rms_pendulum_m,
        "pendulum_fell": balance.ending is not None,
        "balance_s": balance.duration_s,
    }
    findings.add(values)
    (findings.warnings if balance.ending else findings.conclusions).append(
        f"The pendulum {PENDULUM_ENDINGS[balance.ending]} {balance.duration_s:.1f} s, with RMS "
        f"errors of {balance.rms_position_m:.3f} m in position and {balance.rms_pendulum_m:.3f} m "
        "in the pendulum."
    )
    if not balance.ending:
        findings.highlights.append(findings.conclusions[-1])
    findings.figures["balance"] = lambda: plots.balance_figure(balance)
