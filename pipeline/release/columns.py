"""What each column of a log means, for the card and for Croissant."""

HEADING, WORLD = "heading", "world"

# A name with {} stands for both axes. Each has its frame, and its meaning or formula.
_BY_PATTERN = {
    "t": ("", "Time from the start; row k is at 0.02·k"),
    "u_{}": (HEADING, "The outer command. In an imported flight, u = cmd."),
    "du_{}": (HEADING, "The adaptive law's adjustment δu; 0 without adaptation"),
    "cmd_a{}": (
        HEADING,
        "What was sent from t on: u + δu after the tilt limit and rounding, as g·tan(pitch) on x "
        "and −g·tan(roll)/cos(pitch) on y. Own loop: u + δu at t, less what a limit cut off.",
    ),
    "a{}": (
        HEADING,
        "Measured acceleration. Flown: the same formula on the measured tilt − 0.3/s·v + a "
        "Kalman filter's disturbance. Imported: a logged field, that formula alone, or the "
        "position's second derivative, as `source.acceleration_from` in the log's metadata says. "
        "Own loop: what that loop gave, resampled.",
    ),
    "model_a{}": (HEADING, "The reference model: m[k+1] = β·m[k] + α·u[k], without delay"),
    "{}": (WORLD, "Position"),
    "z": (WORLD, "Height"),
    **dict.fromkeys(("roll", "pitch", "yaw"), (WORLD, "ZYX Euler angle")),
    "v{}": (
        WORLD,
        "Velocity: a Kalman filter's if flown, or a 0.2 s Savitzky-Golay derivative if imported",
    ),
    "pendulum_{}": (WORLD, "The pendulum's centre of mass − the vehicle's position"),
    "target_{}": (WORLD, "The wanted position"),
    "target_pendulum_{}": (WORLD, "The wanted lean: the path's acceleration / (g/ℓ + ω²)"),
    "feedforward_{}": (HEADING, "The part of u that depends on no measurement"),
    "phase": ("", "The part of the task"),
    "saturated_{}": ("", "The command was at the tilt limit"),
    "pose_age_s": ("", "The age of the newest pose"),
    "tick_compute_s": ("", "How long the tick took"),
    "tick_late_s": ("", "How late the tick began"),
    "battery_percent": ("", "The charge, as last reported"),
    "engagement": ("", "The share of δu that the operator or an own loop applied; null in a pause"),
    "guard_share": ("", "The share of δu that the guard let through"),
    "guard_tripped": ("", "Whether the guard had switched adaptation off"),
    "learning": ("", "Own loop: whether the law learned"),
    "airborne": ("", "False where an import found the vehicle on the ground"),
    "valid": ("", "Whether the row can be used"),
}
MEANINGS = {name.format(axis): text for name, text in _BY_PATTERN.items() for axis in "xy"}
