"""A flight's performance: its model-following, position and pendulum errors, and its timing.

The model-following error is a[k+d] − a_m[k], where a is the measured acceleration, a_m is the
reference model's output, and d is the delay from `alignment_samples`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from analysis.identification.model import Model, alignment_samples, identify_vehicle
from analysis.results import PerAxis, Unsupported, per_axis
from analysis.signals.segments import following_error, measured_acceleration, rms
from analysis.threads import one_thread
from flight.control.planar import reference_trajectory
from flight.conventions import AXES, PERIOD_S, Floats, to_samples
from flight.log import FlightLog
from flight.settings import ControllerSettings
from flight.tasks.task import BALANCE, FALLEN, OUT_OF_ROOM

__all__ = ["compute_metrics"]

# Adaptation has converged in the first window of this length whose relative error is within this
# factor of its final level. Both were chosen by judgement.
CONVERGENCE_WINDOW_S = 4.0
CONVERGED_RATIO = 1.25
POSITION_COLUMNS = ("x", "y", "target_x", "target_y")


@dataclass(frozen=True)
class Balance:
    """The errors while a pendulum was balanced, from its release on (samples × 2, in m)."""

    times_s: Floats
    position_error_m: Floats
    pendulum_error_m: Floats
    ending: str | None
    """`FALLEN`, `OUT_OF_ROOM`, or None if the pendulum stayed up."""

    @property
    def rms_position_m(self) -> float:
        """The RMS of the vehicle's planar distance to its target."""
        return rms(np.hypot(*self.position_error_m.T))

    @property
    def rms_pendulum_m(self) -> float:
        """The RMS of the pendulum's planar distance to the lean that the path calls for."""
        return rms(np.hypot(*self.pendulum_error_m.T))

    @property
    def duration_s(self) -> float:
        """How long the pendulum was balanced."""
        return len(self.times_s) * PERIOD_S


def target_error_m(log: FlightLog, prefix: str = "") -> Floats:
    """Return the vehicle's offset from its target, or with "pendulum_" that of the pendulum."""
    names = [prefix + axis for axis in AXES]
    return np.column_stack([log.column(name) - log.column(f"target_{name}") for name in names])


def balance_of(log: FlightLog) -> Balance | None:
    """Return the errors while the pendulum was balanced, or None if none was released."""
    phases = log.samples.get("phase")
    if phases is None or not (balancing := (phases == BALANCE).to_numpy()).any():
        return None
    return Balance(
        log.column("t")[balancing],
        target_error_m(log)[balancing],
        target_error_m(log, "pendulum_")[balancing],
        next((phase for phase in (FALLEN, OUT_OF_ROOM) if (phases == phase).any()), None),
    )


@dataclass(frozen=True)
class AxisFollowing:
    """The model-following error of one axis, in m/s².

    `rms_converged` and `convergence_s` are None unless the flight was adapted and converged.
    """

    rms: float
    rms_converged: float | None
    convergence_s: float | None
    saturation_share: float | None
    delay_samples: int
    model: Floats
    error: Floats


@dataclass(frozen=True)
class FlightMetrics:
    """The figures that need no model of the vehicle, apart from its delay."""

    axes: PerAxis[AxisFollowing]
    rms_position_m: float | None
    balance: Balance | None
    timing: Mapping[str, float]


def convergence_sample(error: Floats, model: Floats) -> int | None:
    """Return the sample at which adaptation has converged.

    It starts the first window in which the RMS error, relative to the RMS of the reference model's
    output, is near its level in the last half of the flight. The result is None if the flight is
    too short to tell, or if the error is still falling fast or growing.
    """
    window = to_samples(CONVERGENCE_WINDOW_S)
    known = np.isfinite(error)
    if known.sum() < 4 * window:
        return None
    powers = pd.DataFrame({"error": error[known] ** 2, "model": model[known] ** 2 + 1e-12})

    def level(part: pd.DataFrame) -> float:
        return float(np.sqrt(part["error"].sum() / part["model"].sum()))

    half, quarter = len(powers) // 2, len(powers) // 4
    if not 0.5 < level(powers[-quarter:]) / (level(powers[half:-quarter]) + 1e-12) < 2:
        return None
    sums = powers.rolling(window).sum()[window - 1 :]
    near = np.sqrt(sums["error"] / sums["model"]) <= CONVERGED_RATIO * level(powers[half:])
    return int(np.flatnonzero(known)[np.argmax(near)])


def rms_position_m(log: FlightLog) -> float | None:
    """Return the RMS distance to the target, if there is one; with a pendulum, from its release."""
    if balance := balance_of(log):
        return balance.rms_position_m
    if not set(POSITION_COLUMNS) <= set(log.samples) or "pendulum_x" in log.samples:
        return None
    distance_m = np.hypot(*target_error_m(log).T)
    return rms(distance_m) if np.isfinite(distance_m).any() else None


@one_thread
def compute_metrics(
    log: FlightLog,
    settings: ControllerSettings | None = None,
    *,
    models: PerAxis[Model] | None = None,
) -> FlightMetrics:
    """Compute the model-following error, saturation, the position error and the loop's timing.

    Args:
        log: The flight.
        settings: Gives the reference model for a log without adaptation; by default the log's.
        models: The log's identified models, if they are at hand. Only an imported log needs them.

    Returns:
        By axis, the errors in m/s²; and the position error in m, if the log has a target.
        An axis that the data cannot support is in `skipped`, with the reason.

    Examples:
        >>> import lipflight
        >>> log = lipflight.fly(plant="bebop-paper", adapt="none", duration=20)
        >>> round(compute_metrics(log).axes.found["x"].rms, 1)
        0.5
    """
    if log.metadata.origin == "imported":
        models = models or identify_vehicle(log)
    delays = alignment_samples(log, models)
    adapted = log.controller.adapt != "none"

    # Balancing excites so little that its relative error says nothing about convergence.
    balance = balance_of(log)

    def following(axis: str) -> AxisFollowing:
        if models is not None and axis not in delays:
            raise Unsupported(models.skipped[axis])
        model = log.column(f"model_a{axis}")
        if not adapted and settings and settings.reference != log.controller.reference:
            model = reference_trajectory(settings, axis, log.column(f"u_{axis}"))
        error = following_error(measured_acceleration(log, axis), model, delays[axis])
        if np.isnan(error).all():
            raise Unsupported("has no usable samples")
        start = convergence_sample(error, model) if adapted and not balance else None
        saturated = log.samples.get(f"saturated_{axis}")
        return AxisFollowing(
            rms=rms(error),
            rms_converged=None if start is None else rms(error[start:]),
            convergence_s=None if start is None else start * PERIOD_S,
            saturation_share=None if saturated is None else float(saturated.mean()),
            delay_samples=delays[axis],
            model=model,
            error=error,
        )

    return FlightMetrics(per_axis(following), rms_position_m(log), balance, log.metadata.timing)
