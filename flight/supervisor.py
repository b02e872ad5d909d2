"""The safety limits of a flight: fence, speed, tilt, battery, tracking and the loop's timing."""

import cmath
import math
from collections import deque
from typing import Any

from flight.conventions import GRAVITY_M_S2, PERIOD_S, RATE_HZ, Planar, to_samples
from flight.estimator import Estimate
from flight.settings import FlightSettings
from flight.vehicles.vehicle import Observation

# These limits were chosen by judgement, and no physical vehicle has tested them.

# The longest loss of tracking that a flight survives.
MAX_TRACKING_LOSS_S = 0.2
# The model of braking: the vehicle reacts after this time, and then decelerates with this share of
# the acceleration at the tilt limit. `lipflight commission` compares it with a real drone.
REACTION_S = 0.3
BRAKING_SHARE = 0.5
# How far the measured tilt may pass the limit on the commanded one.
TILT_ALLOWANCE_DEG = 10.0
# The lowest height, once the vehicle has climbed.
FLOOR_M = 0.25
# The latest that one tick may start, and how many of 50 may start over half a period late.
MAX_LATE_S = 0.2
MAX_MISSED_PER_SECOND = 10


class FlightAborted(Exception):
    """The vehicle must level and land. The message is the reason."""


def stopping_displacement_m(velocity_m_s: Any, max_tilt_deg: float) -> Any:
    """Return the displacement until rest, for a planar velocity or for an array of them."""
    braking_m_s2 = BRAKING_SHARE * GRAVITY_M_S2 * math.tan(math.radians(max_tilt_deg))
    return velocity_m_s * (REACTION_S + abs(velocity_m_s) / (2 * braking_m_s2))


def stopping_point_m(estimate: Estimate, max_tilt_deg: float) -> Planar:
    """Return where the vehicle would come to rest if it were told to brake now."""
    return complex(
        estimate.pose.position_m + stopping_displacement_m(estimate.velocity_m_s, max_tilt_deg)
    )


class Supervisor:
    """Raises `FlightAborted` when a limit is broken."""

    def __init__(self, settings: FlightSettings) -> None:
        self._settings = settings
        self._untracked_samples = 0
        self._missed: deque[bool] = deque(maxlen=RATE_HZ)
        self._stop_reason: str | None = None

    def request_stop(self, reason: str) -> None:
        """End the flight at the next tick. Safe in a signal handler or on another thread."""
        self._stop_reason = self._stop_reason or reason

    def check_timing(self, late_s: float) -> None:
        """Check how late this tick began."""
        self._missed.append(late_s > PERIOD_S / 2)
        if late_s > MAX_LATE_S:
            raise FlightAborted(f"the loop missed its deadline by {late_s:.2f} s")
        if late_s and sum(self._missed) > MAX_MISSED_PER_SECOND:
            raise FlightAborted(
                f"the loop missed over {MAX_MISSED_PER_SECOND} deadlines in 50 ticks"
            )

    def check_state(self, observation: Observation, estimate: Estimate, hovering: bool) -> None:
        """Check the link, the battery, the tracking, and the vehicle's motion."""
        settings, pose, battery = self._settings, estimate.pose, observation.battery_percent
        if reason := self._stop_reason or observation.trouble:
            raise FlightAborted(reason)
        if observation.waiting:
            return
        if battery is not None and battery < settings.min_battery_percent:
            raise FlightAborted(f"the battery is low, at {battery:g} %")
        self._untracked_samples = 0 if estimate.valid else self._untracked_samples + 1
        if cmath.isnan(pose.position_m):
            raise FlightAborted("motion capture does not see the vehicle")
        if self._untracked_samples > to_samples(MAX_TRACKING_LOSS_S):
            raise FlightAborted(f"tracking was lost for more than {MAX_TRACKING_LOSS_S} s")
        tilt_deg = math.degrees(max(abs(pose.roll_rad), abs(pose.pitch_rad)))
        if tilt_deg > settings.max_tilt_deg + TILT_ALLOWANCE_DEG:
            raise FlightAborted(f"the vehicle tilted by {tilt_deg:.0f}°")
        if abs(estimate.velocity_m_s) > settings.max_speed_m_s:
            raise FlightAborted(f"the speed passed {settings.max_speed_m_s:g} m/s")
        stop_m = stopping_point_m(estimate, settings.max_tilt_deg)
        reach_m = max(abs(point - settings.room_centre_m) for point in (stop_m, pose.position_m))
        if reach_m > settings.room_radius_m:
            raise FlightAborted(
                f"the vehicle was about to cross the fence at {settings.room_radius_m:g} m"
            )
        if pose.height_m > settings.ceiling_m or (hovering and pose.height_m < FLOOR_M):
            raise FlightAborted(f"the height of {pose.height_m:.2f} m is outside the fence")

    def check_command(self, command_m_s2: Planar) -> None:
        """Check that a command can be sent."""
        if not cmath.isfinite(command_m_s2):
            raise FlightAborted("the controller gave a command that is not finite")
