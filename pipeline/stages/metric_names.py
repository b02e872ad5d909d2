"""The unit and meaning of every metric of an analysis, and the groups that tables show.

Reports, `to_frame` and the generated reference all print these meanings. The metrics of other jobs,
such as a sweep, are listed in docs/site/job_metrics.py.
"""

from typing import NamedTuple

from flight.conventions import AXES


class Metric(NamedTuple):
    """A metric's unit, which is empty for a pure number, and its meaning."""

    unit: str
    meaning: str

    @property
    def phrase(self) -> str:
        """The meaning without the sentences that follow its first phrase, for use as a title."""
        return self.meaning.partition(". ")[0]


ACCELERATION = "m/s²"
METRICS = {
    "duration_s": Metric("s", "length of the log"),
    "usable_s": Metric("s", "time in which the log is fit for analysis"),
    "quality_missing_s": Metric("s", "time in gaps or without a good pose"),
    "quality_frozen_s": Metric("s", "time with a frozen measurement"),
    "quality_ground_s": Metric("s", "time on the ground or not responding"),
    "quality_upset_s": Metric("s", "time in or after a crash or an upset"),
    "quality_forward_flight_s": Metric("s", "time in forward flight, on wings"),
    "quality_uncommanded_s": Metric("s", "time in which the vehicle had another command, or none"),
    "quality_stuck_s": Metric("s", "time in which the vehicle stayed far from the commanded tilt"),
    "quality_idle_s": Metric("s", "time with idle sticks"),
    "quality_spike_s": Metric("s", "time in a command spike"),
    "quality_poses_frozen": Metric("", "number of frozen poses that were dropped"),
    "quality_poses_flipped": Metric("", "number of flipped poses that were dropped"),
    "quality_poses_jumps": Metric("", "number of position jumps that were dropped"),
    "quality_rate_hz": Metric("Hz", "rate at which the response was logged"),
    "quality_jitter_ms": Metric("ms", "spread of the intervals between the response's samples"),
    "quality_gaps": Metric("", "number of gaps in the response"),
    "quality_command_rate_hz": Metric("Hz", "rate at which the command was logged"),
    "quality_command_jitter_ms": Metric(
        "ms", "spread of the intervals between the command's samples"
    ),
    "quality_command_gaps": Metric("", "number of gaps in the command"),
    "quality_excitation": Metric(ACCELERATION, "RMS variation of the command"),
    "quality_saturation": Metric("", "share of the usable commands that were at their limit"),
    "instrument_share": Metric(
        "",
        "share of the command's variance that a test signal or a moving target explains, and that "
        "is therefore not feedback",
    ),
    "certified": Metric(
        "",
        "1 if L is below its limit and the flight passes every check. It is absent if no axis was "
        "excited, responded, or had a wide enough band.",
    ),
    "certified_flown": Metric(
        "", "1 if the controller that flew is certified; given if another one was checked"
    ),
    "lipschitz_checked": Metric("", "the Lipschitz constant L that was checked"),
    "lipschitz_max": Metric(
        "",
        "limit on L: 1 / gamma_joint_upper. It is absent if the certificate is refused, except "
        "for unbounded_law, lipschitz_too_high, sign_or_unit, or wrong_heading with both axes.",
    ),
    "gamma": Metric("", "gain γ: the most by which the vehicle amplifies a command"),
    "gamma_upper": Metric("", "95 % upper bound on the gain γ"),
    "gamma_joint": Metric("", "gain γ of the excited axes together"),
    "gamma_joint_upper": Metric("", "95 % upper bound on the gain γ of the axes together"),
    "gamma_axes": Metric("", "number of axes that the bound covers"),
    "gamma_peak_hz": Metric("Hz", "frequency of the highest gain"),
    "gamma_band_low_hz": Metric("Hz", "lowest excited frequency"),
    "gamma_band_high_hz": Metric("Hz", "highest excited frequency"),
    "gamma_amplitude_factor": Metric(
        "",
        "highest gain at any size or sign of the command, divided by the average gain. It is "
        "given only if the gain clearly depends on those.",
    ),
    "gamma_time_factor": Metric(
        "",
        "highest gain at any time, divided by the average gain. It is given only if the gain "
        "clearly changes.",
    ),
    "gamma_rate_limit_m_s3": Metric(
        "m/s³", "fastest change of the command that the vehicle follows, if it has such a limit"
    ),
    "gamma_plausible": Metric("", "0 if a sign or a unit looks wrong"),
    "gamma_of_twin": Metric(
        "", "1 if the flight is of a twin (a model of a vehicle), and so certifies nothing"
    ),
    "heading_error_deg": Metric(
        "°", "angle from the command to the response, anticlockwise seen from above"
    ),
    "coupling": Metric(
        "", "response of an axis to the other axis's command, divided by that to its own"
    ),
    "forward_gain": Metric("", "static gain K of the first-order model"),
    "forward_gain_std": Metric("", "standard deviation of K"),
    "forward_tau_s": Metric("s", "time constant τ of the first-order model"),
    "forward_tau_std_s": Metric("s", "standard deviation of τ"),
    "forward_delay_s": Metric("s", "delay of the first-order model"),
    "forward_drag_per_s": Metric("1/s", "linear drag, if the data shows it"),
    "forward_order": Metric("", "number of poles of the full model"),
    "forward_relative_degree": Metric(
        "samples", "time from a command to its first effect in the full model"
    ),
    "forward_fit": Metric(
        "%",
        "fit of the model to data that it was not fitted to. The response is simulated from the "
        "commands alone, and 100 is a perfect fit.",
    ),
    "forward_coverage": Metric(
        "", "share of the held-out data inside the model's 95 % predictive interval"
    ),
    "recommended_delay_s": Metric(
        "s",
        "pure delay of the full model, for --delay-s. It is the time until the step response "
        "reaches 1 % of its peak, averaged over the axes and rounded down.",
    ),
    "recommended_lipschitz": Metric(
        "",
        "a certified L, given if the checked one is too high. It is 85 % of the limit, rounded "
        "down.",
    ),
    "replay_max_diff": Metric(
        ACCELERATION,
        "largest difference between the replayed and the logged δu. Above 1e-9 the "
        "audit fails, with exit code 1.",
    ),
    "whatif_diverged": Metric("", "1 if a command passed 100 m/s² in the what-if replay"),
    "whatif_rms_model": Metric(ACCELERATION, "predicted RMS error against the reference model"),
    "whatif_rms_unadapted": Metric(ACCELERATION, "predicted RMS error without adaptation"),
    "whatif_rms_lipnet": Metric(
        ACCELERATION, "predicted RMS error with the LipNet, for a flight that had no adaptation"
    ),
    "whatif_rms_hybrid": Metric(
        ACCELERATION, "predicted RMS error with the hybrid law, for a flight that had no adaptation"
    ),
    "whatif_laws_lipschitz": Metric(
        "",
        "the L of whatif_rms_lipnet and whatif_rms_hybrid. It is lowered if the given L would not "
        "be certified.",
    ),
    "whatif_peak_command": Metric(ACCELERATION, "largest predicted command"),
    "nugap": Metric(
        "",
        "ν-gap to the reference model, with the delay taken out. It is 0 for the same dynamics, "
        "and at most 1.",
    ),
    "nugap_std": Metric("", "standard deviation of the ν-gap"),
    "nugap_raw": Metric("", "ν-gap with the delay left in"),
    "nugap_raw_std": Metric("", "standard deviation of nugap_raw"),
    "nugap_band_low_hz": Metric("Hz", "lowest frequency that the ν-gap covers"),
    "nugap_band_high_hz": Metric("Hz", "highest frequency that the ν-gap covers"),
    "stability_margin": Metric(
        "",
        "stability margin of the pendulum's LQR: any smaller ν-gap leaves it stable. It is given "
        "for flights that lipflight flew, unless the LQR is designed with drag.",
    ),
    "rms_model": Metric(ACCELERATION, "RMS error against the reference model"),
    "rms_model_converged": Metric(
        ACCELERATION, "RMS error against the reference model after convergence"
    ),
    "convergence_s": Metric(
        "s",
        "time until the adaptation converged. That is the first 4 s window in which the error, "
        "relative to the model's output, is within 25 % of its level in the last half. It needs "
        "an adapted multisine flight of 16 s or more.",
    ),
    "saturation": Metric("", "share of the commands at the tilt limit"),
    "rms_position": Metric(
        "m", "RMS distance to the target. With a pendulum, only the time of balancing counts."
    ),
    "rms_pendulum": Metric("m", "RMS error of the pendulum's lean"),
    "pendulum_fell": Metric("", "1 if the pendulum fell, or was let fall for lack of room"),
    "balance_s": Metric("s", "time for which the pendulum was balanced"),
    "guard_tripped": Metric("", "1 if the guard switched adaptation off"),
    "guard_trip_s": Metric("s", "time at which the guard switched adaptation off"),
    "guard_held_s": Metric(
        "s", "time for which the guard reduced adaptation without switching it off"
    ),
    "cleared": Metric(
        "",
        "1 if the rehearsed flight may go ahead. It is 1 for either kind of go, and does not "
        "depend on certified.",
    ),
    "rehearsal_rms_position": Metric(
        "m",
        "predicted RMS distance to the target. It is the median over the twins (random models of "
        "the vehicle). An aborted flight counts until its abort.",
    ),
    "rehearsal_rms_position_low": Metric(
        "m",
        "low end of the prediction's 90 % range. It is the twins' 5th percentile, divided by a "
        "margin of 1.22 to 2 that grows as the fit falls, or more if the log is incomplete.",
    ),
    "rehearsal_rms_position_high": Metric(
        "m",
        "high end of the prediction's 90 % range. It is the twins' 95th percentile, times the "
        "margin of the low end.",
    ),
    "rehearsal_rms_position_unadapted": Metric(
        "m", "predicted RMS distance to the target without adaptation"
    ),
    "rehearsal_abort_share": Metric(
        "", "share of the twins that hit a limit or dropped the pendulum"
    ),
    "rehearsal_abort_share_unadapted": Metric(
        "", "share of the twins that abort without adaptation"
    ),
    "rehearsal_guard_share": Metric("", "share of the twins on which the guard tripped"),
    "rehearsal_draws": Metric("", "number of twins that flew"),
    "rehearsal_fit": Metric("%", "fit of the twins' model to unseen data, on the worse axis"),
    "tick_p50_ms": Metric(
        "ms", "median computing time of a tick, which is one 20 ms step of the control loop"
    ),
    "tick_p99_ms": Metric("ms", "99th percentile of a tick's computing time"),
    "tick_max_ms": Metric("ms", "longest computing time of a tick"),
    "tick_late_p99_ms": Metric("ms", "99th percentile of how late a tick starts"),
    "missed_deadline_share": Metric("", "share of the ticks that missed their deadline"),
    "loop_rate_hz": Metric("Hz", "mean rate of your own loop"),
    "loop_jitter_ms": Metric("ms", "standard deviation of the intervals of your own loop"),
    "loop_missing_measurements": Metric(
        "", "number of calls from your own loop without a usable measurement"
    ),
    "loop_bad_commands": Metric("", "number of commands from your own loop that were not usable"),
    "loop_bad_adjustments": Metric(
        "", "number of samples at which the law diverged in your own loop"
    ),
    "loop_pauses": Metric("", "number of pauses of your own loop"),
    "loop_clock_steps": Metric("", "number of times that your own loop's clock stepped back"),
    "loop_repeated_stamps": Metric(
        "", "number of calls from your own loop that repeated a time stamp"
    ),
    "loop_bad_stamps": Metric("", "number of time stamps from your own loop that were not finite"),
    "mocap_rate_hz": Metric("Hz", "rate of fresh poses from motion capture"),
    "mocap_latency_ms": Metric(
        "ms",
        "mean time from exposure until motion capture sent a pose. It excludes the network, and "
        "only NatNet 3.0 and newer report it.",
    ),
    "link_round_trip_ms": Metric("ms", "median time until the autopilot answers a request"),
    "estimator_resets": Metric(
        "", "number of times that the autopilot's position or heading jumped"
    ),
}
"""By key, without the suffix `_x` or `_y` that a metric of one axis has."""

LEFT_OUT_CAUSES = {
    "upset": "in or after a crash or an upset",
    "forward_flight": "in forward flight, on wings",
    "uncommanded": "in which the vehicle had another command, or none",
    "missing": "in gaps or without a good pose",
    "frozen": "with a frozen measurement",
    "ground": "on the ground or not responding",
    "stuck": "stuck, far from the commanded tilt",
    "idle": "with idle sticks",
    "spike": "in a command spike",
    "short": "between gaps, too short to use",
    "unrecorded": "for a cause that only a new import would show",
}
"""Why a stretch of a log is left out, by its cause."""

CURVE_PREFIX = "curve_"
"""The start of a curve's key. MLflow's tables show only a curve's last point."""
WHAT_IF_PREFIX = "whatif_"
"""The start of the keys of a what-if replay's settings and predictions."""
GAIN_METRICS = ("gamma", "lipschitz_", "certified")
"""Prefixes of the keys of the bound on γ, and of the verdict."""
VERDICT_METRICS = ("certified", "lipschitz_checked", "recommended_lipschitz")
REFERENCE_METRICS = ("rms_model", "curve_rms_model", "convergence", "nugap", "stability_margin")
"""Prefixes of the keys that depend on the given reference model, in an unadapted flight."""

SIDE_BY_SIDE_METRICS = (
    *("rms_model_x", "rms_model_y", "nugap_x", "nugap_y", "gamma_upper_x", "gamma_upper_y"),
    *("lipschitz_max", "lipschitz_checked", "certified"),
    *("forward_gain_x", "forward_tau_s_x", "forward_delay_s_x"),
    *("forward_fit_x", "whatif_rms_model_x", "replay_max_diff"),
)
"""The rows of a table with a column for each flight."""
SUMMARY_METRICS = (
    *("certified", "lipschitz_checked", "lipschitz_max", "gamma", "gamma_upper", "forward_gain"),
    *("forward_tau_s", "forward_delay_s", "forward_fit", "nugap", "rms_model", "whatif_rms_model"),
    *("rms_position", "rms_pendulum", "pendulum_fell", "replay_max_diff"),
)
"""What a notebook shows of a flight, with the axes side by side."""
ROW_METRICS = ("certified", "lipschitz_max", "forward_gain_x", "nugap_x", "rms_model_x")
"""The columns of a table with a row for each flight."""
COMPARED_METRICS = (
    *("rms_model_x", "rms_model_y", "rms_position", "rms_pendulum", "nugap_x", "nugap_y"),
    *("gamma_upper_x", "gamma_upper_y", "gamma_joint_upper", "certified"),
    *("forward_gain_x", "whatif_rms_model_x"),
    *("override_certified", "override_rms_model_x", "override_nugap_x"),
)
"""What a comparison shows by default."""
PREDICTED_CURVE = "curve_whatif_rms_model_x"
COMPARED_CURVES = {
    "curve_rms_model_x": "Error against the reference model on x",
    "curve_rms_model_y": "Error against the reference model on y",
    "curve_rms_du_x": "What the adaptation added to the command on x",
    PREDICTED_CURVE: "Error on x that a replay predicts (not flown)",
}
"""The curves that a comparison overlays, with their titles."""


def split_axis(key: str) -> tuple[str, str | None]:
    """Return a key without its axis, and the axis if it names one."""
    name, _, suffix = key.rpartition("_")
    return (name, suffix) if suffix in AXES else (key, None)
