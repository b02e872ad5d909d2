"""Every metric of an analysis, and the groups of them that other code picks out."""

from typing import NamedTuple

from flight.conventions import AXES


class Metric(NamedTuple):
    """A pure number has no unit."""

    unit: str
    meaning: str


ACCELERATION = "m/s²"
METRICS = {
    "duration_s": Metric("s", "length of the log"),
    "usable_s": Metric("s", "time with a usable measurement"),
    "quality_missing_s": Metric("s", "time in gaps or without a good pose"),
    "quality_frozen_s": Metric("s", "time with a frozen measurement"),
    "quality_ground_s": Metric("s", "time on the ground or not responding"),
    "quality_upset_s": Metric("s", "time in or after a crash or an upset"),
    "quality_forward_flight_s": Metric("s", "time in forward flight, on wings"),
    "quality_uncommanded_s": Metric("s", "time in which the vehicle had another command, or none"),
    "quality_stuck_s": Metric("s", "time in which the vehicle stayed far from the commanded tilt"),
    "quality_idle_s": Metric("s", "time with idle sticks"),
    "quality_spike_s": Metric("s", "time in a command spike"),
    "quality_poses_frozen": Metric("", "frozen poses"),
    "quality_poses_flipped": Metric("", "flipped poses"),
    "quality_poses_jumps": Metric("", "position jumps"),
    "quality_rate_hz": Metric("Hz", "rate of the response"),
    "quality_jitter_ms": Metric("ms", "jitter of the response's clock"),
    "quality_gaps": Metric("", "gaps in the response"),
    "quality_command_rate_hz": Metric("Hz", "rate of the command"),
    "quality_command_jitter_ms": Metric("ms", "jitter of the command's clock"),
    "quality_command_gaps": Metric("", "gaps in the command"),
    "quality_excitation": Metric(ACCELERATION, "RMS variation of the command"),
    "quality_saturation": Metric("", "share of the used commands at their limit"),
    "instrument_share": Metric("", "share of the command that is not feedback"),
    "certified": Metric("", "1 if L is below the limit and the evidence holds"),
    "certified_flown": Metric("", "the same for the controller that flew"),
    "lipschitz_checked": Metric("", "the L that was judged"),
    "lipschitz_max": Metric("", "limit on L: 1 / gamma_joint_upper"),
    "gamma": Metric("", "gain from command to acceleration"),
    "gamma_upper": Metric("", "95 % upper bound on the gain"),
    "gamma_joint": Metric("", "gain of the axes together"),
    "gamma_joint_upper": Metric("", "95 % upper bound on the gain of the axes together"),
    "gamma_axes": Metric("", "axes that the bound covers"),
    "gamma_peak_hz": Metric("Hz", "frequency of the highest gain"),
    "gamma_band_low_hz": Metric("Hz", "lowest excited frequency"),
    "gamma_band_high_hz": Metric("Hz", "highest excited frequency"),
    "gamma_amplitude_factor": Metric("", "gain at the worst amplitude, over the average"),
    "gamma_time_factor": Metric("", "gain at the worst time, over the average"),
    "gamma_rate_limit_m_s3": Metric("m/s³", "fastest change that the vehicle follows"),
    "gamma_plausible": Metric("", "0 if a sign or a unit looks wrong"),
    "gamma_of_twin": Metric("", "1 if a twin flew, which certifies nothing"),
    "heading_error_deg": Metric("°", "turn from the command to the response"),
    "coupling": Metric("", "response to the other axis's command, over the own"),
    "forward_gain": Metric("", "K of the first-order summary"),
    "forward_gain_std": Metric("", "standard deviation of K"),
    "forward_tau_s": Metric("s", "lag τ of the first-order summary"),
    "forward_tau_std_s": Metric("s", "standard deviation of τ"),
    "forward_delay_s": Metric("s", "delay of the first-order summary"),
    "forward_drag_per_s": Metric("1/s", "drag"),
    "forward_order": Metric("", "poles of the full model"),
    "forward_relative_degree": Metric("samples", "from a command to its first effect"),
    "forward_fit": Metric("%", "fit of a free simulation on held-out data"),
    "forward_coverage": Metric("", "share of held-out samples in the 95 % interval"),
    "recommended_delay_s": Metric("s", "pure delay of the full model, for --delay-s"),
    "recommended_lipschitz": Metric("", "an L that is certified, where the checked one is not"),
    "replay_max_diff": Metric(ACCELERATION, "largest error of the replayed adjustment"),
    "whatif_diverged": Metric("", "1 if the what-if replay diverged"),
    "whatif_rms_model": Metric(ACCELERATION, "predicted model-following error"),
    "whatif_rms_unadapted": Metric(ACCELERATION, "the same without adaptation"),
    "whatif_rms_lipnet": Metric(ACCELERATION, "the same for the LipNet at a certified L"),
    "whatif_rms_hybrid": Metric(ACCELERATION, "the same for the hybrid at a certified L"),
    "whatif_laws_lipschitz": Metric("", "the L of those two"),
    "whatif_peak_command": Metric(ACCELERATION, "largest predicted command"),
    "nugap": Metric("", "ν-gap to the reference model, delay aligned"),
    "nugap_std": Metric("", "standard deviation of the ν-gap"),
    "nugap_raw": Metric("", "ν-gap with the delay left in"),
    "nugap_raw_std": Metric("", "standard deviation of that"),
    "nugap_band_low_hz": Metric("Hz", "lowest frequency of the ν-gap"),
    "nugap_band_high_hz": Metric("Hz", "highest frequency of the ν-gap"),
    "stability_margin": Metric("", "ν-gap that the pendulum's LQR is sure to bear"),
    "rms_model": Metric(ACCELERATION, "RMS error against the reference model"),
    "rms_model_converged": Metric(ACCELERATION, "the same after convergence"),
    "convergence_s": Metric("s", "time to converge"),
    "saturation": Metric("", "share of the commands at the tilt limit"),
    "rms_position": Metric("m", "RMS distance to the target"),
    "rms_pendulum": Metric("m", "RMS error of the pendulum"),
    "pendulum_fell": Metric("", "1 if the pendulum fell"),
    "balance_s": Metric("s", "time for which the pendulum was balanced"),
    "guard_tripped": Metric("", "1 if the guard switched adaptation off"),
    "guard_trip_s": Metric("s", "when it did so"),
    "guard_held_s": Metric("s", "time before that in which it held adaptation back"),
    "cleared": Metric("", "1 if the rehearsed flight may go ahead"),
    "rehearsal_rms_position": Metric("m", "predicted RMS distance to the target"),
    "rehearsal_rms_position_low": Metric("m", "low end of its 90 % range"),
    "rehearsal_rms_position_high": Metric("m", "high end of its 90 % range"),
    "rehearsal_rms_position_unadapted": Metric("m", "the same flight with no adaptation"),
    "rehearsal_abort_share": Metric("", "share of the twins that hit a limit or lost the pendulum"),
    "rehearsal_abort_share_unadapted": Metric("", "the same with no adaptation"),
    "rehearsal_guard_share": Metric("", "share of the twins on which the guard tripped"),
    "rehearsal_draws": Metric("", "twins that flew"),
    "rehearsal_fit": Metric("%", "fit of the twins' model to unseen data, on the worse axis"),
    "tick_p50_ms": Metric("ms", "median time that a tick computes"),
    "tick_p99_ms": Metric("ms", "99th percentile of that"),
    "tick_max_ms": Metric("ms", "longest time that a tick computes"),
    "tick_late_p99_ms": Metric("ms", "99th percentile of how late a tick starts"),
    "missed_deadline_share": Metric("", "share of the ticks that missed their deadline"),
    "loop_rate_hz": Metric("Hz", "mean rate of your own loop"),
    "loop_jitter_ms": Metric("ms", "standard deviation of its intervals"),
    "loop_missing_measurements": Metric("", "its calls without a usable measurement"),
    "loop_bad_commands": Metric("", "its commands that were not usable"),
    "loop_bad_adjustments": Metric("", "samples at which the law diverged"),
    "loop_pauses": Metric("", "its pauses"),
    "loop_clock_steps": Metric("", "times that its clock stepped back"),
    "loop_repeated_stamps": Metric("", "its calls with the stamp of the one before"),
    "loop_bad_stamps": Metric("", "its stamps that were not finite"),
    "mocap_rate_hz": Metric("Hz", "rate of fresh poses from motion capture"),
    "mocap_latency_ms": Metric("ms", "mean time from exposure until motion capture sent a pose"),
    "link_round_trip_ms": Metric("ms", "median time for an answer from the autopilot"),
    "estimator_resets": Metric("", "times that the autopilot's position or heading jumped"),
}
"""By key, without the suffix `_x` or `_y` that a metric of one axis has."""

LOSSES = {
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
"""How the key of a curve begins. As a number, a curve is only its last point."""
WHAT_IF = "whatif_"
"""How the keys of a replay's settings and predictions begin."""
GAIN_METRICS = ("gamma", "lipschitz_", "certified")
"""How the keys of the bound and of the verdict begin."""
VERDICT_METRICS = ("certified", "lipschitz_checked", "recommended_lipschitz")
REFERENCE_METRICS = ("rms_model", "curve_rms_model", "convergence", "nugap", "stability_margin")
"""How the keys begin that, without adaptation, depend on the reference model that was given."""

SIDE_BY_SIDE_METRICS = (
    *("rms_model_x", "rms_model_y", "nugap_x", "nugap_y", "gamma_upper_x", "gamma_upper_y"),
    *("lipschitz_max", "lipschitz_checked", "certified"),
    *("forward_gain_x", "forward_tau_s_x", "forward_delay_s_x"),
    *("forward_fit_x", "whatif_rms_model_x", "replay_max_diff"),
)
SUMMARY_METRICS = (
    *("certified", "lipschitz_checked", "lipschitz_max", "gamma", "gamma_upper", "forward_gain"),
    *("forward_tau_s", "forward_delay_s", "forward_fit", "nugap", "rms_model", "whatif_rms_model"),
    *("rms_position", "rms_pendulum", "pendulum_fell", "replay_max_diff"),
)
"""What a notebook shows of a flight, with the axes side by side."""
ROW_METRICS = ("certified", "lipschitz_max", "forward_gain_x", "nugap_x", "rms_model_x")
"""What fits into one line for each flight."""
COMPARED_METRICS = (
    *("rms_model_x", "rms_model_y", "rms_position", "rms_pendulum", "nugap_x", "nugap_y"),
    *("gamma_upper_x", "gamma_upper_y", "gamma_joint_upper", "certified"),
    *("forward_gain_x", "whatif_rms_model_x"),
    *("override_certified", "override_rms_model_x", "override_nugap_x"),
)
PREDICTED_CURVE = "curve_whatif_rms_model_x"
COMPARED_CURVES = {
    "curve_rms_model_x": "Error against the reference model on x",
    "curve_rms_model_y": "Error against the reference model on y",
    "curve_rms_du_x": "What the adaptation added to the command on x",
    PREDICTED_CURVE: "Error on x that a replay predicts (not flown)",
}
"""Each with its title."""


def split_axis(key: str) -> tuple[str, str | None]:
    """Return a key without its axis, and the axis if it names one."""
    name, _, suffix = key.rpartition("_")
    return (name, suffix) if suffix in AXES else (key, None)
