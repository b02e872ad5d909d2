"""One row of a log, as the loop hands it over."""

import math
from typing import NamedTuple

from flight.conventions import UNKNOWN
from flight.estimator import Estimate
from flight.tasks.task import Demand
from flight.vehicles.vehicle import Observation


class Sample(NamedTuple):
    """Every sample of a flight has the same keys, in the same order."""

    phase: str
    values: dict[str, float]


def sample_of(
    observation: Observation, estimate: Estimate, demand: Demand, with_pendulum: bool
) -> dict[str, float]:
    """Return the columns for what was measured and what the task wanted."""
    pose = estimate.pose
    values = {
        "u_x": demand.command_m_s2.real,
        "u_y": demand.command_m_s2.imag,
        "ax": estimate.acceleration_m_s2.real,
        "ay": estimate.acceleration_m_s2.imag,
        "x": pose.position_m.real,
        "y": pose.position_m.imag,
        "z": pose.height_m,
        "roll": pose.roll_rad,
        "pitch": pose.pitch_rad,
        "yaw": pose.yaw_rad,
        "vx": estimate.velocity_m_s.real,
        "vy": estimate.velocity_m_s.imag,
        "target_x": demand.target_m.real,
        "target_y": demand.target_m.imag,
        "feedforward_x": demand.feedforward_m_s2.real,
        "feedforward_y": demand.feedforward_m_s2.imag,
        "pose_age_s": observation.age_s if math.isfinite(observation.age_s) else math.nan,
        "valid": estimate.valid,
    }
    if observation.battery_percent is not None:
        values["battery_percent"] = observation.battery_percent
    if with_pendulum:
        offset_m = estimate.pendulum.offset_m if estimate.pendulum.seen else UNKNOWN
        values["pendulum_x"], values["pendulum_y"] = offset_m.real, offset_m.imag
        values["target_pendulum_x"] = demand.pendulum_target_m.real
        values["target_pendulum_y"] = demand.pendulum_target_m.imag
    return values
