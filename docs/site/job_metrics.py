"""The metrics that the table of an analysis's metrics lacks: each key's unit and meaning.

tests/test_site.py holds these keys to the source.
"""

ACCELERATION = "m/s²"

JOB_METRICS = {
    "Curves": {
        "curve_rms_model": (ACCELERATION, "`rms_model` over time"),
        "curve_rms_du": (ACCELERATION, "RMS of the adjustment δu over time"),
        "curve_whatif_rms_model": (ACCELERATION, "`whatif_rms_model` over time"),
        "curve_forward_gain": ("", "K in a sliding window of 4 s"),
        "curve_forward_tau_s": ("s", "τ in a sliding window of 4 s"),
    },
    "A sweep": {
        "trials": ("", "replays or rehearsed flights in the sweep"),
        "settings": ("", "settings that were tried with adaptation"),
        "settings_certified": ("", "those of them that are certified"),
        "best_mean": ("", "mean `relative_error` of the recommended setting; in m with a task"),
        "best_worst": ("", "the same for its worst trial"),
        "best_jitter": ("", "its `whatif_jitter`, over that without adaptation"),
        "best_cost": ("", "its cost, by which the settings are ranked"),
        "best_learning_rate": ("", "its λ"),
        "best_lipschitz": ("", "its L"),
        "best_adapts": ("", "0 if the sweep recommends no adaptation"),
        "best_at_edge": ("", "1 if a better setting may lie beyond the values that were tried"),
        "relative_error": ("", "of one trial: the RMS error over the reference model's RMS output"),
        "whatif_jitter": (ACCELERATION, "of one trial: the command's RMS change between samples"),
    },
    "Training": {
        "curve_train_rms": (ACCELERATION, "RMS error at each step of the optimiser"),
        "whatif_rms_first_5s_cold": (ACCELERATION, "predicted error of the first 5 s, untrained"),
        "whatif_rms_first_5s_warm": (ACCELERATION, "the same, trained on this flight: optimistic"),
    },
    "Commissioning": {
        "passed_STEP": ("", "1 if that step passed"),
        "measured_nose_deg": ("°", "where the nose points in the tracked body"),
        "hold_s": ("s", "upper bound on how long the drone keeps out the next controller"),
        "session_kept": ("", "1 if the drone obeys a landing after the link's process is killed"),
        "cut_s": ("s", "time until the drone confirmed the cut of its motors"),
        "pulse_lag_s": ("s", "lag from a pulse to the tracked tilt, with Wi-Fi; good to 0.02 s"),
        "pulse_heading_error_deg": ("°", "turn from a pulse to its response"),
        "height_error_m": ("m", "largest error of the height"),
        "heading_drift_deg": ("°", "largest drift of the heading"),
        "braking_speed_m_s": ("m/s", "speed at which the braking began"),
        "braking_distance_m": ("m", "distance that the braking took"),
        "braking_assumed_m": ("m", "distance that the fence assumes at that speed"),
    },
    "Counts": {
        "imported": ("", "`import` of a folder: files that were imported"),
        "failed": ("", "`import` of a folder: files that failed"),
        "analysed": ("", "`analyze` of several logs: those that were analysed"),
        "skipped": ("", "`analyze` of several logs: those that were skipped"),
        "runs": ("", "`compare`: runs that were compared"),
        "cases": ("", "`compare`: groups of runs with the same settings"),
        "flights": ("", "flights in a release, or in the list of `ui`"),
        "excluded": ("", "`release create`: flights that were left out"),
        "files": ("", "`release verify`: files in the manifest"),
        "changed": ("", "`release verify`: files that differ from it"),
        "missing": ("", "`release verify`: files that are missing"),
        "extra": ("", "`release verify`: files that it does not list"),
        "ignored": ("", "`release verify`: files that a tool left, such as .DS_Store"),
        "metrics_compared": ("", "`release reproduce`: metrics that were worked out again"),
        "metrics_different": ("", "`release reproduce`: those that differ"),
        "metrics_corrected": ("", "`release reproduce`: those that a later version corrected"),
        "flights_added": ("", "`release diff`: flights that only the new release has"),
        "flights_removed": ("", "`release diff`: flights that only the old release has"),
        "metrics_changed": ("", "`release diff`: metrics whose value changed"),
    },
}
