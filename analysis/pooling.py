"""Joins several flights of one vehicle into one log, for one γ and one model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.signals.segments import bandwidth_hz
from flight.conventions import PERIOD_S, to_samples
from flight.errors import InputError
from flight.log import FlightLog
from flight.log.schema import CORE_COLUMNS, REAL_ORIGINS

__all__ = ["pool_logs"]

# Invalid samples between two flights, so that no segment spans both.
PAUSE_S = 2.0
# Optional columns, kept if every flight has them. These give an instrumental variable.
INSTRUMENT_COLUMNS = ("feedforward_x", "feedforward_y", "target_x", "target_y", "yaw")
# A twin needs these.
MOTION_COLUMNS = ("x", "y", "vx", "vy", "roll", "pitch")


def pool_logs(logs: Sequence[FlightLog]) -> FlightLog:
    """Return the flights end to end, with a pause between them that no fit bridges.

    The result is for `estimate_gain` and `fit_forward_model`. It has the first flight's settings.

    Raises:
        InputError: A twin flew, or the flights are real and simulated, or measured in two ways.

    Examples:
        >>> import lipflight
        >>> logs = [lipflight.fly(duration=4, seed=seed) for seed in (0, 1)]
        >>> int(pool_logs(logs).samples["valid"].sum())
        400
    """
    if any(log.is_twin for log in logs):
        raise InputError(
            "A twin's flight adds nothing to its source's; pool that log in its place."
        )
    if len({log.metadata.origin in REAL_ORIGINS for log in logs}) > 1:
        raise InputError("Real and simulated flights are not of one vehicle; pool them apart.")
    sources = [log.metadata.source for log in logs]
    if len({bool(source and source.acceleration_from == "tilt") for source in sources}) > 1:
        raise InputError(
            "Some flights measure the acceleration by tilt, which leaves out drag, and some do "
            "not; pool them apart."
        )
    shared = [
        name
        for name in INSTRUMENT_COLUMNS + MOTION_COLUMNS
        if all(name in log.samples for log in logs)
    ]
    names = [*CORE_COLUMNS, *shared]
    pause = pd.DataFrame(np.nan, range(to_samples(PAUSE_S)), names)
    parts = [part for log in logs for part in (log.samples[names].astype(float), pause)]
    samples = pd.concat(parts[:-1], ignore_index=True)
    samples = samples.assign(t=PERIOD_S * np.arange(len(samples)), valid=samples["valid"] == 1)
    slowest = min(logs, key=bandwidth_hz).metadata
    rates = {"source": slowest.source, "timing": slowest.timing}
    return FlightLog(samples, logs[0].metadata.model_copy(update=rates))
